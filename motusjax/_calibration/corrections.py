"""What calibration found out about a scanner, and how it is applied to k-space."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact, Int

from .._core.arrays import AnyArray, changed, is_traced, namespace, numeric
from .._core.grid import centred_grid
from .._core.image import Image
from .._core.kspace import (
    KSpace,
    Labels,
    delayed,
    excluding,
    gradient_directions,
    labelled_trajectory,
    mix_coils,
    require_kspace,
    sample_steps,
)
from .._operator.fourier.spectrum import Spectrum, interpolated
from .spikes import corrupt_in

# Still signal from outside the reference's field of view, such as the arms.


_ACCURACY, _BLOCK_SAMPLES = 1e-3, 2**16


class OutsideSignal(eqx.Module):
    """Images that are zero inside the field of view, as a few combinations of the channels see them.

    Attributes:
        patterns: From those combinations to the measured channels, in the samples' units.
        spacing: The images' voxel size in mm.
        centre: The position of their voxel `shape // 2` in mm.
        share: Their part of the weighted samples' power.
    """

    images: Complex[np.ndarray, "V *shape"]
    patterns: Complex[np.ndarray, "measured V"]
    spacing: Float[np.ndarray, " d"]
    centre: Float[np.ndarray, " d"]
    share: Float[np.ndarray, ""]

    def sampler(
        self, mixing: Complex[AnyArray, "C measured"]
    ) -> Callable[[Float[np.ndarray, "*frames M d"]], Complex[np.ndarray, "*frames C M"]]:
        """A function that gives the samples of the virtual coils `mixing`, at a small cost for each."""
        spacing, band = np.asarray(self.spacing), 0.5 / np.asarray(self.spacing)
        grid = centred_grid(self.images.shape[1:], spacing)
        spectrum = Spectrum(np.asarray(self.images), grid, tuple(band.tolist()), _ACCURACY)
        table, weights = np.asarray(spectrum.table), np.asarray(mixing @ self.patterns)

        def block(k: Float[np.ndarray, "M d"]) -> Complex[np.ndarray, "M C"]:
            position = np.clip(k, -band, band) / spectrum.step
            values = interpolated(table.reshape(-1, table.shape[-1]), table.shape[:-1], position, spectrum.width)
            factor = np.exp(-2j * np.pi * k @ self.centre) * (np.abs(k) <= band).all(1)
            return (values * factor[:, None]) @ weights.T

        def sample(trajectory: Float[np.ndarray, "*frames M d"]) -> Complex[np.ndarray, "*frames C M"]:
            k = trajectory.reshape(-1, grid.ndim)
            found = np.concatenate([block(k[n : n + _BLOCK_SAMPLES]) for n in range(0, len(k), _BLOCK_SAMPLES)])
            return found.reshape(*trajectory.shape[:-1], -1).swapaxes(-1, -2)

        return sample


# How a scan differs from its nominal self.


class Corrections(eqx.Module):
    """What self-calibration found, and `Coils.mix` corrects. `str` gives it in words. What was not found is None.

    The axes are the reference's: x, y and z are its first, second and third. A sample of nominal position `k`, which is
    one `step` from the last of its readout, lay at `k + delay @ step + offset`. Its phase was turned by
    `phase @ direction`, where `direction` is the readout gradient over its greatest strength.

    Attributes:
        delay: The symmetric tensor of gradient delays, in samples.
        offset: The constant offset of k-space, in cycles/mm.
        phase: The phase that follows a readout's direction, as from eddy currents, in radians.
        corrupt_readouts: For each calibrated frame, the readouts that had a spike or were corrupt.
        shading: By how much the data's phase and shading vary against the reference's, as a share. It is given for one
            channel, and for several if the phase winds too quickly for their smooth maps.
        contrast: For a reference of another contrast, the share of the data that it left unexplained. The scan's own
            image, registered to the reference's anatomy, is then fitted in its place.
    """

    delay: Float[AnyArray, "d d"] | None = None
    offset: Float[AnyArray, " d"] | None = None
    phase: Float[AnyArray, " d"] | None = None
    corrupt_readouts: Int[np.ndarray, " frames"] | None = None
    shading: Float[np.ndarray, ""] | None = None
    contrast: Float[np.ndarray, ""] | None = None
    # What is fitted in place of the reference.
    _reference: Inexact[np.ndarray, "*shape"] | None = None
    _outside: OutsideSignal | None = None

    def __check_init__(self) -> None:
        for name, axes in (("delay", 2), ("offset", 1), ("phase", 1)):
            value = getattr(self, name)
            if value is not None and numeric(value, name, real=True).shape not in ((2,) * axes, (3,) * axes):
                raise ValueError(
                    f"{name} has shape {np.shape(value)}: give {' x '.join(axes * 'd')} numbers, with d = 2 or 3."
                )

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def __str__(self) -> str:
        return "; ".join(findings_in_words(self)) or "none"


def true_trajectory(
    corrections: Corrections, trajectory: Float[np.ndarray, "*frames M d"], labels: Labels
) -> tuple[Float[AnyArray, "*frames M d"], Complex[AnyArray, "*frames M"] | None]:
    """Where the samples truly lay, and the factor that undoes their phase. It is differentiable."""
    k: AnyArray = trajectory
    factor = None
    if corrections.delay is not None or corrections.phase is not None:
        steps = sample_steps(trajectory, labels)
    if corrections.delay is not None:
        k = delayed(k, steps, sample_steps(steps, labels), corrections.delay)
    if corrections.offset is not None:
        k = k + corrections.offset
    if corrections.phase is not None:
        factor = namespace(corrections.phase).exp(
            -1j * (gradient_directions(np.asarray(steps), labels) @ corrections.phase)
        )
    return k if is_traced(k) else k.astype(trajectory.dtype), factor


def check_corrections(corrections: Corrections, ndim: int) -> None:
    if any(
        value is not None and len(value) != ndim for value in (corrections.delay, corrections.offset, corrections.phase)
    ):
        raise ValueError(f"The corrections are not for a {ndim}D trajectory: calibrate on a scan like this one.")


def findings_in_words(corrections: Corrections) -> list[str]:
    found = []
    if corrections.delay is not None:
        found.append(f"gradient delay {_by_axis(np.diagonal(corrections.delay), '.2f', 'samples')}")
    if corrections.offset is not None:
        found.append(f"k-space centre offset {_by_axis(1e3 * np.asarray(corrections.offset), '.2f', 'cycles/m')}")
    if corrections.phase is not None:
        found.append(f"readout-direction (eddy-current) phase {_by_axis(corrections.phase, '.2f', 'rad')}")
    if corrections._outside is not None:
        found.append(f"still signal outside the field of view, {float(corrections._outside.share):.0%} of the power")
    if corrections.corrupt_readouts is not None:
        count = int(corrections.corrupt_readouts.sum())
        found.append(f"{count} spiked or corrupt readout{'s' * (count != 1)}")
    if corrections.shading is not None:
        found.append(f"phase and shading that differ from the reference's by {float(corrections.shading):.0%}")
    if corrections.contrast is not None:
        found.append("another contrast than the reference's, bridged by registration")
    return found


def apply_corrections(
    corrections: Corrections, kspace: KSpace, mixing: Complex[AnyArray, "virtual measured"] | None = None
) -> KSpace:
    """`kspace` as a flawless scanner would have given it. `mixing` made its coils, unless they are as measured."""
    if not corrections:
        return kspace
    if is_traced(kspace.trajectory):
        raise TypeError("Corrections need the readouts of a concrete trajectory: mix outside jit and grad.")
    nominal, labels = labelled_trajectory(kspace)
    check_corrections(corrections, nominal.shape[-1])
    k, factor = true_trajectory(corrections, nominal, labels)
    if factor is not None:
        kspace = changed(kspace, samples=kspace.samples * factor[..., None, :].astype(np.complex64))
    if corrections.corrupt_readouts is not None and not is_traced(kspace):
        kspace = excluding(kspace, corrupt_in(kspace))
    if corrections._outside is not None:
        sample = corrections._outside.sampler(np.eye(kspace.coils) if mixing is None else mixing)
        outside = sample(np.asarray(k)).astype(np.result_type(kspace.samples.dtype, np.complex64))
        kspace = changed(
            kspace, samples=kspace.samples - outside, _outside=np.broadcast_to(outside, kspace.samples.shape)
        )
    return changed(kspace, trajectory=k, _labels=labels.astype(np.float32))


def _by_axis(values: AnyArray, style: str, unit: str) -> str:
    first, *rest = (f"{float(value):z{style}}" for value in values)
    return ", ".join(
        [f"{first} {unit} along x", *(f"{text} along {axis}" for text, axis in zip(rest, "yz", strict=False))]
    )


def outside_signal(corrections: Corrections) -> OutsideSignal | None:
    return corrections._outside


def substitute_reference(corrections: Corrections) -> Inexact[np.ndarray, "*shape"] | None:
    return corrections._reference


# A calibrated receive array, and the corrections that go with it.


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
