"""Strain and the volumes of regions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motusjax as mj
from motusjax._core.image import in_frame_of_reference
from tests.app.targets.scenes import ball, painted
from tests.io import results

STRETCHES = np.array([1.3, 0.9, 0.7])
# Stretches along oblique directions, and then a turn, which must not show.
MATRIX = results.AXES[[1, 0, 2]] @ results.AXES.T @ np.diag(STRETCHES) @ results.AXES


class Bulge(mj.Model):
    """`T(r) = r (1 + a x)`, whose determinant is `(1 + 2 a x) (1 + a x) ** (d - 1)`."""

    def initial(self, grid):
        return np.zeros(1)

    def displacement(self, parameters, points, grid):
        return parameters[0] * points[:, :1] * points


def affine(image, **options):
    return mj.Motion(mj.Affine(), np.c_[MATRIX - np.eye(3), [4, 5, 6]][None], image.grid, **options)


@pytest.mark.slow
def test_affine_strain_is_that_of_its_stretches_where_the_mask_lets_tissue_move():
    image = results.reference()
    moves = image.grid.points[..., 0] > 0
    motion = affine(image, mask=moves, shift=[[9, 9, 9]])
    expected = results.AXES.T @ np.diag((STRETCHES**2 - 1) / 2) @ results.AXES
    np.testing.assert_allclose(motion.strain()[0], moves[..., None, None] * expected, atol=1e-6)
    np.testing.assert_allclose(motion.principal_strains()[0], moves[..., None] * (STRETCHES**2 - 1) / 2, atol=1e-6)
    region = np.abs(image.grid.points[..., 0] - 1.5) < 6
    assert motion.volume(region)[0] == pytest.approx(region.sum() * 42 * (1 + STRETCHES.prod()) / 2, rel=1e-5)


def test_a_balls_volume_on_an_oblique_grid_of_its_own():
    image, a, radius, x = results.reference(), 0.02, 11.0, 8.0
    mask = painted(ball(results.lps(image, np.array([[x, 1, -2]]))[0], radius))
    found = mj.Motion(Bulge(), [[0], [a]], image.grid, geometry=image.geometry).volume(mask)
    assert found[0] == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.01)
    second, third = x**2 + radius**2 / 5, x**3 + 3 * x * radius**2 / 5
    assert found[1] / found[0] == pytest.approx(1 + 4 * a * x + 5 * a**2 * second + 2 * a**3 * third, rel=3e-3)


def test_a_slice_has_areas_and_cuts_a_volume():
    image = results.reference(2)
    motion = mj.Motion(Bulge(), [[0.02]], image.grid, geometry=image.geometry)
    centre = results.lps(image, np.array([[6.0, 0]]))[0] + 5 * results.AXES[2]
    expected = np.pi * 144 * (1 + 3 * 0.02 * 6 + 2 * 0.02**2 * (36 + 144 / 4))
    assert motion.volume(painted(ball(centre, 13)))[0] == pytest.approx(expected, rel=0.02)


def test_gradients_hold_at_rest_where_the_principal_strains_are_equal():
    grid = results.reference(2).grid
    x, soft = grid.points[..., 0], np.full(grid.shape, 0.25, np.float32)

    def figures(a, region):
        motion = mj.Motion(Bulge(), a.reshape(1, 1), grid, mask=x < 9)
        return jnp.stack([motion.volume(region)[0], motion.principal_strains().sum()])

    slopes = jax.jit(jax.jacrev(figures))(jnp.zeros(()), soft)
    np.testing.assert_allclose(slopes, 3 * x[x < 9].sum() * np.array([0.25 * 10.5, 1]), rtol=1e-4)


def test_a_region_that_cannot_be_measured_is_refused():
    image = results.reference()
    motion = affine(image, geometry=in_frame_of_reference(image.geometry, "ours"))
    elsewhere = mj.Image(np.ones(image.shape), image.spacing, in_frame_of_reference(image.geometry, "theirs"))
    for region, cause in [
        (np.zeros(image.shape), "zero everywhere"),
        (np.ones((4, 4, 4)), "as an Image"),
        (mj.Image(np.ones((4, 4, 4)), 1), "field of view"),
        (elsewhere, "another frame of reference"),
    ]:
        with pytest.raises(ValueError, match=cause):
            motion.volume(region)
    with pytest.warns(UserWarning, match="outside the reference"):
        found = motion.volume(painted(lambda points: points[..., 0] < np.inf, shape=(60, 60, 60), spacing=2.0))
    assert found[0] == pytest.approx(image.grid.fov.prod() * STRETCHES.prod(), rel=0.01)


def test_a_subclass_that_moves_points_its_own_way_has_no_matrix():
    class Bent(mj.Rigid):
        def displacement(self, parameters, points, grid):
            return points**2

    class Renamed(mj.Rigid):
        pass

    grid = results.reference(2).grid
    assert np.allclose(mj.Motion(Renamed(), [[0, 1, 2]], grid).translation, [1, 2])
    with pytest.raises(TypeError, match="no matrix"):
        _ = mj.Motion(Bent(), [[0, 1, 2]], grid).translation
