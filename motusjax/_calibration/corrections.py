"""What calibration found out about a scanner, and how it is applied to k-space.

A channel's sample at the nominal position `k` is modelled as

    y = exp(i phase·direction) (s(k') + outside(k')),    k' = k + delay step + offset,

where `s` is the signal from within the field of view. Correcting gives `s` and `k'`, and leaves out corrupt samples.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Inexact, Int

from .._core.arrays import AnyArray, changed, is_traced, known_true, namespace, numeric
from .._core.blocks import blocks_of, in_band, joined, within_band
from .._core.grid import centred_grid, within
from .._core.image import Image
from .._core.kspace import (
    KSpace,
    Labels,
    channel_mixing,
    delayed,
    excluding,
    find_readouts,
    gradient_directions,
    labelled_trajectory,
    mix_coils,
    require_kspace,
    sample_steps,
)
from .._operator.fourier.spectrum import Spectrum, interpolated
from .spikes import Searched, corrupt_samples, recalled

Selection = Int[np.ndarray, " chosen"] | slice

# Outside signal is interpolated to this relative error, in blocks that bound the memory.
_ACCURACY, _BLOCK_SAMPLES = 1e-3, 2**16


class OutsideSignal(eqx.Module):
    """Still signal from outside the field of view, such as the arms, as a few combinations of the channels see it.

    Attributes:
        images: One for each combination. They are zero inside the field of view.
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
            position = k / spectrum.step
            values = interpolated(table.reshape(-1, table.shape[-1]), table.shape[:-1], position, spectrum.width)
            return (values * np.exp(-2j * np.pi * k @ self.centre)[:, None]) @ weights.T

        def sample(trajectory: Float[np.ndarray, "*frames M d"]) -> Complex[np.ndarray, "*frames C M"]:
            k, dtype = trajectory.reshape(-1, grid.ndim), np.result_type(trajectory, np.complex64)
            found, near = np.zeros((len(k), len(weights)), dtype), np.flatnonzero(in_band(k, tuple(band)))
            near = near[(np.abs(k[near]) <= band).all(1)]
            for first in range(0, len(near), _BLOCK_SAMPLES):
                found[near[first : first + _BLOCK_SAMPLES]] = block(k[near[first : first + _BLOCK_SAMPLES]])
            return found.reshape(*trajectory.shape[:-1], -1).swapaxes(-1, -2)

        return sample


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
    _searched: Searched | None = None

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


def _by_axis(values: AnyArray, style: str, unit: str) -> str:
    first, *rest = (f"{float(value):z{style}}" for value in values)
    return ", ".join(
        [f"{first} {unit} along x", *(f"{text} along {axis}" for text, axis in zip(rest, "yz", strict=False))]
    )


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
        xp, directions = namespace(corrections.phase), gradient_directions(np.asarray(steps), labels)
        factor = xp.exp(-1j * (directions @ xp.asarray(corrections.phase)))
    return k if is_traced(k) else np.asarray(k, trajectory.dtype), factor


class TrueSampling(NamedTuple):
    """All of a correction that follows from the trajectory alone.

    Attributes:
        needed: The `n` samples of a frame that `correct` takes.
        kept: Which of those it gives back, `m` in number.
        trajectory: Where these truly lie.
        phase_factor: What undoes the phase of each readout.
        outside: The still signal from outside the field of view.
        searched: The nominal trajectory and its readouts, if corrupt samples are to be looked for.
    """

    needed: Selection
    kept: Selection
    trajectory: Float[AnyArray, "*frames m d"]
    phase_factor: Complex[AnyArray, "*frames 1 n"] | None
    outside: Complex[np.ndarray, "*frames C m"] | None
    searched: tuple[Float[np.ndarray, "*frames M d"], Labels] | None

    def correct(
        self, samples: Inexact[AnyArray, "frames C n"], weights: Float[AnyArray, "frames n"] | None
    ) -> tuple[Inexact[AnyArray, "frames C m"], Bool[np.ndarray, "frames m"] | None]:
        """The virtual coils' corrected samples, and which are corrupt. Traced samples cannot be searched."""
        corrupt = None
        if self.phase_factor is not None:
            samples = samples * self.phase_factor
        if self.searched is not None and not is_traced(samples, weights):
            corrupt = corrupt_samples(np.asarray(samples), *self.searched, weights)[:, self.kept]
        samples = samples[..., self.kept]
        if self.outside is not None:
            samples = samples - self.outside.astype(np.result_type(samples.dtype, np.complex64), copy=False)
        return samples, corrupt


class Corrector:
    """Applies `corrections` to the virtual coils of `mixing`, for a whole scan or for one frame after another."""

    def __init__(self, corrections: Corrections, mixing: Complex[AnyArray, "virtual measured"], ndim: int) -> None:
        if any(v is not None and len(v) != ndim for v in (corrections.delay, corrections.offset, corrections.phase)):
            raise ValueError(f"The corrections are not for a {ndim}D trajectory: calibrate on a scan like this one.")
        self._corrections = corrections
        self._sample_outside = None if corrections._outside is None else corrections._outside.sampler(mixing)

    def along(
        self, nominal: Float[np.ndarray, "*frames M d"], labels: Labels | None, band: tuple[float, ...] | None = None
    ) -> TrueSampling:
        """For the readouts `labels`. With a `band` in cycles/mm, one frame's samples beyond it are dropped."""
        k: AnyArray = nominal
        factor = searched = None
        if self._corrections:
            labels = find_readouts(nominal) if labels is None else labels
            k, factor = true_trajectory(self._corrections, nominal, labels)
            searched = None if self._corrections.corrupt_readouts is None else (nominal, labels)
        wanted: Selection = slice(None) if band is None else np.flatnonzero(within(k, band))
        # The search for corrupt samples needs whole readouts.
        needed, kept = (wanted, slice(None)) if searched is None else (slice(None), wanted)
        k = k[..., wanted, :]
        factor = None if factor is None else factor[..., None, needed].astype(np.complex64)
        outside = None if self._sample_outside is None or not k.size else self._sample_outside(np.asarray(k))
        return TrueSampling(needed, kept, k, factor, outside, searched)

    def block(
        self, kspace: KSpace, mixing: Complex[AnyArray, "virtual measured"] | None, band: tuple[float, ...] | None
    ) -> KSpace:
        """Whole readouts, corrected for all but corrupt samples. Only those within `band` are mixed."""
        nominal, labels = labelled_trajectory(kspace)
        k, factor = true_trajectory(self._corrections, nominal, labels)
        samples = kspace.samples if factor is None else kspace.samples * factor[..., None, :].astype(np.complex64)
        kspace = changed(kspace, samples=samples, trajectory=k, _labels=labels.astype(np.float32))
        kspace = kspace if band is None else within_band(kspace, band)
        kspace = kspace if mixing is None else mix_coils(kspace, mixing)
        if self._sample_outside is None:
            return kspace
        outside = self._sample_outside(np.asarray(kspace.trajectory))
        outside = outside.astype(np.result_type(kspace.samples.dtype, np.complex64), copy=False)
        samples = kspace.samples - outside
        return changed(kspace, samples=samples, _outside=np.broadcast_to(outside, samples.shape))


def apply_corrections(
    corrections: Corrections,
    kspace: KSpace,
    mixing: Complex[AnyArray, "virtual measured"] | None = None,
    band: tuple[float, ...] | None = None,
) -> KSpace:
    """`kspace` as a flawless scanner would have given it, made a block at a time.

    Args:
        mixing: Gives these virtual coils in place of the scan's own.
        band: Keeps only the samples that truly lie within this many cycles/mm on each axis.
    """
    if not corrections and band is None:
        return kspace if mixing is None else mix_coils(kspace, mixing)
    if is_traced(kspace.trajectory):
        raise TypeError("Corrections need the readouts of a concrete trajectory: mix outside jit and grad.")
    corrector = Corrector(
        corrections, channel_mixing(kspace) if mixing is None else mixing, kspace.trajectory.shape[-1]
    )
    # Traced samples cannot be searched.
    if corrections.corrupt_readouts is not None and not is_traced(kspace, mixing, corrections.phase):
        kspace = excluding(kspace, find_corrupt(corrections, kspace, mixing))
    if is_traced(corrections, kspace, mixing):
        return corrector.block(kspace, mixing, band)
    return joined(block._replace(kspace=corrector.block(block.kspace, mixing, band)) for block in blocks_of(kspace))


def find_corrupt(
    corrections: Corrections, kspace: KSpace, mixing: Complex[AnyArray, "virtual measured"] | None
) -> Bool[np.ndarray, "frames M"]:
    """The samples to leave out. Frames that calibration has searched are not searched again."""
    known, corrupt = np.zeros(len(kspace), bool), np.zeros(kspace.samples[:, 0].shape, bool)
    if corrections._searched is not None and not is_traced(corrections._searched):
        known, corrupt = recalled(np.asarray(corrections._searched), kspace)
    for frames, columns, block in blocks_of(kspace):
        if not known[frames].all():
            k, labels = labelled_trajectory(block)
            samples = np.asarray((block if mixing is None else mix_coils(block, mixing)).samples)
            factor = true_trajectory(Corrections(phase=corrections.phase), k, labels)[1]
            samples = samples if factor is None else samples * factor[..., None, :].astype(np.complex64)
            corrupt[frames, columns] |= corrupt_samples(samples, k, labels, block.weights) & ~known[frames, None]
    return corrupt


class Coils(eqx.Module):
    """How measured channels are mixed into the virtual coils that are fitted. `motusjax.coils.calibrate` makes one.

    Args:
        mixing: The `(virtual, measured)` matrix that whitens and compresses.
        sensitivities: The virtual coils' `(virtual, *shape)` maps on the reference's grid, or None for a single
            coil of uniform sensitivity.
        corrections: The scanner's flaws, for which the maps hold.
        shading: A positive factor in the reference that belongs to the scanner, such as the array's shading in a
            root-sum-of-squares image. A fit moves the reference divided by it, under the maps multiplied by it.
    """

    mixing: Complex[AnyArray, "virtual measured"]
    sensitivities: Complex[AnyArray, "virtual *shape"] | None
    corrections: Corrections | None
    shading: Float[AnyArray, "*shape"] | None

    def __init__(
        self,
        mixing: ArrayLike,
        sensitivities: ArrayLike | None = None,
        *,
        corrections: Corrections | None = None,
        shading: ArrayLike | None = None,
    ) -> None:
        if corrections is not None and not isinstance(corrections, Corrections):
            raise TypeError(f"corrections must be a motusjax.Corrections, not {type(corrections).__name__}.")
        self.corrections = corrections or None
        self.mixing = numeric(mixing, "mixing")
        self.sensitivities = None if sensitivities is None else numeric(sensitivities, "sensitivities")
        virtual = 1 if self.sensitivities is None else len(self.sensitivities)
        if self.mixing.ndim != 2 or len(self.mixing) != virtual:
            raise ValueError(f"mixing must have shape ({virtual}, measured coils), not {self.mixing.shape}.")
        self.shading = None if shading is None else numeric(shading, "shading", real=True)
        if self.shading is not None and (
            self.sensitivities is None
            or self.shading.shape != self.sensitivities.shape[1:]
            or known_true(self.shading.min() <= 0)
        ):
            raise ValueError("shading must be positive, and have the shape of one map: give sensitivities with it.")

    def mix(self, kspace: KSpace) -> KSpace:
        """`kspace` as the virtual coils see it, on its true trajectory and with the other corrections applied."""
        return apply_corrections(self.corrections or Corrections(), _of_calibrated_array(self, kspace), self.mixing)


def corrected_within(coils: Coils | None, kspace: KSpace, band: tuple[float, ...]) -> KSpace:
    """The samples of `coils.mix(kspace)` within `band` cycles/mm on each axis, with the virtual coils' noise.

    The rest of the scan is never mixed or copied. Frames are padded with samples of no weight, and all are kept.
    """
    band = tuple(float(edge) for edge in band)
    if coils is None:
        return apply_corrections(Corrections(), kspace, band=band)
    kspace = _of_calibrated_array(coils, kspace)
    near = apply_corrections(coils.corrections or Corrections(), kspace, coils.mixing, band)
    return changed(near, noise=None if kspace.noise is None else coils.mixing @ kspace.noise)


def _of_calibrated_array(coils: Coils, kspace: KSpace) -> KSpace:
    if (measured := channel_mixing(require_kspace(kspace)).shape[1]) != coils.mixing.shape[1]:
        raise ValueError(
            f"The data have {measured} coils, but {coils.mixing.shape[1]} were calibrated: "
            "use data from the same array, or calibrate again."
        )
    return kspace


def fitted_reference(coils: Coils, reference: Image) -> Image:
    """The image that moves under `fitted_maps`: `reference` or its anatomy in the scan's contrast, without shading."""
    own = None if coils.corrections is None else coils.corrections._reference
    if own is None and coils.shading is None:
        return reference
    if any(part is not None and part.shape != reference.shape for part in (own, coils.shading)):
        raise ValueError("The calibration belongs to a reference of another shape: calibrate with this one.")
    array = reference.array if own is None else own
    return Image(array if coils.shading is None else array / coils.shading, reference.spacing, reference.geometry)


def fitted_maps(coils: Coils | None) -> Complex[AnyArray, "virtual *shape"] | None:
    if coils is None or coils.sensitivities is None:
        return None
    return coils.sensitivities if coils.shading is None else coils.sensitivities * coils.shading
