"""The tracker on real free-breathing 2D frames, five spokes each: error bars, drift, shifts and prediction.

usage: tracking.py CINE.npz      The file is that of raw_scan.py. The first half trains, and the second is tracked.
"""

import argparse

import finufft
import numpy as np
from _matching import matched_shift
from _output import Output, Row
from scipy import ndimage

import motusjax as mj

SPOKES, RESOLUTION, DRIFT, SHIFT = 5, 3.6, 15.0, 5.0
FRAME_S, AHEAD = 0.166, (1, 2, 3)
INTERVALS = {"Stated uncertainty, mm": "{stated:.2f}", "Within 1.96 deviations": "{covered:.0f} %"}
TABLES = {
    "real": {
        "training": {"Frames of the fit": "{frames}", "With a warning": "{doubted}"},
        "tracking": {
            "Patient": "{name}",
            "Error at the dome, mm": "{error:.2f}",
            **INTERVALS,
            "Error of `shift`, mm": "{shift:.2f}",
            "Flagged": "{flagged}",
        },
        "prediction": {
            "Latency, ms": "{latency:.0f}",
            "Error without prediction, mm": "{late:.2f}",
            "With it, mm": "{error:.2f}",
            **INTERVALS,
        },
    }
}


def scores(error: np.ndarray, stated: np.ndarray) -> Row:
    return {"error": error.mean(), "stated": stated.mean(), "covered": 100 * np.mean(error <= 1.96 * stated)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cine")
    series, output = np.load(parser.parse_args().cine), Output("tracking", TABLES, real=True)
    frames, targets = series["frames"].astype(float), series["targets"]
    reference = mj.Image(frames[int(series["reference_frame"])], series["spacing_mm"])
    grid, half = reference.grid, len(frames) // 2
    k = mj.trajectories.golden_angle(len(frames) * SPOKES, round(grid.fov.max() / RESOLUTION), RESOLUTION)
    k, points = k.reshape(len(frames), -1, 2), grid.points[*targets.T]

    def scanned(frame: int, shift: np.ndarray) -> np.ndarray:
        image = ndimage.shift(frames[frame], shift / grid.spacing, mode="nearest").astype(complex)
        return finufft.nufft2d2(*(2 * np.pi * k[frame] * grid.spacing).T.copy(), image, isign=-1, nthreads=1)

    training = mj.KSpace(
        [scanned(frame, np.zeros(2)) for frame in range(half)], k[:half], times=FRAME_S * np.arange(half)
    )
    result, later = mj.reconstruct(reference, training, mj.LowRank(rank=2)), range(half, len(frames))
    doubted = np.sum(~result.converged | result.folded)
    output.save("training", [{"frames": half, "doubted": doubted, "warnings": list(result.warnings)}])
    truth = (
        np.array([[matched_shift(reference.array, frames[t], at) for at in targets] for t in later]) * grid.spacing[0]
    )
    tracker, ramp, rows = mj.Tracker(result), np.linspace(0, DRIFT, len(later))[:, None], []
    for name, shifts in {
        "Undisturbed": 0 * ramp * [1, 1],
        f"Shifted by {SHIFT:g} mm since training": 0 * ramp + [SHIFT, 0],
        f"Drifting {DRIFT:g} mm in {len(later)} frames, head to foot": ramp * [-1, 0],
        "The same, front to back": ramp * [0, 1],
    }.items():
        tracker.reset()
        estimates = [tracker.update(scanned(t, shift), k[t]) for t, shift in zip(later, shifts, strict=True)]
        found = np.array([estimate.motion.transform(points)[0] - points for estimate in estimates])[..., 0]
        error, stated = (
            np.abs(found - truth - shifts[:, :1]),
            np.array([e.uncertainty(points) for e in estimates])[..., 0],
        )
        missed = np.linalg.norm([estimate.shift for estimate in estimates] - shifts, axis=1).mean()
        flagged = sum(estimate.flagged for estimate in estimates)
        rows.append({"name": name, **scores(error, stated), "shift": missed, "flagged": flagged})
    output.save("tracking", rows)

    tracker.reset()
    positions, deviations = [], []
    for t in later:
        tracker.update(scanned(t, np.zeros(2)), k[t], time=FRAME_S * t)
        estimates = [tracker.predict(FRAME_S * ahead) for ahead in (0, *AHEAD)]
        positions.append([(estimate.motion.transform(points)[0] - points)[:, 0] for estimate in estimates])
        deviations.append([estimate.uncertainty(points)[:, 0] for estimate in estimates])
    found, stated, forecasts = np.array(positions), np.array(deviations), []
    for column, ahead in enumerate(AHEAD, 1):
        late, error = (np.abs(found[:-ahead, n] - truth[ahead:]) for n in (0, column))
        figures = scores(error, stated[:-ahead, column])
        forecasts.append({"latency": 1000 * FRAME_S * ahead, "late": late.mean(), **figures})
    output.save("prediction", forecasts)

    # Beyond the manual's figures by 0.1, by three frames, twofold and by five points.
    output.at_most("predicted over late error", np.max([row["error"] / row["late"] for row in forecasts]), 0.8)
    output.at_most("frames of the fit with a warning", doubted, 4)
    output.at_most("tracked frames that are flagged", max(row["flagged"] for row in rows), 3)
    output.at_most("mean error, mm", np.max([row["error"] for row in rows]), 1)
    output.at_least("within the 95 % interval, %", min(row["covered"] for row in rows), 88)
    # The false alarms are all of one kind.
    output.at_most("warnings of the fit", len(result.warnings), 1)
    output.finish()


if __name__ == "__main__":
    main()
