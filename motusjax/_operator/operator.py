"""The forward operator, from which every fit, image and error bar is built.

    s_c(k) = sum_n q[n] J(r_n) W(T(r_n)) S_c(T(r_n)) exp(-2 pi i k . T(r_n))

The tissue is the reference `q`, carried by the motion `T`, with `J = det grad T` if it conserves brightness. The
scanner holds what does not move: the edges `W` of the field of view and the coils' sensitivities `S`.

This is Eq. 15 of the paper (docs/theory.md), widened by `J`, `W` and `S`.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Complex, Float

from .._core.arrays import AnyArray, is_traced
from .._core.devices import quick_jit
from .._core.grid import Grid
from .._models.model import Model, Parameters
from .scanner import Scanner
from .tissue import Tissue


class Operator(eqx.Module):
    """It is linear in the reference, and differentiable in every array that it holds."""

    tissue: Tissue
    scanner: Scanner

    @property
    def grid(self) -> Grid:
        return self.scanner.grid

    def shifted(self, shift: Float[AnyArray, " d"]) -> "Operator":
        """For a patient who has moved as a whole: see `Scanner.shift`."""
        return Operator(self.tissue, dataclasses.replace(self.scanner, shift=shift))

    def at(self, trajectory: Float[AnyArray, "M d"]) -> "Sampled":
        """The operator on one trajectory. Tissue outside the mask does not move, and is encoded here, once."""
        k = trajectory if is_traced(trajectory) else jax.device_put(trajectory)
        return Sampled(self, k, None if self.tissue.still is None else _still_samples(self, k))


@quick_jit
def _still_samples(operator: Operator, trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"]:
    return operator.scanner.encode(operator.tissue.unmoved(), trajectory)


class Sampled(eqx.Module):
    operator: Operator
    trajectory: Float[Any, "M d"]
    still: Complex[Array, "C M"] | None

    def __call__(self, model: Model, parameters: Parameters) -> tuple[Complex[Array, "C M"], Float[Array, ""]]:
        """The samples at unit gain, and the cost in mm² of tissue that is beyond the transform's bounds."""
        scanner, body = self.operator.scanner, self.operator.tissue.moved(model, parameters)
        samples = scanner.encode(body, self.trajectory)
        return samples if self.still is None else samples + self.still, body.excess(scanner.transform)

    def linearised(self, model: Model, parameters: Parameters) -> tuple[Complex[Array, "C M"], Complex[Array, "C M n"]]:
        """The samples, and their Jacobian in the flattened parameters."""

        def twice(flat: Array) -> tuple[Array, Array]:
            return (self(model, flat.reshape(parameters.shape))[0],) * 2

        jacobian, samples = jax.jacfwd(twice, has_aux=True)(parameters.ravel())
        return samples, jacobian
