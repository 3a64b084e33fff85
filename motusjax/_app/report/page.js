"use strict";

const { frames: shownFrames, scale } = JSON.parse(document.getElementById("frames").textContent);
const [slider, play, current, arrows] = ["slider", "play", "current", "arrows"].map((id) => document.getElementById(id));
let timer = null;

// Each arrow is four numbers: its tip, and the motion that led there.
function arrowPath(numbers) {
  let path = "";
  for (let i = 0; i < numbers.length; i += 4) {
    const [x, y, u, v] = [numbers[i], numbers[i + 1], scale * numbers[i + 2], scale * numbers[i + 3]];
    const barb = (side) => `${x - 0.3 * u + side * 0.15 * v} ${y - 0.3 * v - side * 0.15 * u}`;
    path += `M${x - u} ${y - v}L${x} ${y}M${barb(1)}L${x} ${y}L${barb(-1)}`;
  }
  return path;
}

function show() {
  const { frame, elapsed, when, verdict, troubled, planes } = shownFrames[slider.valueAsNumber];
  current.textContent = `Frame ${frame}${when}: ${verdict}`;
  current.classList.toggle("troubled", troubled);
  for (const image of document.querySelectorAll("img[data-kind]")) {
    image.src = planes[image.dataset.plane][image.dataset.kind];
  }
  for (const path of document.querySelectorAll(".arrows")) {
    path.setAttribute("d", arrows.checked ? arrowPath(planes[path.dataset.plane].arrows) : "");
  }
  for (const path of document.querySelectorAll(".target")) {
    path.setAttribute("d", planes[path.dataset.plane].target);
    path.classList.toggle("troubled", troubled);
  }
  for (const cursor of document.querySelectorAll(".cursor")) {
    cursor.setAttribute("transform", `translate(${Number(cursor.dataset.first) + elapsed * cursor.dataset.step})`);
  }
}

function advance() {
  slider.value = (slider.valueAsNumber + 1) % shownFrames.length;
  show();
}

play.addEventListener("click", () => {
  clearInterval(timer);
  timer = timer === null ? setInterval(advance, Math.max(80, 2000 / shownFrames.length)) : null;
  play.textContent = timer === null ? "Play" : "Pause";
});
slider.addEventListener("input", show);
arrows.addEventListener("change", show);
play.disabled = slider.disabled = shownFrames.length < 2;
show();
