"""The signal model against the closed-form signal of the paper's two Gaussians, moved by its affine map."""

import numpy as np
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

TABLES = {"phantom": {"difference": {"Difference from the closed form": "{error:.1e}", "In the paper": "About 1e-2"}}}


def main() -> None:
    output = Output("signal_model", TABLES)
    phantom, spiral = mj.phantoms.gaussians((128, 128, 128)), mj.trajectories.spiral(78, 25.0)
    reference, points = phantom.reference, phantom.grid.points
    displacement = phantom.transform(points.reshape(-1, 3)).reshape(points.shape) - points

    true = phantom.kspace(spiral).samples[0, 0]
    before, modelled = (np.asarray(mj.signal(reference, field, spiral)) for field in (0 * displacement, displacement))
    unmoved, error = (np.linalg.norm(values - true) / np.linalg.norm(true) for values in (before, modelled))
    output.save("difference", [{"error": error, "unmoved": unmoved}])

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    size, phase, path = figure.add_subplot(131), figure.add_subplot(132), figure.add_subplot(133, projection="3d")
    for label, values, style in [("before", before, "-"), ("after, true", true, "-"), ("after, model", modelled, ".")]:
        size.semilogy(np.abs(values), style, label=label)
        phase.plot(np.angle(values), style)
    size.semilogy(np.abs(modelled - true), label="difference")
    size.set(xlabel="sample", ylabel="magnitude")
    size.legend()
    phase.set(xlabel="sample", ylabel="phase (radians)")
    path.plot(*(1000 * spiral.T), ".-")
    path.set_title("trajectory (cycles/m)")
    output.figure(figure)
    output.at_most("the model's relative error", error, 2e-3)  # Four times the manual's figure.
    output.at_least("the relative change that the motion makes", unmoved, 0.1)
    output.finish()


if __name__ == "__main__":
    main()
