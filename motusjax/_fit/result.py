"""The result of a fit."""

import json
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Int

from .._calibration.corrections import Coils, Corrections
from .._calibration.shading import multiplied, split_shading
from .._core.arrays import AnyArray, changed, is_traced, real_dtype, require_concrete
from .._core.atomic import PathLike
from .._core.image import Image
from .._core.kspace import KSpace, require_kspace
from .._models.low_rank import is_low_rank
from .._models.model import Model
from .._models.penalties import BUILT_IN_PENALTIES, Penalty, checked_penalties
from .._motion.display import titled
from .._motion.motion import Motion, checked_points, is_plain, motion_facts, notebook_html, point_maps
from .._operator.resampling import FoundFaces
from .._posterior.evidence import Example, Record
from .._posterior.uncertainty import deviations, fitted_errors
from .._posterior.verdicts import FAILED, UNTROUBLED, Status
from .problem import Problem, replanned, solved_problem
from .result_file import PER_FRAME, Series, read_fields, unfitted_fields, write_fields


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
        """The options that were in force, with defaults resolved, and which optimiser, back end and shortcuts ran."""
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

    def problem(self, kspace: KSpace, **options: Any) -> Problem:
        """The `Problem` that this result solves, with its calibration, its knots and its stiffness.

        `solve` of it gives this motion again, and has a derivative. A low-rank problem holds the fitted components.

        Args:
            kspace: The samples of these frames, as they were given to the fit.
            **options: Options of `Problem` in place of the fit's, such as a smaller `tolerance`. Penalties of your own
                classes must be given again, unless they are the model's defaults.
        """
        settings, reference, coils = self.settings, self.reference, self.coils
        require_concrete(
            (self, kspace), "Make the Problem outside jit and grad, then swap traced inputs in with Problem.replace."
        )
        if "resolutions" not in settings or "stand_in" in settings:
            raise ValueError(
                "This result is of a motion alone, or a stand-in: build a Problem(reference, kspace, model)."
            )
        if len(require_kspace(kspace)) != len(self):
            raise ValueError(
                f"kspace has {len(kspace)} frames, but the result has {len(self)}: select the same frames."
            )
        if settings["masked"] and self.motion.mask is None and "mask" not in options:
            raise ValueError("The result was fitted with a mask that its release did not save: give it as mask.")
        if "unsaved_maps" in settings and "sensitivities" not in options:
            raise ValueError(
                "The result does not hold the coil maps that its fit was given: give them as sensitivities."
            )
        if "raw" in settings and coils is not None and coils.sensitivities is not None and coils.shading is None:
            # Files before format 3 do not hold the shading.
            split = split_shading(reference, coils, None, "given_maps" not in settings["raw"])
            reference, coils = multiplied(reference, split.factor), changed(split.coils, corrections=coils.corrections)
        fitted_with = {name: settings[name] for name in ("iterations", "tolerance", "accuracy")}
        fitted_with |= {"levels": len(settings["resolutions"]), "resolution": settings["resolutions"][-1]}
        fitted_with["combine_coils"] = "combined-coils" in settings.get("shortcuts", ())
        # Weights under given components take Levenberg-Marquardt steps; L-BFGS fits the components of a series.
        series = is_low_rank(self.motion.model) and settings["optimiser"].endswith("lbfgs")
        if not series:
            fitted_with["optimiser"] = settings["optimiser"]
        if "penalties" not in options:
            fitted_with["penalties"] = _recorded_penalties(self)
        chosen = signal_options(self) | fitted_with | settings.get("options", {}) | options
        problem = solved_problem(reference, kspace, self.motion, coils, self.stiffness, chosen)
        return replanned(problem, component_prior=series and "penalties" not in options)

    def save(self, path: PathLike) -> None:
        """Write one HDF5 file, which `load` opens. A file already at `path` is replaced only once this one is whole."""
        write_fields(path, vars(self))


def signal_options(result: Result) -> dict[str, Any]:
    """The options of `Problem` that give the signal model of the fit."""
    settings = result.settings
    faces = settings.get("open_faces")
    edges = (
        "auto"
        if faces is None
        else "open"
        if np.all(faces)
        else FoundFaces(map(tuple, faces))
        if np.any(faces)
        else "closed"
    )
    return {"edges": edges, "mask": result.motion.mask} | {
        n: settings[n] for n in ("conserve", "ramp") if n in settings
    }


def _recorded_penalties(result: Result) -> tuple[Penalty, ...]:
    """From their names and weights in the settings. The result holds no code, but its model may."""
    defaults = checked_penalties(
        result.motion.model.default_penalties(result.motion.grid, result.settings["resolutions"][-1])
    )
    recorded, built_in = result.settings["penalties"], {kind.__name__: kind for kind in BUILT_IN_PENALTIES}
    if [name for name, _ in recorded] != [type(term).__name__ for term in defaults]:
        if unknown := [name for name, _ in recorded if name not in built_in]:
            raise ValueError(
                f"The result does not hold your penalty {unknown[0]}: give all of them again as penalties."
            )
        defaults = tuple(built_in[name](1.0) for name, _ in recorded)
    if any(weight is None for _, weight in recorded):
        raise ValueError("The result was solved with traced penalties, and lacks their weights: give penalties.")
    pairs = zip(defaults, recorded, strict=True)
    return tuple(changed(term, weight=np.asarray(weight, real_dtype())) for term, (_, weight) in pairs)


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


# Some of a result's frames, with what they keep of the others.


def selected(
    result: Result,
    record: Record | None,
    series: Series | None,
    examples: tuple[Example, ...],
    chosen: Int[np.ndarray, " n"],
) -> Result:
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


# How each frame of a result fared, in the words that exports, summaries and reports share.


_MISFITS = (Status.POOR_FIT, Status.STALLED, Status.OUTLIER, Status.UNSUPPORTED, Status.IMPLAUSIBLE, Status.RESIZED)
_NEAR_NOISE = 1.3


def verdicts(result: Result) -> list[str]:
    """A few words for each frame, such as "converged" or "poor fit and folds"."""
    return [
        Status(int(status)).name.lower().replace("_", " ") + " and folds" * bool(folded)
        for status, folded in zip(np.asarray(result.status), np.asarray(result.folded), strict=True)
    ]


def compared_with_data(result: Result) -> bool:
    """False for a motion that was fitted elsewhere, which has no residuals."""
    return Status.UNCHECKED not in np.asarray(result.status)


def fit_failed(result: Result) -> Bool[np.ndarray, " frames"]:
    return np.isin(result.status, FAILED)


def unusable(result: Result) -> Bool[np.ndarray, " frames"]:
    return fit_failed(result) | np.asarray(result.folded)


def troubled(result: Result) -> Bool[np.ndarray, " frames"]:
    return ~np.isin(result.status, UNTROUBLED) | np.asarray(result.folded)


def residual_in_words(result: Result, record: Record | None) -> str | None:
    """Whether it is good, and why. None for a result without a record."""
    if record is None or not (fitted := record.frames.fitted).any():
        return None
    if count := np.isin(result.status, _MISFITS).sum():
        return f"not good in {count} of {len(result)} frames: see the warnings"
    frames = record.frames.rows(fitted)
    cost, noise = frames.cost.sum(), frames.noise_floor().sum()
    before = np.asarray(result.residual_before)[fitted] ** 2 @ frames.power.sum(1)
    if cost <= _NEAR_NOISE * noise:
        measure = "the scan's noise samples" if frames.noise.all() else "its evenness over k-space"
        return f"good: by {measure}, it is no more than noise"
    explained = max(before - cost, 0) / max(before - noise, 1e-30)
    share = f"the motion explains {explained:.0%} of what differs from the reference beyond the noise"
    if explained >= 0.5:
        return f"good: {share}"
    return f"fair: {share}, so little has moved, or the reference differs in more than position"


def name_frames(result: Result, frames: Any) -> str:
    """As in "frame 3 (poor fit)"."""
    words = verdicts(result)
    listed = ", ".join(f"{frame} ({words[frame]})" for frame in frames[:5])
    return f"frame{'s' * (len(frames) > 1)} {listed}" + f" and {len(frames) - 5} more" * (len(frames) > 5)


# A result in a few lines.


def result_facts(result: Result, record: Record | None) -> dict[str, str]:
    settings, counts = result.settings, Counter(verdicts(result))
    facts = motion_facts(result.motion)
    if words := stand_in_in_words(result):
        facts["model"] = words
    facts["frames"] += ": " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
    if compared_with_data(result):
        facts["residual before"] = _spread(100 * np.asarray(result.residual_before), ".1f", "%")
        facts["residual after"] = _spread(100 * np.asarray(result.residual_after), ".1f", "%")
    facts["least Jacobian"] = _spread(result.min_jacobian, ".2f", "")
    if verdict := residual_in_words(result, record):
        facts["fit"] = f"the residual is {verdict}"
    if result.corrections is not None:
        facts["corrected for"] = str(result.corrections)
    if penalties := settings.get("penalties"):
        facts["penalties"] = ", ".join(f"{name} {weight}" for name, weight in penalties)
    if prior := settings.get("prior"):
        facts["prior"] = ", ".join(f"{name.replace('_', ' ')} {in_words(value, ' ')}" for name, value in prior.items())
    return facts


def warning_facts(result: Result) -> dict[str, str]:
    return {f"warning {number}": text for number, text in enumerate(result.warnings, 1)}


def printed_facts(result: Result, record: Record | None) -> dict[str, str]:
    """Of a traced result, or of a gradient with respect to one, only what the shapes tell."""
    if is_traced(result) or not len(result) or getattr(result.status, "dtype", np.dtype("V")).kind not in "iu":
        return motion_facts(result.motion)
    return result_facts(result, record) | warning_facts(result)


def model_name(result: Result) -> str:
    """That of the model that was fitted, also if a stand-in has taken its place."""
    return result.settings.get("stand_in", {}).get("model", type(result.motion.model).__name__)


def stand_in_in_words(result: Result) -> str | None:
    if (about := result.settings.get("stand_in")) is None:
        return None
    return f"a stand-in for {about['model']}, with a largest measured error of {about['error_mm']:.2g} mm"


def in_words(value: Any, separator: str = ", ") -> str:
    """A value of the settings."""
    if isinstance(value, list):
        return separator.join(in_words(item, " ") for item in value) or "none"
    if isinstance(value, dict):
        return separator.join(f"{name} {in_words(item, ' ')}" for name, item in value.items()) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if isinstance(value, float) else "none" if value is None else str(value)


def _spread(values: Any, style: str, unit: str) -> str:
    finite = np.asarray(values)[np.isfinite(values)]
    if not len(finite):
        return "not finite"
    low, middle, high = (f"{value:{style}}{unit}" for value in np.percentile(finite, [0, 50, 100]))
    return middle if low == high else f"{low} to {high}, median {middle}"
