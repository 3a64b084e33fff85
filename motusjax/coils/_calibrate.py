"""From a multi-coil scan to the virtual coils that are fitted."""

import numpy as np
from jaxtyping import ArrayLike

from .._coil_mixing import Coils
from .._image import Image
from .._kspace import KSpace


def calibrate(reference: Image, kspace: KSpace, *, sensitivities: ArrayLike | None = None) -> Coils:
    """The measured coils as they are."""
    if sensitivities is None:
        raise ValueError(f"The data have {kspace.coils} coils: give their sensitivities.")
    return Coils(np.eye(kspace.coils), sensitivities)
