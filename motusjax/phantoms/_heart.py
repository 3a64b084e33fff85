"""A left ventricle for the torso: an ellipsoid of blood in a wall that keeps its volume as it contracts."""

import numpy as np

from ._base import Points, Values, ellipsoid, fixed_point, paint, ramp

CENTRE = (-25.0, 20.0, 78.0)
_RADII = (40.0, 30.0, 30.0)
# Distances from the centre, in units of the cavity's radii.
_EPICARDIUM, _BEAT_ENDS, _RIGID_ENDS = 1.3, 2.3, 3.3


def draw(image: Values, points: Points, grain: Values, edge: float) -> Values:
    """Paint fat, the myocardium and the blood pool at end-diastole, at 3D points."""
    image = paint(image, ellipsoid(points, (-18, 22, 78), (70, 52, 48), edge), 0.6 + 0.08 * grain)
    wall = [_EPICARDIUM * radius for radius in _RADII]
    image = paint(image, ellipsoid(points, CENTRE, wall, edge), 0.25 + 0.03 * grain)
    return paint(image, ellipsoid(points, CENTRE, _RADII, edge), 1.0)


def enclosed(points: Points) -> Values:
    """The volume of the ellipsoid through each point, in cavities. In the short-axis slice it is an area."""
    d = points.shape[-1]
    return sum(((points[..., i] - CENTRE[i]) / _RADII[i]) ** 2 for i in range(-d, 0)) ** (d / 2)  # type: ignore[return-value]


def rigid_share(x: Values, y: Values, z: Values) -> Values:
    """One in the ventricle and its wall, which breathing carries without deforming them, and zero far away."""
    distance = enclosed(np.stack([x, y, z], -1)) ** (1 / 3)
    return ramp((_RIGID_ENDS - distance) / (_RIGID_ENDS - _EPICARDIUM))


def relax(points: Points, ejected: float) -> Points:
    """Where points were at end-diastole, once the share `ejected` of the cavity has gone."""
    now = np.maximum(enclosed(points), 1 - ejected)
    return _scaled(points, (now + _lost(now, ejected, points.shape[-1])) / now)


def contract(points: Points, ejected: float) -> Points:
    """The inverse of `relax`."""
    before = np.maximum(enclosed(points), 1)
    now = fixed_point(lambda now: before - _lost(now, ejected, points.shape[-1]), before)
    return _scaled(points, now / before)


def _lost(now: Values, ejected: float, d: int) -> Values:
    """The volume that an ellipsoid around the cavity has lost: the same throughout the wall, and fading beyond."""
    start, end = _EPICARDIUM**d - ejected, _BEAT_ENDS**d
    return ejected * ramp((end - now) / (end - start))


def _scaled(points: Points, volume_ratio: Values) -> Points:
    d = points.shape[-1]
    centre = np.array(CENTRE[-d:], points.dtype)
    return centre + (points - centre) * volume_ratio[..., None] ** (1 / d)
