import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._fit.start import start_parameters
from tests.truth import BLOB_GRID, blobs, relative_error

POINTS = BLOB_GRID.points[::3, ::3].reshape(-1, 2)


def affine_motion(matrix, translation, grid=BLOB_GRID):
    return mj.Motion(mj.Affine(), [np.c_[matrix - np.eye(len(matrix)), translation]], grid)


def spline_motion(seed, size):
    return mj.Motion(mj.BSpline(count=7), np.random.default_rng(seed).uniform(-size, size, (2, 7, 7, 2)), BLOB_GRID)


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.integers(0, 10**6))
def test_the_inverse_undoes_any_field_that_does_not_fold(seed):
    motion = spline_motion(seed, 20)
    for frame in motion:
        found = frame.invert(frame.transform(POINTS)[0])
        assert np.abs(found.points[0] - POINTS).max() < 2e-3
        assert found.residual.max() < 1e-3


@pytest.mark.parametrize("degrees", [45, 100])
def test_large_rotations_invert_where_plain_iteration_diverges(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix = np.array([[c, -s], [s, c]]) @ np.diag([1.4, 0.8])
    exact = affine_motion(matrix, [10, -5])
    spline = mj.Motion(mj.BSpline(count=7), start_parameters(exact, mj.BSpline(count=7), BLOB_GRID, 1), BLOB_GRID)
    inner = 0.4 * POINTS
    for motion in (exact, spline):
        assert np.allclose(motion.inverse_transform(inner @ matrix.T + [10, -5])[0], inner, atol=2e-3)


def test_the_papers_map_warps_its_phantom():
    phantom = mj.phantoms.gaussians((24, 24, 24))
    corners = phantom.transform(np.r_[np.eye(3), np.zeros((1, 3))])[0]
    motion = affine_motion((corners[:3] - corners[3]).T, corners[3], phantom.grid)
    assert relative_error(motion.warp(phantom.reference, conserve="mass")[0], phantom.image(0)) < 0.01


@pytest.mark.parametrize(("shape", "conserve", "factor"), [((40, 44), "brightness", 1), ((55, 60), "mass", 1 / 1.08)])
def test_warping_at_any_resolution_with_or_without_the_jacobian(shape, conserve, factor):
    grid = mj.Image(np.ones(shape), BLOB_GRID.fov / shape).grid
    warped = affine_motion(np.diag([1.2, 0.9]), [7, -3]).warp(
        mj.Image(1j * blobs(grid.points), grid.spacing), conserve=conserve
    )
    assert relative_error(warped[0], 1j * factor * blobs((grid.points - [7, -3]) / [1.2, 0.9])) < 1e-3


def test_dense_fields_at_another_resolution():
    motion, grid = affine_motion(np.diag([1.25, 1]), [0, 2]), mj.Image(np.ones((5, 8)), BLOB_GRID.fov / (5, 8)).grid
    assert np.allclose(motion.displacement((5, 8))[0], grid.points * [0.25, 0] + [0, 2], atol=1e-4)
    assert np.allclose(motion.displacement((5, 8), inverse=True)[0], grid.points * [-0.2, 0] - [0, 2], atol=1e-4)
    assert np.allclose(motion.jacobian_determinant((5, 8)), 1.25)


def test_a_folded_field_warns_and_reports_its_residual():
    motion = spline_motion(0, 150)
    assert motion.jacobian_determinant().min() < 0
    found = motion.invert(POINTS)
    missed = np.linalg.norm(motion[0].transform(found.points[0])[0] - POINTS, axis=-1)
    assert np.allclose(found.residual[0], missed, atol=1e-3)
    with pytest.warns(UserWarning, match="folds"):
        motion.inverse_transform(POINTS)


def test_the_inverse_is_differentiable():
    def source(stretch):
        parameters = jax.numpy.zeros((1, 2, 3)).at[0, 0, 0].set(stretch)
        return mj.Motion(mj.Affine(), parameters, BLOB_GRID).inverse_transform([[30.0, 5.0]])[0, 0, 0]

    assert jax.grad(source)(0.5) == pytest.approx(-30 / 1.5**2, rel=1e-5)


def test_frames_are_selected_and_keep_their_axis():
    motion = spline_motion(0, 5)
    assert [len(motion[i]) for i in (0, -1, slice(None), [1, 1, 0])] == [1, 1, 2, 3]
    assert np.array_equal(motion[-1].parameters[0], motion.parameters[1])
    with pytest.raises(IndexError):
        motion[2]


def test_misuse_is_named():
    motion = spline_motion(0, 5)
    with pytest.raises(ValueError, match=r"\(P, 2\)"):
        motion.transform(np.zeros((4, 3)))
    with pytest.raises(ValueError, match="field of view"):
        motion.warp(mj.Image(np.ones((40, 44)), 1))
    with pytest.raises(ValueError, match="the limit is"):
        motion.displacement((10**6, 10**6))
    with pytest.raises(TypeError, match="Only rigid"):
        _ = motion.rotation
