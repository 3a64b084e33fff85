import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from tests.truth import BLOB_GRID, blobs, dense_sum, relative_error

BACKENDS = ["finufft", "portable", "dense"]


def scene(ndim, lattice=False, seed=0):
    rng = np.random.default_rng(seed)
    shape, spacing = (7, 8, 5)[:ndim], (3.0, 2.0, 5.0)[:ndim]
    image = mj.Image(rng.normal(size=shape) + 1j * rng.normal(size=shape), spacing)
    k = mj.trajectories.cartesian(image.grid, 2) + 0.004 if lattice else rng.uniform(-0.5, 0.5, (30, ndim)) / spacing
    return image, 2 * rng.normal(size=(2, *shape, ndim)), k


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("ndim", "lattice"), [(2, False), (2, True), (3, False), (3, True)])
def test_value_and_derivatives_match_the_written_out_sum(backend, ndim, lattice):
    image, fields, k = scene(ndim, lattice)

    def signal(field):
        return mj.signal(image, field, k, backend=backend, reach=12)

    def everything(field):
        value, change = jax.jvp(signal, (field,), (jnp.ones_like(field),))
        return value, change, jax.grad(lambda f: jnp.sum(jnp.abs(signal(f)) ** 2))(field)

    value, change, gradient = jax.jit(jax.vmap(everything))(fields)
    points = (image.grid.points + fields).reshape(2, -1, ndim)
    terms = np.exp(-2j * np.pi * points @ k.T) * image.array.reshape(-1, 1)
    exact = terms.sum(1)
    slope = 2 * np.einsum("fm,fnm,md->fnd", exact.conj(), terms, -2j * np.pi * k).real
    assert value.dtype == np.complex64
    assert relative_error(value, exact) < 5e-4
    assert relative_error(change, -2j * np.pi * k.sum(1) * exact) < 5e-4
    assert relative_error(gradient, slope.reshape(fields.shape)) < 1e-3


@pytest.mark.parametrize("backend", BACKENDS)
def test_double_precision_and_gradient_in_the_trajectory(backend):
    image, (field, _), k = scene(2)
    points = (image.grid.points + field).reshape(-1, 2)
    with jax.enable_x64():

        def signal(trajectory):
            return mj.signal(image, field, trajectory, backend=backend)

        value, gradient = jax.jit(lambda x: (signal(x), jax.grad(lambda y: signal(y).real.sum())(x)))(k)
        assert value.dtype == np.complex128
    expected = [dense_sum(-2j * np.pi * along * image.array.ravel(), points, k).real for along in points.T]
    assert relative_error(value, dense_sum(image.array, points, k)) < 1e-8
    assert relative_error(gradient, np.transpose(expected)) < 1e-8


@settings(derandomize=True, max_examples=8, deadline=None)
@given(
    st.lists(st.integers(2, 9), min_size=2, max_size=3), st.floats(0.3, 6), st.sampled_from(["u1", "i2", "f2", "c16"])
)
def test_no_motion_on_the_cartesian_grid_is_the_centred_fft(shape, spacing, dtype):
    array = np.random.default_rng(0).integers(1, 100, shape).astype(dtype)
    image = mj.Image(array, spacing * np.arange(1, len(shape) + 1))
    found = mj.signal(image, np.zeros((*shape, len(shape))), mj.trajectories.cartesian(image.grid), backend="finufft")
    assert relative_error(found, np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(array.astype(complex)))).ravel()) < 3e-4


@pytest.mark.parametrize(("conserve", "factor"), [("mass", 1 / 1.21), ("brightness", 1)])
def test_swelling_tissue_keeps_its_mass_or_its_brightness(conserve, factor):
    points, k = BLOB_GRID.points, mj.trajectories.cartesian(BLOB_GRID, 16)
    found = mj.signal(mj.Image(blobs(points), 5.0), 0.1 * points, k, conserve=conserve)
    assert relative_error(found, dense_sum(factor * blobs(points / 1.1), points, k)) < 1e-3


@pytest.mark.parametrize("backend", ["finufft", "portable"])
def test_wild_traced_values_give_nan_and_never_reach_the_transform(backend):
    image, (field, _), k = scene(2)
    signal = jax.jit(lambda f, k: mj.signal(image, f, k, backend=backend))
    for wild in (np.nan, np.inf, -1e12):
        spoilt, far = field.copy(), k.copy()
        spoilt[0, 0, 0] = far[0, 0] = wild
        assert np.isnan(signal(spoilt, k)).all()
        assert np.isnan(signal(field, far)).all()
    assert np.isfinite(signal(field, k)).all()


def test_bad_concrete_input_is_named():
    image, (field, _), k = scene(2)
    for arguments, cause in [
        ((image, field[1:], k), "displacement has shape"),
        ((image, field * np.nan, k), "NaN"),
        ((image, field * 1e3, k), "check that it is in mm"),
        ((image, field, k[:, :1]), "components"),
        ((image, field, k * 1000), "cycles/m "),
    ]:
        with pytest.raises(ValueError, match=cause):
            mj.signal(*arguments)
    with pytest.raises(TypeError, match="Image"):
        mj.signal(image.array, field, k)
