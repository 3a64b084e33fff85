"""The two promises of a release: its interface keeps working, and its results keep opening.

The files in `saved/` are records, and its programs pass on the release of their folder.
A later release adds a folder of its own and never rewrites an earlier one.
"""

import argparse
import dataclasses
import functools
import inspect
import json
import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import motusjax as mj
from docs.public_names import public_members, public_names, signature
from motusjax._cli.dispatch import COMMANDS
from tests.saved.own_models import Diaphragm

SAVED = Path(__file__).parent / "saved"
# Only the file of a user's model heeds it.
load = functools.partial(mj.load, model=Diaphragm())


def parameters(name, item):
    """One line for each parameter, so that an added option adds a line and changes none."""
    yield name
    if signature(item):
        given = inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters.values()
        for position, p in enumerate(p for p in given if p.name != "self"):
            place = position if p.kind is p.POSITIONAL_OR_KEYWORD else "*"
            yield f"{name}({place}: {p.replace(annotation=p.empty)})"


def interface():
    for name, item in public_names():
        yield from parameters(name, item)
        if inspect.isclass(item):
            fields = [f.name for f in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            yield from (f"{name}.{field}" for field in [*fields, *getattr(item, "_fields", ())] if field[0] != "_")
            for member, value in public_members(item).items():
                yield from parameters(f"{name}.{member}", value)
    yield from (f"Status.{status.name} = {status.value}" for status in mj.Status)
    commands = argparse.ArgumentParser(prog="motusjax").add_subparsers()
    for parser in (command.add_parser(commands) for command in COMMANDS):
        for action in parser._actions:
            for flag in action.option_strings or [f"<{action.dest}>"]:
                yield f"{parser.prog} {flag}" + " (required)" * action.required
                yield from (f"{parser.prog} {flag} {choice}" for choice in action.choices or ())


def test_the_public_interface_is_the_recorded_one():
    recorded = {line for path in SAVED.glob("*/interface.txt") for line in path.read_text().splitlines()}
    current = set(interface())
    # A parameter that gains a default breaks no call.
    required = {re.sub(r"=.*\)$", ")", line) for line in current}
    assert not recorded - current - required, "a released name, parameter or flag is gone or changed"
    assert not current - recorded, "new names are public for good: record them in the new release's interface.txt"


@pytest.mark.parametrize("path", sorted(SAVED.glob("*/*.h5")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_result_opens_whole(path, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    load(path).save(tmp_path / "again.h5")
    for result in (load(path), load(tmp_path / "again.h5")):
        assert np.allclose(result.motion.transform(expected["points"]), expected["moved"], atol=1e-3)
        assert np.allclose(result.motion.transform(expected["points"]), expected["truth"], atol=expected["accuracy"])
        assert contents(result) == expected["contents"]


def contents(result):
    """All but the motion, as plain values."""
    names = ("status", "iterations", "residual_before", "residual_after", "gain", "min_jacobian")
    arrays = {name: getattr(result, name) for name in names} | {"reference": result.reference.array}
    if result.coils is not None:
        arrays |= {"mixing": result.coils.mixing, "sensitivities": result.coils.sensitivities}
        arrays |= {"coils.shading": result.coils.shading}
    if result.corrections is not None:
        parts = vars(result.corrections) | vars(result.corrections._outside)
        arrays |= {name: array for name, array in parts.items() if isinstance(array, np.ndarray)}
    if result._record is not None:
        leaves = jax.tree.leaves_with_path((result._record, result.motion._training, result._examples))
        arrays |= {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
        arrays |= {"mask": result.motion.mask, "times": result.times}
    found = {
        name: [array.shape, repr(array.flat[0].item()), repr(array.flat[array.size // 2].item())]
        for name, array in arrays.items()
        if array is not None
    }
    geometry = result.reference.geometry and dataclasses.astuple(result.reference.geometry)
    return json.loads(json.dumps([found, result.reference.spacing, geometry, result.settings]))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("*/program_*.py")), ids=lambda p: f"{p.parent.name}-{p.stem}")
def test_a_program_for_a_release_still_gets_the_same_shapes_and_meanings(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")


def test_every_kind_of_result_has_a_record():
    kinds = {type(load(path).motion.model) for path in SAVED.glob("*/*.h5")}
    assert kinds == {mj.Rigid, mj.Affine, mj.BSpline, mj.LowRank, Diaphragm}


def test_a_saved_result_of_a_users_model_opens_without_the_model():
    expected = json.loads((SAVED / "v2" / "own_model.json").read_text())
    with pytest.warns(UserWarning, match="stand-in for Diaphragm"):
        motion = mj.load(SAVED / "v2" / "own_model.h5", approximate=True).motion
    assert np.allclose(motion.transform(expected["points"]), expected["moved"], atol=0.01)
