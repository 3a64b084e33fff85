"""A program for the second release: chosen stiffness, error bars, masks, selections and a model with hooks."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import motusjax as mj

warnings.simplefilter("ignore", UserWarning)
phantom = mj.phantoms.torso((56, 64), excursions=[6, 12])
reference, grid, liver = phantom.reference, phantom.grid, phantom.grid.points[phantom.region]
kspace = phantom.kspace(mj.trajectories.cartesian(grid, 4), noise=0.01)

result = mj.reconstruct(reference, kspace, mj.BSpline())
assert result.motion.parameters.shape[1:] == result.motion.model.initial(grid).shape
assert result.stiffness.shape[:2] == (2, 2) and result.stiffness.ndim == 4
assert [name for name, _ in result.settings["penalties"]] == ["Bending", "Sliding", "VolumeChange", "Folding"]
assert {"knot_spacing", "stiffness", "incompressibility"} <= set(result.settings["prior"])
bars, errors = result.uncertainty(liver), np.abs(result.motion.transform(liver) - phantom.transform(liver))
assert bars.shape == (2, *liver.shape) and (errors < 1.96 * bars).mean() > 0.8 and bars.mean() < 1.5
assert np.allclose(result[1].uncertainty(liver), bars[1:], rtol=1e-3)

# A problem is solved as it is given, and its arrays can be swapped under jit.
problem = mj.Problem(reference, kspace, mj.BSpline(), levels=1, iterations=5)
solved = mj.solve(problem)
assert solved.stiffness is None and solved.motion.parameters.shape[1:] == mj.BSpline().initial(grid).shape
bending = jax.grad(lambda w: mj.objective(problem.replace(penalties=mj.Bending(w)), solved.motion.parameters).sum())
assert bending(0.1) > 0

# Points outside a mask stay still.
masked = mj.Motion(mj.Rigid(), [[0, 1, 2]], grid, mask=grid.points[..., 1] > 0)
assert np.allclose(masked.transform([[0, 50], [0, -50]]), [[[1, 52], [0, -50]]])


class Shift(mj.Model):
    def initial(self, grid):
        return [0.0, 0.0]

    def displacement(self, parameters, points, grid):
        return jnp.broadcast_to(parameters, points.shape)

    def affine_map(self, parameters):
        return jnp.zeros((2, 2)), parameters

    def parameter_bounds(self, grid):
        return np.full(2, -1.0), np.full(2, 1.0)


limited = mj.reconstruct(reference, kspace[1], Shift())
assert limited.motion.parameters.shape == (1, 2) and np.isclose(np.abs(limited.motion.translation).max(), 1, atol=1e-3)
