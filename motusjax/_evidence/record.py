"""The figures that are kept of a fit. All are floats, so that a pytree that holds them can be differentiated."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .cells import SHELLS

_FEWEST_HELD_OUT = 5


class Deformation(NamedTuple):
    """Each frame's motion, averaged over the moving tissue, which counts by its brightness.

    Attributes:
        distance: The root mean square displacement, in mm.
        growth: The mean of `log det grad T`.
        compression: Its standard deviation.
        shear: The root mean square of the strain that keeps volume.
    """

    distance: Float[Any, "*frames"]
    growth: Float[Any, "*frames"]
    compression: Float[Any, "*frames"]
    shear: Float[Any, "*frames"]


class Evidence(NamedTuple):
    """What each frame's samples say about its fit. Costs are sums of weighted squares, in mm².

    Attributes:
        cost: The residual in each shell of k-space.
        power: The measured samples there.
        weight: The cost that a residual variance of one, in the normalised operator's units, would have there.
        averages: The number of equally weighted samples, over all coils, that would average noise as well.
        cells: The Nyquist cells of k-space that the samples visit, with their mirror images, and those that they
            would if they filled the shells as far out.
        sensitivity: The cost of a shift `v` of the whole body is `v @ sensitivity @ v`.
        scatter: The variance of a fitted shift along an axis of unit sensitivity.
        noise: The cost that the scan's noise samples predict, or zero without them.
        unseen: The cost of samples that a coarse fit did not see, with no motion and with that fit's.
    """

    cost: Float[np.ndarray, "*frames shells"]
    power: Float[np.ndarray, "*frames shells"]
    weight: Float[np.ndarray, "*frames shells"]
    averages: Float[np.ndarray, "*frames"]
    cells: Float[np.ndarray, "*frames 2"]
    sensitivity: Float[np.ndarray, "*frames d d"]
    scatter: Float[np.ndarray, "*frames"]
    noise: Float[np.ndarray, "*frames"]
    unseen: Float[np.ndarray, "*frames 2"]
    deformation: Deformation

    @classmethod
    def blank(cls, frames: int, ndim: int) -> "Evidence":
        shapes = ((SHELLS,), (SHELLS,), (SHELLS,), (), (2,), (ndim, ndim), (), (), (2,))
        deformation = Deformation(*np.zeros((len(Deformation._fields), frames), np.float32))
        return cls(*(np.zeros((frames, *shape), np.float32) for shape in shapes), deformation)  # type: ignore[call-arg, arg-type]

    @property
    def fitted(self) -> Bool[np.ndarray, " frames"]:
        """The frames that left any evidence."""
        return np.asarray(self.weight.any(1))

    def rows(self, frames: Any) -> "Evidence":
        return Evidence(*(a[frames] for a in self[:-1]), Deformation(*(a[frames] for a in self.deformation)))  # type: ignore[call-arg, arg-type]

    def usual_variance(self) -> Float[np.ndarray, " shells"]:
        """The residual's median variance in each shell. A shell that was not sampled takes its neighbours'."""
        sampled = np.flatnonzero(self.weight.any(0))
        columns = zip(self.cost.T[sampled], self.weight.T[sampled], strict=True)
        medians = [np.median(cost[weight > 0] / weight[weight > 0].astype(float)) for cost, weight in columns]
        return np.interp(np.arange(SHELLS), sampled, medians)

    def trend(self, values: Float[np.ndarray, " frames"]) -> tuple[float, float]:
        """`values` as a constant plus a multiple of the squared distance moved, both at least zero.

        It is scaled to the held-out frames if there are enough, as a fit follows the noise of those that it saw.
        """
        from scipy.optimize import nnls

        design = np.c_[np.ones(len(values)), self.deformation.distance**2]
        terms, held = nnls(design, values)[0], self.unseen[:, 0] > 0
        if held.sum() >= _FEWEST_HELD_OUT:
            terms *= max(values[held].sum() / ((design @ terms)[held].sum() + 1e-30), 1)
        return float(terms[0]), float(terms[1])

    def noise_floor(self) -> Float[np.ndarray, " frames"]:
        """The cost of noise. Without noise samples it is at most that of the quietest well-filled shell, all over."""
        weight = self.weight.sum(1, dtype=float)
        filled = self.weight > 0.1 * weight[:, None]
        quietest = np.where(filled, self.cost / np.where(filled, self.weight, 1), np.inf).min(1)
        return np.where(self.noise > 0, self.noise, np.where(filled.any(1), quietest, 0) * weight)


class Record(NamedTuple):
    """The evidence of some frames, and what their fits shared.

    Attributes:
        stiffness: The total weights of the penalties on bending, sliding, change of volume and total variation.
        coils: The number of virtual coils.
        factors: The factors on those weights that were chosen from the data, for each frame or for all at once.
    """

    frames: Evidence
    stiffness: Float[np.ndarray, " 4"]
    coils: Float[np.ndarray, ""]
    factors: Float[np.ndarray, "#frames 2 *nodes"] | None = None

    def rows(self, frames: Any) -> "Record":
        shared = self.factors is None or len(self.factors) == 1
        return self._replace(frames=self.frames.rows(frames), factors=self.factors if shared else self.factors[frames])  # type: ignore[index]
