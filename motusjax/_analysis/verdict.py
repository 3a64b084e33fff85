"""What a gradient check found, in words and as a plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Between the 2 of a right derivative and the 1 of a wrong one.
_LEAST_SLOPE = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """The outcome of `check_gradient`, for each array of the point. It is true if it passed, and prints its verdict.

    Attributes:
        inputs: The name of each array.
        steps: The steps, relative to each array's root mean square.
        differences: The relative error of the derivative against central differences, at each step.
        remainders: The size of `f(x + h v) - f(x) - h J v`, at each step.
        difference_error: The least of `differences`.
        slope: The order of the remainder: 2 if the derivative is right, 1 if not, NaN if the function is linear.
        adjoint_error: The relative difference of forward and reverse mode; NaN if there is no forward mode.
        size: The root mean square of `J v`. Zero means that the array has no first-order effect.
        tolerance: The limit on both errors.
    """

    inputs: tuple[str, ...]
    steps: Float[np.ndarray, " steps"]
    differences: Float[np.ndarray, "inputs steps"]
    remainders: Float[np.ndarray, "inputs steps"]
    difference_error: Float[np.ndarray, " inputs"]
    slope: Float[np.ndarray, " inputs"]
    adjoint_error: Float[np.ndarray, " inputs"]
    size: Float[np.ndarray, " inputs"]
    tolerance: float

    @property
    def passed(self) -> bool:
        return not any(self._faults(index) for index in range(len(self.inputs)))

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [f"Gradient check {'passed' if self.passed else 'FAILED'} at a tolerance of {self.tolerance:g}."]
        for index, name in enumerate(self.inputs):
            slope, adjoint = self.slope[index], self.adjoint_error[index]
            lines.append(
                f"{name}: finite differences {self.difference_error[index]:.1e}, "
                + ("no Taylor remainder to measure, " if np.isnan(slope) else f"Taylor slope {slope:.2f}, ")
                + ("adjoint identity not tested." if np.isnan(adjoint) else f"adjoint identity {adjoint:.1e}.")
            )
            lines += [f"  {fault}" for fault in self._faults(index)]
            if self.size[index] == 0:
                lines.append("  The derivative is zero here, which tests little: try another point too.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Both curves against the step, as a Matplotlib figure. Save it with `savefig`."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2, subplot_kw={"xscale": "log", "yscale": "log", "xlabel": "relative step"})
        for axes, curves in ((left, self.differences), (right, self.remainders)):
            for name, curve in zip(self.inputs, curves, strict=True):
                axes.plot(self.steps, np.where(curve > 0, curve, np.nan), "o-", label=name.replace("$", r"\$"))
        left.axhline(self.tolerance, color="grey", linestyle="--", label="tolerance")
        top = self.remainders[np.isfinite(self.remainders)].max(initial=0) or 1
        for order, style in ((1, ":"), (2, "--")):
            guide = top * (self.steps / self.steps[0]) ** order
            right.plot(self.steps, guide, style, color="grey", label=f"slope {order}")
        left.set_ylabel("error against central differences")
        right.set_ylabel("Taylor remainder")
        left.legend()
        right.legend()
        figure.suptitle("Gradient check " + ("passed" if self.passed else "failed"))
        return figure

    def _faults(self, index: int) -> list[str]:
        if not np.isfinite(self.size[index]):
            return ["The derivative is not finite: look for sqrt, abs or a division at zero, also inside `where`."]
        if not np.isfinite(self.difference_error[index]):
            return ["The function is not finite at any step: move the point away from the edge of its domain."]
        faults = []
        first_order = self.slope[index] < _LEAST_SLOPE
        if first_order:
            faults.append(
                "The derivative is wrong, or the function has a kink here: the remainder falls only as fast as the "
                "step. Look for stop_gradient, rounding or a custom rule."
            )
        elif self.difference_error[index] > self.tolerance:
            faults.append(
                "No step confirms the derivative. It is wrong, or the function is too noisy to tell: use "
                "jax.enable_x64 and a smaller accuracy, or raise tolerance."
            )
        if self.adjoint_error[index] > self.tolerance:
            faults.append("Forward and reverse mode disagree: a custom rule or its transpose is wrong.")
        return faults
