"""What all phantoms share: a continuous object, a known motion, and k-space from a fine image of each frame.

K-space is Eq. 1 of the paper (docs/theory.md).
"""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Inexact

from .._core.arrays import numeric, whole_number
from .._core.grid import Grid, centred_grid, check_band, check_dimensions
from .._core.image import Image
from .._core.kspace import KSpace

Points = Float[np.ndarray, "... d"]
CoilMaps = Callable[[Points], Complex[np.ndarray, "coils ..."]]


class Phantom(abc.ABC):
    """An object and its motion over `len(phantom)` frames. The functions of this module make them.

    K-space does not come from the solver's model, which pushes the reference's voxels forward. Each frame is drawn
    by pulling a finer grid back through the exact inverse motion, and that picture is Fourier transformed.

    Attributes:
        grid: The reference's grid.
    """

    _FINENESS = 1.5

    def __init__(self, shape: Sequence[int], fov: Sequence[float], frames: int) -> None:
        counts = np.array([whole_number(n, "shape", 4) for n in shape])
        if len(counts) != len(fov):
            raise ValueError(f"shape must have {len(fov)} entries, not {tuple(shape)}.")
        self.grid: Grid = centred_grid(counts, np.divide(fov, counts))
        fine = np.ceil(self._FINENESS * counts).astype(int)
        self._fine, self._frames = centred_grid(fine, np.divide(fov, fine)), frames

    def __len__(self) -> int:
        return self._frames

    @functools.cached_property
    def reference(self) -> Image:
        """The object at rest."""
        return Image(self._band_limited(self._object(self._fine_points)), self.grid.spacing)

    @functools.cached_property
    def region(self) -> Bool[np.ndarray, "*shape"]:
        """The voxels of the reference in which to score a motion: the liver, the brain, or the Gaussians' core."""
        return self._in_region(self.grid.points)

    @property
    def ventricle(self) -> Bool[np.ndarray, "*shape"]:
        """The voxels of the reference in the left ventricle's cavity, for a torso whose heart beats."""
        raise AttributeError("This phantom has no ventricle: make one with torso(contractions=...).")

    def transform(self, points: ArrayLike) -> Float[np.ndarray, "frames P d"]:
        """Where `(P, d)` points of the reference truly are in each frame, in mm."""
        start = np.asarray(numeric(points, "points", real=True), float)
        return np.stack([self._forward(frame, start) for frame in range(len(self))])

    def image(self, frame: int) -> Inexact[np.ndarray, "*shape"]:
        """One frame as a full scan at the reference's resolution would show it."""
        return self._band_limited(self._picture(range(len(self))[frame]))

    def kspace(
        self, trajectory: ArrayLike, *, noise: float = 0, seed: int = 0, sensitivities: CoilMaps | None = None
    ) -> KSpace:
        """The samples of every frame.

        Args:
            trajectory: `(M, d)` or `(frames, M, d)`, in cycles/mm.
            noise: The standard deviation of the complex noise that a full scan's image would have, as a share of
                the reference's brightest voxel.
            seed: The seed of the noise.
            sensitivities: A function from `(..., d)` points in mm to `(coils, ...)` sensitivities.
        """
        k = np.asarray(numeric(trajectory, "trajectory", real=True), float)
        if k.ndim not in (2, 3) or k.shape[:-2] not in ((), (len(self),)):
            raise ValueError(f"trajectory must have shape (M, d) or ({len(self)}, M, d), not {k.shape}.")
        check_dimensions(k.shape[-1], self.grid)
        check_band(float(np.abs(k).max()), self.grid)
        samples = np.stack(list(self._samples(np.broadcast_to(k, (len(self), *k.shape[-2:])), sensitivities)))
        if noise:
            deviation = noise * np.abs(self.reference.array).max() * np.sqrt(self.grid.size / 2)
            draws = np.random.default_rng(seed).normal(0, deviation, (2, *samples.shape))
            samples = samples + draws[0] + 1j * draws[1]
        return KSpace(samples, k)

    @abc.abstractmethod
    def _object(self, points: Points) -> Inexact[np.ndarray, "..."]: ...

    @abc.abstractmethod
    def _in_region(self, points: Points) -> Bool[np.ndarray, "..."]: ...

    @abc.abstractmethod
    def _forward(self, frame: int, points: Points) -> Points: ...

    @abc.abstractmethod
    def _backward(self, frame: int, points: Points) -> Points: ...

    @functools.cached_property
    def _fine_points(self) -> Points:
        # Each component is contiguous, which makes the arithmetic on them several times faster.
        return np.moveaxis(np.moveaxis(self._fine.points, -1, 0).astype(np.float32, order="C"), 0, -1)

    def _picture(self, frame: int) -> Inexact[np.ndarray, "*fine"]:
        return self._object(self._backward(frame, self._fine_points))

    def _samples(self, trajectory: Float[np.ndarray, "frames M d"], sensitivities: CoilMaps | None) -> Iterator[Any]:
        import finufft

        maps = np.ones((1, *self._fine.shape)) if sensitivities is None else sensitivities(self._fine.points)
        maps = (maps * self.grid.size / self._fine.size).astype(np.complex64)
        plan = finufft.Plan(2, self._fine.shape, len(maps), eps=2e-5, isign=-1, dtype="complex64", nthreads=1)
        for frame, k in enumerate(trajectory):
            plan.setpts(*np.ascontiguousarray((2 * np.pi * k * self._fine.spacing).T, np.float32))
            yield plan.execute(np.ascontiguousarray(maps * self._picture(frame), np.complex64)).reshape(len(maps), -1)

    def _band_limited(self, picture: Inexact[np.ndarray, "*fine"]) -> Inexact[np.ndarray, "*shape"]:
        from scipy import fft

        spectrum = fft.fftshift(fft.fftn(fft.ifftshift(picture)))
        kept = tuple(
            slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(picture.shape, self.grid.shape, strict=True)
        )
        image = fft.fftshift(fft.ifftn(fft.ifftshift(spectrum[kept]))) * (self.grid.size / self._fine.size)
        return image if np.iscomplexobj(picture) else image.real


# Phantoms that move as a whole.


class AffinePhantom(Phantom):
    """Moves by `T(r) = A r + v`."""

    def __init__(self, shape: Sequence[int], fov: Sequence[float], matrix: ArrayLike, translation: ArrayLike) -> None:
        matrices = np.array(numeric(matrix, "matrix", real=True), float, ndmin=3)
        translations = np.array(numeric(translation, "translation", real=True), float, ndmin=2)
        if translations.shape[1:] != (3,) or matrices.shape != (len(translations), 3, 3):
            raise ValueError(
                f"matrix and translation must have shapes (frames, 3, 3) and (frames, 3), not {matrices.shape} "
                f"and {translations.shape}."
            )
        super().__init__(shape, fov, len(matrices))
        self._matrices, self._translations = matrices, translations

    def _forward(self, frame: int, points: Points) -> Points:
        return points @ self._matrices[frame].T + self._translations[frame]

    def _backward(self, frame: int, points: Points) -> Points:
        inverse = np.linalg.inv(self._matrices[frame]).astype(points.dtype)
        return (points - self._translations[frame].astype(points.dtype)) @ inverse.T


# Building blocks of the phantoms' anatomy, as functions of position in mm.


Values = Float[np.ndarray, "..."]


def ellipsoid(points: Points, centre: Sequence[float], radii: Sequence[float], edge: float) -> Values:
    """One inside and zero outside, fading over about `edge` mm. An infinite radius makes a cylinder."""
    square = sum(((points[..., i] - c) / r) ** 2 for i, (c, r) in enumerate(zip(centre, radii, strict=True)))
    return ramp((1 - np.sqrt(square)) * min(radii) / edge + 0.5)


def ramp(u: Values) -> Values:
    """A smooth step from zero at 0 to one at 1."""
    u = np.clip(u, 0, 1)
    return u * u * (3 - 2 * u)


def texture(points: Points, wavelength: float, seed: int, waves: int = 10) -> Values:
    """An irregular pattern of unit variance, with wavelengths from `wavelength` mm to three times that."""
    rng = np.random.default_rng(seed)
    total = np.zeros_like(points[..., 0])
    for _ in range(waves):
        direction = rng.normal(size=3)
        x, y, z = (2 * np.pi * direction / np.linalg.norm(direction) / (wavelength * 3 ** rng.random())).tolist()
        total += np.sin(x * points[..., 0] + y * points[..., 1] + z * points[..., 2] + 2 * np.pi * rng.random())
    return total * (2 / waves) ** 0.5


def fixed_point(step: Callable[[Values], Values], start: Values) -> Values:
    """The solution of `x = step(x)`, where the slope of `step` is under 1."""
    for _ in range(500):
        start, previous = step(start), start
        if np.abs(start - previous).max(initial=0) < 1e-11:
            break
    return start


def paint(canvas: Values, shape: Values, value: Values | float) -> Values:
    return canvas + shape * (value - canvas)
