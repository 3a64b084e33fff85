"""What the head and abdomen tables share: undersampling, scoring and the figure."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from _data import Pair
from _elastix import register
from matplotlib.figure import Figure
from scipy import fft

import motusjax as mj

Method = Callable[[mj.Image, mj.KSpace], mj.Result]
PAPERS_WAY = "Paper's configuration"
# The paper's signal model and optimisation: one level, unweighted residuals, and 120 iterations to the end.
PAPER_OPTIONS = {
    "conserve": "mass",
    "edges": "closed",
    "ramp": False,
    "levels": 1,
    "refine": False,
    "optimiser": "lbfgs",
    "iterations": 120,
    "tolerance": 1e-12,
}


class Row(NamedTuple):
    """Means over the pairs, and counts of them."""

    method: str
    undersampling: int | None
    samples: int | None
    image_error: float
    motion_error: float
    converged: str | None = None
    folded: int | None = None
    paper: float | None = None

    def figures(self) -> dict[str, object]:
        return {"name": self.method + f", {self.undersampling}-fold" * bool(self.undersampling), **self._asdict()}


def truncated(image: mj.Image, factor: float) -> mj.Image:
    """A real image with `factor` times fewer voxels along each axis, from the centre of its k-space."""
    shape = np.round(np.divide(image.shape, factor)).astype(int)
    kept = tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(image.shape, shape, strict=True))
    spectrum = fft.fftshift(fft.fftn(fft.ifftshift(image.array), norm="forward"))[kept]
    return mj.Image(fft.fftshift(fft.ifftn(fft.ifftshift(spectrum), norm="forward")).real, image.grid.fov / shape)


def unregistered(pairs: Sequence[Pair]) -> Row:
    errors = [(pair.image_error(pair.reference.array), pair.motion_error(pair.start)) for pair in pairs]
    return Row("No registration", None, None, *np.mean(errors, 0))


def registered(pairs: Sequence[Pair], kind: str, paper: float) -> Row:
    errors = []
    for pair in pairs:
        found = register(pair.reference, pair.moved, kind)
        errors.append((pair.image_error(found.warp(pair.reference)), pair.motion_error(found.transform(pair.start))))
    return Row("Registration of the full images", None, None, *np.mean(errors, 0), paper=paper)


def reconstructed(pairs: Sequence[Pair], name: str, method: Method, factor: int, paper: float | None = None) -> Row:
    """Pairs that share a reference are fitted together, as frames. Every warp keeps brightness, as elastix's does."""
    errors, converged, folded = [], 0, 0
    for _, frames in itertools.groupby(pairs, lambda pair: id(pair.reference)):
        group = list(frames)
        kspace = mj.simulate([pair.moved for pair in group], undersampling=factor)
        result = method(group[0].reference, kspace)
        converged, folded = converged + result.converged.sum(), folded + result.folded.sum()
        for pair, motion in zip(group, result.motion, strict=True):
            warped, found = motion.warp(pair.reference)[0], motion.transform(pair.start)[0]
            errors.append((pair.image_error(warped), pair.motion_error(found), len(kspace.trajectory)))
    image, distance, samples = np.mean(errors, 0)
    return Row(name, factor, round(samples), image, distance, f"{converged} of {len(pairs)}", folded, paper)


def plot(rows: Sequence[Row], baseline: Row) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = {"image_error": "relative image error (%)", "motion_error": "motion error (mm)"}
    for axes, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for method in dict.fromkeys(row.method for row in rows):
            points = [(row.undersampling, getattr(row, column)) for row in rows if row.method == method]
            axes.semilogx(*zip(*points, strict=True), "o-", label=method)
        axes.axhline(getattr(baseline, column), color="grey", linestyle="--", label=baseline.method)
        axes.set(xlabel="undersampling", ylabel=label)
    figure.axes[0].legend()
    return figure
