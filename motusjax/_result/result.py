"""The result of a fit, and its HDF5 file. The layout is described in docs/result-format.md."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._corrections import Coils, Corrections, OutsideSignal
from .._inputs.image import Geometry, Image
from .._models import BUILT_IN, Model
from .._motion import Motion
from .._support.arrays import AnyArray
from .._support.atomic import PathLike, atomic_write
from .status import Status

FORMAT_VERSION = 2
_PER_FRAME = ("status", "iterations", "residual_before", "residual_after", "gain", "min_jacobian")


class Result(eqx.Module):
    """The motion of each frame, and how far to trust it.

    Attributes:
        motion: The motion.
        status: A `Status` value for each frame.
        iterations: The iterations taken, over all levels.
        residual_before: The weighted residual with no motion, relative to the weighted samples.
        residual_after: The same with the fitted motion.
        gain: The factor from the model's signal to the samples.
        min_jacobian: The smallest Jacobian determinant in the field of view.
        reference: The image that the motion refers to.
        coils: The calibration, with its corrections. None for one flawless channel.
    """

    motion: Motion
    status: Int[AnyArray, " frames"]
    iterations: Int[AnyArray, " frames"]
    residual_before: Float[AnyArray, " frames"]
    residual_after: Float[AnyArray, " frames"]
    gain: Complex[AnyArray, " frames"]
    min_jacobian: Float[AnyArray, " frames"]
    reference: Image
    _settings: Any = eqx.field(static=True, converter=json.dumps, repr=False)
    coils: Coils | None = None

    @property
    def converged(self) -> Bool[AnyArray, " frames"]:
        return self.status == int(Status.CONVERGED)

    @property
    def folded(self) -> Bool[AnyArray, " frames"]:
        """Whether the field folds anywhere, and so has no inverse there."""
        return self.min_jacobian <= 0

    @property
    def corrections(self) -> Corrections | None:
        """The scanner's flaws that were found and corrected, if any."""
        return None if self.coils is None else self.coils.corrections

    @property
    def settings(self) -> dict[str, Any]:
        """The options that were in force, with defaults resolved, and under `"backend"` which back end ran."""
        return json.loads(self._settings)

    @property
    def warnings(self) -> list[str]:
        """One sentence for each kind of trouble, naming the frames and the remedy."""
        troubles = [(self.status == int(status), status.message) for status in Status if status]
        troubles.append((self.folded, "the field folds: raise the penalty's weight or use wider knots"))
        return [f"{_name_frames(np.flatnonzero(hit))}: {message}." for hit, message in troubles if hit.any()]

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, which `load` opens. A file already at `path` is replaced only once this one is whole."""
        import h5py

        with atomic_write(path) as draft, h5py.File(draft, "w") as file:
            file.attrs.update(format="motusjax", format_version=FORMAT_VERSION, settings=self._settings)
            for name in _PER_FRAME:
                file.create_dataset(name, data=np.asarray(getattr(self, name)), fletcher32=True)
            file.create_dataset("parameters", data=np.asarray(self.motion.parameters), fletcher32=True)
            image = file.create_dataset("reference", data=np.asarray(self.reference.array), fletcher32=True)
            image.attrs["spacing"] = self.reference.spacing
            if self.reference.geometry is not None:
                image.attrs.update(centre=self.reference.geometry.centre, axes=self.reference.geometry.axes)
            if self.coils is not None:
                _write_arrays(file.create_group("coils"), self.coils)
            _write_model(file.create_group("model"), self.motion.model)


def load(path: PathLike, *, model: Model | None = None) -> Result:
    """Open a saved result.

    Args:
        path: The file that `Result.save` wrote.
        model: For a result of your own model, an instance of it: the file holds no code.
    """
    import h5py

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}: check the path.")
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("format") != "motusjax":
                raise ValueError(f"{path} is not a motusjax result: give a file that reconstruct wrote.")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise ValueError(f"{path} has format version {version}, which is newer than this motusjax: upgrade it.")
            place = file["reference"].attrs
            geometry = Geometry(place["centre"], place["axes"]) if "centre" in place else None
            reference = Image(file["reference"][()], place["spacing"], geometry)
            motion = Motion(_read_model(file["model"], model), file["parameters"][()], reference.grid)
            figures = {name: file[name][()] for name in _PER_FRAME}
            coils = _read_arrays(file["coils"], Coils) if "coils" in file else None
            return Result(
                motion, reference=reference, coils=coils, _settings=json.loads(file.attrs["settings"]), **figures
            )
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, cut short or not a motusjax result: copy or compute it again.") from error


def _write_arrays(group: Any, module: eqx.Module) -> None:
    """A dataset for each array of `module`, and a group for each of its parts."""
    for field, value in vars(module).items():
        name = field.lstrip("_")
        if isinstance(value, eqx.Module):
            _write_arrays(group.create_group(name), value)
        elif value is not None:
            # HDF5 has no checksum for a single number.
            group.create_dataset(name, data=np.asarray(value), fletcher32=np.ndim(value) > 0)


def _read_arrays(group: Any, kind: type) -> Any:
    names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(kind)}
    parts = {"corrections": Corrections, "outside": OutsideSignal}
    return kind(
        **{names[n]: _read_arrays(item, parts[n]) if n in parts else np.asarray(item[()]) for n, item in group.items()}
    )


def _write_model(group: Any, model: Model) -> None:
    kind = type(model)
    built_in = BUILT_IN.get(kind.__name__) is kind
    group.attrs["kind"] = kind.__name__ if built_in else f"{kind.__module__}.{kind.__qualname__}"
    options = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)} if built_in else {}
    for name in [name for name, value in options.items() if eqx.is_array(value)]:
        group.create_dataset(name, data=np.asarray(options.pop(name)), fletcher32=True)
    group.attrs["options"] = json.dumps(options)


def _read_model(group: Any, own: Model | None) -> Model:
    kind = group.attrs["kind"]
    if kind in BUILT_IN:
        return BUILT_IN[kind](**json.loads(group.attrs["options"]), **{name: group[name][()] for name in group})
    name = kind.rpartition(".")[2]
    if type(own).__name__ != name or own is None:
        raise ValueError(f"This result was made with the model {kind}: open it with load(path, model={name}(...)).")
    return own


def _name_frames(frames: Int[np.ndarray, " n"]) -> str:
    listed = ", ".join(map(str, frames[:8])) + (f" and {len(frames) - 8} more" if len(frames) > 8 else "")
    return f"Frame{'s' * (len(frames) > 1)} {listed}"
