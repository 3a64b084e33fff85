"""Time and memory at ten times the frames, ten times the samples, and 32 coils in place of six.

A 3D torso phantom is scanned with golden-means spokes. Run it on an otherwise idle machine.
"""

import time

import numpy as np
from _isolation import isolated, peak_memory
from _output import TIMING_MARGIN, Output, Row

import motusjax as mj

SHAPE, READOUT, RESOLUTION, NOISE = (40, 40, 40), 48, 12.0, 0.02
# Each model's frames, spokes and coils. Larger scans follow their base, with the usual ratio of their time to its.
SIZES = {
    "BSpline": {(2, 100, 6): None, (20, 100, 6): 7.7, (2, 1000, 6): 1.6, (2, 100, 32): 1.2},
    "LowRank": {(24, 10, 6): None, (240, 10, 6): 1.5, (24, 100, 6): 1.1},
}
TABLES = {
    "phantom": {
        "scaling": {
            "Model": "`{model}`",
            "Frames": "{frames}",
            "Samples a frame": "{samples:,}",
            "Coils": "{channels}",
            "Calibration, s": "{calibration:.1f}",
            "First fit, s": "{first:.1f}",
            "Compiled fit, s": "{compiled:.1f}",
            "Peak, GB": "{peak:.1f}",
            "Error, mm": "{error:.2f}",
        }
    }
}


def fit(reference: mj.Image, kspace: mj.KSpace, model: str, points: np.ndarray) -> tuple[Row, np.ndarray]:
    """The seconds of calibration and of a first and second fit, the virtual coils, the peak memory and the points."""
    marks = [time.perf_counter()]
    coils = mj.coils.calibrate(reference, kspace)
    for _ in range(2):
        marks.append(time.perf_counter())
        motion = mj.reconstruct(reference, kspace, getattr(mj, model)(), coils=coils, progress=False).motion
    row = dict(zip(("calibration", "first", "compiled"), np.diff([*marks, time.perf_counter()]), strict=True))
    return row | {"virtual": len(coils.mixing), "peak": peak_memory()}, np.asarray(motion.transform(points))


def measure(model: str, frames: int, spokes: int, coils: int) -> Row:
    phantom = mj.phantoms.torso(SHAPE, excursions=mj.phantoms.breathing(frames + 5, frames_per_breath=12)[5:])
    k = mj.trajectories.golden_means(frames * spokes, READOUT, RESOLUTION).reshape(frames, -1, 3)
    kspace = phantom.kspace(k, noise=NOISE, sensitivities=mj.phantoms.coil_array(coils, phantom.grid.fov))
    points = phantom.grid.points[phantom.region][::10]
    row, found = isolated(fit, phantom.reference, kspace, model, points)
    error = float(np.linalg.norm(found - phantom.transform(points), axis=-1).mean())
    # More than six are there to be compressed.
    channels = f"{coils}, compressed to {row['virtual']}" if coils > 6 else coils
    return row | {"model": model, "frames": frames, "samples": spokes * READOUT, "channels": channels, "error": error}


def main() -> None:
    output, jobs = Output("scaling_benchmark", TABLES), [(model, size) for model in SIZES for size in SIZES[model]]
    rows = output.save("scaling", (measure(model, *size) for model, size in jobs))
    for (model, size), row in zip(jobs, rows, strict=True):
        if (usual := SIZES[model][size]) is None:
            base = row
            continue
        # More coils cost mostly in the calibration.
        steps = ["compiled"] if row["channels"] == base["channels"] else ["calibration", "compiled"]
        ratio = sum(row[step] for step in steps) / sum(base[step] for step in steps)
        output.at_most(f"{model}, {size} frames, spokes and coils: time over the base's", ratio, usual * TIMING_MARGIN)
    # About twice the manual's worst figures.
    output.at_most("peak memory, GB", max(row["peak"] for row in rows), 4)
    output.at_most("mean error, mm", np.max([row["error"] for row in rows]), 1.8)
    output.finish()


if __name__ == "__main__":
    main()
