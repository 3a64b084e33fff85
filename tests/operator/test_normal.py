import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._core.pooling import Pool, density_weights
from motusjax._fit.image_scan import Scan
from motusjax._operator.encoding import EncodingOptions
from motusjax._operator.fourier.grid_transform import GridTransform, find_planes
from motusjax._operator.normal import NormalOperator
from tests.truth import relative_error

GRID = mj.Image(np.zeros((20, 18, 12)), (8.0, 8.0, 10.0)).grid
POINTS = GRID.points.reshape(-1, 3)


def stack_of_stars(spokes, partitions):
    k = mj.trajectories.golden_angle(spokes, 40, 8.0)
    return np.array([[*point, z / 120] for z in partitions for point in k])


def complex_noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(axis=st.integers(0, 2), count=st.integers(1, 3), seed=st.integers(0, 99))
def test_partitions_in_any_order_and_on_any_axis_give_the_dense_sum(axis, count, seed):
    rng = np.random.default_rng(seed)
    k = rng.uniform(-0.05, 0.05, (1500, 3))
    k[:, axis] = rng.choice(rng.uniform(-0.05, 0.05, 5), len(k))
    assert find_planes((2 * np.pi * k * GRID.spacing).T, GRID.shape, 1e-4).axis == axis
    images, samples = complex_noise(rng, count, *GRID.shape), complex_noise(rng, count, len(k))
    waves, transform = np.exp(-2j * np.pi * POINTS @ k.T), GridTransform(GRID, k, count, 1e-4)
    assert relative_error(transform(images), images.reshape(count, -1) @ waves) < 1e-3
    assert relative_error(transform.adjoint(samples).reshape(count, -1), samples @ waves.conj().T) < 1e-3


def test_spokes_in_all_directions_are_no_stack():
    assert find_planes((2 * np.pi * mj.trajectories.golden_means(300, 40, 8.0) * 8).T, GRID.shape, 1e-3) is None


def test_the_density_of_a_stack_is_that_of_its_samples_in_3d():
    k = stack_of_stars(30, range(-4, 5))
    found = Scan.of(mj.KSpace(np.ones(len(k)), k), None, None, GRID).kspace.weights[0] * GRID.size
    np.testing.assert_allclose(found, density_weights(k * GRID.fov, np.ones(len(k))), rtol=0.01)


@pytest.mark.parametrize("masked", [False, True])
def test_the_normal_operator_is_the_dense_one_of_the_moved_voxels(masked):
    rng, k = np.random.default_rng(0), 0.6 * stack_of_stars(6, range(-5, 6))
    matrix, shift = np.array([[0.05, 0.1, 0], [-0.1, 0, 0.03], [0, 0.04, -0.08]]), np.array([5.0, -3, 7])
    motion = mj.Motion(mj.Affine(), np.c_[matrix, shift][None], GRID)
    mask = (0.5 + 0.5 * np.tanh(GRID.points[..., 0] / 40)).astype(np.float32) if masked else None
    image = np.exp(-((GRID.points / [35, 30, 22]) ** 2).sum(-1) + 0.02j * GRID.points[..., 1]).astype(np.complex64)

    def maps(at):
        return np.stack([1 + at[..., 0] / 300, 1j + at[..., 2] / 200])

    def encoding(at):
        return (maps(at)[:, None] * np.exp(-2j * np.pi * k @ at.T)).reshape(-1, len(at))

    share = 1 if mask is None else mask.ravel()
    dense = encoding(POINTS + POINTS @ matrix.T + shift) * np.linalg.det(np.eye(3) + matrix) * share
    dense += encoding(POINTS) * (1 - share)
    pool = Pool((dense @ np.roll(image, 1, 0).ravel()).reshape(2, -1), k, rng.uniform(0.5, 1, len(k)).astype("f4"))
    options = EncodingOptions(((False, False),) * 3, "brightness", "auto", 1e-3)
    normal = NormalOperator(GRID, maps(GRID.points).astype(np.complex64), motion, mask, options)
    expected = dense.conj().T @ (np.tile(pool.weights, 2) * (dense @ image.ravel() - pool.samples.ravel()))
    assert relative_error(normal(image, 0, pool, 1.0).ravel(), expected) < 0.02


def test_it_is_hermitian_with_open_faces():
    rng, k = np.random.default_rng(0), stack_of_stars(6, range(-5, 6))
    motion = mj.Motion(mj.BSpline(count=5), 3 * rng.normal(size=(1, 5, 5, 5, 3)), GRID)
    options = EncodingOptions(((False, False), (True, False), (True, True)), "brightness", "auto", 1e-2)
    normal, pool = NormalOperator(GRID, None, motion, None, options), Pool(None, k, np.ones(len(k), "f4"))
    a, b = complex_noise(rng, 2, *GRID.shape)
    assert np.vdot(a, normal(b, 0, pool, 0)) == pytest.approx(np.vdot(normal(a, 0, pool, 0), b), rel=1e-3)
