"""The preconditioner of a model: from an optimiser's step to a change of parameters."""

from typing import Any, NamedTuple

from jaxtyping import Float

from .._inputs.grid import Grid
from .._support.arrays import AnyArray, along_axes, namespace
from .base import Model, bounds_of, flattened, hook
from .field import Stiffness, mean_stiffness
from .penalties import Penalty, total_weight

# Even with no penalty, smooth steps should come first.
_LEAST_STIFFNESS = 0.01


class Scaling(NamedTuple):
    """A linear map under which a step of unit length moves tissue by about 1 mm.

    Attributes:
        factors: One for each entry of the step.
        modes: If given, one matrix for each axis but the last, applied after the factors.
    """

    factors: Float[AnyArray, "*#parameters"]
    modes: tuple[Float[AnyArray, "n n"], ...] = ()

    def __call__(self, step: Float[AnyArray, "*parameters"]) -> Float[Any, "*parameters"]:
        return _in_modes(step * self.factors, self.modes)

    def transposed(self, gradient: Float[AnyArray, "*parameters"]) -> Float[Any, "*parameters"]:
        return _in_modes(gradient, tuple(matrix.T for matrix in self.modes)) * self.factors


def preconditioner(
    model: Model, grid: Grid, penalties: tuple[Penalty, ...], stiffness: Stiffness | None = None
) -> Scaling:
    # Sliding has given way over much of a real field.
    weight = total_weight(penalties, "bending") + 0.2 * total_weight(penalties, "sliding") + _LEAST_STIFFNESS
    weight = weight * mean_stiffness(stiffness)
    factors, modes = hook(model, "step_scaling")(grid, weight)
    if len(modes) and bounds_of(model, grid) is not None:
        # Only a diagonal map takes a box of bounds to a box.
        factors, modes = Model.step_scaling(model, grid, weight)
    return Scaling(flattened(model, factors, grid), tuple(modes))


def _in_modes(values: AnyArray, matrices: tuple[AnyArray, ...]) -> AnyArray:
    return namespace(values, matrices).moveaxis(along_axes(values, matrices), 0, -1) if matrices else values
