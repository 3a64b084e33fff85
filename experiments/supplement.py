"""JAX's derivatives against the supplement's hand-derived ones, and their error against the transform's accuracy.

The supplement's side is dense NumPy in double precision, with its own basis matrices.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from _output import Output
from _splines import axis_bases
from jaxtyping import Array
from matplotlib.figure import Figure

import motusjax as mj

SHAPE, SPACING, COUNTS, WEIGHT = (9, 8, 7), 10.0, (5, 4, 4), 3.0
ACCURACIES = {"single": (1e-2, 1e-4, 1e-6), "double": (1e-2, 1e-4, 1e-6, 1e-9, 1e-12)}
TABLES = {
    "phantom": {
        "derivatives": {"Model": "{model}", "Back end": "{backend}"}
        | {name: f"{{errors[{i}]:.1e}}" for i, name in enumerate(["Gradient", "J w", "J* w"])},
        "accuracy": {"Back end": "`{backend}`", "Precision": "{precision}"}
        | {name: f"{{errors[{i}]:.1e}}" for i, name in enumerate(["1e-2", "1e-4", "1e-6", "1e-9"])},
    }
}

rng = np.random.default_rng(0)
reference = mj.Image(rng.normal(size=SHAPE) + 1j * rng.normal(size=SHAPE), SPACING)
grid, q = reference.grid, reference.array.ravel()
K, R0 = rng.uniform(-0.03, 0.03, (60, 3)), grid.points.reshape(-1, 3)
s, w2 = 20 * (rng.normal(size=(2, len(K))) + 1j * rng.normal(size=(2, len(K))))


def laplacian() -> np.ndarray:
    """Central differences with Neumann boundaries."""
    terms = []
    for axis, count in enumerate(SHAPE):
        difference = np.diff(np.eye(count), axis=0) / SPACING
        factors = [-difference.T @ difference if i == axis else np.eye(n) for i, n in enumerate(SHAPE)]
        terms.append(functools.reduce(np.kron, factors))
    return np.sum(terms, 0)


def by_hand(B: np.ndarray, theta: np.ndarray, w1: np.ndarray) -> list[np.ndarray]:
    """The gradient, `J w1` and the real part of `J* w2`. Each column of `theta` is one component's coefficients."""
    R = R0 + B @ theta
    E = np.exp(-2j * np.pi * K @ R.T)

    def adjoint(w: np.ndarray) -> np.ndarray:
        return (2j * np.pi * B.T @ (q.conj()[:, None] * (E.conj().T @ (K * w[:, None])))).real

    product = -2j * np.pi * (K * (E @ (q[:, None] * (B @ w1)))).sum(1)
    return [2 * adjoint(E @ q - s) + 2 * WEIGHT * B.T @ L.T @ L @ R, product, adjoint(w2)]


def by_jax(model: mj.Model, theta: np.ndarray, w1: np.ndarray, products: bool, **options: object) -> list[Array]:
    def displacement(theta: Array) -> Array:
        parameters = theta.T if isinstance(model, mj.Affine) else theta.reshape(*COUNTS, 3)
        return mj.Motion(model, parameters[None], grid).displacement()[0]

    def F(theta: Array) -> Array:
        return mj.signal(reference, displacement(theta), K, reach=30.0, **options)

    def cost(theta: Array) -> Array:
        R = R0 + displacement(theta).reshape(-1, 3)
        return jnp.sum(jnp.abs(F(theta) - s) ** 2) + WEIGHT * jnp.sum((L @ R) ** 2)

    def derivatives(theta: Array, w1: Array) -> list[Array]:
        if not products:
            return [jax.grad(cost)(theta)]
        return [jax.grad(cost)(theta), jax.jvp(F, (theta,), (w1,))[1], jax.vjp(F, theta)[1](jnp.conj(w2))[0]]

    return jax.jit(derivatives)(theta, w1)


def errors(name: str, precision: str, products: bool = True, **options: object) -> list[float]:
    model, B, size = MODELS[name]
    theta, w1 = np.random.default_rng(1).normal(size=(2, B.shape[1], 3)) * size
    with jax.enable_x64(precision == "double"):
        found = by_jax(model, theta, w1, products, **options)
    pairs = zip(map(np.asarray, found), by_hand(B, theta, w1), strict=False)
    return [float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)) for ours, theirs in pairs]


L = laplacian()
MODELS = {
    "Affine": (mj.Affine(), np.c_[R0, np.ones(len(R0))], np.array([[0.05], [0.05], [0.05], [2]])),
    "BSpline": (mj.BSpline(count=COUNTS), functools.reduce(np.kron, axis_bases(grid, COUNTS)), 3),
}


def main() -> None:
    # The problem is tiny, so compiling well would take longer than it saves.
    jax.config.update("jax_disable_most_optimizations", True)
    output = Output("supplement", TABLES)
    rows = [
        {"model": name, "backend": backend, "errors": errors(name, "double", backend=backend, accuracy=1e-12)}
        for name, backend in [
            ("Affine", "finufft"),
            ("BSpline", "finufft"),
            ("BSpline", "portable"),
            ("BSpline", "dense"),
        ]
    ]
    output.save("derivatives", rows)
    output.at_most("worst difference", np.max([row["errors"] for row in rows]), 1e-9)

    figure, rows = Figure(figsize=(5.5, 4), layout="constrained"), []
    axes = figure.subplots(subplot_kw={"xlabel": "accuracy asked of the transform", "ylabel": "error of the gradient"})
    for precision, accuracies in ACCURACIES.items():
        for backend in ("finufft", "portable"):
            found = [errors("BSpline", precision, False, backend=backend, accuracy=value)[0] for value in accuracies]
            padded = found + [None] * (len(ACCURACIES["double"]) - len(found))
            rows.append({"backend": backend, "precision": precision, "errors": padded})
            axes.loglog(accuracies, found, "o-", label=f"{backend}, {precision}")
            output.at_most(
                f"{backend}, {precision}: worst error over accuracy", np.max(np.divide(found, accuracies)), 20
            )
    output.save("accuracy", rows)
    axes.axline((1e-3, 1e-3), (1e-2, 1e-2), color="grey")
    axes.legend()
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
