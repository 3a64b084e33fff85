"""The low-rank fit and the tracker on a breathing 3D phantom: accuracy, speed, uncertainty and flags.

usage: python experiments/low_rank_benchmark.py
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import _recipe
import numpy as np
from _isolation import peak_memory
from _output import TIMING_MARGIN, Output, Row

import motusjax as mj

FRAMES, SPOKES, READOUT, NOISE = 300, 30, 64, 0.05
NEW_FRAMES, NEW_SPOKES, NEW_READOUT = 300, 8, 32
RECIPE_FRAMES, EVENT_EVERY, COILS = 2, 10, 8
NEW = NEW_SPOKES * NEW_READOUT
# A cough flattens the trunk from front to back and lifts it.
COUGH_MATRIX, COUGH_SHIFT = np.diag([1.02, 0.95, 1.0]), np.array([0, 0, 3.0])
# The usual number of frames that the tracker follows, at its median pace, while the recipe fits one.
USUAL_PACE = {"New each frame": 9400, "Repeating": 13800, "New each frame, eight coils": 3050}
# Twice the manual's errors, in mm.
ERROR_LIMIT = 0.5
TABLES = {
    "phantom": {
        "fit": {
            "Fit": "{name}",
            "Frames": "{frames}",
            "Seconds": "{seconds:.1f}",
            "Error, mm": "{error:.2f}",
            "Peak, GB": "{peak:.1f}",
        },
        "tracking": {
            "Trajectory": "{name}",
            "Median, ms": "{median:.1f}",
            "99th percentile, ms": "{slowest:.1f}",
            "Mean error, mm": "{error:.2f}",
            "Mean uncertainty, mm": "{stated:.2f}",
            "Within 1.96 deviations": "{covered:.0f} %",
            "False alarms": "{alarms} of {frames}",
        },
        "drift": {"Patient": "{name}", "Mean error, mm": "{error:.2f}", "False alarms": "{alarms} of {frames}"},
        "flags": {"Event": "{name}", "Flagged": "{hits} of {events}", "False alarms": "{alarms} of {others}"},
    }
}


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return call(*arguments), time.perf_counter() - began


def distance(found: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - truth, axis=-1).mean())


def shifted(samples: np.ndarray, k: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return samples * np.exp(-2j * np.pi * k @ shift)


def fit(output: Output, phantom: mj.phantoms.Phantom, points: np.ndarray) -> tuple[mj.Motion, float]:
    """The motion, and the seconds that the recipe takes for a frame, which is the yardstick for all times."""
    k = mj.trajectories.golden_means(FRAMES * SPOKES, READOUT, max(phantom.grid.spacing)).reshape(FRAMES, -1, 3)
    reference, kspace, truth = phantom.reference, phantom.kspace(k, noise=NOISE), phantom.transform(points)
    (result, cold), (_, warm) = (timed(mj.reconstruct, reference, kspace, mj.LowRank(rank=2)) for _ in range(2))
    error, peak = distance(result.motion.transform(points), truth), peak_memory()
    # The paper has no joint fit, so its recipe takes each frame alone. A few are enough to show what that gives.
    frames, seconds, errors = np.linspace(0, FRAMES - 1, RECIPE_FRAMES + 2)[1:-1].astype(int), 0.0, []
    for frame in frames:
        alone = _recipe.density_compensated(mj.KSpace(kspace.samples[frame, 0], k[frame]))
        transform, taken = timed(_recipe.bspline, reference, alone, _recipe.RADIAL_WEIGHT)
        seconds, errors = seconds + taken, [*errors, distance(transform(points), truth[frame])]
    ours = {"frames": FRAMES, "error": error, "moved": distance(points, truth)}
    theirs = {"frames": len(frames), "seconds": seconds, "error": np.mean(errors), "peak": None}
    rows = [
        {"name": "`LowRank`, with compilation", **ours, "seconds": cold, "peak": None},
        {"name": "`LowRank`, compiled", **ours, "seconds": warm, "peak": peak},
        {"name": "The paper's recipe, each frame alone", **theirs},
    ]
    output.save("fit", rows)
    yardstick = seconds / len(frames)
    output.at_most("mean error in the liver, mm", error, ERROR_LIMIT)
    output.at_most("compiled fit over the recipe's time for one frame", warm / yardstick, 0.64 * TIMING_MARGIN)
    output.at_most("peak memory of the process, GB", peak, 2)  # Over twice the manual's figure.
    return result.motion, yardstick


def track(
    name: str, tracker: mj.Tracker, samples: np.ndarray, k: np.ndarray, points: np.ndarray, truth: np.ndarray
) -> Row:
    tracker.reset()
    estimates, seconds = zip(*(timed(tracker.update, *frame) for frame in zip(samples, k, strict=True)), strict=True)
    errors = np.concatenate([estimate.motion.transform(points) for estimate in estimates]) - truth
    deviations = np.stack([estimate.uncertainty(points) for estimate in estimates])
    return {
        "name": name,
        "frames": len(estimates),
        "median": 1e3 * np.median(seconds),
        "slowest": 1e3 * np.percentile(seconds, 99),
        "error": distance(errors, 0 * truth),
        "stated": deviations.mean(),
        "covered": 100 * (np.abs(errors) <= 1.96 * deviations).mean(),
        "alarms": sum(estimate.flagged for estimate in estimates),
    }


def disturb(
    tracker: mj.Tracker, samples: np.ndarray, k: np.ndarray, coughs: np.ndarray, points: np.ndarray, truth: np.ndarray
) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    spikes = np.eye(NEW)[rng.integers(NEW, size=NEW_FRAMES)] * np.abs(samples).max()
    events = {
        "A cough": shifted(coughs, k, COUGH_SHIFT),
        "A spike": samples + 0.1 * spikes,
        "A lost spoke": samples * (np.arange(NEW) >= NEW_READOUT),
    }
    hit = (np.arange(NEW_FRAMES) % EVENT_EVERY == 0) & (np.arange(NEW_FRAMES) >= 2 * EVENT_EVERY)
    after = np.roll(hit, 1)
    for name, spoilt in events.items():
        tracker.reset()
        estimates = [tracker.update(*frame) for frame in zip(np.where(hit[:, None], spoilt, samples), k, strict=True)]
        flags = np.array([estimate.flagged for estimate in estimates])
        recovered = np.concatenate([estimates[frame].motion.transform(points) for frame in np.flatnonzero(after)])
        counts = {"hits": flags[hit].sum(), "events": hit.sum(), "alarms": flags[~hit].sum(), "others": (~hit).sum()}
        yield {"name": name, **counts, "error": distance(recovered, truth[after])}


def drift(
    tracker: mj.Tracker, samples: np.ndarray, k: np.ndarray, points: np.ndarray, truth: np.ndarray
) -> Iterator[Row]:
    time, direction = np.linspace(0, 1, NEW_FRAMES)[:, None], np.array([2, -1, 2]) / 3
    for name, shifts in {
        "Drifts by 15 mm": 15 * time * direction,
        "Jumps by 5 mm": 5 * (time > 0.5) * direction,
    }.items():
        tracker.reset()
        estimates = [tracker.update(shifted(*frame), frame[1]) for frame in zip(samples, k, shifts, strict=True)]
        found = np.concatenate([estimate.motion.transform(points) for estimate in estimates])
        error, alarms = distance(found, truth + shifts[:, None]), sum(estimate.flagged for estimate in estimates)
        yield {"name": name, "frames": len(estimates), "error": error, "alarms": alarms}


def main() -> None:
    output, breaths = Output("low_rank_benchmark", TABLES), mj.phantoms.breathing(FRAMES + NEW_FRAMES)
    phantom, later = (mj.phantoms.torso(excursions=part) for part in np.split(breaths, [FRAMES]))
    points = phantom.grid.points[phantom.region][::20]
    motion, yardstick = fit(output, phantom, points)

    k = mj.trajectories.golden_means(NEW_FRAMES * NEW_SPOKES, NEW_READOUT, 12).reshape(NEW_FRAMES, -1, 3)
    repeating = np.broadcast_to(k[0], k.shape)
    # An affine map of the body is the same as a change of trajectory.
    everything = later.kspace(np.concatenate([k, repeating, k @ COUGH_MATRIX], 1), noise=NOISE, seed=1)
    fresh, repeated, coughs = np.split(np.asarray(everything.samples)[:, 0], 3, axis=1)
    tracker, seconds = timed(mj.Tracker, phantom.reference, motion)
    output.note(f"\nThe tracker is built in {seconds:.1f} s.")
    truth = later.transform(points)
    rows = [
        track("New each frame", tracker, fresh, k, points, truth),
        track("Repeating", tracker, repeated, repeating, points, truth),
    ]
    events = output.save("flags", disturb(tracker, fresh, k, coughs, points, truth))
    drifts = output.save("drift", drift(tracker, fresh, k, points, truth))

    array = mj.phantoms.coil_array(COILS, phantom.grid.fov)
    coils = mj.Coils(np.eye(COILS), array(phantom.grid.points))
    samples = np.asarray(later.kspace(k, noise=NOISE, seed=2, sensitivities=array).samples)
    tracker = mj.Tracker(phantom.reference, motion, coils=coils)
    output.save("tracking", rows := [*rows, track("New each frame, eight coils", tracker, samples, k, points, truth)])

    for row in rows:
        name, pace = row["name"], 1e3 * yardstick / row["median"]
        output.at_least(f"{name}: frames in the recipe's time for one", pace, USUAL_PACE[name] / TIMING_MARGIN)
        # It is usually 1.4, and other work on the machine costs a few ms. A compilation or the exact model costs more.
        output.at_most(f"{name}: 99th percentile over the median", row["slowest"] / row["median"], 8)
    # The manual has no false alarm and no missed event.
    for row in [*rows, *drifts, *events]:
        output.at_most(f"{row['name']}: mean error in the liver, mm", row["error"], ERROR_LIMIT)
        output.at_most(f"{row['name']}: false alarms", row["alarms"], 3)
    output.at_most("missed events", sum(row["events"] - row["hits"] for row in events), 3)
    output.finish()


if __name__ == "__main__":
    main()
