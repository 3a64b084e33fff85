"""Recovering known motion, from k-space that the solver's own model did not make."""

import jax
import numpy as np
import pytest

import motusjax as mj
from tests.truth import (
    BLOB_GRID,
    blob_scene,
    blobs,
    dense_sum,
    distance,
    head_scene,
    motion_error,
    slice_result,
    slice_scene,
)

CORE = BLOB_GRID.points[blobs(BLOB_GRID.points) > 0.3]


def test_breathing_of_25_mm_is_captured_from_a_zero_start():
    result = slice_result()
    assert motion_error(result.motion, slice_scene()[0]).max() < 1.0
    assert result.converged.all() and not result.folded.any() and not result.warnings
    assert (result.residual_after < 0.5 * result.residual_before).all()
    assert result.settings["backend"] == "gridding"


@pytest.mark.slow
def test_more_data_give_a_better_answer():
    phantom, _ = slice_scene()
    sparse, full = (phantom.kspace(mj.trajectories.cartesian(phantom.grid, n), noise=0.01) for n in (36, 1))
    motions = [mj.reconstruct(phantom.reference, kspace, mj.BSpline()).motion for kspace in (sparse, full)]
    worst, middle, best = (motion_error(m, phantom).mean() for m in (motions[0], slice_result().motion, motions[1]))
    assert worst > middle > best


@pytest.mark.slow
def test_breathing_in_3d_from_radial_frames():
    phantom = mj.phantoms.torso((32, 28, 32), excursions=[10, 20])
    spokes = mj.trajectories.golden_means(2 * 150, 16, 21).reshape(2, -1, 3)
    result = mj.reconstruct(phantom.reference, phantom.kspace(spokes, noise=0.01), mj.BSpline(30), levels=2)
    assert motion_error(result.motion, phantom).max() < 2


@pytest.mark.parametrize("model", [mj.Rigid(), mj.Affine()])
@pytest.mark.slow
def test_head_poses_by_both_optimisers(model):
    phantom, kspace = head_scene()
    fast, slow = (mj.reconstruct(phantom.reference, kspace, model, optimiser=name) for name in ("auto", "lbfgs"))
    assert (fast.settings["optimiser"], fast.settings["backend"]) == ("levenberg-marquardt", "spectrum")
    assert motion_error(fast.motion, phantom).max() < 0.1
    points = phantom.grid.points[phantom.region]
    assert distance(fast.motion.transform(points), slow.motion.transform(points)) < 0.005


@pytest.mark.parametrize("backend", ["finufft", "portable", "dense"])
def test_every_back_end_reconstructs(backend):
    phantom = mj.phantoms.torso((40, 44), excursions=[10])
    kspace = phantom.kspace(mj.trajectories.golden_angle(14, 16, 18))
    result = mj.reconstruct(phantom.reference, kspace, mj.BSpline(40), backend=backend, levels=1)
    assert result.settings["backend"] == backend
    assert motion_error(result.motion, phantom).max() < 1.2


@pytest.mark.parametrize(("image_scale", "gain"), [(1e-30, 3e25j), (1e60, -2e-45)])
def test_scale_and_phase_do_not_matter(image_scale, gain):
    (phantom, kspace), usual = slice_scene(), slice_result()
    image = mj.Image(phantom.reference.array.astype(float) * image_scale, phantom.reference.spacing)
    result = mj.reconstruct(image, mj.KSpace(kspace.samples[:1] * gain, kspace.trajectory), mj.BSpline())
    points = phantom.grid.points[phantom.region]
    assert distance(result.motion.transform(points), usual.motion[0].transform(points)) < 0.05
    assert result.gain[0] * image_scale / gain == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_the_defaults_follow_a_small_animal():
    (phantom, kspace), shrink = slice_scene(), 0.1
    image = mj.Image(phantom.reference.array, np.multiply(phantom.reference.spacing, shrink))
    result = mj.reconstruct(image, mj.KSpace(kspace.samples[1], kspace.trajectory / shrink), mj.BSpline())
    points = phantom.grid.points[phantom.region]
    assert distance(result.motion.transform(points * shrink)[0] / shrink, phantom.transform(points)[1]) < 1


@pytest.mark.slow
def test_a_frame_is_the_same_alone_on_a_thread_and_under_vmap():
    (phantom, kspace), together = slice_scene(), slice_result()
    alone = mj.reconstruct(phantom.reference, kspace[1], mj.BSpline())
    assert np.array_equal(alone.motion.parameters[0], together.motion.parameters[1])
    batched = mj.reconstruct(phantom.reference, kspace, mj.BSpline(), batch_size=2)
    points = phantom.grid.points[phantom.region]
    assert distance(batched.motion.transform(points), together.motion.transform(points)) < 0.05


def test_frames_with_different_bands_do_not_affect_each_other():
    image, _ = blob_scene(lambda r: r)
    k = np.stack([mj.trajectories.golden_angle(6, 10, resolution) for resolution in (40, 45)])
    samples = np.stack([dense_sum(blobs(BLOB_GRID.points - [4, 2]), BLOB_GRID.points, frame) for frame in k])
    kspace = mj.KSpace(samples, k)
    both, alone = (mj.reconstruct(image, frames, mj.BSpline(50)) for frames in (kspace, kspace[0]))
    assert np.array_equal(both.motion.parameters[0], alone.motion.parameters[0])
    assert distance(both.motion.transform(CORE), CORE + np.array([4, 2])) < 0.3


def test_failed_frames_are_named_and_spoil_no_other():
    phantom, kspace = head_scene()
    samples = kspace.samples.copy()
    samples[0] = 0
    samples[1] = np.random.default_rng(0).normal(size=samples[1].shape)
    with pytest.warns(UserWarning, match="Frame") as caught:
        result = mj.reconstruct(phantom.reference, mj.KSpace(samples, kspace.trajectory), mj.Rigid(), batch_size=3)
    assert list(result.status) == [mj.Status.NO_SIGNAL, mj.Status.POOR_FIT, mj.Status.CONVERGED]
    assert [str(warning.message) for warning in caught] == result.warnings
    assert not result.motion.parameters[0].any()
    assert motion_error(result.motion, phantom)[2] < 0.05


def test_samples_of_zero_weight_are_ignored():
    image, kspace = blob_scene(lambda r: r - [6, -4])
    spoilt = np.arange(kspace.samples.size) % 5 == 0
    result = mj.reconstruct(
        image, mj.KSpace(kspace.samples + 1e4 * spoilt, kspace.trajectory, weights=~spoilt), mj.Rigid()
    )
    assert np.allclose(result.motion.translation, [[6, -4]], atol=0.01)


@pytest.mark.parametrize("backend", ["auto", "finufft"])
def test_tissue_outside_the_mask_is_held_still(backend):
    points, k = BLOB_GRID.points, mj.trajectories.cartesian(BLOB_GRID, 4)
    table = 2 * np.exp(-(((points - [0, -85]) / [40, 8]) ** 2).sum(-1))
    image, kspace = (
        mj.Image(blobs(points) + table, 5),
        mj.KSpace(dense_sum(blobs(points - [5, 3]) + table, points, k), k),
    )
    result = mj.reconstruct(image, kspace, mj.Rigid(), mask=points[..., 1] > -65, backend=backend, levels=1)
    assert distance(result.motion.transform(CORE), CORE + np.array([5, 3])) < 0.05


@pytest.mark.slow
def test_a_start_of_another_model_reaches_what_a_zero_start_cannot():
    turn = np.array([[np.cos(2.6), -np.sin(2.6)], [np.sin(2.6), np.cos(2.6)]])
    image, kspace = blob_scene(lambda r: r @ turn)
    assert distance(mj.solve(mj.Problem(image, kspace, mj.Affine())).motion.transform(CORE), CORE @ turn.T) > 10
    result = mj.reconstruct(image, kspace, mj.Affine(), start=mj.Motion(mj.Rigid(), [[2.4, 0, 0]], image.grid))
    assert distance(result.motion.transform(CORE), CORE @ turn.T) < 0.02


@pytest.mark.parametrize("optimiser", ["lbfgs", "levenberg-marquardt"])
@pytest.mark.slow
def test_box_constraints_hold_and_are_reported(optimiser):
    image, kspace = blob_scene(lambda r: r - [6, 0])
    with pytest.warns(UserWarning, match="max_translation"):
        result = mj.reconstruct(image, kspace, mj.Affine(max_translation=4), optimiser=optimiser, levels=1)
    assert result.motion.translation[0, 0] == pytest.approx(4, abs=1e-3)


def test_tissue_that_crosses_the_edge_does_not_pull_the_field():
    def body(r):
        return np.exp(-((r[..., 0] / 70) ** 4)) * (1 + 0.5 * blobs(r)) * (1 + 0.5 * np.tanh(r[..., 1] / 30))

    points, k = BLOB_GRID.points, mj.trajectories.cartesian(BLOB_GRID, 16)
    image, kspace = mj.Image(body(points), 5), mj.KSpace(dense_sum(body(points - [0, 12]), points, k), k)
    opened, closed = (
        mj.solve(mj.Problem(image, kspace, mj.Rigid(), edges=edges, levels=1)) for edges in ("auto", "closed")
    )
    assert opened.settings["open_faces"] == [[False, False], [True, True]]
    assert np.allclose(opened.motion.translation, [[0, 12]], atol=0.1)
    assert not np.allclose(closed.motion.translation, [[0, 12]], atol=0.5)


class Shear(mj.Model):
    def initial(self, grid):
        return np.zeros(1)

    def displacement(self, parameters, points, grid):
        return parameters[0] * points[:, ::-1] * np.array([1, 0], np.float32)


class Distance(mj.Penalty):
    def __call__(self, field):
        return (field.displacement**2).mean()


def test_a_users_model_and_penalty_plug_in():
    image, kspace = blob_scene(lambda r: r - 0.1 * r[..., ::-1] * [1, 0])
    free, held = (mj.reconstruct(image, kspace, Shear(), penalties=Distance(w), levels=1) for w in (0, 1))
    assert free.motion.parameters[0, 0] == pytest.approx(0.1, abs=1e-3)
    assert 0 < held.motion.parameters[0, 0] < 0.08


class Explosive(Shear):
    def displacement(self, parameters, points, grid):
        return jax.numpy.where(parameters[0] > 0.05, np.inf, 1.0) * super().displacement(parameters, points, grid)


class Broken(mj.Penalty):
    def __call__(self, field):
        return field.displacement.sum() * np.nan


def test_a_model_that_explodes_is_contained_and_a_broken_penalty_reported():
    image, kspace = blob_scene(lambda r: r - 0.1 * r[..., ::-1] * [1, 0])
    options = {"levels": 1, "optimiser": "lbfgs", "backend": "finufft"}
    assert 0 < mj.solve(mj.Problem(image, kspace, Explosive(), **options)).motion.parameters[0, 0] <= 0.05
    assert (
        mj.solve(mj.Problem(image, kspace, Shear(), penalties=Broken(1), **options)).status[0] == mj.Status.NOT_FINITE
    )


def test_the_iteration_limit_and_folds_are_reported():
    phantom, kspace = slice_scene()
    folded = mj.Motion(mj.Affine(), [[[-1.5, 0, 0], [0, 0, 0]]], phantom.grid)
    with pytest.warns(UserWarning, match="iteration limit"):
        assert not mj.reconstruct(phantom.reference, kspace[0], mj.BSpline(), iterations=2).converged[0]
    assert mj.solve(mj.Problem(phantom.reference, kspace[0], mj.BSpline(), iterations=0), start=folded).folded[0]


def test_a_second_call_compiles_nothing(caplog):
    phantom, kspace = slice_scene()
    slice_result()
    other = mj.Image(phantom.image(0), phantom.reference.spacing)
    # Not the context manager, which the solver's threads would not see.
    jax.config.update("jax_log_compiles", True)
    try:
        mj.reconstruct(other, kspace[1:], mj.BSpline(), iterations=300, tolerance=1e-3)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", False)


@pytest.mark.slow
def test_held_out_samples_ask_for_more_penalty_when_the_data_are_noisy():
    phantom = mj.phantoms.torso((56, 64), excursions=[8, 10])
    k, options = mj.trajectories.cartesian(phantom.grid, 9), {"penalties": mj.Bending(0.01), "levels": 1}
    weights = [
        mj.choose_penalties(
            phantom.reference, phantom.kspace(k, noise=n), mj.BSpline(), factors=(0.1, 1, 10, 100), **options
        )[0].weight
        for n in (0, 0.3)
    ]
    assert weights[1] >= 10 * weights[0]
