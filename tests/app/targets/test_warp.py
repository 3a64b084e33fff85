import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import motusjax as mj
from motusjax._motion.regions import looks_like_labels
from tests.app.targets.scenes import ball, centre_of, gaussian, painted, places, shifted
from tests.io import results

CENTRE = np.array(results.PLACE.centre) + np.array([1, -2, 0.5])
SHIFTS = np.array([[0, 0, 0], [3.3, -2.1, 4.7]])
seeded = settings(derandomize=True, max_examples=12, deadline=None, database=None)


def moved(result, image, frame=1, **options):
    return dict(mj.warp(result, image, frames=[frame], **options))[frame]


@seeded
@given(st.tuples(*[st.floats(-5, 5)] * 3), st.floats(5, 11))
def test_a_mask_moves_by_fractions_of_a_voxel_and_keeps_its_volume(shift, radius):
    mask = painted(ball(CENTRE, radius))
    found = moved(shifted([[0, 0, 0], shift]), mask)
    assert set(np.unique(found.array)) == {0, 1} and found.geometry == mask.geometry
    assert np.linalg.norm(centre_of(found) - centre_of(mask) - shift) < 0.4
    assert found.array.sum() == pytest.approx(mask.array.sum(), rel=0.08)


@seeded
@given(st.integers(0, 1000))
def test_no_motion_changes_no_label(seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(14, 12, 10)), 0.8)
    image = painted(lambda _: np.array([0, 3, -2, 700])[np.digitize(noise, [0, 0.1, 0.3])], shape=noise.shape)
    np.testing.assert_array_equal(moved(shifted(SHIFTS), image, 0).array, image.array)


def test_labels_that_touch_get_nothing_between_them_and_a_seed_survives():
    def labels(points):
        return np.where(ball(CENTRE, 10)(points), np.where(points[..., 0] > CENTRE[0], 9, 1), 0)

    image = painted(labels)
    image.array[10, 6, 12] = 4
    found = moved(shifted(SHIFTS / 2), image)
    assert set(np.unique(found.array)) == {0, 1, 4, 9}
    assert found.array[ball(CENTRE + SHIFTS[1] / 2, 9)(places(found))].all()
    assert np.mean(found.array != labels(places(found) - SHIFTS[1] / 2)) < 0.004


def test_a_cropped_mask_is_not_smeared_and_its_loss_is_told():
    block, result = (
        painted(lambda p: np.ones(p.shape[:-1]), shape=(8, 8, 8), axes=np.eye(3)),
        shifted([[0, 0, 0], [3, 0, 0]]),
    )
    with pytest.warns(UserWarning, match="leave the grid, by 25.0%"):
        found = moved(result, block)
    assert not found.array[:2].any() and found.array[2:].all()
    wide = moved(result, block, onto=painted(ball(CENTRE, 1), spacing=(1.5, 1.25, 2), axes=np.eye(3)))
    assert wide.array.sum() == 512
    with pytest.warns(UserWarning, match="smaller than the grid's voxels"):
        moved(result, block, onto=painted(ball(CENTRE, 1), CENTRE + 20, (3, 3, 3), (40, 40, 40), np.eye(3)))


def test_a_dose_follows_the_closed_form_and_a_sharp_one_never_overshoots():
    found = moved(shifted(SHIFTS), painted(gaussian(CENTRE, 15)))
    np.testing.assert_allclose(found.array, gaussian(CENTRE + SHIFTS[1], 15)(places(found)), atol=2.5)
    sharp = moved(shifted(SHIFTS), painted(lambda points: 2.5 * ball(CENTRE, 8)(points))).array
    assert (sharp.min(), sharp.max()) == (0, 2.5) and len(np.unique(sharp)) > 50


@pytest.mark.slow
@pytest.mark.parametrize("inverse", [True, False])
def test_a_deformation_agrees_with_itk_resampling(tmp_path, inverse):
    result, dose = results.deforming(results.reference()), painted(gaussian(CENTRE, 20), spacing=(1.4, 1.25, 1.5))
    mj.io.write_image(dose, tmp_path / "dose.nii")
    field = sitk.ReadImage(mj.io.export(result, tmp_path, format="itk", inverse=inverse)[1], sitk.sitkVectorFloat64)
    theirs = sitk.Resample(
        sitk.ReadImage(tmp_path / "dose.nii"), sitk.DisplacementFieldTransform(field), sitk.sitkBSpline
    )
    ours = moved(result, dose) if inverse else mj.accumulate(result, dose, frames=[1])
    assert np.abs(ours.array - dose.array).max() > 8
    np.testing.assert_allclose(ours.array, sitk.GetArrayFromImage(theirs).T, atol=1.5)


def test_one_dose_is_shared_and_several_are_summed():
    result, dose = shifted(SHIFTS), painted(gaussian(CENTRE, 12))
    first, second = (gaussian(CENTRE - shift, 12)(places(dose)) for shift in SHIFTS)
    np.testing.assert_allclose(mj.accumulate(result, dose).array, (first + second) / 2, atol=1.5)
    np.testing.assert_allclose(mj.accumulate(result, dose, weights=[0, 0.5]).array, second / 2, atol=1.5)
    # A beam that follows the tumour gives it the whole dose.
    following = [dose, painted(gaussian(CENTRE + SHIFTS[1], 12), axes=np.eye(3))]
    np.testing.assert_allclose(mj.accumulate(result, following).array, 2 * dose.array, atol=3)
    with pytest.raises(ValueError, match="3 doses for 2 frames"):
        mj.accumulate(result, [dose] * 3)
    with pytest.warns(UserWarning, match="wider grid"):
        mj.accumulate(result, painted(gaussian(CENTRE), shape=(8, 8, 8)))


def test_frames_that_failed_do_not_pass():
    result, dose = shifted(SHIFTS, status=np.array([0, 2])), painted(gaussian(CENTRE, 12))
    for work in (mj.warp, mj.accumulate):
        with pytest.raises(ValueError, match=r"frame 1 \(poor fit\) cannot be trusted"):
            work(result, dose)
    with pytest.warns(UserWarning, match="Left out frame 1"):
        np.testing.assert_allclose(mj.accumulate(result, dose, failed="skip").array, dose.array, atol=1e-3)
    with pytest.warns(UserWarning, match="Left out"), pytest.warns(UserWarning, match="missing from the sum"):
        mj.accumulate(result, [dose, dose], failed="skip")
    with pytest.warns(UserWarning, match=r"frame 1 \(outlier\)"):
        mj.warp(shifted(SHIFTS, status=np.array([0, 8])), dose)


def test_a_volume_is_cut_at_the_slice_of_a_2d_motion():
    reference = results.reference(2)
    shift, centre = 4 * results.AXES[0], np.array(results.PLACE.centre)
    found = moved(shifted([0 * shift, shift], reference), painted(gaussian(centre)))
    assert found.shape == reference.shape
    np.testing.assert_allclose(found.array, gaussian(centre + shift)(places(found)), atol=1.5)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (painted(gaussian(CENTRE), centre=CENTRE + 400), "outside the reference"),
        (mj.Image(np.ones((5, 5, 5)), 2), "field of view"),
        (results.reference(2), "single slice"),
    ],
)
def test_an_image_that_cannot_be_placed_is_refused(image, cause):
    with pytest.raises(ValueError, match=cause):
        mj.warp(shifted(SHIFTS), image)


def test_labels_are_told_from_whole_numbered_images():
    index = np.indices((40, 40, 8))
    atlas = np.random.default_rng(0).permutation(64)[index[0] // 5 * 8 + index[1] // 5]
    scan, slope = np.random.default_rng(0).poisson(40, atlas.shape), index[0] // 2
    assert [looks_like_labels(one) for one in (atlas, atlas > 9, scan, slope, atlas / 7)] == [True, True] + [False] * 3
