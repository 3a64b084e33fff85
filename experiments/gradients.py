"""`check_gradient` on every model, penalty and back end, in both precisions. The problems are tiny and 2D."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _output import Output, Row
from jaxtyping import Array
from matplotlib.figure import Figure

import motusjax as mj

Case = tuple[str, Callable[[dict[str, Any]], Any], dict[str, Any]]
PENALTIES = (mj.Bending, mj.Curvature, mj.Folding, mj.Sliding, mj.TotalVariation, mj.VolumeChange)
COLUMNS = {"Finite differences": "{difference:.1e}", "Taylor slope": "{slope:.2f}", "Adjoint identity": "{adjoint:.1e}"}
CASES = {"Case": "{name}", **COLUMNS}
TABLES = {"phantom": {"single": CASES, "double": CASES, "worst": {"Precision": "{name}", **COLUMNS}}}

rng = np.random.default_rng(0)
phantom = mj.phantoms.torso((16, 16), excursions=[10], phase=True)
grid, image = phantom.grid, phantom.reference.array
scattered, lattice = rng.uniform(-0.01, 0.01, (40, 2)), mj.trajectories.cartesian(grid, 4)
kspace, splines = phantom.kspace(scattered), rng.normal(0, 8, (1, 6, 6, 2))


class Swirl(mj.Model):
    """A user's model: a turn that fades with the distance from the centre."""

    def initial(self, grid: mj.Grid) -> np.ndarray:
        return np.zeros(2)

    def displacement(self, parameters: Array, points: Array, grid: mj.Grid) -> Array:
        fade = jnp.exp(-(points**2).sum(1, keepdims=True) * (1 + parameters[1]) / 100**2)
        return parameters[0] * fade * jnp.stack([-points[:, 1], points[:, 0]], 1)


def coil_maps(points: np.ndarray) -> np.ndarray:
    return np.stack([np.exp((side * points[..., 0] + 1j * points[..., 1]) / 200) for side in (-1, 1)])


def model_case(name: str, model: mj.Model, parameters: Any, data: mj.KSpace = kspace, **options: Any) -> Case:
    problem = mj.Problem(phantom.reference, data, model, penalties=(), levels=1, **options)

    def function(x: dict[str, Any]) -> Array:
        reference, moved = mj.Image(x["reference"], grid.spacing), mj.KSpace(data.samples, x["trajectory"])
        return mj.objective(problem.replace(reference=reference, kspace=moved), x["parameters"])

    return name, function, {"parameters": np.array(parameters), "reference": image, "trajectory": scattered}


def coil_case(**options: Any) -> Case:
    coils, maps = phantom.kspace(scattered, sensitivities=coil_maps), coil_maps(grid.points)
    return model_case("BSpline, two coils", mj.BSpline(count=6), splines, coils, sensitivities=maps, **options)


def penalty_case(penalty: type[mj.Penalty]) -> Case:
    """So heavy a weight, on a field that folds, that the data term hides nothing."""
    problem = mj.Problem(phantom.reference, kspace, mj.BSpline(count=6), penalties=penalty(1e7), levels=1)
    return penalty.__name__, lambda x: mj.objective(problem, x["parameters"]), {"parameters": 12 * splines}


def signal_case(backend: str, on_lattice: bool, accuracy: float) -> Case:
    """A lattice is only recognised in a trajectory that is not traced."""

    def function(x: dict[str, Any]) -> Array:
        reference, trajectory = mj.Image(x["reference"], grid.spacing), x.get("trajectory", lattice)
        options: dict[str, Any] = {"backend": backend, "accuracy": accuracy, "conserve": "brightness"}
        return mj.signal(reference, x["parameters"], trajectory, **options)

    point = {"parameters": rng.normal(0, 3, (*grid.shape, 2)), "reference": image}
    return backend + ", lattice" * on_lattice, function, point if on_lattice else {**point, "trajectory": scattered}


def cases(accuracy: float) -> Iterator[Case]:
    closed = {"edges": "closed", "accuracy": accuracy}
    yield model_case("Rigid, spectrum", mj.Rigid(), [[0.2, 2.0, -3.0]], **closed)
    yield model_case("Affine, spectrum", mj.Affine(), [[[0.1, -0.2, 2.0], [0.1, 0.05, -3.0]]], **closed)
    yield model_case("BSpline, open edges", mj.BSpline(count=6), splines, edges="open")
    yield model_case("LowRank", mj.LowRank(2, count=6, components=rng.normal(size=(2, 6, 6, 2))), [[6.0, -4.0]])
    yield model_case("a user's model", Swirl(), [[0.3, 0.2]])
    yield coil_case(accuracy=accuracy)
    yield from map(penalty_case, PENALTIES)
    for backend in ("finufft", "portable"):
        yield from (signal_case(backend, on_lattice, accuracy) for on_lattice in (False, True))
    yield signal_case("dense", False, accuracy)
    # A real reference has a derivative rule of its own.
    real = mj.Image(np.abs(image), grid.spacing)
    problem = mj.Problem(real, kspace, mj.BSpline(count=6), penalties=(), backend="finufft", **closed)
    yield (
        "finufft, real reference",
        lambda x: mj.objective(problem.replace(reference=mj.Image(x["reference"], grid.spacing)), x["parameters"]),
        {"parameters": splines, "reference": real.array},
    )


def worst(name: str, checks: Collection[mj.GradientCheck]) -> Row:
    return {
        "name": name,
        "difference": np.max([check.difference_error.max() for check in checks]),
        "slope": min((slope for check in checks for slope in check.slope if slope > 0), default=None),
        "adjoint": np.max([check.adjoint_error.max() for check in checks]),
    }


def main() -> None:
    # Compiling well would take longer than it saves.
    jax.config.update("jax_disable_most_optimizations", True)
    output, figure, rows = Output("gradients", TABLES), Figure(figsize=(10, 4), layout="constrained"), []
    for axes, (precision, accuracy) in zip(
        figure.subplots(1, 2), {"single": 1e-6, "double": 1e-10}.items(), strict=True
    ):
        with jax.enable_x64(precision == "double"):
            checks = {name: mj.check_gradient(function, point) for name, function, point in cases(accuracy)}
        output.save(precision, (worst(name, [check]) for name, check in checks.items()))
        rows.append(worst(precision.capitalize(), checks.values()))
        for name, check in checks.items():
            axes.loglog(check.steps, check.differences.T, linewidth=0.7)
            if not check:
                output.note(f"{name}: {check}")
        axes.axhline(check.tolerance, color="grey", linestyle="--")
        axes.set(title=precision, xlabel="relative step", ylabel="error against central differences")
        output.require(f"{precision}: all {len(checks)} cases pass at {check.tolerance:g}", all(checks.values()))
        output.require(f"{precision}: no derivative is zero", all(check.size.all() for check in checks.values()))
    output.save("worst", rows)
    # The default accuracy is too near the tolerance for a check, but it is what a user's derivative gets.
    output.note(f"Two coils in float32 at the default accuracy: {mj.check_gradient(*coil_case()[1:])}")
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
