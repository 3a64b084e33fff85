"""A motion's model in a file. The file holds no code, and nothing is imported by a name in it."""

import dataclasses
import json
import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._inputs.grid import Grid
from .._models import BUILT_IN, Model
from .._models.base import rest_parameters
from .._support.arrays import real_dtype
from .hdf5 import write_arrays
from .maps import PointMaps
from .stand_in import sampled, stand_in

# In all frames together, by the number of axes; and the fewest in one frame.
_PROBES, _FEWEST_PROBES = {2: 1024, 3: 16384}, 16


def write_model(group: Any, maps: PointMaps) -> None:
    """A built-in model by its options. A user's by its numbers, some of its displacements, and a stand-in."""
    model, kind = maps.model, type(maps.model)
    if BUILT_IN.get(kind.__name__) is kind:
        options = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
        write_arrays(group, {name: options.pop(name) for name in list(options) if eqx.is_array(options[name])})
        group.attrs.update(kind=kind.__name__, options=json.dumps(options))
        return
    group.attrs.update(kind=f"{kind.__module__}.{kind.__qualname__}", options=json.dumps(_static_numbers(model)))
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(model) if _is_numeric(leaf)}
    write_arrays(group, {"fields": {str(number): leaf for number, leaf in enumerate(leaves.values())}})
    for number, (name, leaf) in enumerate(leaves.items()):
        group["fields"][str(number)].attrs.update(name=name, array=eqx.is_array(leaf))
    frames, grid = len(maps.parameters), maps.grid
    shape = (frames, max(_PROBES[grid.ndim] // frames, _FEWEST_PROBES), grid.ndim)
    points = (grid.low + grid.fov * np.random.default_rng(0).random(shape)).astype(np.float32)
    substitute, error = stand_in(maps)
    probes = {"points": points, "displacements": _probed(maps, points)}
    write_arrays(group, {"probes": probes, "stand_in": {"parameters": substitute.parameters}})
    group["stand_in"].attrs["error"] = error
    write_model(group["stand_in"].create_group("model"), substitute)


def read_model(
    group: Any, parameters: np.ndarray, grid: Grid, own: Model | None, approximate: bool
) -> tuple[Model, np.ndarray, dict[str, Any] | None]:
    """The model and its parameters; and, if they are a stand-in's, which model it stands for and its error in mm."""
    kind = group.attrs["kind"]
    if kind in BUILT_IN:
        return _built_in(group), parameters, None
    name, verifiable = kind.rpartition(".")[2], "probes" in group
    if own is None and approximate and verifiable:
        substitute = group["stand_in"]
        about = {"model": name, "error_mm": float(substitute.attrs["error"])}
        return _built_in(substitute["model"]), substitute["parameters"][()], about
    if not isinstance(own, Model) or type(own).__name__ != name:
        other = ", or with approximate=True for a stand-in" if verifiable else ", and save it again to do without"
        raise ValueError(
            f"This result was made with the model {kind}: open it with load(path, model={name}(...)){other}."
        )
    if not verifiable:
        warnings.warn(
            f"An earlier release saved this result, so it cannot be checked that {name} is the same.", stacklevel=4
        )
        return own, parameters, None
    maps = PointMaps(_restored(group, own), parameters, None, None, grid)
    _verify(group["probes"], maps)
    return maps.model, parameters, None


def _built_in(group: Any) -> Model:
    options = json.loads(group.attrs["options"])
    return BUILT_IN[group.attrs["kind"]](**options, **{name: group[name][()] for name in group})


def _restored(group: Any, template: Model) -> Model:
    """`template` with the saved numbers and arrays. Its static fields cannot be replaced, so they must agree."""
    kind, given = type(template).__name__, _static_numbers(template)
    for name, value in json.loads(group.attrs["options"]).items():
        if given.get(name, value) != value:
            raise ValueError(f"The saved {kind} had {name}={value}, but this one has {given[name]}: give the same.")
    saved = {item.attrs["name"]: item for item in group["fields"].values()}

    def leaf(path: Any, own: Any) -> Any:
        if (item := saved.get(name := jax.tree_util.keystr(path))) is None:
            return own
        if own is not None and (not _is_numeric(own) or item.shape != np.shape(own)):
            raise ValueError(f"The saved {kind}{name} had numbers of shape {item.shape}: give a model that has too.")
        if not item.attrs["array"]:
            return item[()].item()
        return jnp.asarray(item[()]) if isinstance(own, jax.Array) else item[()]

    return jax.tree.map_with_path(leaf, template, is_leaf=lambda own: own is None)


def _verify(probes: Any, maps: PointMaps) -> None:
    """Closures and code are not in the file, so what they do is compared."""
    kind, remedy = (
        type(maps.model).__name__,
        "give the model with the code, functions and options that it was saved with",
    )
    if (shape := np.shape(rest_parameters(maps.model, maps.grid))) != maps.parameters.shape[1:]:
        raise ValueError(f"This {kind} has parameters of shape {shape}, not {maps.parameters.shape[1:]}: {remedy}.")
    saved = probes["displacements"][()]
    found, finite = _probed(maps, probes["points"][()]), np.isfinite(saved)
    gap = np.abs(found[finite] - saved[finite]).max(initial=0)
    # Room for the rounding of another device.
    if not gap <= 1e-3 * np.abs(saved[finite]).max(initial=0) + 2e-6 * maps.grid.fov.max():
        raise ValueError(f"This {kind} moves points up to {gap:.3g} mm from where the saved one did: {remedy}.")


def _probed(maps: PointMaps, points: Float[np.ndarray, "frames P d"]) -> Float[np.ndarray, "frames P d"]:
    return np.stack([sampled(maps, frame, own.astype(real_dtype())) for frame, own in enumerate(points)])


def _is_numeric(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biufc"
    return isinstance(leaf, bool | int | float | complex) and np.asarray(leaf).dtype != object


def _static_numbers(model: Model) -> dict[str, Any]:
    """Text is left out, as it may name a patient or a file."""

    def plain(value: Any) -> bool:
        if isinstance(value, tuple):
            return all(map(plain, value))
        return value is None or (isinstance(value, int | float) and not math.isnan(value))

    static = {f.name: getattr(model, f.name) for f in dataclasses.fields(model) if f.metadata.get("static")}
    return json.loads(json.dumps({name: value for name, value in static.items() if plain(value)}))
