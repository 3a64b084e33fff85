"""A user's model in a file and in a checkpoint never turns into another."""

import csv
from collections.abc import Callable
from pathlib import Path

import equinox as eqx
import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motusjax as mj
from motusjax._core.arrays import changed
from motusjax._fit.checkpoint import Checkpoint
from tests.cli.conftest import command  # noqa: F401
from tests.io import results
from tests.truth import blob_scene

IMAGE = results.reference(2, None)
POINTS = np.random.default_rng(0).uniform(-27, 27, (2000, 2))


class Bump(mj.Model):
    """The parameters are its height and its place along axis 0."""

    width: float = 12.0
    direction: jax.Array = eqx.field(default_factory=lambda: jnp.array([0.0, 1.0]))
    profile: Callable = jnp.exp
    power: int = eqx.field(static=True, default=2)

    def initial(self, grid):
        return np.zeros(2)

    def displacement(self, parameters, points, grid):
        square = ((points.at[:, 0].add(-parameters[1]) / self.width) ** self.power).sum(-1, keepdims=True)
        return parameters[0] * self.profile(-square) * self.direction


def bump(parameters, points, width=12.0, direction=(0, 1)):
    square = ((points - [parameters[1], 0]) ** 2).sum(-1, keepdims=True) / width**2
    return parameters[0] * np.exp(-square) * direction


class Doubled(mj.Rigid):
    factor: float = 2.0

    def displacement(self, parameters, points, grid):
        return self.factor * super().displacement(parameters, points, grid)


class Renamed(mj.Rigid):
    pass


def test_fields_are_restored_and_what_cannot_be_is_verified(tmp_path):
    path = tmp_path / "own.h5"
    mj.Motion(Bump(20.0, jnp.array([1.0, 0.5])), [[3, 4]], IMAGE.grid).save(path)
    loaded = mj.load(path, model=Bump()).motion
    np.testing.assert_allclose(loaded.transform(POINTS)[0] - POINTS, bump([3, 4], POINTS, 20, (1, 0.5)), atol=1e-4)
    for model, cause in [
        (None, "approximate=True"),
        (Bump(profile=lambda x: jnp.exp(1.02 * x)), "from where the saved one did"),
        (Bump(power=4), "power=2"),
        (Bump(direction=jnp.ones(1)), r"direction had numbers of shape \(2,\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mj.load(path, model=model)
    with h5py.File(path, "r+") as file:
        del file["model/probes"]
    with pytest.warns(UserWarning, match="cannot be checked"):
        mj.load(path, model=Bump())


@pytest.mark.parametrize(("width", "least", "most"), [(12.0, 0, 0.01), (2.0, 0.05, 5)])
def test_a_stand_in_errs_by_what_it_states(tmp_path, width, least, most):
    parameters = np.c_[np.linspace(0, 5, 30), np.linspace(-8, 8, 30)]
    mj.Motion(Bump(width), parameters, IMAGE.grid).save(tmp_path / "own.h5")
    with pytest.warns(UserWarning, match="stand-in for Bump"):
        result = mj.load(tmp_path / "own.h5", approximate=True)
    gaps = result.motion.transform(POINTS) - POINTS - np.array([bump(row, POINTS, width) for row in parameters])
    error = np.linalg.norm(gaps, axis=-1).max()
    assert least < error < most
    assert result.settings["stand_in"]["error_mm"] == pytest.approx(error, rel=0.5)
    assert result.motion.parameters.shape[1] < 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The file holds no code")
def test_a_subclass_of_a_built_in_model_is_a_users_model(tmp_path):
    for model, moved in [(Doubled(3.0), [3, 6]), (Renamed(), [1, 2])]:
        mj.Motion(model, [[0, 1, 2]], IMAGE.grid).save(tmp_path / "own.h5")
        for options in ({"model": type(model)()}, {"approximate": True}):
            motion = mj.load(tmp_path / "own.h5", **options).motion
            np.testing.assert_allclose(motion.transform(POINTS)[0] - POINTS, np.tile(moved, (2000, 1)), atol=1e-3)
    assert type(motion.model) is mj.Rigid


@pytest.mark.slow
def test_a_field_that_the_instance_lacks_is_filled_in(tmp_path):
    class Components(mj.LowRank):
        pass

    mj.Motion(Components(1, count=4, components=np.ones((1, 4, 4, 2))), [[3]], IMAGE.grid).save(tmp_path / "own.h5")
    assert np.array_equal(mj.load(tmp_path / "own.h5", model=Components(1, count=4)).motion.model.components.sum(), 32)


@pytest.mark.slow
def test_the_commands_serve_a_users_model(command):  # noqa: F811
    image, kspace = blob_scene(lambda r: r - bump([4, 0], r, 60))
    result = mj.reconstruct(image, kspace, Bump(60.0), levels=1, penalties=mj.Bending(0.01))
    result.save("own.h5")
    mj.io.write_image(image, "image.nii")
    assert "stand-in for Bump" in command("info own.h5").out
    assert "stand-in for Bump" in command("export own.h5 --format tracks --point 10 5 -o t.csv").err
    (row,) = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert float(row["dy_mm"]) == pytest.approx(bump(result.motion.parameters[0], np.array([10, 5]), 60)[1], abs=0.01)
    assert command("report own.h5").code == command("warp own.h5 image.nii -o moved").code == 0
    page = Path("own.html").read_text()
    assert "stand-in for Bump" in page and "Measured and modelled" in page and "Components" not in page


class Weighted(mj.Penalty):
    cost: Callable

    def __call__(self, field):
        return self.cost(field.displacement)


class Table:
    """No pytree, and printed with its address."""

    def __init__(self, values):
        self.values = np.array(values)

    def __call__(self, x):
        return x * self.values[0]


def by_callback(factor):
    return lambda x: jax.pure_callback(lambda y: factor * np.asarray(y), jax.ShapeDtypeStruct(x.shape, x.dtype), x)


# Each makes a function from a number, and hides the number in another way.
HIDING = {
    "closure": lambda v: lambda x: v * x,
    "array": lambda v: lambda x: x * np.r_[np.zeros(5000), v].astype(np.float32)[None, -1:],
    "compiled": lambda v: jax.jit(lambda x: x * jnp.asarray(np.r_[np.zeros(5000), v]).sum()),
    "threshold": lambda v: lambda x: jnp.maximum(x - 1e3 * v, 0),
    "object": lambda v: Table([v]),
    "callback": by_callback,
}


@pytest.mark.parametrize("hidden", HIDING.values(), ids=HIDING)
def test_a_checkpoint_tells_models_penalties_and_starts_apart_by_what_they_compute(tmp_path, hidden):
    problem = mj.Problem(*blob_scene(lambda r: r), Bump(), levels=1)

    def inputs(model, penalty, start):
        cost = hidden(penalty)
        own = changed(problem, model=Bump(profile=hidden(model)), penalties=(Weighted(1, lambda u: cost(u).sum()),))
        return own, mj.Motion(Bump(profile=hidden(start)), [[1, 0]], IMAGE.grid)

    cases = [(1.0, 1.0, 1.0), (1.0, 1.0, 1.0), (2.0, 1.0, 1.0), (1.0, 2.0, 1.0), (1.0, 1.0, 2.0)]
    first, again, *others = (Checkpoint(tmp_path, one).fingerprint for one in [inputs(*case) for case in cases])
    assert first == again and first not in others


def test_a_checkpoint_sees_the_code_of_a_low_rank_subclass_with_its_own_displacement(tmp_path):
    problem = mj.Problem(*blob_scene(lambda r: r), Bump(), levels=1)

    def fingerprint(factor):
        class Shift(mj.LowRank):
            def displacement(self, parameters, points, grid):
                return jnp.broadcast_to(factor * parameters, points.shape)

        return Checkpoint(tmp_path, changed(problem, model=Shift(2))).fingerprint

    assert fingerprint(1.0) == fingerprint(1.0) != fingerprint(2.0)
