"""motusjax beside the paper's recipe and elastix: time, error and peak memory, in one run.

Every job runs in a fresh process with the compilation cache off, so that first calls and peak memory are its own.
Run it on an otherwise idle machine.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import _elastix
import _recipe
import numpy as np
from _data import Pair, Points, liver_pairs, phantom_pairs
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

PAPER_SHAPE, PAPER_BLOCK = (94, 128, 128), (24, 32, 32)
Case = tuple[Pair, mj.KSpace]
Method = Callable[[Pair, mj.KSpace, str], Points]


class Figures(NamedTuple):
    """Seconds for the first call and for a later one, the mean error in mm, and the process's peak in GB."""

    first: float
    warm: float
    error: float
    memory: float


def product(pair: Pair, kspace: mj.KSpace, model: str, backend: str = "auto") -> Points:
    chosen = mj.BSpline() if model == "bspline" else mj.Affine()
    result = mj.reconstruct(pair.reference, kspace, chosen, backend=backend, progress=False)
    return np.asarray(result.motion[0].transform(pair.start))[0]


def portable(pair: Pair, kspace: mj.KSpace, model: str) -> Points:
    return product(pair, kspace, model, "portable")


def recipe(pair: Pair, kspace: mj.KSpace, model: str) -> Points:
    return getattr(_recipe, model)(pair.reference, kspace)(pair.start)


def elastix(pair: Pair, kspace: mj.KSpace, model: str) -> Points:
    return _elastix.register(pair.reference, pair.moved, model).transform(pair.start)


def measure(method: Method, cases: Sequence[Case], model: str, repeat: bool) -> Figures:
    """Solve each case. With `repeat`, each is solved twice and the second time counts as warm."""
    seconds, errors = [], []
    for pair, kspace in cases:
        for _ in range(1 + repeat):
            began = time.perf_counter()
            found = method(pair, kspace, model)
            seconds.append(time.perf_counter() - began)
        errors.append(pair.motion_error(found))
    return Figures(seconds[0], float(np.mean(seconds[repeat :: 1 + repeat])), float(np.mean(errors)), peak_memory())


def peak_memory() -> float:
    """In GB. Linux's `ru_maxrss` would include the parent's peak."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def isolated(*arguments: Any) -> Figures:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def sampled(pair: Pair, trajectory: Points) -> Case:
    """K-space of the moved image, by another library's type-2 transform."""
    import finufft

    angles = np.ascontiguousarray((2 * np.pi * trajectory * pair.moved.spacing).T)
    samples = finufft.nufft3d2(*angles, np.ascontiguousarray(pair.moved.array, complex), isign=-1, eps=1e-6)
    return pair, mj.KSpace(samples, trajectory)


def block(pair: Pair, shape: Sequence[int]) -> Points:
    return mj.Image(np.ones(shape), 1 / pair.reference.grid.fov).grid.points.reshape(-1, 3)


def cartesian(pair: Pair, undersampling: float) -> Case:
    return sampled(pair, mj.trajectories.cartesian(pair.reference.grid, undersampling))


def radial(pair: Pair) -> Case:
    """Golden-means spokes with the band and the sample count of the 64-fold Cartesian block."""
    grid = pair.reference.grid
    resolution = (64 * np.prod(grid.spacing)) ** (1 / 3)
    length = round(grid.fov.max() / resolution)
    return sampled(pair, mj.trajectories.golden_means(grid.size // 64 // length, length, resolution))


def compare(out: Output, title: str, cases: Sequence[Case], model: str, methods: Sequence[Method]) -> list[Figures]:
    """The first two methods are the recipe and the product."""
    found = [isolated(method, cases, model, method is not recipe) for method in methods]
    names = {
        recipe: "paper's recipe",
        product: "motusjax",
        portable: "motusjax, portable",
        elastix: "elastix, all data",
    }
    rows = [[names[m], *f, found[0].warm / f.warm] for m, f in zip(methods, found, strict=True)]
    out.table(title, ["Method", "First call, s", "Warm, s", "Error, mm", "Peak, GB", "Warm speed-up"], rows)
    return found


def splines(out: Output, name: str, blocks: Sequence[Case], rivals: Sequence[Method]) -> dict[str, list[Figures]]:
    found = {
        f"{name}, Cartesian": compare(
            out, f"{name}, Cartesian, 64-fold", blocks, "bspline", [recipe, product, *rivals]
        ),
        f"{name}, radial": compare(
            out, f"{name}, radial, 64-fold", [radial(pair) for pair, _ in blocks], "bspline", [recipe, product]
        ),
    }
    for title, (theirs, ours, *_) in found.items():
        out.at_most(f"{title}: error, mm", ours.error, theirs.error)
        out.at_least(f"{title}: warm speed-up", theirs.warm / ours.warm, 10)
        out.at_least(f"{title}: first-call speed-up", theirs.first / ours.first, 1.2)
    return found


def scaling(out: Output, cases: Sequence[Case]) -> None:
    pair, trajectory = cases[0][0], cases[0][1].trajectory
    samples = np.concatenate([kspace.samples for _, kspace in cases])
    series = [mj.KSpace(samples[np.arange(count) % len(samples)], trajectory) for count in (10, 100)]
    few, many = (isolated(product, [(pair, kspace)], "bspline", len(kspace) == 10) for kspace in series)
    # The long series is run once, so the compilation that the short one showed is taken off.
    long = many.first - (few.first - few.warm)
    small = phantom_pairs(mj.phantoms.torso([round(n / 10 ** (1 / 3)) for n in PAPER_SHAPE], excursions=[20]))[0]
    tenth, whole = (isolated(product, [case], "bspline", True) for case in (cartesian(small, 64), cases[0]))
    rows = [
        ["1 frame, a tenth of the voxels and samples", tenth.warm, tenth.memory],
        ["1 frame", whole.warm, whole.memory],
        ["10 frames", few.warm, few.memory],
        ["100 frames", long, many.memory],
    ]
    out.table("Scaling: 94 x 128 x 128 voxels, 24,576 samples a frame", ["Work", "Warm, s", "Peak, GB"], rows)
    out.at_most("time at ten times the frames", long / few.warm, 11)
    out.at_most("time at ten times the voxels", whole.warm / tenth.warm, 11)
    out.at_most("peak memory, GB", max(few.memory, many.memory), 2)


def on_phantoms(out: Output) -> dict[str, list[Figures]]:
    breaths = phantom_pairs(mj.phantoms.torso(PAPER_SHAPE, excursions=[20, 10]))
    cases = [sampled(pair, block(pair, PAPER_BLOCK)) for pair in breaths]
    found = splines(out, "Torso phantom", cases[:1], [portable, elastix])
    pose = phantom_pairs(mj.phantoms.head((144, 144, 74), frames=1))[0]
    found["Head phantom, affine"] = theirs, ours, _ = compare(
        out, "Head phantom, affine, 474-fold", [cartesian(pose, 474)], "affine", [recipe, product, elastix]
    )
    out.at_least("affine: warm speed-up", theirs.warm / ours.warm, 100)
    scaling(out, cases)
    return found


def on_livers(out: Output, folder: Path) -> dict[str, list[Figures]]:
    pairs = liver_pairs(folder)
    found = splines(out, "Livers", [cartesian(pair, 64) for pair in pairs], [elastix])
    errors = {n: isolated(product, [cartesian(pair, n) for pair in pairs], "bspline", False).error for n in (8, 512)}
    errors[64] = found["Livers, Cartesian"][1].error
    rows = [["no motion", np.mean([pair.motion_error(pair.start) for pair in pairs])], *sorted(errors.items())]
    out.table(f"Landmark error over {len(pairs)} pairs", ["Undersampling", "Error, mm"], rows)
    for undersampling, limit in [(8, min(2.3, errors[64])), (64, 2.3), (512, 2.9)]:
        out.at_most(f"{undersampling}-fold error, mm", errors[undersampling], limit)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the ETHLiver folder, to use instead of the phantoms")
    folder = parser.parse_args().folder
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    out = Output("benchmark_liver" if folder else "benchmark")
    found = on_livers(out, folder) if folder else on_phantoms(out)

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(found))
    for method, name in enumerate(["paper's recipe", "motusjax"]):
        axes.barh(rows + 0.4 * method - 0.2, [figures[method].warm for figures in found.values()], 0.4, label=name)
    axes.set(xscale="log", xlabel="seconds a frame, warm", yticks=rows, yticklabels=list(found))
    axes.legend()
    out.figure(figure)
    out.finish()


if __name__ == "__main__":
    main()
