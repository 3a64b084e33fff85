import base64
import html
import io
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import map_coordinates

import motusjax as mj
from motusjax._app.report import viewer
from motusjax._app.report.agreement import example_images
from motusjax._app.report.content import Content
from motusjax._app.report.pictures import FOLD_COLOUR
from tests.io import results
from tests.io.test_registration import write_series

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
MARKUP = "</dd><script>document.title='run'</script><b>&amp;"
# Works the controls as a reader would, and leaves what it saw in the page.
READER = """<script>
const look = () => ({
  label: current.textContent,
  pictures: [...document.images].map((image) => image.src),
  arrows: document.querySelector(".arrows").getBBox().width,
  cursor: document.querySelector(".cursor").getBoundingClientRect().x,
});
addEventListener("load", () => {
  const seen = { title: document.title, text: document.body.innerText, opened: look() };
  seen.decoded = [...document.images].every((image) => image.naturalWidth > 0 && image.clientHeight > 100);
  seen.overflows = document.documentElement.scrollWidth > innerWidth;
  slider.value = 0;
  slider.dispatchEvent(new Event("input"));
  seen.slid = look();
  arrows.click();
  play.click();
  setTimeout(() => {
    play.click();
    seen.played = look();
    document.body.append(Object.assign(document.createElement("pre"), { textContent: JSON.stringify(seen) }));
  }, 1000);
});
</script></body>"""


def page_of(result, tmp_path):
    mj.report(result, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    return page, json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["frames"]


def pixels(address):
    with Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))) as picture:
        return np.asarray(picture.convert("RGB"), float)


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_page_works_in_a_browser(tmp_path):
    result = results.deforming(results.reference(), 3, status=np.array([2, 0, 0]), settings={MARKUP: MARKUP})
    page, frames = page_of(result, tmp_path)
    (tmp_path / "read.html").write_text(page.replace("</body>", READER), "utf-8")
    options = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    options += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    options += ["--window-size=1200,900", "--virtual-time-budget=3000", "--dump-dom"]
    shown = subprocess.run([CHROMIUM, *options, (tmp_path / "read.html").as_uri()], capture_output=True, timeout=120)
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", shown.stdout.decode())[1]))
    assert seen["title"] == "Motion report" and seen["text"].count(MARKUP) == 2
    assert seen["decoded"] and not seen["overflows"]
    assert seen["text"].index("do not fit the reference") < seen["text"].index("Summary")
    for state, frame, verdict in [("opened", 2, "converged"), ("slid", 0, "poor fit"), ("played", 1, "converged")]:
        assert seen[state]["label"] == f"Frame {frame}: {verdict}"
        assert seen[state]["pictures"] == [p[kind] for kind in ("warped", "jacobian") for p in frames[frame]["planes"]]
    assert seen["slid"]["cursor"] < seen["played"]["cursor"] < seen["opened"]["cursor"]
    assert seen["slid"]["arrows"] > 10 and seen["played"]["arrows"] == 0


@pytest.mark.parametrize("axes", [np.eye(3), np.eye(3)[[2, 0, 1]] * [[1], [-1], [-1]]])
def test_planes_are_radiological_whatever_the_arrays_order(tmp_path, axes):
    shift = np.array([6.0, -3, 9])  # to the left, front and head
    image = results.reference(geometry=mj.Geometry((0, 0, 0), axes))
    page, frames = page_of(results.result_of(mj.Rigid(), [np.zeros(6), np.r_[0, 0, 0, axes @ shift]], image), tmp_path)
    names = re.findall("<figcaption>(Axial|Coronal|Sagittal)", page)[:3]
    expected = {"Axial": [6, -3], "Coronal": [6, -9], "Sagittal": [-3, -9]}  # to the picture's right and bottom
    sizes = np.array(re.findall(r'<svg viewBox="0 0 ([\d.]+) ([\d.]+)">', page), float)
    assert sorted(names) == sorted(expected)
    for name, size, *pictures in zip(names, sizes, frames[0]["planes"], frames[1]["planes"], strict=True):
        centres = []
        for grey in (pixels(picture["warped"])[..., 0].T for picture in pictures):
            centres.append((np.indices(grey.shape) * grey).sum((1, 2)) / grey.sum() * size / grey.shape)
        np.testing.assert_allclose(centres[1] - centres[0], expected[name], atol=0.6)
        np.testing.assert_allclose(np.reshape(pictures[1]["arrows"], (-1, 4))[:, 2:] - expected[name], 0, atol=0.02)


def test_the_jacobian_map_tells_growth_shrinkage_and_folds_apart(tmp_path):
    parameters = [[[strain, 0, 0], [0, 0, 0]] for strain in (0.5, -0.4, -1.5, -1)]
    _, frames = page_of(results.result_of(mj.Affine(), parameters, results.reference(2, None)), tmp_path)
    grown, shrunk, folded, _ = (pixels(frame["planes"][0]["jacobian"])[8, 10] for frame in frames)
    assert grown[0] > grown[2] + 50 and shrunk[2] > shrunk[0] + 50 and tuple(folded) == FOLD_COLOUR


def test_a_long_series_is_thinned_but_keeps_its_worst_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_FRAMES", 12)
    parameters, status = np.zeros((5000, 3)), np.zeros(5000)
    parameters[1234, 1], status[777] = 8, mj.Status.NOT_FINITE
    page, frames = page_of(results.result_of(mj.Rigid(), parameters, results.reference(2), status=status), tmp_path)
    assert len(frames) <= 12 and {0, 777, 1234, 4999} <= {frame["frame"] for frame in frames}
    assert f"{len(frames)} of the 5000 frames" in page and len(page) < 300_000
    heights = {point.split(",")[1] for point in re.search('<polyline points="(.*?)"', page)[1].split()}
    assert len(heights) == 2  # the single peak is drawn


def test_the_page_names_no_patient_and_no_file_and_loads_nothing(tmp_path):
    image = mj.io.read_image(write_series(tmp_path / "SECRET"))
    results.result_of(mj.Rigid(), results.RIGID[3][:1], image).save(tmp_path / "SECRET.h5")
    page, _ = page_of(mj.load(tmp_path / "SECRET.h5"), tmp_path)
    assert not re.search(rf"SECRET|ID-731|1\.2\.3\.|{re.escape(tmp_path.name)}|https?:|href=|url\(", page)
    assert set(re.findall('src="(.{5})', page)) == {"data:"} and "No warnings" in page


def test_the_report_shows_the_data_beside_the_model_and_a_wrong_fit_in_their_difference(tmp_path):
    phantom = mj.phantoms.torso((40, 44), excursions=[20])
    kspace, left = phantom.kspace(mj.trajectories.cartesian(phantom.grid, 4), noise=0.01), []
    for model in (mj.Rigid(), mj.BSpline()):
        result = mj.reconstruct(phantom.reference, kspace, model, levels=1, correct=False)
        (measured, _, difference), grid = example_images(Content(result, False), result._examples[0])
        left.append(np.linalg.norm(difference) / np.linalg.norm(measured))
    truth = map_coordinates(phantom.image(0), ((grid.points - phantom.grid.origin) / phantom.grid.spacing).T).T
    assert np.corrcoef(measured.ravel(), truth.ravel())[0, 1] > 0.95
    assert left[1] < 0.03 < 0.08 < left[0]
    mj.report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("Difference x 3", "0 mm, measured", "The residual is good"))
    assert f"<dd>{result.settings['tolerance']:.4g}</dd>" in page
