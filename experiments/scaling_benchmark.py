"""Time and memory at ten times the frames, ten times the samples, and 32 coils in place of six.

A 3D torso phantom is scanned with golden-means spokes. Run it on an otherwise idle machine.
"""

import time

import numpy as np
from _isolation import isolated, peak_memory
from _output import Output

import motusjax as mj

SHAPE, READOUT, RESOLUTION, NOISE = (40, 40, 40), 48, 12.0, 0.02
# The frames, and the spokes in each, from which each model is scaled up.
BASES = {"BSpline": (2, 100), "LowRank": (24, 10)}


def fit(reference: mj.Image, kspace: mj.KSpace, model: str, points: np.ndarray) -> tuple:
    """The seconds of calibration and of a first and second fit, the virtual coils, the peak memory and the points."""
    marks = [time.perf_counter()]
    coils = mj.coils.calibrate(reference, kspace)
    for _ in range(2):
        marks.append(time.perf_counter())
        motion = mj.reconstruct(reference, kspace, getattr(mj, model)(), coils=coils, progress=False).motion
    seconds = np.diff([*marks, time.perf_counter()]).tolist()
    return *seconds, len(coils.mixing), peak_memory(), np.asarray(motion.transform(points))


def measure(model: str, frames: int, spokes: int, coils: int = 6) -> list:
    phantom = mj.phantoms.torso(SHAPE, excursions=mj.phantoms.breathing(frames + 5, frames_per_breath=12)[5:])
    k = mj.trajectories.golden_means(frames * spokes, READOUT, RESOLUTION).reshape(frames, -1, 3)
    kspace = phantom.kspace(k, noise=NOISE, sensitivities=mj.phantoms.coil_array(coils, phantom.grid.fov))
    points = phantom.grid.points[phantom.region][::10]
    *figures, found = isolated(fit, phantom.reference, kspace, model, points)
    error = float(np.linalg.norm(found - phantom.transform(points), axis=-1).mean())
    return [model, frames, spokes * READOUT, coils, *figures, error]


def main() -> None:
    output, rows = Output("scaling_benchmark"), []
    for model, (frames, spokes) in BASES.items():
        rows += [measure(model, *size) for size in ((frames, spokes), (10 * frames, spokes), (frames, 10 * spokes))]
    rows.append(measure("BSpline", *BASES["BSpline"], 32))
    header = ["Model", "Frames", "Samples a frame", "Coils", "Calibration, s", "First fit, s", "Compiled fit, s"]
    output.table("Scaling", [*header, "Virtual coils", "Peak, GB", "Error, mm"], rows)
    for base, *larger in (rows[:3], rows[3:6]):
        for name, row in zip(("frames", "samples"), larger, strict=True):
            output.at_most(f"{base[0]}: compiled time at ten times the {name}", row[6] / base[6], 11)
    output.at_most(
        "32 coils against 6: calibration and compiled fit", (rows[6][4] + rows[6][6]) / (rows[0][4] + rows[0][6]), 2
    )
    output.at_most("peak memory, GB", max(row[8] for row in rows), 4)
    output.finish()


if __name__ == "__main__":
    main()
