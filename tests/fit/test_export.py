"""Lowering for hardware that is not here: all that can be proved without it."""

import jax
import numpy as np
import pytest

import motusjax as mj
from tests.truth import assert_lowers_without_the_host, head_scene, slice_scene


def signal():
    image, k = head_scene()[0].reference, mj.trajectories.golden_means(8, 8, 20)
    return lambda field, k: mj.signal(image, field, k), (np.zeros((*image.shape, 3), np.float32), k.astype(np.float32))


def gradient():
    function, arguments = signal()
    return jax.grad(lambda *inputs: abs(function(*inputs)).sum(), (0, 1)), arguments


def solve(scene, model, coils=False, **options):
    phantom, kspace = scene()
    maps = None
    if coils:
        array = mj.phantoms.coil_array(2, phantom.grid.fov)
        kspace, maps = (
            phantom.kspace(mj.trajectories.golden_angle(9, 16, 20), sensitivities=array),
            array(phantom.grid.points),
        )
    problem = mj.Problem(phantom.reference, kspace, model, sensitivities=maps, **options)

    def function(samples):
        return mj.solve(problem.replace(kspace=mj.KSpace(samples, kspace.trajectory))).motion.parameters

    return function, (kspace.samples.astype(np.complex64),)


def inversion():
    grid, model = head_scene()[0].grid, mj.BSpline(count=5)
    return lambda p, x: mj.Motion(model, p, grid).inverse_transform(x), (np.zeros((2, 5, 5, 5, 3)), np.zeros((7, 3)))


CASES = {
    "signal": signal,
    "gradient": gradient,
    "spline solve": lambda: solve(slice_scene, mj.BSpline()),
    "spline solve with coils": lambda: solve(slice_scene, mj.BSpline(), coils=True),
    "affine solve": lambda: solve(head_scene, mj.Affine()),
    "bounded solve": lambda: solve(slice_scene, mj.Affine(), optimiser="lbfgs", levels=1),
    "inversion": inversion,
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "bounded solve")) for name in CASES]
)
def test_lowers_for_accelerators_without_the_host(name):
    function, arguments = CASES[name]()
    assert_lowers_without_the_host(function, *arguments)


def test_the_same_function_lowers_to_finufft_for_the_cpu():
    function, arguments = signal()
    assert "custom_call @nufft3d3" in jax.jit(function).lower(*arguments).as_text()
