"""How often a wrong fit goes without a warning, and how often a good one gets one, over many seeded cases.

A frame of a spoilt case is wrong if the liver is over 5 mm from the truth.
One that is nearer counts as neither.

usage: verdicts.py [SEED]      The manual has the figures of the default seed.
"""

import collections
import sys
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from _output import Output, Row
from scipy import ndimage

import motusjax as mj

SHAPE, FRAMES, REPEATS, WRONG = (56, 64), 4, 6, 5.0
GRID = mj.phantoms.torso(SHAPE).grid
TRAJECTORIES = (mj.trajectories.cartesian(GRID, 9), mj.trajectories.golden_angle(10, 64, 7))
Case = tuple[mj.Result, mj.phantoms.Phantom, np.ndarray]
Maker = Callable[[np.random.Generator, np.ndarray], Case]
SEED = 2
CASES = {"Case": "{name}", "Frames": "{frames}", "Without a warning": "{silent}", "Warnings": "{said}"}
TOTALS = {"Frames": "{name}", "Number": "{frames}", "With a warning": "{warned}", "Without": "{silent}"}
TABLES = {"phantom": {"good": CASES, "wrong": CASES, "totals": TOTALS}}


class StillBack(mj.Penalty):
    def __call__(self, field: mj.Field) -> jnp.ndarray:
        return jnp.mean((field.grid.points[..., 0] < -60) * (field.displacement**2).sum(-1))


def breaths(
    image: Callable = lambda rng, array, liver: array, scan: Callable = lambda rng, kspace: kspace, **options: object
) -> Maker:
    """Breaths of up to 35 mm under up to 8 % of noise, with the reference's `image` or the `scan` spoilt."""

    def make(rng: np.random.Generator, k: np.ndarray) -> Case:
        phantom = mj.phantoms.torso(SHAPE, excursions=rng.uniform(0, 35, FRAMES))
        kspace = scan(
            rng, phantom.kspace(k, noise=np.exp(rng.uniform(*np.log([0.005, 0.08]))), seed=rng.integers(2**31))
        )
        array = image(rng, np.asarray(phantom.reference.array), ndimage.gaussian_filter(phantom.region * 1.0, 0.7))
        result = mj.reconstruct(mj.Image(array, GRID.spacing), kspace, mj.BSpline(), **options)
        return result, phantom, np.zeros((FRAMES, 2))

    return make


def head(model: mj.Model) -> Maker:
    def make(rng: np.random.Generator, k: np.ndarray) -> Case:
        phantom = mj.phantoms.head((32, 32, 32), frames=FRAMES, seed=int(rng.integers(2**31)))
        k = (
            mj.trajectories.golden_means(30, 32, 10)
            if k is TRAJECTORIES[1]
            else mj.trajectories.cartesian(phantom.grid, 27)
        )
        kspace = phantom.kspace(k, noise=rng.uniform(0.005, 0.1), seed=rng.integers(2**31))
        return mj.reconstruct(phantom.reference, kspace, model), phantom, np.zeros((FRAMES, 3))

    return make


def series(shifted: bool) -> Maker:
    """A low-rank fit of 30 frames, of which the last few may be shifted by 8 to 20 mm."""

    def make(rng: np.random.Generator, _: np.ndarray) -> Case:
        excursions = mj.phantoms.breathing(30, frames_per_breath=12, seed=int(rng.integers(2**31)))
        phantom, shifts = mj.phantoms.torso(SHAPE, excursions=excursions), np.zeros((30, 2))
        k = mj.trajectories.golden_angle(30 * 4, 32, 14).reshape(30, -1, 2)
        shifts[-rng.integers(1, 5) :] = shifted * rng.uniform(8, 20) * np.eye(2)[rng.integers(2)]
        samples = phantom.kspace(k, noise=0.02, seed=rng.integers(2**31)).samples[:, 0]
        kspace = mj.KSpace(samples * np.exp(-2j * np.pi * np.vecdot(k, shifts[:, None])), k)
        return mj.reconstruct(phantom.reference, kspace, mj.LowRank(rank=2), levels=1), phantom, shifts

    return make


def rescaled(rng: np.random.Generator, kspace: mj.KSpace) -> mj.KSpace:
    return mj.KSpace(kspace.samples, kspace.trajectory * rng.choice([1 / 1.12, 1 / 1.25]))


def one_line(rng: np.random.Generator, kspace: mj.KSpace) -> mj.KSpace:
    """The first spoke, or one line of the Cartesian block."""
    k = kspace.trajectory
    weights = np.ones((FRAMES, len(k)))
    weights[1:] = np.arange(len(k)) < 64 if len(k) == len(TRAJECTORIES[1]) else k[:, 1] == rng.choice(k[:, 1])
    return mj.KSpace(kspace.samples, k, weights=weights)


def corrupt_frame(rng: np.random.Generator, kspace: mj.KSpace) -> mj.KSpace:
    """One frame's samples are jittered in phase, as by motion within it."""
    samples = np.array(kspace.samples)
    samples[0] *= np.exp(
        1j * rng.uniform(0.5, 1.2) * np.repeat(rng.normal(size=samples.shape[-1]), 20)[: samples.shape[-1]]
    )
    return mj.KSpace(samples, kspace.trajectory)


GOOD = {
    "breathing": breaths(),
    "breathing, with a noisy reference": breaths(lambda rng, array, liver: array + rng.normal(0, 0.03, array.shape)),
    "breathing, with a shaded reference": breaths(
        lambda rng, array, liver: array * np.exp(GRID.points @ rng.normal(0, 6e-4, 2))
    ),
    "rigid head": head(mj.Rigid()),
    "affine head": head(mj.Affine()),
    "low-rank series": series(False),
}
SPOILT = {
    "flipped reference": breaths(lambda rng, array, liver: np.flip(array, rng.integers(2))),
    "liver darker in the reference": breaths(lambda rng, array, liver: array * (1 - rng.uniform(0.3, 0.9) * liver)),
    "inverted contrast": breaths(lambda rng, array, liver: np.where(array > 0.2, 1.15 - array, array)),
    "wrong voxel size": breaths(scan=rescaled),
    "one line in a frame": breaths(scan=one_line),
    "a corrupt frame": breaths(scan=corrupt_frame),
    "a crushing penalty": breaths(penalties=[mj.Bending(0.01), StillBack(1e6)], levels=1),
    "a shift in a low-rank series": series(True),
}


def counted(name: str, make: Maker, rng: np.random.Generator) -> Row:
    said: collections.Counter[str] = collections.Counter()
    for repeat in range(REPEATS):
        result, phantom, shifts = make(rng, TRAJECTORIES[repeat % 2])
        points = phantom.grid.points[phantom.region]
        error = np.asarray(result.motion.transform(points)) - phantom.transform(points) - shifts[:, None]
        for frame in np.flatnonzero((np.linalg.norm(error, axis=-1).mean(1) > WRONG) | (name in GOOD)):
            status = mj.Status(result.status[frame])
            said["FOLDS" if result.folded[frame] and not status else status.name] += 1
    frames, silent = said.total(), said.pop("CONVERGED", 0)
    return {"name": name, "frames": frames, "silent": silent, "said": ", ".join(f"{n} {w}" for w, n in said.items())}


def main() -> None:
    seed = int(sys.argv[1]) if sys.argv[1:] else SEED
    output, rng = Output("verdicts" if seed == SEED else f"verdicts_{seed}", TABLES), np.random.default_rng(seed)
    warnings.simplefilter("ignore")
    totals = []
    for table, title, makers in (("good", "Good", GOOD), ("wrong", f"Over {WRONG:g} mm wrong", SPOILT)):
        rows = output.save(table, (counted(name, make, rng) for name, make in makers.items()))
        frames, silent = (sum(row[key] for row in rows) for key in ("frames", "silent"))
        totals.append({"name": title, "frames": frames, "warned": frames - silent, "silent": silent})
    good, wrong = output.save("totals", totals)
    # A few frames more than the manual's counts.
    output.at_most("false alarms, %", 100 * good["warned"] / good["frames"], 2)
    output.at_most("misses, %", 100 * wrong["silent"] / wrong["frames"], 5)
    output.finish()


if __name__ == "__main__":
    main()
