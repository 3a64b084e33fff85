"""The bare signal model.

Eq. 14 of the paper (docs/theory.md), as a type-3 NUFFT.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._core.arrays import AnyArray, choice, complex_dtype, determinant, is_traced, numeric, positive_number, real_dtype
from .._core.grid import Grid, check_band, check_dimensions, grid_points, nyquist
from .._core.image import Image, require_image
from .._core.resources import require_memory
from .._models.field import CONSERVED
from .fourier.lattice import find_lattice
from .fourier.transform import BACKENDS, Transform, fourier_sum


def signal(
    reference: Image,
    displacement: ArrayLike,
    trajectory: ArrayLike,
    *,
    conserve: str = "mass",
    backend: str = "auto",
    accuracy: float | None = None,
    reach: float | None = None,
    band: float | None = None,
) -> Complex[Array, " M"]:
    """The k-space of a displaced reference: `sum_n q[n] exp(-2 pi i k . (r_n + displacement[n]))`.

    It works under `jit`, `vmap`, `grad` and `jvp` in all three inputs. Traced values cannot raise an error, so
    those that are not finite, or exceed `reach` or `band`, give NaN.

    Args:
        reference: The image `q`.
        displacement: `(*shape, d)`, in mm.
        trajectory: `(M, d)`, in cycles/mm.
        conserve: `"mass"` is the paper's model. `"brightness"` multiplies `q` by the Jacobian determinant, which
            is taken here by finite differences.
        backend: `"finufft"`, `"portable"`, `"dense"`, or `"auto"` to choose by platform and size.
        accuracy: The transform's relative error. By default 1e-4, or 1e-10 in double precision.
        reach: How far outside the field of view tissue may move, in mm. By default the field of view's greatest
            width. The portable back end sizes its grid by it.
        band: The largest coordinate of a traced trajectory, in cycles/mm. By default 1.5 times the reference's band.
    """
    grid = require_image(reference).grid
    choice(conserve, "conserve", CONSERVED)
    choice(backend, "backend", BACKENDS)
    field, k = numeric(displacement, "displacement", real=True), numeric(trajectory, "trajectory", real=True)
    if field.shape != (*grid.shape, grid.ndim):
        raise ValueError(
            f"displacement has shape {field.shape}, but the reference needs {(*grid.shape, grid.ndim)}. "
            "Use jax.vmap for several frames."
        )
    if k.ndim != 2 or not len(k):
        raise ValueError(
            f"trajectory must have shape (M, {grid.ndim}), not {k.shape}. Use jax.vmap for several frames."
        )
    check_dimensions(k.shape[1], grid)
    accuracy = transform_accuracy(accuracy, 1e-4)
    lattice = None if is_traced(k) else find_lattice(np.asarray(k), grid.size, lattice_slack(grid, accuracy))
    transform = Transform(_extent(grid, field, reach), _band(grid, k, band), accuracy, backend, lattice)
    platform, points = jax.default_backend(), grid.size if lattice else max(grid.size, len(k))
    needed = (transform.grid_bytes(platform) + transform.kernel_bytes(platform, points)) * real_dtype().itemsize / 4
    require_memory(needed, "The transform", "lower reach or band, or use a coarser reference")
    return _signal(reference.array, field, k, grid, transform, conserve)


def transform_accuracy(accuracy: float | None, single_precision_default: float) -> float:
    double = real_dtype() == np.float64
    if accuracy is None:
        return single_precision_default * (1e-6 if double else 1)
    best = 1e-14 if double else 1e-6
    if not best <= positive_number(accuracy, "accuracy") <= 0.1:
        raise ValueError(f"accuracy must lie between {best:g} and 0.1 in {real_dtype().name}, not {accuracy:g}.")
    return float(accuracy)


def lattice_slack(grid: Grid, accuracy: float) -> Float[np.ndarray, " d"]:
    """How far a sample may lie from a lattice node, in cycles/mm, for a phase error within `accuracy`."""
    return accuracy / (4 * np.pi * grid.fov)


def _extent(grid: Grid, displacement: AnyArray, reach: float | None) -> tuple[float, ...]:
    extent = np.abs(grid.low) + (grid.fov.max() if reach is None else positive_number(reach, "reach"))
    if not is_traced(displacement):
        farthest = np.abs(grid.points + displacement).reshape(-1, grid.ndim).max(0)
        if (farthest > extent).any():
            raise ValueError(
                f"The displacement carries tissue {(farthest - np.abs(grid.low)).max():.4g} mm outside the field "
                "of view: check that it is in mm, or raise reach."
            )
    return tuple(extent.tolist())


def _band(grid: Grid, trajectory: AnyArray, band: float | None) -> tuple[float, ...]:
    if is_traced(trajectory):
        return (1.5 * float(nyquist(grid).max()) if band is None else positive_number(band, "band"),) * grid.ndim
    highest = np.abs(trajectory).max(0)
    check_band(float(highest.max()), grid)
    # Rounded up to half octaves, so that similar trajectories share one compiled program.
    octaves = np.log2(np.maximum(1.001 * highest / nyquist(grid), 1e-3))
    return tuple((nyquist(grid) * 2 ** (np.ceil(2 * octaves) / 2)).tolist())


@partial(jax.jit, static_argnums=(3, 4, 5))
def _signal(
    image: Inexact[Array, "*shape"],
    displacement: Float[Array, "*shape d"],
    trajectory: Float[Array, "M d"],
    grid: Grid,
    transform: Transform,
    conserve: str,
) -> Complex[Array, " M"]:
    moved = grid_points(grid) + jnp.moveaxis(displacement, -1, 0).astype(real_dtype())
    strengths, k = image.astype(complex_dtype()), trajectory.astype(real_dtype())
    if conserve == "brightness":
        strengths *= determinant([list(jnp.gradient(component, *grid.spacing)) for component in moved])
    points = moved.reshape(grid.ndim, -1)
    values = fourier_sum(transform, strengths.reshape(1, -1), points, k)[0]
    valid = jnp.all(jnp.abs(points.T) <= np.array(transform.extent)) & jnp.all(jnp.abs(k) <= np.array(transform.band))
    # A factor rather than a choice, so that the gradient is NaN as well.
    return values * jnp.where(valid, 1, jnp.nan)
