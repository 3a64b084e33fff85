import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import NdBSpline
from scipy.spatial.transform import Rotation

import motusjax as mj

GRID = mj.Image(np.ones((12, 10, 9)), (20, 18, 15)).grid


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(-1.5, 1.5), min_size=3, max_size=3), st.sampled_from([1, 1e-2, 1e-5]))
def test_rigid_parameters_are_a_rotation_vector_and_a_translation(vector, scale):
    vector = scale * np.array(vector)
    motion = mj.Motion(mj.Rigid(), [[*vector, 1, 2, 3]], GRID)
    assert np.allclose(motion.rotation[0], Rotation.from_rotvec(vector).as_matrix(), atol=1e-6)
    assert np.allclose(motion.translation, [[1, 2, 3]])


def test_a_positive_angle_turns_the_first_axis_towards_the_second():
    motion = mj.Motion(mj.Rigid(), [[np.pi / 2, 1, 0]], mj.Image(np.ones((4, 4)), 1).grid)
    assert np.allclose(motion.transform([[10, 0]]), [[[1, 10]]], atol=1e-5)


def scipy_spline(coefficients):
    counts = np.array(coefficients.shape[:-1])
    knots = [
        low + (np.arange(n + 4) - 3) * fov / (n - 3) for low, fov, n in zip(GRID.low, GRID.fov, counts, strict=True)
    ]
    return NdBSpline(tuple(knots), coefficients, 3)


def test_splines_agree_with_scipy_at_points_and_on_grids():
    coefficients = np.random.default_rng(0).normal(0, 5, (6, 5, 7, 3))
    motion, spline = mj.Motion(mj.BSpline(count=(6, 5, 7)), coefficients[None], GRID), scipy_spline(coefficients)
    points = GRID.points.reshape(-1, 3)
    assert np.allclose(motion.transform(points)[0], points + spline(points), atol=1e-4)
    assert np.allclose(motion.displacement()[0], spline(GRID.points), atol=1e-4)
    gradient = np.stack([spline(GRID.points, nu=order) for order in np.eye(3, dtype=int)], -1)
    assert np.allclose(motion.jacobian_determinant()[0], np.linalg.det(np.eye(3) + gradient), atol=1e-4)


def test_knot_spacing_is_in_mm():
    assert mj.BSpline(spacing=(60, 30, 45)).initial(GRID).shape == (7, 9, 6, 3)


class Parabola(mj.Model):
    """Along the first axis, `a x² + b x y`: every penalty has a closed form."""

    def initial(self, grid):
        return np.zeros(2)

    def displacement(self, parameters, points, grid):
        x, y = points[:, :1], points[:, 1:2]
        return (parameters[0] * x**2 + parameters[1] * x * y) * np.array([1, 0, 0], np.float32)


@pytest.mark.parametrize("as_spline", [False, True])
def test_penalties_have_their_closed_forms(as_spline):
    from motusjax._fit.start import start_parameters

    a, b = 3e-3, 1e-3
    model, parameters = Parabola(), np.array([a, b], np.float32)
    if as_spline:
        parameters = start_parameters(mj.Motion(model, [parameters], GRID), model := mj.BSpline(count=6), GRID, 1)[0]
    x, y, _ = np.moveaxis(GRID.points, -1, 0)
    stretch, bending = 2 * a * x + b * y, 4 * a**2 + 2 * b**2
    expected = {
        mj.Curvature: 18**4 * 4 * a**2,
        mj.Bending: 18**4 * bending,
        mj.Sliding: (18 * 0.045) ** 2 * np.log1p(bending * (18 / 0.045) ** 2),
        mj.VolumeChange: 18**2 * np.mean(stretch**2),
        mj.Folding: 18**2 * np.mean(np.maximum(-0.6 - stretch, 0) ** 2),
        mj.TotalVariation: 18**2 * np.mean(np.sqrt(stretch**2 + (b * x) ** 2 + 0.05**2) - 0.05),
    }
    found = jax.jit(lambda p: [kind(1)(model.field_on_grid(p, GRID, GRID)) for kind in expected])(parameters)
    assert min(expected.values()) > 0
    assert np.allclose(found, list(expected.values()), rtol=5e-3)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: mj.BSpline(0), "positive"),
        (lambda: mj.BSpline(np.nan), "NaN"),
        (lambda: mj.BSpline(count=3), "at least 4"),
        (lambda: mj.BSpline(10, count=8), "not both"),
        (lambda: mj.BSpline((10, 10)).initial(GRID), "2 axes"),
        (lambda: mj.Affine(max_entry=0.5), "at least 1"),
        (lambda: mj.Bending(-1), "not negative"),
    ],
)
def test_bad_options_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
