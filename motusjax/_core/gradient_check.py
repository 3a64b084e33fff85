"""Testing JAX's derivatives of a function against the function itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .arrays import complex_dtype, numeric, positive_number, real_dtype, require_concrete, whole_number

# What a gradient check found, in words and as a plot.


if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Between the 2 of a right derivative and the 1 of a wrong one.
_LEAST_SLOPE = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck:
    """The outcome of `check_gradient`, for each array of the point. It is true if it passed, and prints its verdict.

    Attributes:
        inputs: The name of each array.
        steps: The steps, relative to each array's root mean square.
        differences: The relative error of the derivative against central differences, at each step.
        remainders: The size of `f(x + h v) - f(x) - h J v`, at each step.
        difference_error: The least of `differences`.
        slope: The order of the remainder: 2 if the derivative is right, 1 if not, NaN if the function is linear.
        adjoint_error: The relative difference of forward and reverse mode; NaN if there is no forward mode.
        size: The root mean square of `J v`. Zero means that the array has no first-order effect.
        tolerance: The limit on both errors.
    """

    inputs: tuple[str, ...]
    steps: Float[np.ndarray, " steps"]
    differences: Float[np.ndarray, "inputs steps"]
    remainders: Float[np.ndarray, "inputs steps"]
    difference_error: Float[np.ndarray, " inputs"]
    slope: Float[np.ndarray, " inputs"]
    adjoint_error: Float[np.ndarray, " inputs"]
    size: Float[np.ndarray, " inputs"]
    tolerance: float

    @property
    def passed(self) -> bool:
        return not any(self._faults(index) for index in range(len(self.inputs)))

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = [f"Gradient check {'passed' if self.passed else 'FAILED'} at a tolerance of {self.tolerance:g}."]
        for index, name in enumerate(self.inputs):
            slope, adjoint = self.slope[index], self.adjoint_error[index]
            lines.append(
                f"{name}: finite differences {self.difference_error[index]:.1e}, "
                + ("no Taylor remainder to measure, " if np.isnan(slope) else f"Taylor slope {slope:.2f}, ")
                + ("adjoint identity not tested." if np.isnan(adjoint) else f"adjoint identity {adjoint:.1e}.")
            )
            lines += [f"  {fault}" for fault in self._faults(index)]
            if self.size[index] == 0:
                lines.append("  The derivative is zero here, which tests little: try another point too.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Both curves against the step, as a Matplotlib figure. Save it with `savefig`."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.6), layout="constrained")
        left, right = figure.subplots(1, 2, subplot_kw={"xscale": "log", "yscale": "log", "xlabel": "relative step"})
        for axes, curves in ((left, self.differences), (right, self.remainders)):
            for name, curve in zip(self.inputs, curves, strict=True):
                axes.plot(self.steps, np.where(curve > 0, curve, np.nan), "o-", label=name.replace("$", r"\$"))
        left.axhline(self.tolerance, color="grey", linestyle="--", label="tolerance")
        top = self.remainders[np.isfinite(self.remainders)].max(initial=0) or 1
        for order, style in ((1, ":"), (2, "--")):
            guide = top * (self.steps / self.steps[0]) ** order
            right.plot(self.steps, guide, style, color="grey", label=f"slope {order}")
        left.set_ylabel("error against central differences")
        right.set_ylabel("Taylor remainder")
        left.legend()
        right.legend()
        figure.suptitle("Gradient check " + ("passed" if self.passed else "failed"))
        return figure

    def _faults(self, index: int) -> list[str]:
        if not np.isfinite(self.size[index]):
            return ["The derivative is not finite: look for sqrt, abs or a division at zero, also inside `where`."]
        if not np.isfinite(self.difference_error[index]):
            return ["The function is not finite at any step: move the point away from the edge of its domain."]
        faults = []
        first_order = self.slope[index] < _LEAST_SLOPE
        if first_order:
            faults.append(
                "The derivative is wrong, or the function has a kink here: the remainder falls only as fast as the "
                "step. Look for stop_gradient, rounding or a custom rule."
            )
        elif self.difference_error[index] > self.tolerance:
            faults.append(
                "No step confirms the derivative. It is wrong, or the function is too noisy to tell: use "
                "jax.enable_x64 and a smaller accuracy, or raise tolerance."
            )
        if self.adjoint_error[index] > self.tolerance:
            faults.append("Forward and reverse mode disagree: a custom rule or its transpose is wrong.")
        return faults


Arrays = list[np.ndarray]
Rows = Float[np.ndarray, "directions outputs"]


def check_gradient(
    function: Callable[[Any], Any],
    point: Any,
    *,
    tolerance: float | None = None,
    steps: ArrayLike | None = None,
    directions: int = 3,
    seed: int = 0,
) -> GradientCheck:
    """Test the derivative of `function` by finite differences, the Taylor remainder and the adjoint identity.

    Each floating-point array of `point` is moved on its own along random directions, so the verdict names the one
    at fault. The function is compiled with `jit`; call this under `jax.disable_jit()` if it cannot be.

    Args:
        function: From one pytree to real or complex arrays of any shape.
        point: Where to test: an array, or a pytree such as a dictionary of arrays.
        tolerance: The relative error allowed. By default 3e-3, or 1e-6 in double precision.
        steps: At least four steps, relative to each array's root mean square (or to 1 for an array of zeros). By
            default half decades from 0.3 down to 1e-6, or to 1e-10 in double precision.
        directions: The number of directions for each array.
        seed: Their seed.
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}: pass it without calling it.")
    names, arrays, flat = _flattened(function, point)
    evaluate, rng = jax.jit(flat), np.random.default_rng(seed)
    value = np.asarray(evaluate(arrays))
    if not np.isfinite(value).all():
        raise ValueError("The function is not finite at this point: choose one inside its domain.")
    eps = max(float(jnp.finfo(array.dtype).eps) for array in (*arrays, value))
    tolerance = (1e-6 if eps < 1e-10 else 3e-3) if tolerance is None else positive_number(tolerance, "tolerance")
    sizes = _checked_steps(steps, 10 if eps < 1e-10 else 6)
    cotangents = rng.normal(size=(whole_number(directions, "directions"), value.size)).astype(value.dtype)
    pull_back, forward = jax.jit(lambda x, w: jax.vjp(flat, x)[1](w)[0]), _forward_mode(flat, arrays)
    pulled = [pull_back(arrays, cotangent) for cotangent in cotangents]

    def probe(index: int) -> _Findings:
        def with_entry(others: Arrays, entry: np.ndarray) -> Arrays:
            return [np.asarray(entry, x.dtype) if i == index else x for i, x in enumerate(others)]

        def change(step: float) -> Rows:
            found = np.array([evaluate(with_entry(arrays, arrays[index] + step * move)) for move in moves], float)
            return found - value if forward else ((found - value) * cotangents).sum(1, keepdims=True)

        moves = [_direction(arrays[index], rng) for _ in cotangents]
        # JAX's cotangents pair with tangents without a conjugate.
        reverse = np.array([(np.asarray(g[index], complex) * v).sum().real for g, v in zip(pulled, moves, strict=True)])
        if forward:
            zeros = [np.zeros_like(x) for x in arrays]
            slopes = np.array([forward(arrays, with_entry(zeros, move)) for move in moves], float)
            mismatch = _norm((slopes * cotangents).sum(1) - reverse) / value.size**0.5
        else:
            slopes, mismatch = reverse[:, None], np.nan
        if not np.isfinite(reverse).all():
            slopes = slopes * np.nan
        return _compare(change, slopes, mismatch, sizes, eps * _norm(value), tolerance)

    with np.errstate(all="ignore"):
        columns = [np.array(column) for column in zip(*map(probe, range(len(arrays))), strict=True)]
    return GradientCheck(names, sizes, tolerance=tolerance, **dict(zip(_Findings._fields, columns, strict=True)))


class _Findings(NamedTuple):
    differences: Float[np.ndarray, " steps"]
    remainders: Float[np.ndarray, " steps"]
    difference_error: float
    slope: float
    adjoint_error: float
    size: float


def _compare(
    change: Callable[[float], Rows],
    slopes: Rows,
    mismatch: float,
    steps: Float[np.ndarray, " steps"],
    rounding: float,
    tolerance: float,
) -> _Findings:
    size, measured = _norm(slopes), []
    for step in steps:
        ahead, behind = change(step), change(-step)
        # At a stationary point the derivative is no yardstick, so the function's own change stands in.
        scale = max(size, min(_norm(ahead), _norm(behind)) / step)
        measured.append((_norm((ahead - behind) / (2 * step) - slopes), scale, _norm(ahead - step * slopes)))
    errors, scales, remainders = np.array(measured).T
    # A step too small to change anything confirms nothing, unless no step changes anything.
    differences = errors / scales if errors.any() or scales.any() else errors
    best = np.argmin(np.nan_to_num(differences, nan=np.inf))

    # The remainder counts where it stands clear of noise, which the smallest step shows, and of the error allowed.
    floor = 10 * np.fmax(rounding, remainders[-1]) + 3 * tolerance * size * steps
    clear = np.flatnonzero(np.isfinite(remainders) & (remainders > floor))[-3:]
    slope = np.polyfit(np.log(steps[clear]), np.log(remainders[clear]), 1)[0] if len(clear) > 1 else np.nan
    return _Findings(differences, remainders, differences[best], slope, mismatch and mismatch / scales[best], size)


def _flattened(function: Callable[[Any], Any], point: Any) -> tuple[tuple[str, ...], Arrays, Callable[[Any], Array]]:
    """The names and values of the point's floating-point arrays, and `function` from those to one real vector."""
    require_concrete(point, "check_gradient needs a concrete point: call it outside jit, grad and vmap.")
    paths, structure = jax.tree.flatten_with_path(point)
    chosen = [i for i, (_, leaf) in enumerate(paths) if _is_inexact(leaf)]
    if not chosen:
        raise TypeError("point holds no floating-point array to differentiate: write 1.0 for 1, or use astype(float).")
    names = tuple(jax.tree_util.keystr(paths[i][0], simple=True, separator=".") or "point" for i in chosen)
    # In the working precision: one single-precision array would otherwise blunt the check of them all.
    checked = (numeric(paths[i][1], name) for i, name in zip(chosen, names, strict=True))
    arrays = [np.asarray(x, complex_dtype() if np.iscomplexobj(x) else real_dtype()) for x in checked]

    def flat(values: Any) -> Array:
        given = dict(zip(chosen, values, strict=True))
        result = function(jax.tree.unflatten(structure, [given.get(i, leaf) for i, (_, leaf) in enumerate(paths)]))
        outputs = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(result) if _is_inexact(leaf)]
        if not outputs:
            raise TypeError("function must return at least one floating-point array that is not empty.")
        return jnp.concatenate([part for x in outputs for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))])

    return names, arrays, flat


def _is_inexact(leaf: Any) -> bool:
    if isinstance(leaf, float | complex):
        return True
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact) and leaf.size > 0


def _forward_mode(flat: Callable[[Any], Array], arrays: Arrays) -> Callable[[Arrays, Arrays], Array] | None:
    """None for a function with a `custom_vjp`, which has reverse mode alone."""
    forward = jax.jit(lambda x, v: jax.jvp(flat, (x,), (v,))[1])
    try:
        forward(arrays, arrays)
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        return None
    return forward


def _checked_steps(steps: ArrayLike | None, decades: int) -> Float[np.ndarray, " steps"]:
    if steps is None:
        return np.logspace(-0.5, -decades, 2 * decades)
    sizes = np.unique(np.asarray(numeric(steps, "steps", real=True), float))[::-1]
    if len(sizes) < 4 or sizes[-1] <= 0:
        raise ValueError(f"steps must be at least four different positive numbers, not {steps}.")
    return sizes


def _direction(array: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    real, imaginary = rng.normal(size=(2, *array.shape))
    move = real + 1j * imaginary if np.iscomplexobj(array) else real
    return np.asarray(move * (_norm(array) or 1) / _norm(move), array.dtype)


def _norm(values: np.ndarray) -> float:
    """Unlike `np.linalg.norm`, the root mean square."""
    return float(np.sqrt(np.mean(np.abs(values).astype(float) ** 2)))
