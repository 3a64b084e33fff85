"""A designed trajectory against the truncated block and spirals of as many samples, on poses and noise it never saw."""

import numpy as np
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

SAMPLES, FIXED, RESOLUTION, NOISE, POSES, DRAWS = 125, 25, 16.0, 0.1, 10, 20
COLUMNS = {"Trajectory": "{name}", "RMS motion error, mm": "{error:.2f}"}
TABLES = {
    "phantom": {
        "all": COLUMNS | {"Worst fit, mm": "{worst:.2f}", "Converged": "{converged}"},
        "gains": COLUMNS | {"Against the design": "{gain:.1f} times"},
    }
}


def longest_step(trajectory: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(trajectory, axis=0), axis=1).max())


def main() -> None:
    output, rng = Output("trajectory_design", TABLES), np.random.default_rng(0)
    phantom = mj.phantoms.head((48, 48, 48), frames=POSES, seed=1)
    reference, points = phantom.reference, phantom.grid.points[phantom.region][::20]
    limits = np.repeat([np.radians(7), 6], 3)
    expected = mj.Motion(mj.Rigid(), rng.uniform(-limits, limits, (8, 6)), phantom.grid)

    # The design may go no further and no faster than the widest spiral, from which it starts.
    spirals = {f"{n * RESOLUTION:g} mm": mj.trajectories.spiral(SAMPLES, n * RESOLUTION) for n in (1, 2, 3, 4, 5)}
    start = next(iter(spirals.values()))
    designed = mj.design_trajectory(
        reference, start, expected, max_step=longest_step(start), resolution=RESOLUTION, fixed=FIXED
    )
    trajectories = {"block": mj.trajectories.cartesian(phantom.grid, phantom.grid.size / SAMPLES), **spirals}
    trajectories["designed"] = designed

    # The samples are those of images of the moved phantom. One call for all trajectories draws each image once.
    clean = np.split(
        phantom.kspace(np.concatenate(list(trajectories.values()))).samples[:, 0], len(trajectories), axis=1
    )
    deviation = NOISE * np.abs(reference.array).max() * np.sqrt(phantom.grid.size / 2)
    true, errors, rows = np.tile(phantom.transform(points), (DRAWS, 1, 1)), {}, []
    for (name, trajectory), samples in zip(trajectories.items(), clean, strict=True):
        real, imaginary = rng.normal(0, deviation, (2, DRAWS * POSES, SAMPLES))
        kspace = mj.KSpace(np.tile(samples, (DRAWS, 1)) + real + 1j * imaginary, trajectory)
        # Unweighted residuals reach the bound. Every fit starts from no motion.
        result = mj.solve(mj.Problem(reference, kspace, mj.Rigid(), ramp=False, levels=1))
        squares = ((np.asarray(result.motion.transform(points)) - true) ** 2).sum(-1).mean(1)
        errors[name] = np.sqrt(squares.mean())
        rows.append(
            {"name": name, "error": errors[name], "worst": np.sqrt(squares.max()), "converged": result.converged.sum()}
        )
    output.save("all", rows)
    best = min(spirals, key=errors.__getitem__)
    rivals = {
        "Truncated block": "block",
        f"The best of five spirals, reaching {best}": best,
        "The starting spiral": next(iter(spirals)),
    }
    gains = [
        {"name": name, "error": errors[key], "gain": errors[key] / errors["designed"]} for name, key in rivals.items()
    ]
    output.save("gains", [{"name": "Designed", "error": errors["designed"], "gain": None}, *gains])

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    for place, (title, trajectory) in enumerate({"start": start, "designed": designed}.items(), 1):
        figure.add_subplot(1, 3, place, projection="3d", title=f"{title} (cycles/m)").plot(*(1000 * trajectory.T), ".-")
    figure.add_subplot(133, xlabel="RMS motion error (mm)").barh(list(errors), list(errors.values()))
    output.figure(figure)
    output.at_most("longest step against the limit", longest_step(designed) / longest_step(start), 1.0001)
    # A fifth under the manual's least gain.
    output.at_least("least gain over the others", np.min([row["gain"] for row in gains]), 1.2)
    output.finish()


if __name__ == "__main__":
    main()
