"""A result in a few lines."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._evidence import Record
from .._motion.display import motion_facts
from .._support.arrays import is_traced
from .verdicts import compared_with_data, residual_in_words, verdicts

if TYPE_CHECKING:
    from .result import Result


def result_facts(result: "Result", record: Record | None) -> dict[str, str]:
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


def warning_facts(result: "Result") -> dict[str, str]:
    return {f"warning {number}": text for number, text in enumerate(result.warnings, 1)}


def printed_facts(result: "Result", record: Record | None) -> dict[str, str]:
    """Of a traced result, or of a gradient with respect to one, only what the shapes tell."""
    if is_traced(result) or not len(result) or getattr(result.status, "dtype", np.dtype("V")).kind not in "iu":
        return motion_facts(result.motion)
    return result_facts(result, record) | warning_facts(result)


def model_name(result: "Result") -> str:
    """That of the model that was fitted, also if a stand-in has taken its place."""
    return result.settings.get("stand_in", {}).get("model", type(result.motion.model).__name__)


def stand_in_in_words(result: "Result") -> str | None:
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
