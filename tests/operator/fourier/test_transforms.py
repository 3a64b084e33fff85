import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._operator.fourier import finufft, portable
from motusjax._operator.fourier import transform as sums
from motusjax._operator.fourier.lattice import find_lattice
from motusjax._operator.fourier.spectrum import Spectrum
from motusjax._operator.fourier.transform import Transform, real_fourier_sum
from tests.truth import dense_sum, relative_error


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(0, 10**6), st.floats(1e-3, 0.1), st.floats(-0.1, 0.1))
def test_a_shuffled_lattice_with_holes_is_found_and_a_jittered_one_is_not(seed, step, offset):
    rng = np.random.default_rng(seed)
    nodes = rng.permutation(np.indices((7, 6)).reshape(2, -1).T)[:35] * [step, 2 * step] + offset
    slack = np.full(2, 1e-7)
    lattice = find_lattice(nodes.astype(np.float32), 100, slack)
    index = (nodes - lattice.centre) / lattice.step + np.array(lattice.shape) // 2
    assert np.allclose(index, index.round(), atol=1e-3)
    assert (index.round() >= 0).all() and (index.round() < lattice.shape).all()
    assert find_lattice(nodes + rng.normal(0, 0.01 * step, nodes.shape), 100, slack) is None


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_the_tabulated_spectrum_is_the_sum_at_any_frequency(ndim, dtype):
    rng = np.random.default_rng(0)
    shape = (9, 12, 7)[:ndim]
    array = (rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == np.complex64 else 0)).astype(dtype)
    grid, k = mj.Image(array, (3, 2, 5)[:ndim]).grid, rng.uniform(-0.1, 0.1, (40, ndim)).astype(np.float32)
    lookup = jax.jit(Spectrum.__call__)
    spectrum = Spectrum(array[None], grid, (0.1,) * ndim, 1e-4)
    assert relative_error(lookup(spectrum, k)[0], dense_sum(array, grid.points, k)) < 2e-4
    assert not lookup(spectrum, k + 1).any()


@pytest.mark.parametrize("on_lattice", [False, True])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_packed_derivative_of_real_strengths_is_exact(ndim, on_lattice):
    rng = np.random.default_rng(0)
    strengths, points = rng.normal(size=50), rng.uniform(-20, 20, (ndim, 50))
    k = mj.trajectories.cartesian(mj.Image(np.ones((4, 5, 6)[:ndim]), 9).grid)
    lattice = find_lattice(k, 50, np.full(ndim, 1e-9)) if on_lattice else None
    transform, probe = (
        Transform((30.0,) * ndim, (0.1,) * ndim, 1e-4, "finufft", lattice),
        rng.normal(size=len(k)) * 1j**0.3,
    )

    def projected(strengths, points):
        return (real_fourier_sum(transform, strengths, points, jnp.asarray(k)) * probe).real.sum()

    by_strength, by_point = jax.jit(jax.grad(projected, (0, 1)))(strengths, points)
    waves = probe[:, None] * np.exp(-2j * np.pi * k @ points)
    assert relative_error(by_strength, waves.sum(0).real) < 1e-3
    assert relative_error(by_point, (-2j * np.pi * k.T @ waves * strengths).real) < 1e-3


def test_the_dense_sum_works_in_blocks(monkeypatch):
    monkeypatch.setattr(sums, "_BLOCK_TERMS", 100)
    rng = np.random.default_rng(0)
    strengths, points, k = rng.normal(size=(1, 20)) + 0j, rng.normal(size=(2, 20)), rng.normal(size=(23, 2))
    assert relative_error(jax.jit(sums.dense_sum)(strengths, points, k)[0], dense_sum(strengths, points.T, k)) < 1e-5


def test_jax_finufft_batches_on_this_jax():
    """Fails if the alias that JAX 0.10.2 removed is not restored."""
    angles = np.random.default_rng(0).uniform(-3, 3, (3, 2, 10)).astype(np.float32)
    modes = jax.vmap(lambda x: finufft.type1(jnp.ones((1, 10), jnp.complex64), x, (4, 4), 1e-4, 1))(angles)
    assert np.allclose(modes[:, 0, 3, 2], np.exp(-1j * angles[:, 0]).sum(1), atol=1e-2)


def test_the_back_end_follows_the_platform(monkeypatch):
    auto = Transform((1.0,), (1.0,), 1e-3)
    for built, on_cuda in [(False, "portable"), (True, "finufft")]:
        monkeypatch.setattr(finufft, "has_cuda", lambda built=built: built)
        assert [auto.runs_on(name) for name in ("cpu", "cuda", "tpu", "rocm")] == [
            "finufft",
            on_cuda,
            "portable",
            "portable",
        ]
    assert auto.runs_on("tpu", terms=100) == "dense"


def test_the_portable_transform_is_right_for_samples_on_the_nodes_of_its_grid():
    points = mj.Image(np.zeros((20, 24)), (6, 5)).grid.points.reshape(-1, 2).astype(np.float32)
    strengths = np.exp(-(points**2).sum(1) / 20**2).astype(np.complex64)
    k = mj.trajectories.golden_angle(4, 16, 8.0).astype(np.float32)
    found = jax.jit(portable.type3, static_argnums=(3, 4, 5))(
        strengths[None], 2 * np.pi * points.T, k, 1e-4, (93, 93), (0.104, 0.125)
    )
    assert relative_error(found[0], dense_sum(strengths, points, k)) < 1e-4
