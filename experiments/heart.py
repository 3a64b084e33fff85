"""The beating heart with default settings: real cardiac cine beside elastix, or a free-running 3D scan of the phantom.

FOLDER holds one .npz for each short-axis slice: `frames`, `spacing_mm`, the frame numbers `diastole` and `systole`, and
the endocardium at both, in pixels, as `diastole_contour` and `systole_contour`. Run it on an otherwise idle machine.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import _elastix
import numpy as np
from _output import Output, Row
from jaxtyping import Float
from matplotlib.figure import Figure
from matplotlib.path import Path as Polygon

import motusjax as mj

SPOKES, READOUT = 13, 192
EJECTION_FRACTION = 0.6
Contour = Float[np.ndarray, "P 2"]
TABLES = {
    "phantom": {
        "ejection": {
            "Correlation with the breathing": "{breathing:.3f}",
            "With the heartbeat": "{heartbeat:.3f}",
            "Ejection fraction": "{ejection:.1f} %",
            "True": "{true:.0f} %",
        }
    },
    "real": {
        "contours": {
            "Method": "{name}",
            "Data": "{data}",
            "Dice": "{dice:.3f}",
            "Worst Dice": "{worst:.3f}",
            "Ejection error, points": "{ejection:.1f}",
        }
    },
}


class Cine(NamedTuple):
    """One slice. The contours are in mm."""

    frames: list[mj.Image]
    kspace: mj.KSpace
    diastole: int
    systole: int
    start: Contour
    end: Contour

    @property
    def reference(self) -> mj.Image:
        return self.frames[self.diastole]

    def scores(self, found: Contour) -> tuple[float, float]:
        """Dice with the drawn contour at end-systole, and the error in the ejected share of the area, in points."""
        pixels = mj.Image(np.ones((400, 400)), 0.4).grid.points.reshape(-1, 2) + self.start.mean(0)
        start, ours, drawn = (Polygon(contour).contains_points(pixels) for contour in (self.start, found, self.end))
        return 2 * (ours & drawn).sum() / (ours.sum() + drawn.sum()), 100 * (drawn.sum() - ours.sum()) / start.sum()


def read_cine(path: Path) -> Cine:
    """K-space is computed from the images, by another library's type-2 transform."""
    import finufft

    data = np.load(path)
    frames = [mj.Image(frame.astype(float), data["spacing_mm"]) for frame in data["frames"]]
    grid = frames[0].grid
    spokes = mj.trajectories.golden_angle(len(frames) * SPOKES, READOUT, grid.fov[0] / READOUT)
    spokes = spokes.reshape(len(frames), -1, 2)
    angles = np.ascontiguousarray(2 * np.pi * (spokes * grid.spacing).swapaxes(1, 2), float)
    samples = [finufft.nufft2d2(*k, f.array.astype(complex), isign=-1) for k, f in zip(angles, frames, strict=True)]
    contours = (data[f"{phase}_contour"] * grid.spacing + grid.origin for phase in ("diastole", "systole"))
    return Cine(frames, mj.KSpace(np.array(samples), spokes), int(data["diastole"]), int(data["systole"]), *contours)


def one_frame(cine: Cine) -> Contour:
    motion = mj.reconstruct(cine.reference, cine.kspace[cine.systole], mj.BSpline(), progress=False).motion
    return np.asarray(motion.transform(cine.start))[0]


def whole_cycle(cine: Cine) -> Contour:
    motion = mj.reconstruct(cine.reference, cine.kspace, mj.LowRank(rank=3), progress=False).motion
    return np.asarray(motion.transform(cine.start))[cine.systole]


def elastix(cine: Cine) -> Contour:
    return _elastix.register(cine.reference, cine.frames[cine.systole], "bspline").transform(cine.start)


# Each method, and the data that it sees.
METHODS: dict[str, tuple[Callable[[Cine], Contour], str | None]] = {
    "No motion": (lambda cine: cine.start, None),
    "`BSpline()`": (one_frame, f"The {SPOKES} spokes at end-systole"),
    "`LowRank(rank=3)`": (whole_cycle, "The spokes of all phases"),
    "elastix, with its defaults": (elastix, "Two full images"),
}


def on_cine(out: Output, folder: Path) -> None:
    cines = [read_cine(path) for path in sorted(folder.glob("*.npz"))]
    if not cines:
        raise FileNotFoundError(f"{folder} holds no .npz file: see --help for what it should hold.")
    figure = Figure(figsize=(2.4 * len(cines), 2.9), layout="constrained")
    panels = figure.subplots(1, len(cines), squeeze=False)[0]
    for axes, cine in zip(panels, cines, strict=True):
        grid, (y, x) = cine.reference.grid, cine.start.mean(0)
        axes.pcolormesh(*grid.axes[::-1], cine.frames[cine.systole].array, cmap="gray")
        axes.plot(*cine.end.T[::-1], "w", label="drawn")
        axes.set(xlim=(x - 55, x + 55), ylim=(y + 55, y - 55), aspect="equal", xticks=[], yticks=[])

    def scored(name: str) -> Row:
        (method, data), found = METHODS[name], []
        for axes, cine in zip(panels, cines, strict=True):
            began, contour = time.perf_counter(), method(cine)
            found.append((time.perf_counter() - began, *cine.scores(contour)))
            axes.plot(*contour.T[::-1], linewidth=0.8, label=name.strip("`"))
        seconds, dice, ejection = np.transpose(found)
        scores = {"dice": dice.mean(), "worst": dice.min(), "ejection": np.abs(ejection).mean()}
        return {"name": name, "data": data, **scores, "signed_ejection": ejection, "seconds": seconds}

    _, single, series, _ = out.save("contours", map(scored, METHODS))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    out.figure(figure)
    # About 0.015 and 1.3 points beyond the manual's figures.
    for row, dice, points in [(single, 0.88, 11), (series, 0.884, 9.6)]:
        out.at_least(f"{row['name']}: Dice", row["dice"], dice)
        out.at_most(f"{row['name']}: ejection error, points", row["ejection"], points)


def on_phantom(out: Output) -> None:
    """Twelve seconds of a scan that is neither gated nor held, in frames of a tenth of a second."""
    seconds = np.arange(120) / 10
    breaths, beats = mj.phantoms.breathing(len(seconds), frames_per_breath=37), np.sin(np.pi * seconds / 0.87) ** 2
    phantom = mj.phantoms.torso(
        (80, 66, 76), excursions=breaths, contractions=beats, ejection_fraction=EJECTION_FRACTION
    )
    spokes = mj.trajectories.golden_means(len(seconds) * 30, 48, 7.1).reshape(len(seconds), -1, 3)
    motion = mj.reconstruct(phantom.reference, phantom.kspace(spokes, noise=0.02), mj.LowRank()).motion
    volumes, weights = (
        np.asarray(motion.volume(phantom.ventricle)),
        np.asarray(motion.parameters),
    )
    courses = {"breathing": np.reshape(breaths, (len(seconds), -1))[:, 0], "heartbeat": beats}
    matches = np.abs(np.corrcoef(list(courses.values()), weights.T)[:2, 2:])
    # End-diastole and end-systole of a line through all frames, as the extremes would be those of the noise.
    slope, full = np.polyfit(beats, volumes, 1)
    fractions = {"ejection": -100 * slope / full, "true": 100 * EJECTION_FRACTION}
    out.save("ejection", [dict(zip(courses, matches.max(1), strict=True)) | fractions])
    # 0.05 and 0.3 points beyond the manual's figures.
    out.at_least("The weaker correlation", matches.max(1).min(), 0.95)
    out.at_most("Error of the ejection fraction, points", 100 * abs(-slope / full - EJECTION_FRACTION), 3)
    figure = Figure(figsize=(8, 4), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    above.plot(seconds, weights)
    above.set(ylabel="weights, mm")
    below.plot(seconds, 1 - EJECTION_FRACTION * beats, "grey", seconds, volumes / full)
    below.set(xlabel="seconds", ylabel="relative volume")
    out.figure(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="real slices, to use instead of the phantom")
    folder = parser.parse_args().folder
    out = Output("heart", TABLES, real=bool(folder))
    if folder:
        on_cine(out, folder)
    else:
        on_phantom(out)
    out.finish()


if __name__ == "__main__":
    main()
