"""Uniform cubic B-splines: the basis along one axis, and values at scattered points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

# Row j holds the polynomial, in rising powers, of the j-th of the four splines that overlap one interval.
_PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


def basis(position: Float[np.ndarray, " n"], count: int, order: int = 0) -> Float[np.ndarray, "n count"]:
    """The `order`-th derivative of `count` splines that span positions 0 to `count - 3`, and are held beyond."""
    held = np.clip(position, 0, count - 3)
    interval = np.minimum(held.astype(int), count - 4)
    values = np.polynomial.polynomial.polyval(held - interval, np.polynomial.polynomial.polyder(_PIECES.T, order)).T
    matrix = np.zeros((len(position), count))
    np.put_along_axis(matrix, interval[:, None] + np.arange(4), values, 1)
    return matrix * (np.abs(held - position) < 1e-9)[:, None] if order else matrix


def gram(count: int, left: int, right: int) -> Float[np.ndarray, "count count"]:
    """The exact mean, over the span, of the product of two splines' derivatives of the given orders."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    position = (np.arange(count - 3)[:, None] + (nodes + 1) / 2).ravel()
    share = np.tile(weights / 2, count - 3) / (count - 3)
    return basis(position, count, left).T @ (share[:, None] * basis(position, count, right))


@functools.cache
def projection(old: int, new: int) -> Float[np.ndarray, "new old"]:
    """Takes the coefficients of `old` splines to those of the closest curve of `new` splines on the same span."""
    span = np.linspace(0, 1, 4 * max(old, new))
    return np.linalg.lstsq(basis(span * (new - 3), new), basis(span * (old - 3), old))[0]


def evaluate(coefficients: Inexact[Array, "*counts C"], position: Float[Array, " d"]) -> Inexact[Array, " C"]:
    """The spline at one position, in the units of `basis`."""
    span = np.array(coefficients.shape[:-1], position.dtype) - 3
    held = jnp.where(position < 0, 0, jnp.where(position > span, span, position))
    interval = jnp.minimum(jnp.floor(jax.lax.stop_gradient(held)), span - 1)
    t = (held - interval)[:, None]
    pieces = _PIECES.T.astype(position.dtype)[:, None]
    weights = pieces[0] + t * (pieces[1] + t * (pieces[2] + t * pieces[3]))
    corner = [*interval.astype(int), jnp.zeros((), int)]
    block = jax.lax.dynamic_slice(coefficients, corner, (4,) * len(span) + coefficients.shape[-1:])
    for along in weights:
        block = along[0] * block[0] + along[1] * block[1] + along[2] * block[2] + along[3] * block[3]
    return block
