"""The motion of a series of frames.

`T` is Eq. 5 of the paper (docs/theory.md), and its inverse is Eq. 2.
"""

import base64
import html
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._core.arrays import (
    AnyArray,
    changed,
    choice,
    is_traced,
    known_true,
    numeric,
    real_dtype,
    require_concrete,
    whole_number,
)
from .._core.atomic import PathLike
from .._core.grid import Grid, centred_grid
from .._core.image import Geometry, Image, check_cover, covers, placement, require_image
from .._core.kspace import checked_times
from .._core.resources import require_memory
from .._models.affine import is_rigid
from .._models.detail import matching_parameters
from .._models.field import CONSERVED
from .._models.model import Model, affine_map_of, flattened, is_affine, require_model, rest_parameters, structured
from . import lattice, maps
from .display import draw, titled
from .file import new_file, write_arrays, write_model, write_reference
from .inversion import Inversion
from .maps import PointMaps
from .regions import Quadrature, quadrature


class Motion(eqx.Module):
    """The maps `T` that carry reference points to where they are in each frame. `motion[i]` selects frames.

    Points are in mm along the reference's axes, with zero at voxel `shape // 2`.

    Args:
        model: The motion model.
        parameters: The model's parameters, with a leading frame axis; in a pytree, on each leaf.
        grid: The reference's grid, `reference.grid`.
        mask: As in `Problem`, on that grid. Points where it is under a half do not follow the model.
        shift: A `(frames, d)` translation of the whole body in mm, which is added to the model's displacement.
        geometry: The reference's place in the patient, by which `warp` places other images.
        times: `(frames,)`, in seconds. A tracker learns from them to predict.
    """

    model: Model
    parameters: Any
    grid: Grid = eqx.field(static=True)
    mask: Float[AnyArray, "*shape"] | None = eqx.field(repr=False)
    shift: Float[AnyArray, "frames d"] | None
    geometry: Geometry | None = eqx.field(static=True, repr=False)
    times: Float[AnyArray, " frames"] | None = eqx.field(repr=False)
    # The `Record` of the fit, by which a tracker judges new frames. A motion only carries it.
    _training: Any = eqx.field(repr=False)

    def __init__(
        self,
        model: Model,
        parameters: Any,
        grid: Grid,
        *,
        mask: ArrayLike | None = None,
        shift: ArrayLike | None = None,
        geometry: Geometry | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be the reference's grid (reference.grid), not {type(grid).__name__}.")
        self.model, self.grid = require_model(model), grid
        values = numeric(flattened(model, parameters, grid), "parameters", real=True)
        self.model = matching_parameters(model, grid, values.shape[1:])
        expected = np.shape(rest_parameters(self.model, grid))
        if values.ndim == 0 or values.shape[1:] != expected:
            raise ValueError(f"parameters has shape {values.shape}, not a frame axis followed by {expected}.")
        self.parameters = structured(model, values, grid)
        self.mask = None if mask is None else numeric(mask, "mask", real=True)
        if self.mask is not None and self.mask.shape != grid.shape:
            raise ValueError(f"mask has shape {self.mask.shape}, but the grid has {grid.shape}: resample it.")
        self.shift = None if shift is None else numeric(shift, "shift", real=True)
        if self.shift is not None and self.shift.shape != (len(self), grid.ndim):
            raise ValueError(f"shift has shape {self.shift.shape}: give {(len(self), grid.ndim)}, in mm.")
        if geometry is not None and not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a motusjax.Geometry, not {type(geometry).__name__}.")
        self.times = None if times is None else checked_times(times, len(self))
        self.geometry, self._training = geometry, None

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.parameters)[0])

    def __getitem__(self, frames: Any) -> "Motion":
        chosen = np.atleast_1d(np.arange(len(self))[frames])
        arrays = {"parameters": self.parameters, "shift": self.shift, "times": self.times}
        return changed(self, **jax.tree.map(lambda array: array[chosen], arrays))

    def __iter__(self) -> Iterator["Motion"]:
        return (self[frame] for frame in range(len(self)))

    def __repr__(self) -> str:
        return titled("Motion", motion_facts(self)) if is_plain(self) else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        return notebook_html(repr(self), self, None)

    def save(self, path: PathLike) -> None:
        """Write or replace one HDF5 file, from which `load(path).motion` gives this motion back.

        `Result.from_motion(motion, reference).save(path)` keeps the reference too, for reports and warped images.
        """
        with new_file(path) as file:
            write_motion(file, self, blank_reference(self))

    def transform(self, points: ArrayLike) -> Float[Array, "frames P d"]:
        """Where the reference's `(P, d)` points are in each frame, in mm."""
        return maps.transform(point_maps(self), checked_points(self, points))

    def invert(self, points: ArrayLike) -> Inversion:
        """Where each frame's `(P, d)` points are in the reference, with the residual of each.

        Where masked motion covers still tissue or leaves a gap, the moving tissue's source is given.
        """
        return maps.invert(point_maps(self), checked_points(self, points))

    def inverse_transform(self, points: ArrayLike) -> Float[Array, "frames P d"]:
        """The points of `invert` alone. It warns if some have no inverse."""
        found = self.invert(points)
        warn_if_not_inverted(self, found.residual)
        return found.points

    def displacement(
        self, shape: Sequence[int] | None = None, *, inverse: bool = False
    ) -> Float[Array, "frames *shape d"]:
        """`T(r) - r` in mm, or the same for its inverse, at `shape` voxels over the reference's field of view."""
        at = self._resampled_grid(shape)
        if not inverse:
            return maps.displacement(point_maps(self), at)
        points, own = maps.voxels(at), point_maps(self)
        if not lattice.interpolation_pays(own, at.size):
            return self.inverse_transform(points.reshape(-1, at.ndim)).reshape(len(self), *points.shape) - points[None]
        voxels, fields, misses = np.asarray(points), np.empty((len(self), *points.shape), points.dtype), []
        for field, one in zip(fields, map(point_maps, self), strict=True):
            sources, residual = lattice.masked(one, voxels, *lattice.model_sources(one, voxels), inverse=True)
            np.subtract(sources, voxels, out=field)
            misses.append(residual.max())
        warn_if_not_inverted(self, np.array(misses))
        return jnp.asarray(fields)

    def jacobian_determinant(self, shape: Sequence[int] | None = None) -> Float[Array, "frames *shape"]:
        """The local change of volume, `det grad T`. The field folds where it is not positive."""
        return maps.jacobian_determinant(point_maps(self), self._resampled_grid(shape))

    def strain(self, shape: Sequence[int] | None = None) -> Float[Array, "frames *shape d d"]:
        """The Green-Lagrange strain tensor `(F'F - I) / 2`, with `F = grad T`, along the reference's axes.

        It is given at `shape` voxels over the reference's field of view, and is zero where a mask holds tissue still.
        """
        return maps.strain(point_maps(self), self._resampled_grid(shape, 9), False)

    def principal_strains(self, shape: Sequence[int] | None = None) -> Float[Array, "frames *shape d"]:
        """The eigenvalues of `strain`, largest first. A stretch by the factor `s` has the strain `(s² - 1) / 2`."""
        return maps.strain(point_maps(self), self._resampled_grid(shape), True)

    def volume(self, region: ArrayLike | Image, *, registered: bool = False) -> Float[Array, " frames"]:
        """The volume in mm³ that a region of the reference has in each frame, or in 2D its area in mm².

        Args:
            region: A mask on the reference's grid, or an `Image` on any grid, placed as in `motusjax.warp`. A voxel
                whose value is between 0 and 1 counts by that share, and any other that is not zero counts whole.
            registered: Take the image's coordinates for the reference's, whatever its DICOM frame of reference.
        """
        return volumes(self, quadrature(region, self, "The region", registered))

    def warp(self, reference: Image, *, conserve: str = "brightness") -> Inexact[Array, "frames *shape"]:
        """The reference as it looks in each frame, by cubic interpolation.

        Args:
            reference: An image of any resolution over the same field of view. If it and the motion both have a
                geometry, it may have any grid and orientation, and the result is on that grid.
            conserve: `"brightness"`, or `"mass"` to divide by the Jacobian determinant as the paper does.
        """
        choice(conserve, "conserve", CONSERVED)
        at = require_image(reference).grid
        place = placement(reference, self.geometry, self.grid, "The image")
        if None in (reference.geometry, self.geometry):
            check_cover(at, self.grid, "The image")
        if at.ndim != self.grid.ndim:
            raise ValueError(f"The image is {at.ndim}D, but the motion is {self.grid.ndim}D: give a matching image.")
        self._resampled_grid(at.shape)
        if len(self) and not is_traced(reference) and lattice.interpolation_pays(point_maps(self), at.size):
            frames = (lattice.warp(one, reference.array, at, place, conserve) for one in map(point_maps, self))
            images, residual = map(jnp.concatenate, zip(*frames, strict=True))
        else:
            images, residual = maps.warp(point_maps(self), reference.array, at, place, conserve)
        warn_if_not_inverted(self, residual)
        return images

    @property
    def matrix(self) -> Float[Array, "frames d d"]:
        """`A` of `T(r) = A r + v`, for rigid and affine motion."""
        return self._affine()[0] + np.eye(self.grid.ndim, dtype=real_dtype())[None]

    @property
    def rotation(self) -> Float[Array, "frames d d"]:
        """The rotation matrices of rigid motion."""
        if not is_rigid(self.model):
            raise TypeError(f"Only rigid motion has a rotation; this is {type(self.model).__name__} motion.")
        return self.matrix

    @property
    def translation(self) -> Float[Array, "frames d"]:
        """`v` of `T(r) = A r + v` in mm, for rigid and affine motion."""
        return self._affine()[1] if self.shift is None else self._affine()[1] + self.shift

    def _affine(self) -> tuple[Array, Array]:
        if not is_affine(self.model):
            raise TypeError(f"{type(self.model).__name__} motion has no matrix or translation: use displacement().")
        values = jnp.asarray(flat_parameters(self), real_dtype())
        return jax.vmap(lambda frame: affine_map_of(self.model, frame, self.grid))(values)

    def _resampled_grid(self, shape: Sequence[int] | None, components: int = 3) -> Grid:
        counts = self.grid.shape if shape is None else tuple(whole_number(n, "shape") for n in np.ravel(shape).tolist())
        if len(counts) != self.grid.ndim:
            raise ValueError(f"shape must have {self.grid.ndim} entries, not {shape}.")
        at = centred_grid(counts, self.grid.fov / counts)
        size = 4 * (components + 1) * (len(self) + 4) * at.size
        require_memory(size, "The dense field", "select fewer frames or a smaller shape")
        return at


def require_motion(value: Any, name: str = "motion") -> Motion:
    if not isinstance(value, Motion):
        raise TypeError(f"{name} must be a motusjax.Motion, such as result.motion, not {type(value).__name__}.")
    return value


def warn_if_not_inverted(motion: Motion, residual: AnyArray) -> None:
    if known_true(~(residual <= 0.01 * min(motion.grid.spacing)).all()):
        warnings.warn(
            f"The inverse misses by up to {residual.max():.3g} mm, because the field folds. Raise the penalty's "
            "weight; Motion.invert gives each point's residual.",
            stacklevel=3,
        )


def flat_parameters(motion: Motion) -> Float[AnyArray, " frames *parameters"]:
    """As one array, also if the model's are a pytree."""
    return flattened(motion.model, motion.parameters, motion.grid)


def point_maps(motion: Motion) -> PointMaps:
    return PointMaps(motion.model, flat_parameters(motion), motion.shift, motion.mask, motion.grid)


def components_and_weights(motion: Motion) -> tuple[Motion, Float[np.ndarray, "frames n"]]:
    """A low-rank motion's fields as weighted sums of those of `n` frames. A shift adds one for each axis."""
    weights, rank = np.asarray(flat_parameters(motion), float), flat_parameters(motion).shape[1]
    if motion.shift is not None and np.any(motion.shift):
        weights = np.hstack([weights, motion.shift])
    units, shift = np.hsplit(np.eye(weights.shape[1], dtype=real_dtype()), [rank])
    return changed(motion, parameters=units, shift=shift if shift.size else None, times=None), weights


def has_field_of_view(motion: Motion, grid: Grid) -> bool:
    """Whether `grid` has this motion's field of view, to within a voxel."""
    return covers(grid, motion.grid)


def checked_points(motion: Motion, points: ArrayLike) -> AnyArray:
    checked = numeric(points, "points", real=True)
    if checked.ndim != 2 or checked.shape[1] != motion.grid.ndim:
        raise ValueError(f"points must have shape (P, {motion.grid.ndim}), in mm, not {checked.shape}.")
    return checked.astype(real_dtype())


def volumes(motion: Motion, region: Quadrature) -> Float[Array, " frames"]:
    """In mm³, or in 2D mm²."""
    return maps.volume(point_maps(motion), *region)


def least_jacobian(motion: Motion) -> Float[Array, " frames"]:
    return maps.least_jacobian(point_maps(motion))


def training_record(motion: Motion) -> Any:
    return motion._training


def is_plain(motion: Motion) -> bool:
    """False for a pytree of this structure that holds a batch of motions, their axes or their shapes."""
    if not all(eqx.is_array(leaf) for leaf in jax.tree.leaves((motion.parameters, motion.mask, motion.times))):
        return False
    try:
        shape = np.shape(rest_parameters(motion.model, motion.grid))
        found = flattened(motion.model, motion.parameters, motion.grid).shape
    except (AttributeError, TypeError, ValueError):
        return False
    return len(found) > 0 and found[1:] == shape


def motion_facts(motion: Motion) -> dict[str, str]:
    """They need no computation, and of traced arrays only the shapes."""
    grid, size = motion.grid, np.size(rest_parameters(motion.model, motion.grid))
    shape, spacing = (" x ".join(f"{n:.4g}" for n in sizes) for sizes in (grid.shape, grid.spacing))
    facts = {
        "model": f"{type(motion.model).__name__}, {size} parameter{'s' * (size != 1)} a frame",
        "reference": f"{shape} voxels of {spacing} mm",
        "frames": f"{len(motion)}" + ", traced" * is_traced(motion),
    }
    if motion.times is not None and len(motion) > 1 and not is_traced(motion.times):
        facts["times"] = f"{np.min(motion.times):.2f} to {np.max(motion.times):.2f} s"
    if motion.mask is not None and not is_traced(motion.mask):
        facts["mask"] = f"{np.mean(np.asarray(motion.mask) >= 0.5):.0%} of the voxels move"
    return facts


def notebook_html(summary: str, motion: Motion, image: Inexact[Any, "*shape"] | None) -> str | None:
    """The summary over a picture. None, which makes a notebook print the summary, if there is nothing to draw."""
    if is_traced(motion, image) or not is_plain(motion) or not len(motion):
        return None
    buffer = io.BytesIO()
    draw(point_maps(motion), image).savefig(buffer, format="png", dpi=80)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<pre>{html.escape(summary)}</pre><img src="{source}" alt="The motion field, and its size in each frame">'


def write_motion(file: Any, motion: Motion, reference: Image) -> None:
    require_concrete(motion, "A motion cannot be saved under jit, vmap or grad: return it first.")
    if not len(motion):
        raise ValueError("There is no frame to save: select at least one.")
    parameters = flattened(motion.model, motion.parameters, motion.grid)
    arrays = {name: getattr(motion, name) for name in ("shift", "times", "_training")}
    write_arrays(file, {"parameters": parameters, **arrays})
    if motion.mask is not None:
        file.create_dataset("mask", data=np.asarray(motion.mask), fletcher32=True, compression="gzip")
    write_reference(file, reference)
    write_model(file.create_group("model"), PointMaps(motion.model, parameters, None, None, motion.grid))


def blank_reference(motion: Motion) -> Image:
    """Zeros on the motion's grid, in its place in the patient."""
    grid = motion.grid
    if not np.allclose(grid.origin, centred_grid(grid.shape, grid.spacing).origin, 0, 1e-3 * min(grid.spacing)):
        raise ValueError(
            "The motion's grid is that of no image, as its middle voxel is not at zero: use reference.grid."
        )
    return Image(np.zeros(grid.shape, np.float32), grid.spacing, motion.geometry)
