"""The problem that a result solves, and what can be swapped into a problem."""

import functools

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._core.arrays import changed
from tests.fit.low_rank import scenes
from tests.truth import dense_sum, distance

SMALL = mj.phantoms.torso((16, 16), excursions=[10])
SPOKES = mj.trajectories.golden_angle(8, 12, 32.0)


@functools.cache
def fitted():
    phantom = mj.phantoms.torso((40, 44), excursions=[8, 16], phase=True)
    spokes = mj.trajectories.golden_angle(2 * 16, 48, 7.0).reshape(2, -1, 2)
    kspace = phantom.kspace(spokes, sensitivities=mj.phantoms.coil_array(3, phantom.grid.fov), noise=0.05)
    return phantom, kspace, mj.reconstruct(phantom.reference, kspace, mj.BSpline())


def gap(first, second, phantom):
    return distance(*(result.motion.transform(scenes.liver(phantom)) for result in (first, second)))


@pytest.mark.slow
def test_solving_a_results_problem_gives_its_motion(tmp_path):
    phantom, kspace, result = fitted()
    result.save(tmp_path / "result.h5")
    problem = mj.load(tmp_path / "result.h5").problem(kspace)
    assert np.array_equal(problem.stiffness, result.stiffness) and problem.kspace.coils == len(result.coils.mixing)
    assert gap(jax.jit(mj.solve)(problem), result, phantom) < 0.05
    assert gap(mj.solve(result[1].problem(kspace[1])), result[1], phantom) < 0.05
    # It is the problem that gives the motion, and not the start.
    rest = mj.Motion(mj.Rigid(), np.zeros((1, 3)), phantom.grid)
    plain = mj.solve(problem.replace(stiffness=np.ones_like(result.stiffness)), start=rest)
    assert gap(mj.solve(problem, start=rest), result, phantom) < min(0.15, gap(plain, result, phantom) / 2)
    # Other data are not held to that motion.
    swapped = mj.solve(problem.replace(kspace=problem.kspace[::-1], stiffness=result.stiffness[::-1]))
    assert gap(swapped[::-1], result, phantom) < 0.15


def test_a_low_rank_series_is_a_problem_in_its_components_and_weights():
    (phantom, kspace), result = scenes.training(), scenes.result()
    problem, motion = result[:6].problem(kspace[:6]), result.motion[:6]
    assert gap(mj.solve(problem), result[:6], phantom) < 0.05

    def cost(components, weights):
        model = mj.LowRank(2, count=motion.model.count, components=components)
        return mj.objective(problem.replace(model=model), weights).sum()

    point, rng = (1.2 * motion.model.components, motion.parameters), np.random.default_rng(0)
    slopes = jax.grad(cost, (0, 1))(*point)
    for index in (0, 1):
        step = [0.02 * (part == index) * (array + rng.normal(0, 0.1, array.shape)) for part, array in enumerate(point)]
        ahead, behind = (cost(*(a + sign * b for a, b in zip(point, step, strict=True))) for sign in (1, -1))
        assert np.isclose(np.vdot(slopes[index], step[index]), (ahead - behind) / 2, rtol=0.02)
    assert np.isclose(mj.objective(problem, motion).sum(), cost(motion.model.components, motion.parameters))


def test_maps_and_a_gradient_delay_can_be_traced():
    points = SMALL.grid.points
    maps, image = scenes.two_coils(points), np.exp(-((points - [20, 10]) ** 2).sum(-1) / 50**2)
    lines = SPOKES.reshape(8, 12, 2)
    late = (lines + 0.4 * (lines[:, 1:2] - lines[:, :1])).reshape(-1, 2)
    kspace = mj.KSpace([[dense_sum(coil * image, points, late) for coil in maps]], SPOKES, readouts=12)
    problem = mj.Problem(mj.Image(image, SMALL.grid.spacing), kspace, mj.Rigid(), sensitivities=maps, edges="closed")

    def cost(delay, mixture):
        swapped = problem.replace(delay=3.0).replace(delay=delay, sensitivities=maps + mixture * maps[::-1])
        return mj.objective(swapped, np.zeros((1, 3)))[0]

    assert cost(0.4, 0.0) < 1e-2 * cost(0.0, 0.0)
    by_delay, by_maps = jax.grad(cost, (0, 1))(0.2, 0.1)
    assert np.isclose(by_delay, (cost(0.21, 0.1) - cost(0.19, 0.1)) / 0.02, rtol=0.02)
    assert np.isclose(by_maps, (cost(0.2, 0.11) - cost(0.2, 0.09)) / 0.02, rtol=0.02)


class Own(mj.Bending):
    pass


def test_a_problem_that_cannot_be_made_says_why():
    kspace = SMALL.kspace(SPOKES)
    problem = mj.Problem(SMALL.reference, kspace, mj.Rigid(), penalties=Own(2.0), levels=1, backend="dense")
    result = mj.solve(problem)
    again = result.problem(kspace, penalties=Own(2.0))
    assert np.allclose(*(mj.objective(one, result.motion) for one in (problem, again)))
    assert mj.solve(again).settings == result.settings
    shaded = mj.Problem(SMALL.reference, kspace, mj.Rigid(), sensitivities=np.ones((1, 16, 16)), iterations=0)
    for call, cause in [
        (lambda: result.problem(kspace), "your penalty Own"),
        (lambda: mj.solve(shaded).problem(kspace), "give them as sensitivities"),
        (lambda: result.problem(kspace[[0, 0]]), "select the same frames"),
        (lambda: mj.Result.from_motion(result.motion).problem(kspace), "motion alone"),
        (lambda: problem.replace(sensitivities=np.ones((1, 16, 16))), "without coil maps"),
        (lambda: problem.replace(delay=[1, 2, 3]), "in samples"),
        (lambda: problem.replace(model=mj.Affine()), "another kind"),
        (lambda: problem.replace(stiffness=np.ones(3)), "positive factors"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_what_fits_differently_is_not_equal_and_a_misspelt_field_is_refused():
    assert mj.LowRank() != mj.LowRank(rank=2) and mj.LowRank() == mj.LowRank() and mj.LowRank().rank == 2
    with pytest.raises(TypeError, match="no field spaceing"):
        changed(SMALL.reference, spaceing=1)
