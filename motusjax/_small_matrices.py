"""Determinants and solves of 2x2 and 3x3 matrices, written out so that they fuse over many voxels."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

Rows = Sequence[Sequence[Array]] | Array


def determinant(m: Rows) -> Array:
    """`m[i][j]` is one entry, for any number of matrices."""
    if len(m) == 2:
        return m[0][0] * m[1][1] - m[0][1] * m[1][0]
    return (
        m[0][0] * (m[1][1] * m[2][2] - m[1][2] * m[2][1])
        - m[0][1] * (m[1][0] * m[2][2] - m[1][2] * m[2][0])
        + m[0][2] * (m[1][0] * m[2][1] - m[1][1] * m[2][0])
    )


def inverse(m: Array) -> Array:
    if len(m) == 2:
        adjugate = jnp.array([[m[1, 1], -m[0, 1]], [-m[1, 0], m[0, 0]]])
    else:
        adjugate = jnp.stack([jnp.cross(m[1], m[2]), jnp.cross(m[2], m[0]), jnp.cross(m[0], m[1])], 1)
    return adjugate / determinant(m)
