"""The preconditioner of a model: from an optimiser's step to a change of parameters."""

from typing import Any, NamedTuple

from jaxtyping import Float

from .._support.arrays import AnyArray, along_axes, namespace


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


def _in_modes(values: AnyArray, matrices: tuple[AnyArray, ...]) -> AnyArray:
    return namespace(values, matrices).moveaxis(along_axes(values, matrices), 0, -1) if matrices else values
