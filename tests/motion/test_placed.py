"""A motion keeps its mask and its place in the patient."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._core.image import mask_on_reference

GRID = mj.Image(np.ones((48, 48)), 5).grid
SHIFT, TABLE, BODY = np.array([8.0, 10.0]), [0, -90.0], [0, 10.0]


def blob(at, centre, width):
    return np.exp(-(((at - centre) / width) ** 2).sum(-1))


def scene(shift):
    at = GRID.points - shift
    return (
        blob(at, BODY, [45, 25])
        + blob(at, [20, 20], 12)
        + blob(at, [-25, 0], 9)
        + 2 * blob(GRID.points, TABLE, [40, 8])
    )


def test_what_the_mask_held_still_stays_still_in_every_use_of_the_result(caplog, tmp_path):
    k = mj.trajectories.cartesian(GRID, 4)
    samples = np.exp(-2j * np.pi * k @ GRID.points.reshape(-1, 2).T) @ scene(SHIFT).ravel()
    reference = mj.Image(scene(0), 5)
    mj.reconstruct(reference, mj.KSpace(samples, k), mj.Rigid(), mask=GRID.points[..., 1] > -65, levels=1).save(
        tmp_path / "r.h5"
    )
    result = mj.load(tmp_path / "r.h5")
    start, end = np.array([TABLE, BODY]), np.array([TABLE, BODY + SHIFT])
    np.testing.assert_allclose(result.motion.transform(start)[0], end, atol=0.05)
    np.testing.assert_allclose(result.motion[0].inverse_transform(end)[0], start, atol=0.05)
    np.testing.assert_allclose(result.motion.displacement()[0, 24, [6, 26]], end - start, atol=0.05)
    np.testing.assert_allclose(result.motion.warp(reference)[0], scene(SHIFT), atol=0.01)
    np.testing.assert_allclose(mj.Tracker(result).update(samples, k).motion.transform(start)[0], end, atol=0.05)
    dose = mj.Image((GRID.points[..., 1] + 200) * (np.abs(GRID.points).max(-1) < 110), 5)
    np.testing.assert_allclose(mj.accumulate(result, dose).array[24, [6, 26]], end[:, 1] + 200, atol=0.1)
    np.testing.assert_allclose(dict(mj.warp(result, dose))[0].array[24, [6, 28]], start[:, 1] + 200, atol=0.1)
    assert mj.io.export(result, tmp_path, format="transform") and "only inside the fit's mask" in caplog.text


def test_a_shift_moves_all_tissue_and_changes_no_volume():
    stretch, mask = np.array([[[0.1, 0, 0], [0, 0, 0]]] * 2), GRID.points[..., 1] > 0
    motion = mj.Motion(mj.Affine(), stretch, GRID, mask=mask, shift=[[0, 0], [3, -4.0]])[1]
    start, end = [[50, -40.0], [50, 40.0]], [[53, -44.0], [58, 36.0]]
    np.testing.assert_allclose(motion.transform(start)[0], end, atol=1e-4)
    np.testing.assert_allclose(motion.inverse_transform(end)[0], start, atol=1e-3)
    np.testing.assert_allclose(motion.jacobian_determinant()[0], np.where(mask, 1.1, 1), atol=1e-5)


def drawn(shape, spacing, geometry, centre):
    """A ball at `centre`, in LPS mm."""
    points = mj.Image(np.ones(shape), spacing).grid.points @ np.array(geometry.axes) + geometry.centre
    return mj.Image(blob(points, centre, 14), spacing, geometry)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sampled_from(list(itertools.permutations(range(3)))),
    st.tuples(*[st.sampled_from([-1, 1])] * 3),
    st.floats(-9, 9),
)
def test_an_image_of_any_orientation_moves_the_same_way_in_the_patient(order, signs, offset):
    own = mj.Geometry((10, -20, 30), ((0, 1, 0), (0, 0, -1), (-1, 0, 0)))
    reference, move = drawn((20, 22, 24), 5, own, own.centre), np.array([11.0, -4, 6])
    motion = mj.Motion(mj.Rigid(), [[0, 0, 0, *(own.axes @ move)]], reference.grid, geometry=own)
    other = mj.Geometry(np.add(own.centre, offset), np.eye(3)[list(order)] * np.array(signs)[:, None])
    image = drawn((24, 24, 24), 4, other, own.centre)
    np.testing.assert_allclose(motion.warp(image)[0], drawn((24, 24, 24), 4, other, own.centre + move).array, atol=0.02)
    np.testing.assert_allclose(mask_on_reference(image, reference), reference.array, atol=0.07)


def test_an_image_from_elsewhere_is_refused():
    here, axes = mj.Geometry((0, 0, 0), np.eye(3)), np.eye(3)
    motion = mj.Motion(mj.Rigid(), np.zeros((1, 3)), GRID, geometry=here)
    for centre, cause in (((0, 0, 40), "another slice"), ((500, 0, 0), "outside the reference")):
        with pytest.raises(ValueError, match=cause):
            motion.warp(mj.Image(scene(0), 5, mj.Geometry(centre, axes)))
    flipped = mj.Image(scene(0), 5, mj.Geometry((0, 0, 0), -axes))
    with pytest.raises(ValueError, match="oriented otherwise"):
        mj.Tracker(flipped, motion)
    with pytest.raises(ValueError, match="another orientation"):
        mj.reconstruct(flipped, mj.KSpace(np.ones(9), np.ones((9, 2))), mj.Rigid(), start=motion)
