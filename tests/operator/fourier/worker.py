"""Checks that need a process of their own: `python -m tests.operator.fourier.worker JOB`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import motusjax as mj
from tests.truth import blob_scene, blobs, relative_error

SHIFTS = np.array([[1.0, 2.0], [-3.0, 4.0]])


def assert_alike(found, expected, tolerance):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert relative_error(one, np.asarray(other)) < tolerance


def with_gradients(function, *inputs):
    def loss(*inputs):
        values = function(*inputs)
        return (jnp.real(values) * np.cos(np.arange(values.size)).reshape(values.shape)).sum(), values

    return jax.jit(jax.grad(loss, tuple(range(len(inputs))), has_aux=True))(*inputs)


def sharded_signal():
    """The reference is on every device, the fields vary along one axis of the mesh and the samples along the other."""
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, rng = Mesh(np.reshape(jax.devices(), (2, 2)), ("frames", "samples")), np.random.default_rng(0)
    image, fields = mj.Image(rng.random((8, 9)), 15.0), rng.normal(size=(2, 8, 9, 2))
    scattered, lattice = rng.uniform(-0.03, 0.03, (40, 2)), mj.trajectories.cartesian(image.grid)

    def written_out(array, fields, k):
        return jnp.exp(-2j * np.pi * (image.grid.points + fields).reshape(2, -1, 2) @ k.T).mT @ array.ravel()

    for backend in ("finufft", "portable", "dense"):

        def signal(array, fields, k, backend=backend):
            return mj.signal(mj.Image(array, 15.0), fields[0], k, backend=backend)[None]

        specs = (PartitionSpec(), PartitionSpec("frames"), PartitionSpec("samples"))
        sharded = jax.shard_map(signal, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("frames", "samples"))
        inputs = (image.array, fields, scattered)
        assert_alike(with_gradients(sharded, *inputs), with_gradients(written_out, *inputs), 2e-3)

        sharded = jax.shard_map(lambda *two: signal(*two, lattice), mesh=mesh, in_specs=specs[:2], out_specs=specs[1])
        expected = with_gradients(lambda *two: written_out(*two, lattice), *inputs[:2])
        assert_alike(with_gradients(sharded, *inputs[:2]), expected, 2e-3)


def sharded_adjoint():
    """Each device gets the adjoint of its own frame, not the sum over all devices."""
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, rng = Mesh(np.array(jax.devices()), ("frames",)), np.random.default_rng(0)
    grid, k = mj.Image(np.ones((8, 9)), 15.0).grid, rng.uniform(-0.03, 0.03, (40, 2))
    samples, split = rng.normal(size=(2, 1, 40)).astype(np.complex64), PartitionSpec("frames")
    encoding = mj.Encoding(grid, k)
    sharded = jax.shard_map(lambda values: encoding.adjoint(values)[None], mesh=mesh, in_specs=split, out_specs=split)
    expected = samples[:, 0] @ np.exp(2j * np.pi * k @ grid.points.reshape(-1, 2).T)
    assert_alike(jax.jit(sharded)(samples).reshape(2, -1), expected, 2e-3)


def sharded_solve():
    jax.config.update("jax_num_cpu_devices", 2)
    mesh, split = Mesh(np.array(jax.devices()), ("frames",)), PartitionSpec("frames")
    scenes = [blob_scene(lambda r, shift=shift: r - shift) for shift in SHIFTS]
    image, k = scenes[0][0], scenes[0][1].trajectory
    inputs = image.array, np.concatenate([kspace.samples for _, kspace in scenes])

    def functions(model, **options):
        problem = mj.Problem(image, scenes[0][1], model, levels=1, **options)

        def given(array, samples):
            return problem.replace(reference=mj.Image(array, image.spacing), kspace=mj.KSpace(samples, k))

        def solve(*inputs):
            return mj.solve(given(*inputs)).motion.transform(np.zeros((1, 2)))[:, 0]

        def objective(*inputs):
            return mj.objective(given(*inputs), np.zeros((len(inputs[1]), *model.initial(image.grid).shape)))

        return solve, objective

    def sharded(function):
        return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split)

    # Levenberg-Marquardt on the spectrum, then L-BFGS on gridding.
    rigid, (spline, objective) = functions(mj.Rigid())[0], functions(mj.BSpline(count=4))
    (by_image, by_samples), shifts = with_gradients(sharded(rigid), *inputs)
    assert np.allclose(shifts, SHIFTS, atol=0.02)
    # Moving a frame along the first axis adds to its own shift. Moving the reference back adds to every frame's.
    weights, step = np.cos([0, 2]), np.array([0.01, 0])
    slope = (blobs(image.grid.points + step) - blobs(image.grid.points - step)) / 0.02
    assert np.allclose((by_samples * inputs[1] * -2j * np.pi * k[:, 0]).real.sum((1, 2)), weights, atol=0.02)
    assert np.isclose((by_image * slope).sum(), weights.sum(), atol=0.02)
    # jaxopt is refused while it is traced, if at all, so this need not be compiled.
    jax.jit(sharded(spline)).lower(*inputs)
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(sharded(functions(mj.Affine(), optimiser="lbfgs")[0])).lower(*inputs)
    assert_alike(with_gradients(sharded(objective), *inputs), with_gradients(objective, *inputs), 2e-3)


def without_jax_finufft():
    assert "jax_finufft" not in sys.modules
    sys.modules["jax_finufft"] = None
    phantom = mj.phantoms.torso((40, 48), excursions=[12])
    array, spokes = mj.phantoms.coil_array(2, phantom.grid.fov), mj.trajectories.golden_angle(15, 24, 12)
    points = phantom.grid.points[phantom.region]
    still = np.linalg.norm(phantom.transform(points) - points, axis=-1).mean()
    with_coils = {"sensitivities": array(phantom.grid.points)}
    for kspace, options, backend in [
        (phantom.kspace(spokes), {}, "portable"),
        (phantom.kspace(spokes, sensitivities=array), with_coils, "gridding"),
    ]:
        result = mj.reconstruct(phantom.reference, kspace, mj.BSpline(), levels=1, **options)
        assert result.settings["backend"] == backend
        error = np.linalg.norm(result.motion.transform(points) - phantom.transform(points), axis=-1).mean()
        assert error < still / 3, (error, still)
    with pytest.raises(ValueError, match="needs jax-finufft"):
        mj.reconstruct(phantom.reference, kspace, mj.BSpline(), backend="finufft", **options)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
