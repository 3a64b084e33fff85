"""Each faster path against the fit that takes none: type-3 transforms by jax-finufft, `vmap` and jaxopt."""

import re

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._core import lbfgs
from motusjax._fit import objective
from motusjax._fit.low_rank import components, response
from tests.fit.low_rank import scenes
from tests.truth import distance, motion_error

PLAIN = {"optimiser": "lbfgs", "backend": "finufft"}


def scene(cartesian=False, coils=False):
    phantom = mj.phantoms.torso((40, 44), excursions=[5, 10])
    k = mj.trajectories.cartesian(phantom.grid, 4) if cartesian else mj.trajectories.golden_angle(16, 32, 14)
    kspace = phantom.kspace(k, sensitivities=scenes.two_coils if coils else None, noise=0.01)
    return phantom, kspace, {"sensitivities": scenes.two_coils(phantom.grid.points) if coils else None}


def apart(phantom, first, second):
    points = phantom.grid.points[phantom.region]
    return distance(first.motion.transform(points), np.asarray(second.motion.transform(points)))


@pytest.fixture
def only_jaxopt(monkeypatch):
    """From the call on, a fit fails if it steps from NumPy or makes a table."""

    def refuse(*_, **__):
        raise AssertionError("A shortcut was taken.")

    def begin():
        for module, name in [
            (objective, "host_lbfgs"),
            (objective, "levenberg_marquardt"),
            (components, "host_lbfgs"),
            (response.Table, "__init__"),
        ]:
            monkeypatch.setattr(module, name, refuse)

    return begin


CASES = {
    "gridding": (mj.BSpline(40), {"cartesian": True}, {}, ["lattice", "gridding"]),
    "lattice": (mj.BSpline(40), {"cartesian": True}, {"accuracy": 1e-4}, ["lattice"]),
    "coil grid": (mj.BSpline(40), {"coils": True}, {}, ["gridding", "coil-grid"]),
    "spectrum": (mj.Affine(), {}, {"edges": "closed"}, ["spectrum"]),
    "spectrum and coil grid": (mj.Rigid(), {"coils": True}, {"edges": "closed"}, ["spectrum", "coil-grid"]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_objective_and_its_gradient_are_those_of_the_type_3_model(name):
    model, kind, options, shortcuts = CASES[name]
    phantom, kspace, maps = scene(**kind)
    fast, plain = (
        mj.Problem(phantom.reference, kspace, model, penalties=(), levels=1, **maps, **options, **path)
        for path in ({}, PLAIN)
    )
    assert (fast._plan.shortcuts(), plain._plan.shortcuts()) == (shortcuts, [])
    at = np.zeros((2, *model.initial(phantom.grid).shape), np.float32)
    at[..., -1] = 2
    programs = [jax.jit(jax.value_and_grad(lambda p, one=one: mj.objective(one, p).sum())) for one in (fast, plain)]
    (value, slope), (true_value, true_slope) = (program(at) for program in programs)
    assert float(value) == pytest.approx(float(true_value), rel=0.01)
    assert np.linalg.norm(slope - true_slope) < 0.02 * np.linalg.norm(true_slope)
    text = programs[1].lower(at).as_text()
    assert set(re.findall(r"custom_call @(\w+)", text)) == {"nufft2d3f"} and "stablehlo.fft" not in text


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "coil grid")) for name in CASES]
)
def test_the_default_fit_finds_the_motion_that_jaxopt_does(name, only_jaxopt):
    model, kind, options, shortcuts = CASES[name]
    phantom, kspace, maps = scene(**kind)
    options = {"levels": 1, "correct": False, **maps, **options}
    fast = mj.reconstruct(phantom.reference, kspace, model, **options)
    only_jaxopt()
    plain = mj.reconstruct(phantom.reference, kspace, model, **options, **PLAIN)
    optimiser = "host-lbfgs" if isinstance(model, mj.BSpline) else "levenberg-marquardt"
    assert (fast.settings["optimiser"], fast.settings["shortcuts"]) == (optimiser, shortcuts)
    assert [plain.settings[key] for key in ("optimiser", "backend", "shortcuts")] == ["lbfgs", "finufft", []]
    assert apart(phantom, fast, plain) < 0.1


@pytest.mark.parametrize("coils", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_bins_and_table_find_the_motion_that_jaxopt_does_on_every_frame(coils, only_jaxopt):
    phantom = mj.phantoms.torso(scenes.SHAPE, excursions=scenes.BREATHS[:15])
    k = scenes.SPOKES[:30].reshape(15, -1, 2)
    kspace = phantom.kspace(k, sensitivities=scenes.two_coils if coils else None, noise=0.02)
    options = {"levels": 1, "correct": False, "sensitivities": scenes.two_coils(phantom.grid.points) if coils else None}
    fast = mj.reconstruct(phantom.reference, kspace, mj.LowRank(1), **options)
    only_jaxopt()
    plain = mj.reconstruct(phantom.reference, kspace, mj.LowRank(1), **options, **PLAIN)
    assert (fast.settings["optimiser"], fast.settings["shortcuts"][-2:]) == ("host-lbfgs", ["bins", "table"])
    assert [plain.settings[key] for key in ("optimiser", "backend", "shortcuts")] == ["lbfgs", "finufft", []]
    assert apart(phantom, fast, plain) < 0.2
    assert abs(motion_error(fast.motion, phantom).mean() - motion_error(plain.motion, phantom).mean()) < 0.1


@pytest.mark.parametrize(("options", "ran"), [({}, "host-lbfgs"), ({"batch_size": 2}, "lbfgs")])
def test_settings_name_the_optimiser_that_ran_and_can_be_passed_back(options, ran, monkeypatch):
    (phantom, kspace, _), used, load = scene(cartesian=True), [], lbfgs._jaxopt
    monkeypatch.setattr(lbfgs, "_jaxopt", lambda: used.append(1) or load())
    # Knots that no other test has, so that the program is traced here.
    arguments, options = (phantom.reference, kspace, mj.BSpline(47)), {"levels": 1, **options}
    result = mj.reconstruct(*arguments, **options)
    assert (result.settings["optimiser"], bool(used)) == (ran, ran == "lbfgs")
    again = mj.reconstruct(*arguments, optimiser=result.settings["optimiser"], **options)
    assert again.settings["optimiser"] == ran and apart(phantom, again, result) < 1e-3


def test_a_traced_solve_and_a_model_with_bounds_run_on_jaxopt():
    phantom, kspace, _ = scene(cartesian=True)
    problem, found = mj.Problem(phantom.reference, kspace[0], mj.BSpline(47), levels=1), []
    jax.eval_shape(lambda: found.append(mj.solve(problem).settings["optimiser"]))
    assert found == ["lbfgs"]
    assert mj.Problem(phantom.reference, kspace, mj.Affine(), optimiser="host-lbfgs")._plan.optimiser == "lbfgs"
