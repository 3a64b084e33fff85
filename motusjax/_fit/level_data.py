"""What one level of a fit compares: the coils' own samples, or the one ideal coil that they are combined into."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._core.arrays import AnyArray, is_traced, on_host, real_dtype
from .._core.devices import map_frames, quick_jit
from .._core.grid import Grid, within
from .._models.model import Model
from .._operator.combination import STEPS, Combined, cartesian_block, combine_coils
from .._operator.data_term import Samples
from .._operator.operator import Operator
from .objective import samples_in_band
from .problem import Prepared, Problem, plan_of


class Target(NamedTuple):
    """The operator and the samples that it is to match. `evenness` is as in `Evidence`."""

    operator: Operator
    samples: Samples
    evenness: Float[AnyArray, " frames"] | float = 0.0


class LevelData:
    def __init__(
        self, problem: Problem, prepared: Prepared, index: int, devices: tuple[jax.Device, ...] | None
    ) -> None:
        plan, self._grid, self._devices = plan_of(problem), problem.reference.grid, devices
        self._level, self._ramp = plan.levels[index], plan.ramp
        self._exact, self._ideal = prepared.operators[index], prepared.ideal[index]
        self._measured = samples_in_band(problem.kspace, self._level, self._grid)
        self._block = cartesian_block(self._grid, (self._level.combined or self._level).band)
        self.is_combined = self._ideal is not None

    def combined(
        self, model: Model, parameters: Float[AnyArray, " frames *parameters"], steps: int = STEPS
    ) -> Combined | None:
        """The coils combined around that motion, or None if they are fitted as they are."""
        if not self.is_combined:
            return None
        frames = (self._measured, parameters.astype(real_dtype()))
        # As an array, any number of steps shares one compiled program.
        count = steps if is_traced(model, self._exact, frames) else np.asarray(steps, np.int32)
        return on_host(_combine((model, self._exact, count), frames, self._block, self._ramp, self._devices))

    def target(self, combined: Combined | None) -> Target:
        """`combined` may be that of a finer level."""
        if self._ideal is None or combined is None:
            return Target(self._exact, Samples.weighted(*self._measured, self._grid, self._ramp))
        combined = combined.cropped(self._block.shape)
        k = self._block.points.reshape(1, -1, self._grid.ndim).astype(real_dtype()).repeat(len(combined.values), 0)
        weights = combined.weights * within(k, self._level.band)
        samples = Samples.weighted(
            combined.values[:, None], k, weights, None, self._grid, self._ramp, combined.emphasis
        )
        return Target(self._ideal, samples, combined.evenness)

    def stand_in(self) -> Target:
        """With the trajectory of any `target`, which is all that a prediction needs, and at no cost."""
        if not self.is_combined:
            return self.target(None)
        ones = np.ones((len(self._measured.values), *self._block.shape), real_dtype())
        flat = ones.reshape(len(ones), -1)
        return self.target(Combined(flat, flat, ones, flat[:, 0]))


@quick_jit
def _combine(shared: tuple, frames: tuple, block: Grid, ramp: bool, devices: tuple[jax.Device, ...] | None) -> Combined:
    """`shared` holds the model, the operator and the steps, and `frames` their samples and parameters."""

    def one(shared: tuple, frame: tuple) -> Combined:
        return combine_coils(*shared[:2], *frame, block, ramp, shared[2])  # type: ignore[call-arg]

    return map_frames(one, shared, frames, devices)
