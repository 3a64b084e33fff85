import warnings

import numpy as np
import pytest

import motusjax as mj
from motusjax._core.devices import Workers
from motusjax._fit.low_rank.plan import plan_series
from motusjax._fit.low_rank.response import Exact, tabulate
from motusjax._fit.low_rank.weights import Prior, supported_smoothness, sweep
from motusjax._fit.objective import select_samples
from motusjax._fit.problem import plan_of, prepare
from motusjax._operator.fourier.spectrum import interpolated
from tests.truth import motion_error, relative_error


def test_a_table_is_zero_far_beyond_its_nodes():
    table, positions = np.ones((11**3, 1), np.complex64), np.array([[0.3, 0, 0], [0, 0, 60], [-3e4, 80, 9]], np.float32)
    with np.errstate(all="raise", under="ignore"):
        found = interpolated(table, (11, 11, 11), positions, 3)[:, 0]
    assert abs(found[0]) > 1 and not found[1:].any()


def test_a_frame_with_no_sample_near_the_centre_spoils_no_other():
    """As the last frame of a stack of stars, which ends on its outer partitions."""
    phantom = mj.phantoms.torso((40, 44), excursions=mj.phantoms.breathing(24, frames_per_breath=12))
    k = mj.trajectories.golden_angle(24 * 4, 32, 14).reshape(24, -1, 2)
    samples = np.asarray(phantom.kspace(k, noise=0.01).samples)
    k[-1] = 2.9 * 0.5 / np.array(phantom.grid.spacing).max()
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(over="raise"):
        result = mj.reconstruct(phantom.reference, mj.KSpace(samples, k), mj.LowRank(rank=2), correct=False)
    assert result.status[-1] == mj.Status.NO_SIGNAL and result.converged[:-1].all()
    assert motion_error(result.motion, phantom)[:-1].mean() < 1


def test_pieces_of_a_table_have_few_terms_and_give_the_exact_models_weights():
    rng, frames = np.random.default_rng(0), 400
    reference = mj.phantoms.torso((40, 44), excursions=[0]).reference
    model = mj.LowRank(2, count=4, components=np.eye(2)[:, None, None] + 0.3 * rng.normal(size=(2, 4, 4, 2)))
    turn = np.linspace(0, 40, frames)
    weights = np.c_[12 * np.sin(turn), 6 * np.cos(turn)]
    k = mj.trajectories.golden_angle(frames * 8, 48, 9).reshape(frames, -1, 2)
    problem = plan_series(reference, mj.KSpace(np.ones(k.shape[:2]), k), mj.LowRank(2, count=4), {"levels": 1})
    operator, workers = prepare(problem).operators[-1], Workers()
    exact = Exact(operator, model, workers).samples(k, weights)
    table = tabulate(operator, model, weights, 0.1, workers)
    assert relative_error(table.samples(k[:5], weights[:5]), exact[:5]) < 0.01
    pieces = table.pieces(weights, k.shape[1], True)
    assert sorted(np.concatenate([rows for rows, _ in pieces])) == list(range(frames))
    assert np.mean([make().bytes_per_sample for _, make in pieces]) < 0.6 * table.bytes_per_sample

    start = weights + rng.normal(0, 0.1, weights.shape)
    # Further off than a piece has room for.
    start[::50, 0] *= 0.7
    samples = select_samples(mj.KSpace(exact, k), plan_of(problem).levels[-1], reference.grid, True)
    found = sweep(table, samples, start, Prior.of(weights, 0.1), 0, workers)
    assert np.abs(found.weights - weights).max() < 0.15


@pytest.mark.parametrize(("noise", "least", "most"), [(0, 0, 0), (1, 2, 6)])
def test_weights_are_smoothed_only_as_far_as_their_noise_asks(noise, least, most):
    breaths = 10 * np.sin(np.arange(600) * np.pi / 24) ** 4
    assert least <= supported_smoothness(breaths + noise * np.random.default_rng(0).normal(size=600)) <= most
