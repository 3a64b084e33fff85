"""The user's model that `v2/own_model.h5` was saved with. It is a record, like the files."""

import jax.numpy as jnp

import motusjax as mj


class Diaphragm(mj.Model):
    width: float = 60.0

    def initial(self, grid):
        return jnp.zeros(1)

    def displacement(self, parameters, points, grid):
        descent = parameters[0] * jnp.exp(-(points**2).sum(-1) / self.width**2)
        return jnp.zeros_like(points).at[:, -1].set(-descent)
