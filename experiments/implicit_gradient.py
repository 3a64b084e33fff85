"""One `jax.grad` of a motion error through the solve and the inversion, against finite differences of whole fits."""

import jax
import jax.numpy as jnp
import numpy as np
from _output import Output
from jaxtyping import Array

import motusjax as mj

INPUTS = {"samples": "The samples", "trajectory": "The trajectory", "weight": "The penalty's weight"}
TABLES = {
    "phantom": {
        "check": {"With respect to": "{name}", "Relative difference": "{difference:.1e}"},
        "slopes": {
            "Weight": "{weight:g}",
            "Error, mm²": "{error:.3g}",
            "`jax.grad`": "{slope:.4g}",
            "Finite difference": "{difference:.4g}",
        },
    }
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    # The problem is tiny, so compiling well would take longer than it saves.
    jax.config.update("jax_disable_most_optimizations", True)
    output = Output("implicit_gradient", TABLES)
    phantom = mj.phantoms.torso((24, 24), excursions=[12])
    kspace = phantom.kspace(mj.trajectories.golden_angle(8, 12, 28.0), noise=0.05)
    start = phantom.grid.points[phantom.region]
    end = phantom.transform(start)[0]
    # The theorem holds at a minimum, so the fit runs until rounding stops it.
    options = {"levels": 1, "tolerance": 1e-15, "iterations": 5000, "accuracy": 1e-12}
    problem = mj.Problem(phantom.reference, kspace, mj.BSpline(count=6), penalties=mj.Bending(1.0), **options)

    def motion_error(inputs: dict[str, Array]) -> tuple[Array, Array]:
        """The mean squared miss of the fitted inverse in mm², and whether the fit converged."""
        changed = mj.KSpace(inputs["samples"], inputs["trajectory"])
        result = mj.solve(problem.replace(kspace=changed, penalties=mj.Bending(inputs["weight"])))
        return jnp.mean(jnp.sum((result.motion.inverse_transform(end)[0] - start) ** 2, -1)), result.converged[0]

    point = {"weight": np.float64(1.0), "samples": kspace.samples, "trajectory": kspace.trajectory}
    check = mj.check_gradient(
        lambda x: motion_error(x)[0], point, tolerance=1e-3, steps=np.logspace(-1, -5, 9), directions=2
    )
    found = zip(check.inputs, check.difference_error, check.slope, check.adjoint_error, strict=True)
    output.save("check", ({"name": INPUTS[n], "difference": d, "slope": s, "adjoint": a} for n, d, s, a in found))
    output.figure(check.plot())
    output.require(f"the gradient check passes at {check.tolerance:g}", check.passed and check.size.all())

    value_and_grad, rows, step = jax.jit(jax.value_and_grad(motion_error, has_aux=True)), [], 3e-3
    for weight in np.logspace(-1, 2, 4):
        (error, converged), gradient = value_and_grad({**point, "weight": weight})
        above, below = (value_and_grad({**point, "weight": weight * np.exp(h)})[0][0] for h in (step, -step))
        slopes = {"slope": weight * float(gradient["weight"]), "difference": float(above - below) / (2 * step)}
        rows.append({"weight": weight, "error": float(error), **slopes, "converged": bool(converged)})
    output.save("slopes", rows)
    output.require("every fit converged", all(row["converged"] for row in rows))
    worst = np.max([abs(row["slope"] / row["difference"] - 1) for row in rows])
    output.at_most("worst relative difference of the slopes in the logarithm of the weight", worst, 0.01)
    output.finish()


if __name__ == "__main__":
    main()
