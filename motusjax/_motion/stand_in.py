"""A built-in model that moves as a user's does, for readers of a file who lack the user's code."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .._core import splines
from .._core.arrays import along_axes, real_dtype
from .._core.grid import Grid, anatomical_length, make_grid, tiling_grid
from .._models.affine import Affine, Rigid
from .._models.bspline import BSpline
from .._models.low_rank import LowRank
from .._models.model import Model, rest_parameters
from . import maps as compiled
from .maps import PointMaps

# The models that a result file can name. Each one's public fields are also its constructor's arguments.
BUILT_IN: dict[str, type[Model]] = {model.__name__: model for model in (Rigid, Affine, BSpline, LowRank)}
# In anatomical lengths, which makes it 0.01 mm in a human body.
_TOLERANCE = 0.01 / 18
# The cells along one side of the lattice, by the number of axes; and in all frames together, which bounds the time.
_FEWEST_CELLS, _MOST_CELLS, _CELLS_IN_ALL = 32, {2: 512, 3: 96}, 2**25
_MOST_COEFFICIENTS = 2**24


def stand_in(maps: PointMaps) -> tuple[PointMaps, float]:
    """It and its largest error in mm, over all frames, at points of the field of view that it was not fitted to."""
    grid = maps.grid
    side = np.clip((_CELLS_IN_ALL / len(maps.parameters)) ** (1 / grid.ndim), _FEWEST_CELLS, _MOST_CELLS[grid.ndim])
    cells = tiling_grid(grid, np.minimum(2 * np.array(grid.shape), int(side)))
    tolerance = _TOLERANCE * anatomical_length(grid)
    if (base := _built_in_base(maps)) is not None:
        worst = 0.0
        for error in _errors(base, maps, cells):
            if (worst := max(worst, error)) > tolerance:
                break
        else:
            return base, worst
    spline = _low_rank_spline(maps, make_grid(np.add(cells.shape, 1), cells.spacing, grid.low), tolerance)
    return spline, max(_errors(spline, maps, cells))


def options_of(model: Model, kind: type[Model]) -> dict[str, Any]:
    """The arguments that build the `kind` of `BUILT_IN` that `model` is, or derives from."""
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(kind) if field.name[0] != "_"}


def sampled(maps: PointMaps, frame: int, points: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... d"]:
    """One frame's displacement in mm."""
    moved = compiled.transform(maps.of_frames(np.array([frame])), points.reshape(-1, points.shape[-1]))
    return np.asarray(moved).reshape(points.shape) - points


def _built_in_base(maps: PointMaps) -> PointMaps | None:
    """The same parameters in the built-in model that the user's is a subclass of, if it can take them."""
    for kind in BUILT_IN.values():
        if isinstance(maps.model, kind):
            with contextlib.suppress(TypeError, ValueError):
                model = kind(**options_of(maps.model, kind))
                if np.shape(rest_parameters(model, maps.grid)) == maps.parameters.shape[1:]:
                    return maps._replace(model=model)
    return None


def _errors(substitute: PointMaps, maps: PointMaps, at: Grid) -> Iterator[float]:
    points = at.points.astype(real_dtype())
    for frame in range(len(maps.parameters)):
        gaps = np.asarray(compiled.displacement(substitute.of_frames(np.array([frame])), at))[0] - sampled(
            maps, frame, points
        )
        yield _longest(gaps) if np.isfinite(gaps).all() else np.inf


def _low_rank_spline(maps: PointMaps, lattice: Grid, tolerance: float) -> PointMaps:
    """Each frame's closest spline. A frame adds a component only if the earlier ones cannot make it."""
    points, frames = lattice.points.astype(real_dtype()), len(maps.parameters)

    def field(frame: int) -> np.ndarray:
        return np.nan_to_num(sampled(maps, frame, points), posinf=0, neginf=0)

    sizes = np.abs(np.asarray(maps.parameters)).reshape(frames, -1).sum(1)
    fields = [field(frame) for frame in {int(sizes.argmax()), frames // 2, frames - 1}]
    for bases in _finer_bases(lattice):
        inverses = [np.linalg.pinv(basis) for basis in bases]
        if all(_longest(_applied(bases, _applied(inverses, one)) - one) < tolerance / 2 for one in fields):
            break
    counts = [basis.shape[1] for basis in bases]
    components, weights = np.zeros((0, np.prod(counts) * lattice.ndim)), []
    for frame in range(frames):
        coefficients = _applied(inverses, field(frame)).ravel()
        weights.append(components @ coefficients)
        rest = coefficients - weights[-1] @ components
        if np.abs(rest).max() > tolerance / 4 and components.size < _MOST_COEFFICIENTS:
            weights[-1] = np.r_[weights[-1], np.linalg.norm(rest)]
            components = np.vstack([components, rest / weights[-1][-1]])
    rank = max(len(components), 1)
    components = np.resize(components, (rank, *counts, lattice.ndim)).astype(np.float32)
    parameters = np.array([np.pad(row, (0, rank - len(row))) for row in weights], np.float32)
    return maps._replace(model=LowRank(rank, count=counts, components=components), parameters=parameters)


def _finer_bases(lattice: Grid) -> Iterator[list[Float[np.ndarray, "nodes count"]]]:
    """The splines along each axis, at ever closer knots, until they are two cells apart."""
    cells = np.subtract(lattice.shape, 1)
    widths = cells * lattice.spacing
    for across in (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, np.inf):
        intervals = np.minimum(np.ceil(across * widths / widths.max()), cells // 2).astype(int)
        yield [
            splines.basis(np.linspace(0, n, nodes), n + 3) for n, nodes in zip(intervals, lattice.shape, strict=True)
        ]
        if (intervals == cells // 2).all():
            return


def _applied(matrices: list[np.ndarray], field: Float[np.ndarray, "*shape d"]) -> Float[np.ndarray, "*other d"]:
    return np.moveaxis(along_axes(field, matrices), 0, -1)


def _longest(vectors: Float[np.ndarray, "... d"]) -> float:
    return float(np.sqrt(np.einsum("...i,...i", vectors, vectors).max()))
