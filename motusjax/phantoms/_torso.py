"""A breathing torso. Its axes run left to right, back to front and feet to head."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._core.arrays import numeric, positive_number, whole_number
from . import _heart
from ._base import Phantom, Points, Values, ellipsoid, fixed_point, paint, ramp, texture

_FOV = (340.0, 280.0, 320.0)
_LIVER = ((35, 8, -5), (72, 58, 58))
Shear = Callable[[Values, Values, Values], Values]


class _Torso(Phantom):
    """Breathing is two shears in turn, each along one axis, so its inverse is exact and needs no iteration."""

    # A 2D torso is this sagittal plane, through the liver.
    _PLANE = 40.0

    def __init__(self, shape: Sequence[int], excursions: Float[np.ndarray, "frames 2"], phase: bool) -> None:
        super().__init__(shape, _FOV[-len(shape) :] if len(shape) == 2 else _FOV, len(excursions))
        self._excursions, self._phase = excursions, phase

    def _object(self, points: Points) -> np.ndarray:
        points, edge = self._in_3d(points), max(5.0, 2 * max(self._fine.spacing))
        grain = texture(points, 22, 2)
        image = 0.85 * ellipsoid(points, (0, 0, 0), (142, 104, np.inf), edge)
        for centre, radii, value in [
            ((0, 0, 0), (130, 92, np.inf), 0.35 + 0.07 * grain),  # muscle and bowel
            ((58, 0, 85), (52, 66, 75), 0.07 + 0.02 * grain),  # lungs
            ((-62, 0, 90), (48, 64, 70), 0.07 + 0.02 * grain),
        ]:
            image = paint(image, ellipsoid(points, centre, radii, edge), value)
        image = self._draw_heart(image, points, grain, edge)
        for centre, radii, value in [
            (*_LIVER, 0.5 + 0.4 * ramp(texture(points, 18, 3) - 0.5)),  # with bright vessels
            ((-72, -5, -5), (32, 40, 38), 0.7),  # spleen
            ((52, -38, -88), (24, 22, 38), 0.9),  # kidneys
            ((-56, -38, -78), (24, 22, 38), 0.9),
            ((0, -72, 0), (18, 16, np.inf), 0.5 + 0.3 * np.sin(points[..., 2] / 5)),  # spine
        ]:
            image = paint(image, ellipsoid(points, centre, radii, edge), value)  # type: ignore[arg-type]
        # The excitation's profile keeps the ends of the body inside the field of view.
        image = image * ramp((150 - np.abs(points[..., 2])) / 30)
        if not self._phase:
            return image
        angle = 0.6 * texture(points, 200, 4, waves=4)
        return image * (np.cos(angle) + 1j * np.sin(angle))

    def _draw_heart(self, image: Values, points: Points, grain: Values, edge: float) -> Values:
        return paint(image, ellipsoid(points, (-15, 25, 70), (40, 36, 34), edge), 0.75)

    def _in_region(self, points: Points) -> Bool[np.ndarray, "..."]:
        return ellipsoid(self._in_3d(points), *_LIVER, 1) > 0.5

    def _backward(self, frame: int, points: Points) -> Points:
        descent, forward_shift = self._shears(frame)
        x, y, z = np.moveaxis(self._in_3d(points), -1, 0)
        y = y - forward_shift(x, y, z)
        z = z + descent(x, y, z)
        return np.moveaxis(np.stack([x, y, z][-points.shape[-1] :]), 0, -1)

    def _forward(self, frame: int, points: Points) -> Points:
        descent, forward_shift = self._shears(frame)
        x, rest_y, rest_z = np.moveaxis(self._in_3d(points), -1, 0)
        z = fixed_point(lambda z: rest_z - descent(x, rest_y, z), rest_z)
        y = fixed_point(lambda y: rest_y + forward_shift(x, y, z), rest_y)
        return np.stack([x, y, z][-points.shape[-1] :], -1)

    def _shears(self, frame: int) -> tuple[Shear, Shear]:
        """The descent and the forward shift, in mm."""
        diaphragm, chest = self._excursions[frame].tolist()
        return partial(_descent, diaphragm=diaphragm), partial(_forward_shift, diaphragm=diaphragm, chest=chest)

    def _in_3d(self, points: Points) -> Points:
        return points if points.shape[-1] == 3 else np.insert(points, 0, self._PLANE, -1)


class _BeatingTorso(_Torso):
    """The heart contracts, and breathing then carries it as a rigid body, so only the beat changes its volume."""

    _PLANE = _heart.CENTRE[0]

    def __init__(
        self,
        shape: Sequence[int],
        excursions: Float[np.ndarray, "frames 2"],
        phase: bool,
        ejected: Float[np.ndarray, " frames"],
    ) -> None:
        super().__init__(shape, excursions, phase)
        self._ejected = ejected.tolist()

    @property
    def ventricle(self) -> Bool[np.ndarray, "*shape"]:
        return _heart.enclosed(self.grid.points) <= 1

    def _draw_heart(self, image: Values, points: Points, grain: Values, edge: float) -> Values:
        return _heart.draw(image, points, grain, edge)

    def _backward(self, frame: int, points: Points) -> Points:
        return _heart.relax(super()._backward(frame, points), self._ejected[frame])

    def _forward(self, frame: int, points: Points) -> Points:
        return super()._forward(frame, _heart.contract(points, self._ejected[frame]))

    def _shears(self, frame: int) -> tuple[Shear, Shear]:
        descent, forward_shift = super()._shears(frame)
        centre = np.array(_heart.CENTRE)
        down, forward = float(descent(*centre)), float(forward_shift(*centre))
        return (
            lambda x, y, z: paint(descent(x, y, z), _heart.rigid_share(x, y, z + down), down),
            lambda x, y, z: paint(forward_shift(x, y, z), _heart.rigid_share(x, y - forward, z + down), forward),
        )


def _descent(x: Values, y: Values, z: Values, diaphragm: float) -> Values:
    inside = np.exp(-(((x / 135) ** 2 + ((y - 10) / 85) ** 2) ** 2))
    return diaphragm * inside * np.exp(-(((z - 10) / 120) ** 2))


def _forward_shift(x: Values, y: Values, z: Values, diaphragm: float, chest: float) -> Values:
    belly, ribs = np.exp(-(((z + 50) / 110) ** 2)), np.exp(-(((z - 60) / 130) ** 2))
    return (0.25 * diaphragm * belly + chest * ribs) * ramp((y + 90) / 180) * np.exp(-((x / 190) ** 2))


def torso(
    shape: Sequence[int] = (64, 64, 64),
    *,
    excursions: ArrayLike | Sequence[float] = (5, 10, 15, 20),
    phase: bool = False,
    contractions: ArrayLike | Sequence[float] | None = None,
    ejection_fraction: float = 0.6,
) -> Phantom:
    """A torso in a 340 x 280 x 320 mm field of view, at exhale in the reference. Tissue keeps its brightness.

    Args:
        shape: The reference's shape. Two entries give a sagittal slice through the liver, or along
            the short axis of the ventricle if the heart beats.
        excursions: For each frame, the descent of the diaphragm in mm; or `(frames, 2)`, with the chest's forward
            motion in mm second, as from `breathing`. At most 40 mm.
        phase: Give the tissue a smooth phase, which makes the reference complex.
        contractions: Make the heart beat: for each frame, 0 at end-diastole, as in the reference, up to 1 at
            end-systole. The cavity, `phantom.ventricle`, holds exactly `1 - ejection_fraction * contraction` of its
            150.8 ml (of its 28.3 cm² in a slice), whatever the breathing. Its wall, 9 to 12 mm thick, keeps its
            volume. One excursion serves all frames: 0 is a breath-hold.
        ejection_fraction: The share of the cavity that a full contraction ejects, at most 0.9.
    """
    given = np.array(numeric(excursions, "excursions", real=True), float, ndmin=1)
    if given.shape[1:] not in ((), (2,)) or not given.size or np.abs(given).max() > 40:
        raise ValueError("excursions must have shape (frames,) or (frames, 2), with values of at most 40 mm.")
    breaths = np.stack([given, given / 5], -1) if given.ndim == 1 else given
    if contractions is None:
        return _Torso(shape, breaths, phase)
    beats = np.array(numeric(contractions, "contractions", real=True), float, ndmin=1)
    if beats.ndim != 1 or not beats.size or beats.min() < 0 or beats.max() > 1:
        raise ValueError("contractions must have shape (frames,), with values from 0 to 1.")
    if len(breaths) not in (1, len(beats)):
        raise ValueError(
            f"There are {len(beats)} contractions but {len(breaths)} excursions: "
            "give one of each for every frame, or excursions=0 for a breath-hold."
        )
    if positive_number(ejection_fraction, "ejection_fraction") > 0.9:
        raise ValueError(f"ejection_fraction must be a share of at most 0.9, such as 0.6, not {ejection_fraction}.")
    return _BeatingTorso(shape, np.broadcast_to(breaths, (len(beats), 2)), phase, ejection_fraction * beats)


def breathing(
    frames: int, *, frames_per_breath: float = 25, depth: float = 16, seed: int = 0
) -> Float[np.ndarray, "frames 2"]:
    """Irregular breathing for `torso`: breaths vary in length and depth, the baseline drifts, and the chest lags.

    Args:
        frames: The number of frames.
        frames_per_breath: The mean length of a breath.
        depth: The mean descent of the diaphragm, in mm.
        seed: The seed. A longer series begins as a shorter one does.
    """
    time = np.arange(whole_number(frames, "frames")) / frames_per_breath
    # A spare breath at the start holds the chest's lag.
    lengths, depths = np.random.default_rng(seed).uniform([0.75, 0.7], [1.25, 1.3], (int(time[-1] / 0.75) + 4, 2)).T

    def wave(at: Values) -> Values:
        cycle = np.interp(at + lengths[0], np.r_[0, lengths.cumsum()], np.arange(len(lengths) + 1))
        return depth * depths[cycle.astype(int)] * np.sin(np.pi * cycle) ** 4

    drift = 0.15 * depth * np.sin(time / 8)
    return np.stack([wave(time) + drift, 0.25 * wave(time - 0.12)], -1)
