"""A 2D scene whose Cramér-Rao bound is worked out in NumPy, with the gain as two more parameters."""

import numpy as np

import motusjax as mj

_X, _Y = np.moveaxis(mj.Image(np.ones((24, 24)), 10.0).grid.points, -1, 0)
REFERENCE = mj.Image(
    np.exp(-(((_X - 20) / 35) ** 2) - (_Y / 22) ** 2) + 0.7 * np.exp(-((_X + 35) ** 2 + (_Y - 30) ** 2) / 500), 10.0
)


def moved(pose):
    cos, sin = np.cos(pose[0]), np.sin(pose[0])
    return REFERENCE.grid.points.reshape(-1, 2) @ np.array([[cos, sin], [-sin, cos]]) + pose[1:3]


def samples(pose, trajectory, gain=1.0):
    return gain * np.exp(-2j * np.pi * trajectory @ moved(pose).T) @ REFERENCE.array.ravel()


def slopes(function, point):
    return np.stack([function(point + step) - function(point - step) for step in 1e-6 * np.eye(len(point))], -1) / 2e-6


def bound(pose, trajectory, noise, gain=1.0):
    jacobian = slopes(lambda x: samples(x, trajectory, x[3] + 1j * x[4]), np.r_[pose, gain.real, gain.imag])
    return np.linalg.inv(2 * (jacobian.conj().T @ jacobian).real / noise**2)[:3, :3]
