"""Determinants and solves of 2x2 and 3x3 matrices, written out so that they fuse over many voxels."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

Rows = Sequence[Sequence[Array]] | Array


def cofactors(m: Rows) -> list[list[Array]]:
    """`m[i][j]` is one entry, for any number of matrices."""
    if len(m) == 2:
        return [[m[1][1], -m[1][0]], [-m[0][1], m[0][0]]]
    return [[m[i - 2][j - 2] * m[i - 1][j - 1] - m[i - 2][j - 1] * m[i - 1][j - 2] for j in range(3)] for i in range(3)]


def determinant(m: Rows) -> Array:
    first, *rest = (m[0][j] * cofactor for j, cofactor in enumerate(cofactors(m)[0]))
    return sum(rest, first)


def inverse(m: Array) -> Array:
    return jnp.array(cofactors(m)).T / determinant(m)
