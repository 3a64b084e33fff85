"""The sum written out: the reference for the fast transforms, and the fastest for tiny problems."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

_BLOCK_TERMS = 2**22


def dense_sum(
    strengths: Complex[Array, "C N"], points: Float[Array, "d N"], trajectory: Float[Array, "M d"]
) -> Complex[Array, "C M"]:
    def block(k: Float[Array, "*m d"]) -> Complex[Array, "*m C"]:
        phase = 2 * jnp.pi * jnp.matmul(k, points, precision="highest")
        return jnp.matmul(jax.lax.complex(jnp.cos(phase), -jnp.sin(phase)), strengths.T, precision="highest")

    rows = max(1, _BLOCK_TERMS // points.shape[1])
    if len(trajectory) <= rows:
        return block(trajectory).T
    return jax.lax.map(jax.checkpoint(block), trajectory, batch_size=rows).T
