"""Surface coils fitted as one ideal coil, against the phantom's own k-space and motion."""

import functools

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._calibration.brightness import shading_in
from motusjax._fit.level_data import LevelData
from motusjax._fit.problem import prepare
from tests.truth import distance, motion_error

PHANTOM = mj.phantoms.torso((48, 56), excursions=[8, 12, 16, 20])
GRID, LIVER = PHANTOM.grid, PHANTOM.grid.points[PHANTOM.region]
ARRAY = mj.phantoms.coil_array(6, GRID.fov)
MAPS = ARRAY(GRID.points)
SHADING, EXACT = np.linalg.norm(MAPS, axis=0), mj.Coils(np.eye(6), MAPS)
SPOKES = mj.trajectories.golden_angle(32, 32, 10.0)


@functools.cache
def scan(noise=0.01):
    return PHANTOM.kspace(SPOKES, sensitivities=ARRAY, noise=noise)


@functools.cache
def fitted(noise=0.01, **options):
    return mj.reconstruct(
        PHANTOM.reference, scan(noise), mj.BSpline(), coils=EXACT, **{"combine_coils": True} | options
    )


def error(result):
    return motion_error(result.motion, PHANTOM).mean()


def problem_of(kspace, **options):
    return mj.Problem(PHANTOM.reference, kspace, mj.BSpline(), sensitivities=MAPS, combine_coils=True, **options)


def combined_at(result, kspace):
    problem = result[:1].problem(kspace[:1])
    data = LevelData(problem, prepare(problem), -1, None)
    return data.target(data.combined(problem.model, result.motion.parameters[:1])).samples.rows(0)


def test_the_combination_is_the_k_space_of_a_uniform_coil_even_around_the_wrong_motion():
    problem = problem_of(scan()[-1:])
    data = LevelData(problem, prepare(problem), -1, None)
    samples = data.target(data.combined(problem.model, np.zeros((1, *problem.model.initial(GRID).shape)))).samples
    truth = PHANTOM.kspace(samples.trajectory[0]).samples
    at_rest = mj.phantoms.torso(GRID.shape, excursions=[0]).kspace(samples.trajectory[0]).samples
    assert samples.share_left(truth[-1:]) < 0.15 * samples.share_left(at_rest)


def test_combined_coils_find_the_motion_as_well_as_their_own_samples_do():
    fast, plain = fitted(), fitted(combine_coils=False)
    assert "combined-coils" in fast.settings["shortcuts"] and "combined-coils" not in plain.settings["shortcuts"]
    assert fast.converged.all() and error(fast) < min(error(plain), 0.3)
    assert (fast.residual_after < 0.2 * fast.residual_before).all()
    assert np.allclose(np.abs(fast.gain), np.abs(plain.gain), rtol=0.02)


def test_deep_tissue_counts_as_much_as_its_noise_allows():
    def deep_over_skin(noise):
        emphasis = combined_at(fitted(noise), scan(noise)).emphasis
        return emphasis[0, 0] / emphasis.max()

    by_the_maps = SHADING[GRID.shape[0] // 2, GRID.shape[1] // 2] / SHADING.max()
    assert by_the_maps < deep_over_skin(0.3) < 0.8 * deep_over_skin(0.01)
    # Where noise dominates, least squares on the coils' own samples is the best that can be done.
    assert error(fitted(0.3)) < 1.15 * error(fitted(0.3, combine_coils=False))
    missed = np.asarray(fitted(0.3).motion.transform(LIVER)) - PHANTOM.transform(LIVER)
    assert 0.4 < np.sqrt(np.mean((missed / fitted(0.3).uncertainty(LIVER)) ** 2)) < 2


def test_only_samples_that_make_an_image_are_combined():
    def combined(k):
        return "combined-coils" in problem_of(mj.KSpace(np.ones((1, 6, len(k))), k))._plan.shortcuts()

    block = mj.trajectories.cartesian(GRID, 4)
    assert combined(block) and combined(SPOKES)
    assert not combined(block[np.rint(block[:, 0] * GRID.fov[0]) % 3 == 0]) and not combined(SPOKES[: 6 * 32])
    for options in ({"optimiser": "lbfgs", "backend": "finufft"}, {"combine_coils": False}):
        own = mj.Problem(
            PHANTOM.reference, scan(), mj.BSpline(), sensitivities=MAPS, **{"combine_coils": True} | options
        )
        assert "combined-coils" not in own._plan.shortcuts()
    with pytest.raises(ValueError, match="leave combine_coils out"):
        mj.choose_penalties(PHANTOM.reference, scan(), mj.BSpline(), combine_coils=True)


def test_a_frame_without_signal_spoils_no_other():
    samples = scan().samples * np.array([1, 0, 1, 1])[:, None, None]
    with pytest.warns(UserWarning, match="no signal"):
        result = mj.reconstruct(
            PHANTOM.reference, mj.KSpace(samples, SPOKES), mj.BSpline(), coils=EXACT, combine_coils=True
        )
    assert result.status.tolist() == [0, mj.Status.NO_SIGNAL, 0, 0]
    assert distance(result.motion[2].transform(LIVER), fitted().motion[2].transform(LIVER)) < 1e-3


def test_shading_is_found_in_a_root_sum_of_squares_and_nowhere_else():
    shaded = mj.Image(PHANTOM.reference.array * SHADING, GRID.spacing)
    assert mj.coils.calibrate(PHANTOM.reference, scan()).shading is None
    assert mj.coils.calibrate(PHANTOM.reference, scan(), sensitivities=MAPS).shading is None
    flat = PHANTOM.kspace(SPOKES, sensitivities=lambda at: ARRAY(at) / np.linalg.norm(ARRAY(at), axis=0), noise=0.01)
    assert mj.coils.calibrate(PHANTOM.reference, flat).shading is None

    sloped = mj.Image(PHANTOM.reference.array * np.exp(3 * GRID.points[..., 1] / GRID.fov[1]), GRID.spacing)
    assert shading_in(sloped, sloped.array, GRID) is None

    def spread(factor):
        return np.log(factor[PHANTOM.reference.array > 0.1]).std()

    for given in (None, MAPS / SHADING):
        coils = mj.coils.calibrate(shaded, scan(), sensitivities=given)
        assert spread(SHADING / coils.shading) < 0.6 * spread(SHADING)
        # The maps stay relative to the user's image.
        assert spread(np.linalg.norm(coils.sensitivities, axis=0)) < 0.3 * spread(SHADING)
    with pytest.raises(ValueError, match="shading must be positive"):
        mj.Coils(np.eye(6), MAPS, shading=-SHADING)


def test_shading_stays_with_the_scanner_in_all_that_a_result_gives(tmp_path):
    shaded = mj.Image(PHANTOM.reference.array * SHADING, GRID.spacing)
    coils = mj.Coils(np.eye(6), MAPS / SHADING, shading=SHADING)
    mj.reconstruct(shaded, scan(), mj.BSpline(), coils=coils, combine_coils=True).save(tmp_path / "result.h5")
    result, plain = mj.load(tmp_path / "result.h5"), fitted()
    assert np.array_equal(result.reference.array, shaded.array)
    assert np.array_equal(result.coils.sensitivities, coils.sensitivities)
    assert distance(result.motion.transform(LIVER), plain.motion.transform(LIVER)) < 0.02
    assert np.allclose(result.uncertainty(LIVER, 0), plain.uncertainty(LIVER, 0), rtol=0.1)
    again = mj.solve(result[0].problem(scan()[0]))
    assert again.settings["shortcuts"] == result.settings["shortcuts"]
    assert distance(again.motion.transform(LIVER), result.motion[0].transform(LIVER)) < 0.1
    carried = mj.reconstruct(
        shaded, scan(), mj.BSpline(), coils=mj.Coils(np.eye(6), MAPS / SHADING), combine_coils=True
    )
    assert error(result) < 0.8 * error(carried)


@pytest.mark.slow
def test_solve_has_the_derivative_of_combined_coils():
    first, second = (scan().samples[frame : frame + 1] for frame in (0, 1))
    problem = problem_of(mj.KSpace(first, SPOKES), levels=2, tolerance=1e-7, iterations=500)

    @jax.jit
    def moved(share):
        kspace = mj.KSpace(first + share * (second - first), SPOKES)
        return mj.solve(problem.replace(kspace=kspace)).motion.transform(LIVER)[..., 1].mean()

    assert float(jax.grad(moved)(0.5)) == pytest.approx(float(moved(0.7) - moved(0.3)) / 0.4, rel=0.03)
