"""The result of a fit."""

import json
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from .._corrections import Coils, Corrections
from .._evidence import Example, Record
from .._inputs.image import Image
from .._models import Model
from .._motion import Motion
from .._motion.display import is_plain, notebook_html, titled
from .._motion.motion import checked_points, point_maps
from .._support.arrays import AnyArray, is_traced
from .._support.atomic import PathLike
from .._uncertainty import deviations, fitted_errors
from .file import read_fields, write_fields
from .selection import Series, selected, whole_fit
from .status import UNTROUBLED, Status
from .summary import printed_facts, stand_in_in_words
from .unfitted import unfitted_fields


class Result(eqx.Module):
    """The motion of each frame, and how far to trust it. `result[i]` selects frames, and numbers them from 0 again.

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
    _record: Record | None = eqx.field(default=None, repr=False)
    _examples: tuple[Example, ...] = eqx.field(default=(), repr=False)
    _series: Series | None = eqx.field(default=None, repr=False)

    @classmethod
    def from_motion(cls, motion: Motion, reference: Image | None = None) -> "Result":
        """A motion that was fitted elsewhere, such as with optax, as a result to save, export and report.

        Its frames are `Status.UNCHECKED`, its residuals and gains are NaN, and its folds are measured.

        Args:
            motion: The motion.
            reference: The image that it refers to. By default zeros on its grid, which leave a report without anatomy.
        """
        return cls(**unfitted_fields(motion, reference))

    def __len__(self) -> int:
        return len(self.motion)

    def __getitem__(self, frames: Any) -> "Result":
        return selected(self, self._record, self._series, self._examples, np.atleast_1d(np.arange(len(self))[frames]))

    def __iter__(self) -> Iterator["Result"]:
        return (self[frame] for frame in range(len(self)))

    def __repr__(self) -> str:
        return titled("Result", printed_facts(self, self._record)) if is_plain(self.motion) else eqx.tree_pformat(self)

    def _repr_html_(self) -> str | None:
        return notebook_html(repr(self), self.motion, self.reference.array)

    @property
    def times(self) -> Float[AnyArray, " frames"] | None:
        """The time of each frame in seconds, if its k-space had `times`."""
        return self.motion.times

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
    def stiffness(self) -> Float[np.ndarray, "frames 2 *nodes"] | None:
        """The factors that the data chose on the default penalties, or None if the penalties were given.

        For each frame there are two maps, for bending and for change of volume. Their nodes are evenly spaced from
        face to face of the reference's field of view. `settings["prior"]` sums them up.
        """
        if self._record is None or (factors := self._record.factors) is None:
            return None
        return np.broadcast_to(factors, (len(self), *factors.shape[1:]))

    @property
    def warnings(self) -> list[str]:
        """One sentence for each kind of trouble, naming the frames and the remedy."""
        troubles = [(self.status == int(status), status.message) for status in Status if status not in UNTROUBLED]
        troubles.append((self.folded, "the field folds: raise the penalty's weight or use wider knots"))
        return [f"{_name_frames(np.flatnonzero(hit))}: {message}." for hit, message in troubles if hit.any()]

    def uncertainty(self, points: ArrayLike, frames: Any = None) -> Float[np.ndarray, "frames P d"]:
        """The standard deviation in mm, along each axis, of where the reference's `(P, d)` points are in each frame.

        It is small where the data measured the motion, and large where the penalty guessed it. It takes the fit to be
        the right one, so heed `warnings` first. It is infinite for a frame that could not be fitted.

        Args:
            points: In mm along the reference's axes.
            frames: The frames, selected as in `motion[frames]`. By default all. A 3D `BSpline` frame takes a second.
        """
        if "stand_in" in self.settings:
            raise ValueError("A stand-in has no uncertainty: open the result with load(path, model=...).")
        if self._record is None or is_traced(self):
            raise ValueError(
                "This result has no record of its residuals, as it was made from a motion, under jit or grad, or by an "
                "earlier release: fit it again with reconstruct."
            )
        at = checked_points(self.motion, points)
        if not len(self):
            return np.zeros((0, *at.shape))
        motion, record, numbers = whole_fit(*jax.device_get((self.motion, self._record, self._series)))
        chosen = np.atleast_1d(numbers[slice(None) if frames is None else frames])
        found, fitted = np.full((len(chosen), *at.shape), np.inf), np.flatnonzero(record.frames.fitted[chosen])
        for row, errors in zip(
            fitted, fitted_errors(self.reference, motion, self.coils, record, chosen[fitted]), strict=False
        ):
            found[row] = deviations(point_maps(motion[chosen[row]]), *errors, at)
        return found

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, which `load` opens. A file already at `path` is replaced only once this one is whole."""
        write_fields(path, vars(self))


def signal_options(result: Result) -> dict[str, Any]:
    """The options of `Problem` that give the signal model of the fit."""
    settings = result.settings
    faces = np.array(settings.get("open_faces", [True, False]))
    edges = "open" if faces.all() else "auto" if faces.any() else "closed"
    return {"edges": edges, "mask": result.motion.mask} | {
        n: settings[n] for n in ("conserve", "ramp") if n in settings
    }


def load(path: PathLike, *, model: Model | None = None, approximate: bool = False) -> Result:
    """Open a saved result, or a saved motion as `Result.from_motion` gives it.

    Args:
        path: The file that `Result.save` or `Motion.save` wrote.
        model: For a result of your own model, an instance of it: the file holds no code. The numbers and arrays in its
            fields are replaced by the saved ones, and it is refused if it then moves points differently.
        approximate: Without `model`, open such a result as the built-in stand-in that was saved with it. A warning
            and `settings["stand_in"]` give the stand-in's error.
    """
    result = Result(**read_fields(path, model, approximate))
    if approximate and (words := stand_in_in_words(result)):
        warnings.warn(f"The file holds no code, so the motion is {words}.", stacklevel=2)
    return result


def checked_result(value: Any) -> Result:
    """A result with frames, from that or from a motion."""
    if isinstance(value, Motion):
        return Result.from_motion(value)
    if not isinstance(value, Result):
        raise TypeError(
            f"result must be a motusjax.Result or Motion, not {type(value).__name__}: open a saved one with load."
        )
    if not len(value):
        raise ValueError("The result has no frames: select at least one.")
    return value


def _name_frames(frames: Int[np.ndarray, " n"]) -> str:
    listed = ", ".join(map(str, frames[:8])) + (f" and {len(frames) - 8} more" if len(frames) > 8 else "")
    return f"Frame{'s' * (len(frames) > 1)} {listed}"


def record_of(result: Result) -> Record | None:
    return result._record


def examples_of(result: Result) -> tuple[Example, ...]:
    return result._examples
