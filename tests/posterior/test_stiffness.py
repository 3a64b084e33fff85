"""The regularisation that `reconstruct` chooses, against the phantom's true motion and against fixed penalties."""

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._fit.prior import stiffness_chooser
from motusjax._posterior.stiffness import first_stiffness

pytestmark = pytest.mark.slow


def fixed(reference, kspace, model):
    return mj.reconstruct(reference, kspace, model, penalties=mj.Problem(reference, kspace, model).penalties)


def ejected(motion, phantom):
    return 1 - np.asarray(motion.volume(phantom.ventricle)) / (phantom.ventricle.sum() * np.prod(phantom.grid.spacing))


@pytest.fixture(scope="module")
def heart():
    phantom = mj.phantoms.torso((80, 92), excursions=0, contractions=[1.0], ejection_fraction=0.6)
    kspace = phantom.kspace(mj.trajectories.golden_angle(32, 80, 4), noise=0.02)
    return phantom, kspace, mj.reconstruct(phantom.reference, kspace, mj.BSpline())


def test_a_ventricle_may_contract(heart):
    phantom, kspace, result = heart
    given = fixed(phantom.reference, kspace, mj.BSpline())
    assert abs(ejected(result.motion, phantom)[0] - 0.6) < 0.03 < abs(ejected(given.motion, phantom)[0] - 0.6)
    assert given.stiffness is None and "prior" not in given.settings and given.motion.model.count is None


def test_the_body_around_the_heart_is_stiffer_than_the_heart(heart):
    phantom, _, result = heart
    bending = result.stiffness[0, 0]
    nodes = phantom.grid.low + np.moveaxis(np.indices(bending.shape), 0, -1) * phantom.grid.fov / np.subtract(
        bending.shape, 1
    )
    distance = np.linalg.norm(nodes - phantom.grid.points[phantom.ventricle].mean(0), axis=-1)
    assert np.median(bending[distance < 45]) < 0.85 * np.median(bending[distance > 120])


def test_a_ventricle_does_not_free_the_area_of_the_whole_slice(heart):
    assert np.median(heart[2].stiffness[0, 1]) > 2 * 0.001  # the lower limit


def test_the_error_of_the_reference_does_not_average_out_over_more_samples():
    phantom, model = mj.phantoms.torso((28, 32), excursions=[10]), mj.BSpline(45)
    kspace = phantom.kspace(mj.trajectories.cartesian(phantom.grid, 1))
    problem = mj.Problem(phantom.reference, kspace, model, levels=1)
    result, start = mj.solve(problem), first_stiffness(phantom.grid, 1)[0]
    choose = stiffness_chooser(problem, model, result._record.frames)
    # With no residual, as when many frames have averaged the noise away, that error is all that is left.
    few, many = (choose(result.motion.parameters, np.ones(1), start, 0.0, count).stiffness for count in (1e4, 1e6))
    np.testing.assert_allclose(many, few, rtol=0.05)
    assert many[0].min() > 0.02  # the lower limit


def test_the_choice_is_recorded_and_saved(heart, tmp_path):
    result = heart[2]
    result.save(tmp_path / "heart.h5")
    saved = mj.load(tmp_path / "heart.h5")
    assert np.array_equal(saved.stiffness, result.stiffness) and np.array_equal(saved[0].stiffness, result.stiffness)
    assert saved.settings["prior"]["knot_spacing"] == pytest.approx(9, abs=0.5)


def test_the_default_model_still_takes_the_parameters_that_it_gave(heart):
    phantom, kspace, result = heart
    again = mj.Motion(mj.BSpline(), result.motion.parameters, phantom.grid)
    assert np.array_equal(again.displacement(), result.motion.displacement())
    assert np.isfinite(mj.objective(mj.Problem(phantom.reference, kspace, mj.BSpline()), again.parameters)).all()


def test_noise_stiffens_the_field():
    phantom = mj.phantoms.torso((56, 64), excursions=[10])
    kspace = phantom.kspace(mj.trajectories.cartesian(phantom.grid, 9), noise=0.2)
    points, results = phantom.grid.points[phantom.region], []
    for fit in (mj.reconstruct, fixed):
        results.append(fit(phantom.reference, kspace, mj.BSpline()))
    chosen, given = (np.linalg.norm(r.motion.transform(points) - phantom.transform(points), axis=-1) for r in results)
    assert results[0].settings["prior"]["stiffness"] > 2 and chosen.mean() < given.mean()


def test_the_count_of_degrees_of_freedom_is_that_of_the_dense_hessian():
    phantom = mj.phantoms.torso((28, 32), excursions=[0])
    kspace, model = phantom.kspace(mj.trajectories.cartesian(phantom.grid, 4), noise=0.01), mj.BSpline(45)
    problem = mj.Problem(phantom.reference, kspace, model, penalties=mj.Bending(3.0), levels=1)
    rest = np.array(model.initial(phantom.grid), np.float32)

    def hessian(own):
        slope = jax.grad(lambda flat: mj.objective(own, flat.reshape(1, *rest.shape))[0])
        return np.asarray(jax.lax.map(lambda e: jax.jvp(slope, (rest.ravel(),), (e,))[1], np.eye(rest.size, dtype="f")))

    dense = np.trace(np.linalg.solve(hessian(problem), hessian(problem.replace(penalties=()))))
    evidence = mj.solve(problem)._record.frames
    counted = stiffness_chooser(problem, model, evidence).degrees_of_freedom(first_stiffness(phantom.grid, 1)[0])
    assert counted == pytest.approx(dense, rel=0.3)


def test_breathing_and_heartbeat_get_a_component_each_and_noise_gets_none():
    seconds = np.arange(48) / 8
    breaths, beats = 6 - 6 * np.cos(2 * np.pi * seconds / 3), np.sin(np.pi * seconds / 0.87) ** 2
    phantom = mj.phantoms.torso((48, 56), excursions=breaths, contractions=beats)
    kspace = phantom.kspace(mj.trajectories.golden_angle(48 * 8, 40, 8).reshape(48, -1, 2), noise=0.05)
    result = mj.reconstruct(phantom.reference, kspace, mj.LowRank())
    weights = np.asarray(result.motion.parameters)
    assert result.motion.model.rank == result.settings["prior"]["rank"] < 4
    assert np.corrcoef(breaths, weights[:, 0])[0, 1] > 0.98 and abs(np.corrcoef(beats, weights[:, 1])[0, 1]) > 0.95


def test_a_still_object_stays_still():
    phantom = mj.phantoms.torso((40, 44), excursions=np.zeros(24))
    kspace = phantom.kspace(mj.trajectories.golden_angle(24 * 4, 32, 14).reshape(24, -1, 2), noise=0.1)
    motion = mj.reconstruct(phantom.reference, kspace, mj.LowRank(rank=2), levels=1).motion
    assert motion.model.rank == 2 and np.abs(motion.displacement()).max() < 0.1


def test_three_spokes_are_too_few_to_choose_a_stiffness():
    phantom = mj.phantoms.torso((56, 64), excursions=[5])
    kspace = phantom.kspace(mj.trajectories.golden_angle(3, 64, 7), noise=0.02)
    result, tissue = mj.reconstruct(phantom.reference, kspace, mj.BSpline()), phantom.reference.array > 0.15
    error = result.motion.transform(phantom.grid.points[tissue]) - phantom.transform(phantom.grid.points[tissue])
    assert result.settings["prior"]["stiffness"] == 1 and np.sqrt(np.mean(error**2)) < 0.75
