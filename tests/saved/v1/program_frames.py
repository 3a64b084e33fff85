"""A program for the first release: single frames, with built-in models and with its own."""

import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import motusjax as mj

warnings.simplefilter("ignore", UserWarning)
phantom = mj.phantoms.torso((56, 64), excursions=[10])
reference, grid = phantom.reference, phantom.grid
kspace = phantom.kspace(mj.trajectories.cartesian(grid, 1), noise=0.01)
liver = grid.points[phantom.region].astype(np.float32)

# The fitted parameters belong to the model that was passed in.
model = mj.BSpline()
result = mj.reconstruct(reference, kspace, model)
motion, true = result.motion, phantom.transform(liver)
assert result.status.shape == result.residual_after.shape == result.gain.shape == (1,)
assert motion.displacement().shape == (1, 56, 64, 2) and motion.warp(reference).shape == (1, 56, 64)
assert np.linalg.norm(motion.transform(liver) - true, axis=-1).mean() < 0.6
by_hand = liver + model.displacement(motion.parameters[0], jnp.asarray(liver), grid)
assert np.allclose(by_hand, motion.transform(liver)[0], atol=1e-3)
assert np.allclose(mj.Motion(model, motion.parameters, grid).transform(liver)[0], by_hand, atol=1e-3)
problem = mj.Problem(reference, kspace, model)
assert mj.objective(problem, motion.parameters) < mj.objective(problem, model.initial(grid)[None]) / 4

# A masked rigid fit is an angle and a translation, and can be written as a transform file.
few = phantom.kspace(mj.trajectories.cartesian(grid, 64))
rigid = mj.reconstruct(reference, few, mj.Rigid(), mask=grid.points[..., 1] > -60)
assert rigid.motion.parameters.shape == (1, 3)
assert np.allclose(rigid.motion.translation, rigid.motion.parameters[:, 1:])
(written,) = mj.io.export(rigid, "transforms", format="transform", failed="keep")
assert "AffineTransform" in Path(written).read_text()


# Any name without an underscore may be a field.
class Bump(mj.Model):
    coarse_model: int
    feature_size: float = 120.0

    def initial(self, grid):
        return jnp.zeros(1)

    def displacement(self, parameters, points, grid):
        descent = parameters[0] * jnp.exp(-(points**2).sum(-1) / self.feature_size**2)
        return jnp.zeros_like(points).at[:, self.coarse_model].set(-descent)


assert 7 < mj.reconstruct(reference, few, Bump(1)).motion.parameters[0, 0] < 13
