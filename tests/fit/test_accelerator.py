"""The path that a GPU or TPU takes, forced on the CPU: its answers, its round trips, and its lowering."""

import functools

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._calibration import time_average
from motusjax._core import devices
from motusjax._core.pooling import Pool
from motusjax._fit.low_rank import components, device_weights
from motusjax._fit.low_rank import fit as joint
from motusjax._operator.fourier import grid_transform
from tests.fit.low_rank import scenes
from tests.truth import assert_lowers_without_the_host, dense_sum, distance, relative_error


@pytest.fixture
def accelerate(monkeypatch):
    return lambda: monkeypatch.setattr(devices, "_platform", lambda: "gpu")


def spy(monkeypatch, module, name):
    """The arguments of each call."""
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or real(*arguments))
    return calls


def round_trips(monkeypatch, fit):
    """How often results are fetched from the device, and the optimiser's iterations."""
    with monkeypatch.context() as patch:
        fetches = spy(patch, jax, "device_get"), spy(patch, devices, "_compiled")
        iterations = fit().iterations.max()
    return sum(map(len, fetches)), iterations


def one_frame(**options):
    phantom = mj.phantoms.torso((40, 44), excursions=[10])
    kspace = phantom.kspace(mj.trajectories.golden_angle(16, 32, 14))
    return mj.solve(mj.Problem(phantom.reference, kspace, mj.BSpline(40), levels=1, **options))


def test_a_frames_round_trips_do_not_grow_with_its_iterations(monkeypatch, accelerate):
    trips, iterations = round_trips(monkeypatch, one_frame)
    assert trips > iterations > 10
    accelerate()
    few, many = (round_trips(monkeypatch, functools.partial(one_frame, iterations=most)) for most in (2, 200))
    assert few[0] == many[0] < 10 < many[1]


def test_a_low_rank_series_stays_on_the_device_and_finds_the_same_motion(monkeypatch, accelerate):
    on_host, points = scenes.result(), scenes.liver(scenes.training()[0])
    accelerate()
    rounds, passes = spy(monkeypatch, joint, "fit_components"), spy(monkeypatch, joint, "most_probable_weights")
    loops, programs = spy(monkeypatch, components, "_fit_on_device"), spy(monkeypatch, devices, "_compiled")
    fetches, result = spy(monkeypatch, jax, "device_get"), scenes.fit()
    assert result.settings["optimiser"] == "lbfgs"
    assert distance(result.motion.transform(points), np.asarray(on_host.motion.transform(points))) < 0.1
    # One program for a round's components, and one for each of two batches of frames in a pass over the weights.
    weight_loops = [call for call in programs if call[0] is device_weights._fit_frame]
    assert len(loops) == len(rounds) and len(weight_loops) == 2 * len(passes)
    assert len(fetches) <= 3 * len(rounds) < result.iterations[0] / 3

    terms, samples, steps, budget, workers = loops[-1]
    assert_lowers_without_the_host(lambda s: components._fit_on_device(terms, s, steps, budget, workers), samples)
    function, shared, frames, _ = weight_loops[-1]
    assert_lowers_without_the_host(lambda items: devices.map_frames(function, shared, items, None), frames)


@pytest.mark.slow
def test_without_a_table_and_with_smoothness_the_device_agrees_too(monkeypatch, accelerate):
    model, points = mj.LowRank(2, smoothness=2), scenes.liver(scenes.training()[0])
    on_host = scenes.fit(model=model)
    accelerate()
    monkeypatch.setattr(joint, "tabulate", lambda *_: None)
    assert (
        distance(scenes.fit(model=model).motion.transform(points), np.asarray(on_host.motion.transform(points))) < 0.2
    )


@pytest.mark.parametrize("shape", [(9, 12), (6, 7, 5)])
def test_calibrations_transform_is_the_written_out_sum(shape, monkeypatch, accelerate):
    accelerate()
    monkeypatch.setattr(grid_transform, "_BLOCK_ENTRIES", 1000)
    rng, grid = np.random.default_rng(0), mj.Image(np.ones(shape), 4.0).grid
    k, images = rng.uniform(-0.12, 0.12, (150, len(shape))), rng.normal(size=(2, *shape, 2)) @ [1, 1j]
    forward, adjoint = spy(monkeypatch, grid_transform, "_forward"), spy(monkeypatch, grid_transform, "_adjoint")
    transform = grid_transform.GridTransform(grid, k, 2, 1e-3)
    samples = np.stack([dense_sum(image, grid.points, k) for image in images])
    assert relative_error(transform(images), samples) < 1e-5
    back = samples @ np.exp(2j * np.pi * k @ grid.points.reshape(-1, len(shape)).T)
    assert relative_error(transform.adjoint(samples), back.reshape(images.shape)) < 1e-5
    monkeypatch.undo()
    assert_lowers_without_the_host(grid_transform._forward.__wrapped__, *forward[0])
    assert_lowers_without_the_host(lambda *arrays: grid_transform._adjoint.__wrapped__(*arrays, shape), *adjoint[0][:2])


def test_the_toeplitz_product_is_the_normal_operator(monkeypatch, accelerate):
    accelerate()
    rng, grid = np.random.default_rng(0), mj.Image(np.ones((40, 44)), 5.0).grid
    k, weights = rng.uniform(-0.05, 0.05, (300, 2)), rng.random(300)
    average = time_average.TimeAverage(Pool(np.ones((2, 300), complex), k, weights), 300, grid)
    images, waves = rng.normal(size=average.adjoint.shape), np.exp(-2j * np.pi * average.grid.points @ k.T)
    expected = np.einsum("xym,cm->cxy", waves.conj(), np.einsum("cxy,xym->cm", images, waves) * weights / weights.sum())
    product, calls = time_average._toeplitz_product, spy(monkeypatch, time_average, "_toeplitz_product")
    assert relative_error(average.normal(images), expected) < 1e-4
    assert_lowers_without_the_host(product.__wrapped__, *calls[0])


def test_coils_are_calibrated_alike(accelerate):
    phantom = mj.phantoms.torso((40, 44), excursions=[0])
    kspace = phantom.kspace(mj.trajectories.golden_angle(40, 48, 7), sensitivities=scenes.two_coils, noise=0.01)
    on_host = mj.coils.calibrate(phantom.reference, kspace).sensitivities
    accelerate()
    found, tissue = mj.coils.calibrate(phantom.reference, kspace).sensitivities, np.abs(phantom.reference.array)
    assert relative_error(found * tissue, on_host * tissue) < 5e-3
