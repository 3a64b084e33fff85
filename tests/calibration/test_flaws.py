import logging
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import motusjax as mj
from motusjax._calibration.calibrate import calibrate_one_channel
from tests.calibration import flawed
from tests.calibration.scenes import ARRAY, BLANK, GRID, misfit
from tests.truth import distance, motion_error, relative_error

ALL = ("delay", "phase", "arms", "spikes")
INHALE = mj.phantoms.torso(GRID.shape, excursions=[12])


def found(reference, kspace):
    coils = calibrate_one_channel(reference, kspace) if kspace.coils == 1 else mj.coils.calibrate(reference, kspace)
    return coils and coils.corrections


def scan(phantom, path, delay, **options):
    return mj.KSpace(phantom.kspace(path(np.array(delay)), **options).samples, path(np.zeros(len(delay))))


@settings(derandomize=True, max_examples=6, deadline=None)
@given(st.lists(st.floats(-2, 2).filter(lambda x: abs(x) > 0.1), min_size=2, max_size=2), st.floats(0.1, 0.8))
def test_delay_and_phase_of_spokes_are_found_with_no_reference(delay, phase):
    kspace = scan(INHALE, flawed.radial(40), delay, noise=0.01)
    turned = mj.KSpace(kspace.samples * flawed.direction_phase(kspace.trajectory, 80, [phase, -0.2]), kspace.trajectory)
    corrections = found(BLANK, turned)
    np.testing.assert_allclose(corrections.delay, np.diag(delay), atol=0.04)
    np.testing.assert_allclose(corrections.phase, [phase, -0.2], atol=0.03)


@pytest.mark.parametrize("kind", ["radial", "stars"])
def test_delays_in_3d(kind):
    phantom = mj.phantoms.torso((16, 16, 16), excursions=[10])
    path = flawed.radial(150, 24, 3, 340) if kind == "radial" else flawed.stars(30, 24, 8, phantom.grid)
    delay = [0.8, -0.5, 0.3 * (kind == "radial")]
    blank = mj.Image(np.zeros(phantom.grid.shape), phantom.grid.spacing)
    np.testing.assert_allclose(found(blank, scan(phantom, path, delay, noise=0.01)).delay, np.diag(delay), atol=0.05)


@pytest.mark.parametrize("delay", [[1.5, 0.4], [1.0, 1.0], [0, 0]])
def test_delays_of_a_spiral_are_found_against_the_reference(delay):
    corrections = found(INHALE.reference, scan(INHALE, flawed.spiral(), delay, sensitivities=ARRAY, noise=0.01))
    assert (corrections is None) == (not any(delay))
    if any(delay):
        np.testing.assert_allclose(corrections.delay, np.diag(delay), atol=0.2)


def test_delays_of_turning_spirals_are_found_with_no_reference():
    corrections = found(
        BLANK, scan(INHALE, lambda d: np.concatenate([flawed.spiral(n)(d) for n in (5, 6, 7)]), [1.5, 0.4])
    )
    np.testing.assert_allclose(corrections.delay, np.diag([1.5, 0.4]), atol=0.2)


@pytest.mark.parametrize("seed", [*range(8), 30, 54])
def test_an_exact_scan_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    frames, spokes = [(1, 9), (3, 8), (12, 3), (30, 5)][seed % 4]
    phantom = mj.phantoms.torso(GRID.shape, excursions=rng.uniform(0, 30, frames))
    k = flawed.radial(frames * spokes)(0).reshape(frames, -1, 2)
    kspace = phantom.kspace(k, noise=[0, 0.05][seed // 4 % 2], seed=seed, sensitivities=ARRAY if seed % 3 else None)
    assert found(phantom.reference, kspace) is None


def test_all_flaws_of_a_series_are_found_and_named(caplog):
    with caplog.at_level(logging.INFO, "motusjax"):
        coils = mj.coils.calibrate(BLANK, flawed.series(*ALL)[1])
    corrections = coils.corrections
    np.testing.assert_allclose(corrections.delay, np.diag([0.9, -0.4]), atol=0.04)
    assert np.flatnonzero(corrections.corrupt_readouts).tolist() == [3, 20, 44]
    for words in ("gradient delay 0.", "samples along x", "3 spiked or corrupt readouts", "outside the field of view"):
        assert words in caplog.text and words in str(corrections)
    assert mj.coils.calibrate(BLANK, flawed.series(*ALL)[1], correct=False).corrections is None


def test_the_arms_are_taken_out_of_the_samples():
    coils, clean = mj.coils.calibrate(BLANK, flawed.series("arms")[1]), flawed.series()[1]
    expected, weights = coils.mixing @ clean.samples, np.linalg.norm(clean.trajectory, axis=-1)[:, None] + 1 / 300
    assert relative_error(weights * (coils.mixing @ flawed.series("arms")[1].samples), weights * expected) > 0.3
    assert relative_error(weights * coils.mix(flawed.series("arms")[1]).samples, weights * expected) < 0.06


@pytest.mark.parametrize("fault", ["spike", "burst", "dropout", "sign"])
def test_a_corrupt_readout_is_left_out_and_counted(fault):
    kspace = flawed.series()[1]
    samples, rng = kspace.samples.copy(), np.random.default_rng(0)
    line, peak = samples[7, :, 160:240], np.abs(samples).max()
    line += {
        "spike": 0.1 * peak * (np.arange(80) == 66),
        "burst": 0.1 * peak * rng.normal(size=line.shape),
        "dropout": -line,
        "sign": -2 * line,
    }[fault]
    coils = mj.coils.calibrate(BLANK, spoilt := mj.KSpace(samples, kspace.trajectory))
    assert coils.corrections.corrupt_readouts.tolist() == [int(frame == 7) for frame in range(48)]
    frames, columns = np.nonzero(coils.mix(spoilt).weights == 0)
    assert set(frames) == {7} and 226 in columns and set(columns) <= set(range(160, 240))


def test_bright_lines_and_points_of_a_grid_phantom_are_no_spikes():
    x, y = np.moveaxis(GRID.points / GRID.fov, -1, 0)
    image = mj.Image(2 + np.cos(2 * np.pi * 9 * x) + np.cos(2 * np.pi * (7 * x + 12 * y)), GRID.spacing)
    assert found(image, mj.simulate([image], undersampling=1)) is None


@pytest.mark.parametrize("lines", [(0, 1), (-2, 0.5), (0.3, 0)])
def test_an_offset_of_the_centre_is_found_and_needs_no_map(lines):
    k = mj.trajectories.cartesian(GRID, 2)
    coils = calibrate_one_channel(
        INHALE.reference, mj.KSpace(INHALE.kspace(k + lines / GRID.fov, noise=0.01).samples, k)
    )
    np.testing.assert_allclose(coils.corrections.offset * GRID.fov, lines, atol=0.03)
    assert coils.sensitivities is None


@pytest.mark.parametrize(
    ("kind", "limit"), [("smooth", 0.05), ("shaded", 0.05), ("winding", 0.15), ("other echo", 0.15)]
)
def test_one_channel_gets_the_phase_and_shading_that_the_reference_lacks(kind, limit):
    def factor(points):
        x, y = np.moveaxis(points / GRID.fov, -1, 0)
        winding = 4 * np.sin(25 * x) * np.cos(20 * y)
        return np.exp({"smooth": 1j * (6 * x * x + 3 * y), "shaded": 1.5 * x}.get(kind, 1j * winding))[None]

    kspace = INHALE.kspace(mj.trajectories.cartesian(GRID), sensitivities=factor, noise=0.005)
    reference = mj.Image(
        INHALE.reference.array * (factor(GRID.points)[0].conj() if kind == "other echo" else 1), GRID.spacing
    )
    coils, tissue = calibrate_one_channel(reference, kspace), np.abs(INHALE.image(0))
    assert coils.corrections.shading > 0.2
    assert misfit(coils.sensitivities * tissue, factor(GRID.points) * tissue) < limit


@pytest.mark.parametrize(
    ("delay", "message"), [(0.6, "give d x d numbers"), (np.nan * np.eye(2), "NaN"), (np.eye(3), "2D")]
)
def test_corrections_that_cannot_apply_are_refused(delay, message):
    with pytest.raises(ValueError, match=message):
        mj.Coils(np.eye(1), corrections=mj.Corrections(delay)).mix(scan(INHALE, flawed.radial(6), [0, 0]))


def test_corrections_are_differentiable():
    kspace = scan(INHALE, flawed.radial(6), [0, 0])

    def total(delay, phase):
        mixed = mj.Coils(np.eye(1), corrections=mj.Corrections(delay, phase=phase)).mix(kspace)
        return (
            mixed.samples.real.sum() / np.abs(kspace.samples).max() + (flawed.WIDTH * mixed.trajectory[:, 0] ** 2).sum()
        )

    delay, phase, step = 0.3 * np.eye(2), np.array([0.2, 0.1]), 1e-2
    by_delay, by_phase = jax.grad(total, (0, 1))(delay, phase)
    change = total(delay + step * np.eye(2), phase + step) - total(delay - step * np.eye(2), phase - step)
    assert np.trace(by_delay) + by_phase.sum() == pytest.approx(change / (2 * step), rel=0.01)


def test_another_contrast_is_noticed_in_one_channel_with_neither_phase_nor_shading():
    phantom, kspace = flawed.series()
    grey = np.interp(
        phantom.reference.array / phantom.reference.array.max(), [0, 0.1, 0.3, 0.5, 1], [0, 0.1, 0.6, 0.1, 0.6]
    )
    assert found(mj.Image(grey, GRID.spacing), phantom.kspace(kspace.trajectory, noise=0.01)).contrast > 0.1


def test_the_image_is_corrected_too():
    kspace = flawed.series(*ALL)[1]
    clean = np.abs(mj.reconstruct_image(BLANK, flawed.series()[1]).array)
    assert misfit(np.abs(mj.reconstruct_image(BLANK, kspace).array), clean) < 0.08
    assert misfit(np.abs(mj.reconstruct_image(BLANK, kspace, correct=False).array), clean) > 0.2


@pytest.mark.slow
def test_motion_result_file_and_tracker_of_a_flawed_scan(tmp_path):
    phantom, kspace = flawed.series(*ALL)
    mj.reconstruct(phantom.reference, kspace[:40], mj.LowRank(rank=2)).save(tmp_path / "result.h5")
    result, points = mj.load(tmp_path / "result.h5"), phantom.grid.points[phantom.region]
    truth = phantom.transform(points)
    assert distance(result.motion.transform(points), truth[:40]) < 0.9
    mj.report(result, tmp_path / "report.html")
    assert "gradient delay 0." in (tmp_path / "report.html").read_text()

    tracker = mj.Tracker(result.reference, result.motion, coils=result.coils)
    # At another gain, which the arms share.
    estimates = [tracker.update(1.3j * frame.samples, frame.trajectory) for frame in (kspace[t] for t in range(40, 48))]
    assert not any(estimate.flagged for estimate in estimates)
    assert distance(np.concatenate([estimate.motion.transform(points) for estimate in estimates]), truth[40:]) < 1


@pytest.mark.slow
def test_a_series_bridges_another_contrast_from_the_anatomy_of_the_reference(tmp_path):
    phantom, kspace = flawed.series()
    # The patient lay 9 mm further up for the planning scan.
    shift = np.array([0, 9.0])
    reference = flawed.other_contrast(
        mj.Image(ndimage.shift(phantom.reference.array, shift / GRID.spacing), GRID.spacing)
    )
    mj.reconstruct(reference, kspace, mj.LowRank(rank=3)).save(tmp_path / "result.h5")
    result, points = mj.load(tmp_path / "result.h5"), phantom.grid.points[phantom.region]
    np.testing.assert_array_equal(result.reference.array, reference.array)
    start, truth = points + shift, phantom.transform(points)
    assert "another contrast" in str(result.corrections)
    assert distance(result.motion.transform(start), truth) < 2.5


@pytest.mark.slow
def test_one_channel_with_a_winding_phase_gives_the_motion():
    def winding(points):
        return np.exp(4j * np.sin(points[..., 0] / 14) * np.cos(points[..., 1] / 17))[None]

    kspace = INHALE.kspace(mj.trajectories.cartesian(GRID), sensitivities=winding, noise=0.005)
    assert motion_error(mj.reconstruct(INHALE.reference, kspace, mj.BSpline()).motion, INHALE)[0] < 1


def test_a_large_turn_seen_by_few_samples_is_not_taken_for_a_phase():
    phantom = mj.phantoms.gaussians((48,) * 3, symmetric=False)
    kspace = phantom.kspace(mj.trajectories.spiral(78, 25.0))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = mj.Affine(max_entry=1.5, max_translation=50)
        result = mj.reconstruct(phantom.reference, kspace, model, conserve="mass", ramp=False, levels=1)
    points = phantom.grid.points[phantom.region]
    assert not result.corrections
    assert np.linalg.norm(result.motion.transform(points) - phantom.transform(points), axis=-1).mean() < 1
