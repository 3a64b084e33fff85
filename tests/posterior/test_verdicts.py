"""Wrong fits say so, and name their cause. Good ones stay quiet."""

import functools
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import motusjax as mj
from motusjax._fit.result import residual_in_words

PHANTOM = mj.phantoms.torso((56, 64), excursions=[0, 12, 25, 35])
IMAGE, K = np.asarray(PHANTOM.reference.array), mj.trajectories.cartesian(PHANTOM.grid, 9)


@functools.cache
def scan(noise=0.02):
    return PHANTOM.kspace(K, noise=noise)


def fit(image=IMAGE, kspace=None, model=None, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        reference = mj.Image(image, PHANTOM.grid.spacing)
        return mj.reconstruct(
            reference, scan() if kspace is None else kspace, model or mj.BSpline(), correct=False, **options
        )


@pytest.mark.parametrize("noise", [0.003, 0.08])
def test_good_fits_are_quiet_and_their_intervals_hold_the_truth(noise):
    result, tissue = fit(kspace=scan(noise)), PHANTOM.grid.points[IMAGE > 0.15]
    assert not result.warnings and residual_in_words(result, result._record).startswith("good")
    error, stated = np.abs(result.motion.transform(tissue) - PHANTOM.transform(tissue)), result.uncertainty(tissue)
    assert 0.88 < (error < 1.96 * stated).mean() < 0.995
    # The motion of air is a guess.
    corner, liver = result.uncertainty([[-135.0, -150.0], [8.0, 0.0]], 2)[0]
    assert (corner > 1.3 * liver).all()


def darker_liver():
    return fit(IMAGE * (1 - 0.6 * ndimage.gaussian_filter(PHANTOM.region * 1.0, 0.7)))


@pytest.mark.parametrize(
    ("make", "status", "cause"),
    [
        (lambda: fit(IMAGE[::-1]), mj.Status.IMPLAUSIBLE, "flipped"),
        (lambda: fit(IMAGE[:, ::-1]), mj.Status.IMPLAUSIBLE, "flipped"),
        (darker_liver, mj.Status.IMPLAUSIBLE, "contrast"),
        (lambda: fit(kspace=mj.KSpace(scan().samples, K / 1.08)), mj.Status.RESIZED, "voxel size"),
    ],
    ids=["flipped", "upside down", "darker liver", "wrong voxel size"],
)
def test_a_reference_that_does_not_match_is_named(make, status, cause):
    result = make()
    assert not result.converged.any() and status in result.status
    assert cause in " ".join(result.warnings) and residual_in_words(result, result._record).startswith("not good")


def test_an_implausible_frame_still_has_its_stiffness_chosen():
    result = fit(IMAGE[::-1])
    changed = np.ptp(result.stiffness[:, 0], axis=(1, 2)) > 0.1
    assert (changed & (result.status == mj.Status.IMPLAUSIBLE)).any()


def test_a_frame_unlike_its_neighbours_is_an_outlier():
    samples = np.array(scan().samples)
    samples[1] *= np.exp(0.35j * np.random.default_rng(0).normal(size=samples.shape[-1]))
    assert fit(kspace=mj.KSpace(samples, K)).status.tolist() == [0, mj.Status.OUTLIER, 0, 0]


class AlongFirstAxis(mj.Model):
    def initial(self, grid):
        return np.zeros(1)

    def displacement(self, parameters, points, grid):
        return jnp.broadcast_to(parameters * np.array([1, 0]), points.shape)


def test_one_line_determines_only_motion_along_itself():
    line = K[K[:, 1] == np.unique(K[:, 1])[12]]
    kspace = PHANTOM.kspace(line, noise=0.01)[0]
    result = fit(kspace=kspace, model=mj.Rigid(), levels=1)
    assert result.status[0] == mj.Status.UNDETERMINED
    along, across = result.uncertainty([[0.0, 0.0]])[0, 0]
    assert across > 10 > along
    assert fit(kspace=kspace, model=AlongFirstAxis(), levels=1).converged[0]


class Wall(mj.Penalty):
    def __call__(self, field):
        return jnp.mean(field.displacement**2)


@pytest.mark.parametrize("optimiser", ["auto", pytest.param("lbfgs", marks=pytest.mark.slow)])
def test_a_line_search_that_fails_at_once_has_stalled(optimiser):
    result = fit(kspace=scan()[2], penalties=Wall(1e9), levels=1, optimiser=optimiser)
    assert result.status[0] == mj.Status.STALLED and "penalty" in result.warnings[0]


def test_noise_samples_set_the_level_of_a_good_residual():
    deviation = 0.02 * IMAGE.max() * np.sqrt(IMAGE.size / 2)
    noise = np.random.default_rng(0).normal(0, deviation, (1, 4000, 2)) @ [1, 1j]
    result = fit(kspace=mj.KSpace(scan().samples, K, noise=noise))
    frames = result._record.frames
    np.testing.assert_allclose(frames.cost.sum(1) / frames.noise, 1, atol=0.45)
    assert "noise samples" in residual_in_words(result, result._record)


def test_a_saved_result_keeps_its_evidence_and_a_failed_frame_is_unknown(tmp_path):
    result = fit(kspace=mj.KSpace(scan().samples * np.reshape([1, 0, 1, 1], (4, 1, 1)), K))
    result.save(tmp_path / "r.h5")
    stated = result.uncertainty([[8.0, 0.0]])
    assert np.isinf(stated[1]).all() and np.isfinite(stated[[0, 2, 3]]).all()
    np.testing.assert_array_equal(mj.load(tmp_path / "r.h5").uncertainty([[8.0, 0.0]], [3, 0]), stated[[3, 0]])


@pytest.mark.parametrize("model", [mj.BSpline(0.1), mj.BSpline(count=900), mj.LowRank(2, spacing=1)])
def test_knots_far_closer_than_the_voxels_are_refused(model):
    with pytest.raises(ValueError, match=r"knots are .* mm apart"):
        mj.reconstruct(PHANTOM.reference, scan(), model)
