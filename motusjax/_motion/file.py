"""A motion in an HDF5 file, whether it is alone there or part of a result. See docs/result-format.md."""

import contextlib
import dataclasses
import io
import json
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.arrays import real_dtype
from .._core.atomic import PathLike, atomic_write
from .._core.damage import check_hdf5
from .._core.grid import Grid
from .._core.image import Geometry, Image, frame_of, in_frame_of_reference
from .._models.model import Model, rest_parameters
from .maps import PointMaps
from .stand_in import BUILT_IN, options_of, sampled, stand_in

# An HDF5 file of motusjax, and the groups of arrays in it.


FORMAT_VERSION = 3


@contextlib.contextmanager
def new_file(path: PathLike) -> Iterator[Any]:
    import h5py

    # HDF5 can crash the interpreter when a write fails, so it writes to memory.
    memory = io.BytesIO()
    with atomic_write(path) as draft:
        with h5py.File(memory, "w") as file:
            file.attrs.update(format="motusjax", format_version=FORMAT_VERSION)
            yield file
        draft.write_bytes(memory.getbuffer())


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    import h5py

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}: check the path.")
    damaged = ValueError(f"{path} is damaged, cut short or not a motusjax result: copy or compute it again.")
    try:
        check_hdf5(path)
    except PermissionError:
        raise
    except Exception as error:
        raise damaged from error
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("format") != "motusjax":
                raise ValueError(f"{path} is not a motusjax result: give a file that reconstruct wrote.")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise ValueError(f"{path} has format version {version}, which is newer than this motusjax: upgrade it.")
            yield file
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError, UnicodeError) as error:
        raise damaged from error
    except ValueError as error:
        # What is built from a damaged value refuses it, and does not know the file.
        raise error if str(path) in str(error) else ValueError(f"{path} cannot be opened. {error}") from None


def write_arrays(group: Any, parts: Any) -> None:
    """A dataset for each array of a dictionary, named tuple or module, and a group for each of its parts."""
    named = parts if isinstance(parts, dict) else parts._asdict() if hasattr(parts, "_asdict") else vars(parts)
    for field, value in named.items():
        name = field.lstrip("_")
        if isinstance(value, dict | tuple | eqx.Module):
            write_arrays(group.create_group(name), value)
        elif value is not None:
            # HDF5 has no checksum for a single number, or for none.
            group.create_dataset(name, data=np.asarray(value), fletcher32=np.ndim(value) > 0 and np.size(value) > 0)


def read_arrays(item: Any, kind: Any, kinds: Mapping[str, type]) -> Any:
    """An array, or a group of them as a `kind`. `kinds` has the kind of each group within it, by its name."""
    if hasattr(item, "dtype"):
        return np.asarray(item[()])
    fields = kind._fields if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]
    names = {field.lstrip("_"): field for field in fields}
    return kind(**{names[name]: read_arrays(part, kinds.get(name), kinds) for name, part in item.items()})


# The reference.


def write_reference(file: Any, reference: Image) -> None:
    voxels = np.asarray(reference.array)
    # A dataset that is never written takes no room, and reads as zeros.
    image = file.create_dataset(
        "reference", voxels.shape, voxels.dtype, voxels if voxels.any() else None, fletcher32=True
    )
    image.attrs["spacing"] = reference.spacing
    if reference.geometry is not None:
        image.attrs.update(centre=reference.geometry.centre, axes=reference.geometry.axes)
        if (frame := frame_of(reference)) is not None:
            image.attrs["frame_of_reference"] = frame


def read_reference(file: Any) -> Image:
    place = file["reference"].attrs
    geometry = Geometry(place["centre"], place["axes"]) if "centre" in place else None
    return Image(
        file["reference"][()],
        place["spacing"],
        geometry and in_frame_of_reference(geometry, place.get("frame_of_reference")),
    )


# A motion's model in a file. The file holds no code, and nothing is imported by a name in it.


# In all frames together, by the number of axes; and the fewest in one frame.
_PROBES, _FEWEST_PROBES = {2: 1024, 3: 16384}, 16


def write_model(group: Any, maps: PointMaps) -> None:
    """A built-in model by its options. A user's by its numbers, some of its displacements, and a stand-in."""
    model, kind = maps.model, type(maps.model)
    if BUILT_IN.get(kind.__name__) is kind:
        options = options_of(model, kind)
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
