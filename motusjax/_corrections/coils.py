"""A calibrated receive array, and the corrections that go with it."""

import equinox as eqx
from jaxtyping import ArrayLike, Complex

from .._inputs.image import Image
from .._inputs.kspace import KSpace, mix_coils, require_kspace
from .._support.arrays import AnyArray, numeric
from .corrections import Corrections, apply_corrections, substitute_reference


class Coils(eqx.Module):
    """How measured channels are mixed into the virtual coils that are fitted. `motusjax.coils.calibrate` makes one.

    Args:
        mixing: The `(virtual, measured)` matrix that whitens and compresses.
        sensitivities: The virtual coils' `(virtual, *shape)` maps on the reference's grid, or None for a single
            coil of uniform sensitivity.
        corrections: The scanner's flaws, for which the maps hold.
    """

    mixing: Complex[AnyArray, "virtual measured"]
    sensitivities: Complex[AnyArray, "virtual *shape"] | None
    corrections: Corrections | None

    def __init__(
        self, mixing: ArrayLike, sensitivities: ArrayLike | None = None, *, corrections: Corrections | None = None
    ) -> None:
        if corrections is not None and not isinstance(corrections, Corrections):
            raise TypeError(f"corrections must be a motusjax.Corrections, not {type(corrections).__name__}.")
        self.corrections = corrections or None
        self.mixing = numeric(mixing, "mixing")
        self.sensitivities = None if sensitivities is None else numeric(sensitivities, "sensitivities")
        virtual = 1 if self.sensitivities is None else len(self.sensitivities)
        if self.mixing.ndim != 2 or len(self.mixing) != virtual:
            raise ValueError(f"mixing must have shape ({virtual}, measured coils), not {self.mixing.shape}.")

    def mix(self, kspace: KSpace) -> KSpace:
        """`kspace` as the virtual coils see it, on its true trajectory and with the other corrections applied."""
        if require_kspace(kspace).coils != self.mixing.shape[1]:
            raise ValueError(
                f"The data have {kspace.coils} coils, but {self.mixing.shape[1]} were calibrated: "
                "use data from the same array, or calibrate again."
            )
        mixed = mix_coils(kspace, self.mixing)
        return mixed if self.corrections is None else apply_corrections(self.corrections, mixed, self.mixing)


def fitted_reference(coils: Coils, reference: Image) -> Image:
    """The image that the maps belong to: `reference`, or its anatomy in the scan's contrast."""
    own = None if coils.corrections is None else substitute_reference(coils.corrections)
    if own is None:
        return reference
    if own.shape != reference.shape:
        raise ValueError("The calibration belongs to a reference of another shape: calibrate with this one.")
    return Image(own, reference.spacing, reference.geometry)
