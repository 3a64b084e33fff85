"""motusjax beside the paper's recipe and elastix: time, error and peak memory, in one run.

Every job runs in a fresh process with the compilation cache off, so that first calls and peak memory are its own.
Times are those of the first case, and errors the mean of all. Run it on an otherwise idle machine.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import _elastix
import _recipe
import numpy as np
from _data import Pair, Points, liver_pairs, phantom_pairs
from _isolation import isolated, peak_memory
from _output import TIMING_MARGIN, Output, Row
from matplotlib.figure import Figure

import motusjax as mj

PAPER_SHAPE, PAPER_BLOCK = (94, 128, 128), (24, 32, 32)
Case = tuple[Pair, mj.KSpace]
Method = Callable[[Pair, mj.KSpace, str], Points]
COSTS = {
    "First call, s": "{first:.1f}",
    "Compiled, s": "{compiled:.2f}",
    "Speed-up, first call": "{first_gain:.2f}",
    "Speed-up, compiled": "{compiled_gain:.1f}",
    "Peak, GB": "{memory:.1f}",
}
TABLES = {
    "phantom": {"methods": {"Case": "{case}", "Method": "{method}", "Error, mm": "{error:.3f}", **COSTS}},
    "real": {
        "methods": {
            "64-fold undersampled": "{case}",
            "Method": "{method}",
            "Landmark error, mm": "{error:.2f}",
            **COSTS,
        },
        "undersampling": {"One ideal coil, Cartesian": "{factor}-fold", "Landmark error, mm": "{error:.2f}"},
    },
}
# For each case, the limit on motusjax's error in mm, and its usual speed-ups over the recipe: first call and compiled.
# The limits are about twice the manual's errors on the phantoms, and 8 to 15 % above those at the landmarks.
GUARDS = {
    "Torso, six coils, radial": (0.75, 0.95, 1.4),
    "Torso, one coil, Cartesian": (0.3, 3.3, 10),
    "Head, affine, 474-fold": (0.045, 0.85, 34),
    "Six coils, radial": (2.5, 1.1, 4.0),
    "One ideal coil, radial": (2.75, 1.1, 2.6),
    "One ideal coil, Cartesian": (2.3, 1.5, 8.9),
}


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
    recipe: "Recipe",
    product: "**motusjax**",
    portable: "The portable back end",
    elastix: "elastix",
    tuned_elastix: "elastix, tuned",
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


def compare(title: str, cases: Sequence[tuple[Case, Case]], model: str, others: Sequence[Method] = ()) -> Iterator[Row]:
    """The recipe, which gets the second form of each case and compiles nothing, the product, and any others."""
    ours, theirs = zip(*cases, strict=True)
    base = isolated(measure, recipe, theirs, model, False)
    for method in (recipe, product, *others):
        found = base if method is recipe else isolated(measure, method, ours, model, True)
        gains = {"first_gain": base.first / found.first, "compiled_gain": base.first / found.compiled}
        row = {"case": title, "method": NAMES[method], **found._asdict(), **gains}
        yield row | {"compiled": None} if method is recipe else row


def of_method(method: Method, rows: Sequence[Row]) -> list[Row]:
    return [row for row in rows if row["method"] == NAMES[method]]


def on_phantoms() -> Iterator[Row]:
    breath = phantom_pairs(mj.phantoms.torso(PAPER_SHAPE, excursions=[20]))[0]
    pose = phantom_pairs(mj.phantoms.head((144, 144, 74), frames=1))[0]
    yield from compare("Torso, six coils, radial", [radial(breath, 6)], "bspline")
    centre = sampled(breath, block(breath, PAPER_BLOCK))
    yield from compare("Torso, one coil, Cartesian", [(centre, centre)], "bspline", [portable])
    yield from compare("Head, affine, 474-fold", [(cartesian(pose, 474),) * 2], "affine", [elastix])


def on_livers(pairs: Sequence[Pair]) -> Iterator[Row]:
    yield from compare("Six coils, radial", [radial(pair, 6) for pair in pairs], "bspline")
    yield from compare("One ideal coil, radial", [radial(pair, 1) for pair in pairs], "bspline")
    centres = [(cartesian(pair, 64),) * 2 for pair in pairs]
    yield from compare("One ideal coil, Cartesian", centres, "bspline", [elastix, tuned_elastix])


def other_undersampling(out: Output, pairs: Sequence[Pair], at_64: float) -> None:
    def row(factor: int) -> Row:
        cases = [cartesian(pair, factor) for pair in pairs]
        return {"factor": factor, "error": isolated(measure, product, cases, "bspline", False).error}

    more, fewer = out.save("undersampling", map(row, (8, 512)))
    out.at_most("8-fold error against the 64-fold, mm", more["error"], at_64)
    out.at_most("512-fold error, mm", fewer["error"], 2.9)  # A tenth above the manual's figure.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="the ETHLiver folder, to use instead of the phantoms")
    folder = parser.parse_args().folder
    out, pairs = Output("benchmark", TABLES, real=bool(folder)), liver_pairs(folder) if folder else []
    rows = out.save("methods", on_livers(pairs) if folder else on_phantoms())
    ours = of_method(product, rows)
    for row in ours:
        case, (error, first, compiled) = row["case"], GUARDS[row["case"]]
        out.at_most(f"{case}: error, mm", row["error"], error)
        out.at_least(f"{case}: speed-up of the first call", row["first_gain"], first / TIMING_MARGIN)
        out.at_least(f"{case}: speed-up, compiled", row["compiled_gain"], compiled / TIMING_MARGIN)
    if folder:
        other_undersampling(out, pairs, ours[-1]["error"])

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(ours))
    axes.barh(places - 0.2, [row["first"] for row in of_method(recipe, rows)], 0.4, label="paper's recipe")
    axes.barh(places + 0.2, [row["compiled"] for row in ours], 0.4, label="motusjax")
    axes.set(xscale="log", xlabel="seconds a frame, compiled", yticks=places, yticklabels=[row["case"] for row in ours])
    axes.legend()
    out.figure(figure)
    out.finish()


if __name__ == "__main__":
    main()
