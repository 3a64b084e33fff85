"""Independent answers and small scenes that many tests share. Equal shapes let them share compiled programs too."""

import functools
import re

import jax
import numpy as np

import motusjax as mj
from motusjax._operator.fourier import finufft


def dense_sum(strengths, points, trajectory):
    points = np.asarray(points, float).reshape(-1, np.shape(trajectory)[-1])
    return np.exp(-2j * np.pi * np.asarray(trajectory, float) @ points.T) @ np.ravel(strengths)


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected, axis=-1).mean()


def assert_lowers_without_the_host(function, *arguments):
    """For a TPU and for CUDA: with no callback, no transform of the CPU's, and every product in full precision."""
    compiled = jax.jit(function)
    for platform in ("tpu",) if finufft.has_cuda() else ("tpu", "cuda"):
        text = jax.export.export(compiled, platforms=[platform])(*arguments).mlir_module()
        calls = re.findall(r"custom_call @(\w+)", text)
        assert not [call for call in calls if "callback" in call or "nufft" in call]
        assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
        assert not [line for line in text.splitlines() if "stablehlo.dot_general" in line and "HIGHEST" not in line]


def motion_error(motion, phantom):
    """The mean error of each frame in the phantom's region, in mm."""
    points = phantom.grid.points[phantom.region]
    return np.linalg.norm(np.asarray(motion.transform(points)) - phantom.transform(points), axis=-1).mean(1)


@functools.cache
def slice_scene():
    """A breathing slice seen through 1/9 of its k-space."""
    phantom = mj.phantoms.torso((56, 64), excursions=[6, 15, 25])
    return phantom, phantom.kspace(mj.trajectories.cartesian(phantom.grid, 9), noise=0.01)


@functools.cache
def slice_result():
    phantom, kspace = slice_scene()
    return mj.reconstruct(phantom.reference, kspace, mj.BSpline())


@functools.cache
def head_scene():
    phantom = mj.phantoms.head((32, 32, 32), frames=3)
    return phantom, phantom.kspace(mj.trajectories.cartesian(phantom.grid, 64), noise=0.002)


def blobs(points):
    """A smooth, asymmetric 2D object within 70 mm of zero."""
    spots = [(1.0, (-20, 10), 22), (0.8, (25, -15), 14), (0.6, (10, 35), 11), (0.7, (-25, -30), 12)]
    return sum(height * np.exp(-((points - at) ** 2).sum(-1) / width**2) for height, at, width in spots)


BLOB_GRID = mj.Image(np.ones((40, 44)), 5.0).grid


def blob_scene(backward, undersampling=16):
    """The blobs, and the k-space of their picture under the inverse map `backward`."""
    trajectory = mj.trajectories.cartesian(BLOB_GRID, undersampling)
    samples = dense_sum(blobs(backward(BLOB_GRID.points)), BLOB_GRID.points, trajectory)
    return mj.Image(blobs(BLOB_GRID.points), BLOB_GRID.spacing), mj.KSpace(samples, trajectory)
