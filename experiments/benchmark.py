"""motusjax beside the paper's recipe and elastix: time, error and peak memory, in one run.

Every job runs in a fresh process with the compilation cache off, so that first calls and peak memory are its own.
Times are those of the first case, and errors the mean of all. Run it on an otherwise idle machine.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import _elastix
import _recipe
import numpy as np
from _data import Pair, Points, liver_pairs, phantom_pairs
from _isolation import isolated, peak_memory
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

PAPER_SHAPE, PAPER_BLOCK = (94, 128, 128), (24, 32, 32)
Case = tuple[Pair, mj.KSpace]
Method = Callable[[Pair, mj.KSpace, str], Points]


class Figures(NamedTuple):
    """Seconds for the first call and for a later, compiled one, the mean error in mm, and the process's peak in GB."""

    first: float
    compiled: float
    error: float
    memory: float


def product(pair: Pair, kspace: mj.KSpace, model: str, backend: str = "auto") -> Points:
    chosen = mj.BSpline() if model == "bspline" else mj.Affine()
    result = mj.reconstruct(pair.reference, kspace, chosen, backend=backend, progress=False)
    return np.asarray(result.motion[0].transform(pair.start))[0]


def portable(pair: Pair, kspace: mj.KSpace, model: str) -> Points:
    return product(pair, kspace, model, "portable")


def recipe(pair: Pair, kspace: mj.KSpace, model: str) -> Points:
    if model == "affine":
        return _recipe.affine(pair.reference, kspace)(pair.start)
    if kspace.weights is None:
        return _recipe.bspline(pair.reference, kspace)(pair.start)
    return _recipe.bspline(pair.reference, kspace, _recipe.RADIAL_WEIGHT)(pair.start)


def elastix(pair: Pair, kspace: mj.KSpace, model: str) -> Points:
    return _elastix.register(pair.reference, pair.moved, model).transform(pair.start)


def tuned_elastix(pair: Pair, kspace: mj.KSpace, model: str) -> Points:
    return _elastix.register(pair.reference, pair.moved, model, **_elastix.TUNED).transform(pair.start)


NAMES = {
    recipe: "paper's recipe",
    product: "motusjax",
    portable: "motusjax, portable",
    elastix: "elastix, all data",
    tuned_elastix: "elastix, tuned, all data",
}


def measure(method: Method, cases: Sequence[Case], model: str, repeat: bool) -> Figures:
    """Solve each case. With `repeat`, the first is solved once more, and that second time counts as compiled."""
    seconds, errors = [], []
    for pair, kspace in [*cases[:repeat], *cases]:
        began = time.perf_counter()
        errors.append(pair.motion_error(method(pair, kspace, model)))
        seconds.append(time.perf_counter() - began)
    return Figures(seconds[0], seconds[repeat], float(np.mean(errors[repeat:])), peak_memory())


def sampled(pair: Pair, trajectory: Points, maps: np.ndarray | float = 1.0) -> Case:
    """K-space of the moved image, by another library's type-2 transform."""
    import finufft

    angles = np.ascontiguousarray((2 * np.pi * trajectory * pair.moved.spacing).T)
    samples = finufft.nufft3d2(*angles, np.ascontiguousarray(maps * pair.moved.array, complex), isign=-1, eps=1e-6)
    return pair, mj.KSpace(samples[None], trajectory)


def block(pair: Pair, shape: Sequence[int]) -> Points:
    return mj.Image(np.ones(shape), 1 / pair.reference.grid.fov).grid.points.reshape(-1, 3)


def cartesian(pair: Pair, undersampling: float) -> Case:
    return sampled(pair, mj.trajectories.cartesian(pair.reference.grid, undersampling))


def radial(pair: Pair, coils: int) -> tuple[Case, Case]:
    """Golden-means spokes with the band and the sample count of the 64-fold block: for motusjax, and for the recipe."""
    grid = pair.reference.grid
    resolution = (64 * np.prod(grid.spacing)) ** (1 / 3)
    length = round(grid.fov.max() / resolution)
    k = mj.trajectories.golden_means(grid.size // 64 // length, length, resolution)
    if coils == 1:
        case = sampled(pair, k)
        return case, (pair, _recipe.density_compensated(case[1]))
    maps = mj.phantoms.coil_array(coils, grid.fov)(grid.points)
    case = sampled(pair, k, maps)
    return case, (pair, _recipe.density_compensated(_recipe.uniform_coil(case[1], maps, pair.reference)))


def compare(
    out: Output, title: str, cases: Sequence[tuple[Case, Case]], model: str, others: Sequence[Method] = ()
) -> list[Figures]:
    """The recipe, which gets the second form of each case, the product, and any others."""
    ours, theirs = zip(*cases, strict=True)
    found = {recipe: isolated(measure, recipe, theirs, model, False)}
    found |= {method: isolated(measure, method, ours, model, True) for method in (product, *others)}
    base = found[recipe].first
    rows = [[NAMES[method], *f, base / f.first, base / f.compiled] for method, f in found.items()]
    header = [
        "Method",
        "First call, s",
        "Compiled, s",
        "Error, mm",
        "Peak, GB",
        "Speed-up, first",
        "Speed-up, compiled",
    ]
    out.table(title, header, rows)
    if model == "bspline":
        out.at_most(f"{title}: error, mm", found[product].error, found[recipe].error)
    return list(found.values())


def on_phantoms(out: Output) -> dict[str, list[Figures]]:
    breath = phantom_pairs(mj.phantoms.torso(PAPER_SHAPE, excursions=[20]))[0]
    pose = phantom_pairs(mj.phantoms.head((144, 144, 74), frames=1))[0]
    jobs = {
        "Torso, six coils, radial": ([radial(breath, 6)], "bspline"),
        "Torso, one coil, Cartesian": ([(sampled(breath, block(breath, PAPER_BLOCK)),) * 2], "bspline", [portable]),
        "Head, affine": ([(cartesian(pose, 474),) * 2], "affine", [elastix]),
    }
    return {title: compare(out, title, *job) for title, job in jobs.items()}


def on_livers(out: Output, folder: Path) -> dict[str, list[Figures]]:
    pairs = liver_pairs(folder)
    jobs = {
        "Livers, six coils, radial": ([radial(pair, 6) for pair in pairs], "bspline"),
        "Livers, one coil, radial": ([radial(pair, 1) for pair in pairs], "bspline"),
        "Livers, one coil, Cartesian": (
            [(cartesian(pair, 64),) * 2 for pair in pairs],
            "bspline",
            [elastix, tuned_elastix],
        ),
    }
    found = {title: compare(out, title, *job) for title, job in jobs.items()}
    errors = {n: isolated(measure, product, [cartesian(p, n) for p in pairs], "bspline", False).error for n in (8, 512)}
    errors[64] = found["Livers, one coil, Cartesian"][1].error
    rows = [["no motion", np.mean([pair.motion_error(pair.start) for pair in pairs])], *sorted(errors.items())]
    out.table(f"Landmark error over {len(pairs)} pairs", ["Undersampling", "Error, mm"], rows)
    for undersampling, limit in [(8, min(2.3, errors[64])), (64, 2.3), (512, 2.9)]:
        out.at_most(f"{undersampling}-fold error, mm", errors[undersampling], limit)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the ETHLiver folder, to use instead of the phantoms")
    folder = parser.parse_args().folder
    out = Output("benchmark_liver" if folder else "benchmark")
    found = on_livers(out, folder) if folder else on_phantoms(out)

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(found))
    for method, name in enumerate(["paper's recipe", "motusjax"]):
        axes.barh(rows + 0.4 * method - 0.2, [figures[method].compiled for figures in found.values()], 0.4, label=name)
    axes.set(xscale="log", xlabel="seconds a frame, compiled", yticks=rows, yticklabels=list(found))
    axes.legend()
    out.figure(figure)
    out.finish()


if __name__ == "__main__":
    main()
