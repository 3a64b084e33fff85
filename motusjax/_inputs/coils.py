"""A calibrated receive array."""

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Complex

from .._support.arrays import AnyArray, numeric
from .kspace import KSpace


class Coils(eqx.Module):
    """How measured channels are mixed into the virtual coils that are fitted. `motusjax.coils.calibrate` makes one.

    Args:
        mixing: The `(virtual, measured)` matrix that whitens and compresses.
        sensitivities: The virtual coils' `(virtual, *shape)` maps on the reference's grid, or None for a single
            coil of uniform sensitivity.
    """

    mixing: Complex[AnyArray, "virtual measured"]
    sensitivities: Complex[AnyArray, "virtual *shape"] | None

    def __init__(self, mixing: ArrayLike, sensitivities: ArrayLike | None = None) -> None:
        self.mixing = numeric(mixing, "mixing")
        self.sensitivities = None if sensitivities is None else numeric(sensitivities, "sensitivities")
        virtual = 1 if self.sensitivities is None else len(self.sensitivities)
        if self.mixing.ndim != 2 or len(self.mixing) != virtual:
            raise ValueError(f"mixing must have shape ({virtual}, measured coils), not {self.mixing.shape}.")

    def mix(self, kspace: KSpace) -> KSpace:
        """`kspace` as the virtual coils see it."""
        if kspace.coils != self.mixing.shape[1]:
            raise ValueError(
                f"The data have {kspace.coils} coils, but {self.mixing.shape[1]} were calibrated: "
                "use data from the same array, or calibrate again."
            )
        mixing = self.mixing.astype(np.result_type(kspace.samples.dtype, np.complex64))
        return KSpace(mixing @ kspace.samples, kspace.trajectory, weights=kspace.weights)
