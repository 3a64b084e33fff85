"""Some of a result's frames, with what they keep of the others."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._evidence import Evidence, Example, Record
from .._models import is_low_rank
from .._motion import Motion
from .._support.arrays import changed, is_traced

if TYPE_CHECKING:
    from .result import Result

PER_FRAME = ("status", "iterations", "residual_before", "residual_after", "gain", "min_jacobian")


class Series(NamedTuple):
    """The fit that frames were selected from. Their uncertainty depends on all of it.

    Attributes:
        numbers: Of the selected frames within it. They are floats, so that a result can be differentiated.
        frames: The evidence of all its frames.
        parameters: Those of all its frames, if they are the weights of components that the frames share.
    """

    numbers: Float[np.ndarray, " selected"]
    frames: Evidence
    parameters: Float[Any, "frames rank"] | None = None


def selected(
    result: "Result",
    record: Record | None,
    series: Series | None,
    examples: tuple[Example, ...],
    chosen: Int[np.ndarray, " n"],
) -> "Result":
    motion = result.motion
    if record is not None:
        if series is None:
            weights = motion.parameters if is_low_rank(motion.model) else None
            series = Series(np.arange(len(motion), dtype=np.float32), record.frames, weights)
        record, series = (
            record.rows(chosen),
            series._replace(numbers=series.numbers[chosen]),
        )
    places = np.full(len(motion), -1)
    places[chosen] = np.arange(len(chosen))
    kept = () if is_traced(examples) else (_renumbered(one, places) for one in examples)
    return changed(
        result,
        **{name: getattr(result, name)[chosen] for name in PER_FRAME},
        motion=motion[chosen],
        _record=record,
        _series=series,
        _examples=tuple(filter(None, kept)),
    )


def whole_fit(motion: Motion, record: Record, series: Series | None) -> tuple[Motion, Record, Int[np.ndarray, " n"]]:
    """The motion and the record that the fit had, and where the frames of `motion` are in them.

    Frames that were not selected and share nothing are filled in with any other.
    """
    if series is None:
        return motion, record, np.arange(len(motion))
    numbers, sources = series.numbers.astype(int), np.zeros(len(series.frames.fitted), int)
    sources[numbers] = np.arange(len(numbers))
    whole = motion[sources]
    whole = whole if series.parameters is None else changed(whole, parameters=series.parameters)
    return whole, record.rows(sources)._replace(frames=series.frames), numbers


def _renumbered(example: Example, places: Int[np.ndarray, " frames"]) -> Example | None:
    """None if the frame that it is of was not selected."""
    numbers = places[np.asarray(example.frames, int)]
    if numbers[0] < 0:
        return None
    return Example(*(array[numbers >= 0] for array in example._replace(frames=numbers.astype(np.float32))))
