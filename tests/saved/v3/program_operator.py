"""A program for release 0.2: the operator, the problem of a result, and parameters that are a pytree."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import motusjax as mj

warnings.simplefilter("ignore", UserWarning)
phantom = mj.phantoms.torso((28, 32), excursions=[6, 12])
reference, grid = phantom.reference, phantom.grid
trajectory = mj.trajectories.cartesian(grid, 4)
kspace = phantom.kspace(trajectory, noise=0.01)


class Shift(mj.Model):
    def initial(self, grid):
        return {"shift": np.zeros(2)}

    def displacement(self, parameters, points, grid):
        return jnp.broadcast_to(parameters["shift"], points.shape)


# The operator has unit gain, and a shift is a phase ramp.
encoding, motion = mj.Encoding(grid, trajectory), mj.Motion(Shift(), {"shift": np.array([[0.0, 0], [3, -4]])}, grid)
samples = encoding(reference, motion)
assert samples.shape == (2, 1, len(trajectory)) and encoding.adjoint(samples, motion).shape == grid.shape
assert np.isclose(np.abs(samples).max(), reference.array.sum(), rtol=1e-3)
ramp = np.exp(-2j * np.pi * trajectory @ [3, -4])
assert np.allclose(samples[1], samples[0] * ramp, atol=1e-3 * np.abs(samples).max())

result = mj.reconstruct(reference, kspace, mj.BSpline())
problem = result.problem(kspace)
assert problem.stiffness.shape == result.stiffness.shape and mj.objective(problem, result.motion).shape == (2,)
assert np.abs(jax.jit(mj.solve)(problem).motion.displacement() - result.motion.displacement()).mean() < 0.1
assert mj.reconstruct(reference, kspace, Shift()).motion.parameters["shift"].shape == (2, 2)
