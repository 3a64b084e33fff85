"""A result in a few lines."""

from collections import Counter
from typing import Any

import numpy as np

from .result import Result
from .verdicts import residual_in_words, verdicts


def result_facts(result: Result) -> dict[str, str]:
    reference, counts = result.reference, Counter(verdicts(result))
    shape, spacing = (" x ".join(f"{n:.4g}" for n in sizes) for sizes in (reference.shape, reference.spacing))
    facts = {
        "model": f"{type(result.motion.model).__name__}, {result.motion.parameters[0].size} parameters a frame",
        "reference": f"{shape} voxels of {spacing} mm",
        "frames": f"{len(result.motion)}: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()),
        "residual before": _spread(100 * result.residual_before, ".1f", "%"),
        "residual after": _spread(100 * result.residual_after, ".1f", "%"),
        "least Jacobian": _spread(result.min_jacobian, ".2f", ""),
    }
    if result.times is not None and len(result.times) > 1:
        facts["times"] = f"{np.min(result.times):.2f} to {np.max(result.times):.2f} s"
    if verdict := residual_in_words(result):
        facts["fit"] = f"the residual is {verdict}"
    if result.corrections is not None:
        facts["corrected for"] = str(result.corrections)
    if penalties := result.settings.get("penalties"):
        facts["penalties"] = ", ".join(f"{name} {weight}" for name, weight in penalties)
    return facts


def aligned(facts: dict[str, str]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in facts.items())


def _spread(values: Any, style: str, unit: str) -> str:
    finite = np.asarray(values)[np.isfinite(values)]
    if not len(finite):
        return "not finite"
    low, middle, high = (f"{value:{style}}{unit}" for value in np.percentile(finite, [0, 50, 100]))
    return middle if low == high else f"{low} to {high}, median {middle}"
