import subprocess
import sys

import numpy as np
import pytest

import motusjax as mj
from tests.truth import blob_scene

IMAGE, KSPACE = blob_scene(lambda r: r)
SAMPLES, K = KSPACE.samples[0, 0], KSPACE.trajectory


def spoilt(array, value):
    array = np.array(array)
    array.flat[3] = value
    return array


def run(image=IMAGE, kspace=KSPACE, model=None, **options):
    mj.reconstruct(image, kspace, model or mj.Rigid(), **options)


class OneVector(mj.Model):
    def initial(self, grid):
        return np.zeros(2)

    def displacement(self, parameters, points, grid):
        return parameters


class Unreduced(mj.Penalty):
    def __call__(self, field):
        return field.displacement**2


CASES = {
    "one vector for each point": [
        lambda: run(model=OneVector()),
        lambda: run(model=OneVector(), optimiser="lbfgs"),
        lambda: mj.Motion(OneVector(), [[1, 2]], IMAGE.grid).transform([[0, 0]]),
    ],
    "return one number": [lambda: run(penalties=Unreduced(1))],
    "NaN or infinite": [
        lambda: mj.Image(spoilt(IMAGE.array, np.nan), 5),
        lambda: mj.Image(IMAGE.array, np.inf),
        lambda: mj.KSpace(spoilt(SAMPLES, np.inf), K),
        lambda: mj.KSpace(SAMPLES, spoilt(K, np.nan)),
    ],
    "must be positive": [lambda: mj.Image(IMAGE.array, 0), lambda: mj.Image(IMAGE.array, (1, -1))],
    "2D or 3D": [lambda: mj.Image(np.ones(5), 1), lambda: mj.Image(np.ones((5, 5, 1)), 1)],
    "spacing has shape": [lambda: mj.Image(IMAGE.array, (1, 1, 1))],
    "array of numbers": [lambda: mj.Image("head.nii", 1), lambda: mj.Image(IMAGE.array, None)],
    "trajectory has shape": [lambda: mj.KSpace(SAMPLES, K.T), lambda: mj.KSpace(SAMPLES[1:], K)],
    "must be real": [lambda: mj.KSpace(SAMPLES, K + 0j)],
    "negative": [lambda: mj.KSpace(SAMPLES, K, weights=-np.ones(len(K)))],
    "3 components": [lambda: run(kspace=mj.KSpace(SAMPLES, np.c_[K, K[:, 0]]))],
    "zero everywhere": [lambda: run(mj.Image(0 * IMAGE.array, 5)), lambda: run(kspace=mj.KSpace(0 * SAMPLES, K))],
    "zero weight": [lambda: run(kspace=mj.KSpace(SAMPLES, K, weights=np.zeros(len(K))))],
    "Too few measurements": [
        lambda: run(kspace=mj.KSpace(SAMPLES[:3], K[:3]), model=mj.Affine()),
        lambda: run(model=mj.BSpline(), penalties=()),
        lambda: run(model=mj.BSpline(), penalties=mj.Bending(0)),
    ],
    "cycles/m ": [lambda: run(kspace=mj.KSpace(SAMPLES, K * 1000))],
    "cycles per field of view": [lambda: run(kspace=mj.KSpace(SAMPLES, K * IMAGE.grid.fov))],
    "cycles/voxel": [lambda: run(kspace=mj.KSpace(SAMPLES, K / np.abs(K).max() / 2))],
    "less than half a cycle": [lambda: run(mj.Image(IMAGE.array, 0.005))],
    "mm apart": [lambda: run(model=mj.BSpline(1e-4))],
    "the limit is": [
        lambda: run(mj.Image(np.ones((600, 600)), 0.3), model=mj.BSpline(0.5), optimiser="levenberg-marquardt"),
    ],
    "mask has shape": [lambda: run(mask=np.ones((3, 3)))],
    "covers no signal": [lambda: run(mask=np.zeros(IMAGE.shape))],
    "start has 2 frames": [lambda: run(start=mj.Motion(mj.Rigid(), np.zeros((2, 3)), IMAGE.grid))],
    "must be one of": [lambda: run(conserve="energy"), lambda: run(backend="gpu"), lambda: run(optimiser="adam")],
    "whole number": [lambda: run(batch_size=0), lambda: run(levels=1.5)],
    r"as in Rigid\(\)": [lambda: run(model=mj.Rigid)],
    r"Image\(array, spacing\)": [lambda: run(IMAGE.array)],
    "Penalty objects": [lambda: run(penalties=0.1)],
}


@pytest.mark.parametrize(("cause", "call"), [(cause, call) for cause, calls in CASES.items() for call in calls])
def test_the_error_names_the_cause(cause, call):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()


def test_samples_left_out_for_lying_beyond_the_band_are_announced():
    with pytest.warns(UserWarning, match="beyond the reference's band"):
        mj.Problem(IMAGE, mj.KSpace(SAMPLES, K * 8), mj.Rigid())


def test_a_trajectory_that_is_blind_in_one_direction_is_announced():
    with pytest.warns(UserWarning, match="cannot be seen"):
        mj.Problem(IMAGE, mj.KSpace(SAMPLES, K[:, :1] * [0.6, 0.8]), mj.Rigid())


def test_importing_changes_no_setting_and_starts_nothing():
    script = (
        "import jax, sys; before = dict(jax.config.values); import motusjax; from jax._src import xla_bridge;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not xla_bridge.backends_are_initialized();"
        "assert not {'jaxopt', 'matplotlib', 'h5py', 'SimpleITK', 'jax_finufft'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True, timeout=120)
