import numpy as np
import pytest

import motusjax as mj
from tests.calibration.scenes import BLANK, GRID, MAPS, free_breathing, inhale, misfit, virtual
from tests.truth import dense_sum, motion_error


def map_error(coils, reference, maps=MAPS):
    return misfit(coils.sensitivities * np.abs(reference.array), virtual(coils, maps) * np.abs(reference.array))


@pytest.mark.parametrize(("undersampling", "limit"), [(4, 0.05), (36, 0.13)])
def test_maps_do_not_absorb_the_breathing(undersampling, limit):
    phantom, kspace = inhale(16, undersampling)
    assert map_error(mj.coils.calibrate(phantom.reference, kspace), phantom.reference) < limit


@pytest.mark.parametrize("given", [None, MAPS])
def test_maps_take_up_the_phase_that_the_reference_lacks(given):
    phantom, kspace = inhale(0, 4, True)
    magnitude = mj.Image(np.abs(phantom.reference.array), GRID.spacing)
    coils = mj.coils.calibrate(magnitude, kspace, sensitivities=given)
    assert map_error(coils, magnitude, MAPS * np.exp(1j * np.angle(phantom.reference.array))) < 0.04


@pytest.mark.parametrize("undersampling", [4, 36])
def test_maps_that_are_right_are_left_alone(undersampling):
    phantom, kspace = inhale(16, undersampling)
    coils = mj.coils.calibrate(phantom.reference, kspace, sensitivities=MAPS)
    np.testing.assert_allclose(coils.sensitivities, virtual(coils), atol=1e-4)


def test_maps_reach_the_space_that_the_chest_moves_into():
    phantom, kspace = inhale(0, 4)
    body = phantom.reference.array > 0.03
    beyond = np.roll(body, 2, 0) & ~body
    for given, limit in ((None, 0.2), (MAPS * body, 0.3)):
        coils = mj.coils.calibrate(phantom.reference, kspace, sensitivities=given)
        assert misfit(coils.sensitivities[:, beyond], virtual(coils)[:, beyond]) < limit


def test_maps_from_a_moving_scan_alone():
    phantom, _, kspace = free_breathing()
    coils = mj.coils.calibrate(BLANK, kspace)
    truth, tissue = virtual(coils), np.abs(phantom.reference.array) > 0.15
    cosines = np.abs((coils.sensitivities.conj() * truth).sum(0)) / np.linalg.norm(truth, axis=0)
    assert cosines[tissue].min() > 0.99 and cosines.max() < 1.0001
    # No winding of the phase, which a cosine cannot see.
    for axis in (1, 2):
        assert np.linalg.norm(np.diff(coils.sensitivities, axis=axis), axis=0).max() < 0.5


def test_maps_do_not_depend_on_the_scale_of_either_input():
    phantom, kspace = inhale()
    tiny = mj.KSpace((1e-22j * kspace.samples).astype(np.complex64), kspace.trajectory)
    huge = mj.Image((1e22 * phantom.reference.array).astype(np.float32), GRID.spacing)
    assert map_error(mj.coils.calibrate(huge, tiny), phantom.reference) < 0.07


def test_the_model_keeps_the_coils_with_the_scanner():
    """Against a plain sum, and against one in which the coils travel with the tissue."""
    reference, k, shift = inhale()[0].reference, mj.trajectories.cartesian(GRID, 16), np.array([13.0, -4.0])
    array, moved = mj.phantoms.coil_array(3, GRID.fov), GRID.points + shift

    def cost(maps):
        kspace = mj.KSpace([[dense_sum(reference.array * one, moved, k) for one in maps]], k)
        problem = mj.Problem(reference, kspace, mj.Rigid(), sensitivities=array(GRID.points), edges="closed")
        return float(mj.objective(problem, [[0, *shift]])[0]) ** 0.5

    assert cost(array(moved)) < 0.3 and cost(array(GRID.points)) > 1


def test_breathing_with_no_maps_just_works(tmp_path):
    phantom, kspace = inhale(16, 9, True)
    result = mj.reconstruct(mj.Image(np.abs(phantom.reference.array), GRID.spacing), kspace, mj.BSpline())
    assert motion_error(result.motion, phantom)[0] < 2
    result.save(tmp_path / "result.h5")
    np.testing.assert_array_equal(mj.load(tmp_path / "result.h5").coils.sensitivities, result.coils.sensitivities)


def test_head_motion_with_no_maps_just_works():
    phantom = mj.phantoms.head((24, 24, 24), frames=1)
    array = mj.phantoms.coil_array(4, phantom.grid.fov)
    kspace = phantom.kspace(mj.trajectories.cartesian(phantom.grid, 27), sensitivities=array, noise=0.002)
    assert motion_error(mj.reconstruct(phantom.reference, kspace, mj.Rigid()).motion, phantom)[0] < 1


def test_default_penalties_are_eased_by_uneven_maps_alone():
    phantom, kspace = inhale()

    def weights(maps, **options):
        problem = mj.Problem(phantom.reference, kspace, mj.BSpline(), sensitivities=maps, **options)
        return np.array([term.weight for term in problem.penalties])

    single = mj.Problem(phantom.reference, mj.KSpace(kspace.samples[:, 0], kspace.trajectory), mj.BSpline())
    even = weights(7 * MAPS / np.linalg.norm(MAPS, axis=0))
    np.testing.assert_allclose(even, [term.weight for term in single.penalties], rtol=1e-3)
    # The last is the barrier against folds.
    assert (weights(MAPS) < 0.3 * even)[:-1].all() and weights(MAPS)[-1] == even[-1]
    assert weights(MAPS, penalties=mj.Bending(0.5)) == 0.5
