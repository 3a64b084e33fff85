"""A cheaper derivative for real strengths, such as a magnitude reference.

The derivative of the sum in strengths and points is `d + 1` sums of real strengths. Two of those fit in one complex
transform, and their Hermitian symmetry tells them apart again.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from .._support.arrays import complex_dtype
from .transform import Transform, fourier_sum


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def real_fourier_sum(
    transform: Transform, strengths: Float[Array, " N"], points: Float[Array, "d N"], trajectory: Float[Array, "M d"]
) -> Complex[Array, " M"]:
    """`fourier_sum` of one set of real strengths."""
    return _plain(transform, strengths, points, trajectory)


def _plain(transform: Transform, strengths: Array, points: Array, trajectory: Array) -> Complex[Array, " M"]:
    return fourier_sum(transform, strengths.astype(complex_dtype())[None], points, trajectory)[0]


def _derivative(transform: Transform, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    strengths, points, k = primals
    changes = [jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t for x, t in zip(primals, tangents, strict=True)]
    lattice = transform.lattice
    if not isinstance(tangents[2], SymbolicZero) or (lattice is not None and any(lattice.centre)):
        return jax.jvp(partial(_plain, transform), primals, tuple(changes))

    mirrored = lattice and dataclasses.replace(lattice, shape=tuple(n | 1 for n in lattice.shape))
    # A point that the transform clips no longer moves the sum.
    moves = [
        jnp.where(jnp.abs(x) <= limit, strengths, 0) * dx
        for x, dx, limit in zip(points, changes[1], transform.extent, strict=True)
    ]
    rows = [changes[0], *moves, jnp.zeros_like(strengths)][:4]
    paired = jax.lax.complex(jnp.stack(rows[:2]), jnp.stack(rows[2:]))
    both = fourier_sum(dataclasses.replace(transform, lattice=mirrored), paired, points, jnp.concatenate([k, -k]))
    direct, mirror = both[:, : len(k)], both[:, len(k) :].conj()
    sums = jnp.concatenate([(direct + mirror) * 0.5, (direct - mirror) * -0.5j])
    change = sums[0] - 2j * jnp.pi * (k.T * sums[1 : len(points) + 1]).sum(0)
    return real_fourier_sum(transform, *primals), change


real_fourier_sum.defjvp(_derivative, symbolic_zeros=True)
