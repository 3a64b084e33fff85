"""Cramér-Rao error bars of rigid and affine parameters, against the scatter of fits to repeated noise draws."""

import argparse

import numpy as np
from _data import head_pairs, phantom_pairs
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

DRAWS, SAMPLES, NOISE, GAIN = 400, 216, 2e-3, 0.6 - 1.7j
COLUMNS = {
    "Fit": "{name}",
    "Bars": "{bars}",
    "Scatter over bar, range of the parameters": "{least:.2f} to {greatest:.2f}",
    "Within 1.96 bars": "{covered:.1f} %",
    "Scatter over the bound": "{over_bound:.2f}",
}
TABLES = {"phantom": {"scatter": COLUMNS}, "real": {"scatter": COLUMNS}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", help="a 3D head image; by default the head phantom")
    image = parser.parse_args().image
    output = Output("error_bars", TABLES, real=bool(image))
    (pair,) = head_pairs(image, poses=1, noise=0) if image else phantom_pairs(mj.phantoms.head(frames=1), noise=0)
    clean = mj.simulate([pair.moved], undersampling=pair.moved.grid.size / SAMPLES)
    deviation = NOISE * abs(GAIN) * np.abs(clean.samples).max()
    real, imaginary = np.random.default_rng(0).normal(0, deviation / np.sqrt(2), (2, DRAWS, len(clean.trajectory)))
    kspace = mj.KSpace(GAIN * clean.samples[0] + real + 1j * imaginary, clean.trajectory)

    figure, rows = Figure(figsize=(5, 4.5), layout="constrained"), []
    axes = figure.subplots(subplot_kw={"xlabel": "predicted error bar", "ylabel": "standard deviation of the fits"})
    for ramp in (False, True):
        for model in (mj.Rigid(), mj.Affine()):
            name = f"`{type(model).__name__}`, `ramp={ramp}`"
            problem = mj.Problem(pair.reference, kspace, model, ramp=ramp, levels=1)
            result = mj.solve(problem)
            fits = result.motion.parameters.reshape(DRAWS, -1)
            # As a user has them: from each draw's own fit, with the noise estimated from its residual.
            bound, own = (
                np.sqrt(np.diagonal(mj.cramer_rao(problem, result.motion, weighted=weighted), axis1=1, axis2=2))
                for weighted in (False, True)
            )
            bars, scatter = own if ramp else bound, fits.std(0, ddof=1)
            ratio, covered = scatter / bars.mean(0), 100 * np.mean(np.abs(fits - fits.mean(0)) < 1.96 * bars)
            rows.append(
                {
                    "name": name,
                    "bars": "`weighted=True`" if ramp else "the bound",
                    "converged": result.converged.sum(),
                    "least": ratio.min(),
                    "greatest": ratio.max(),
                    "covered": covered,
                    "over_bound": np.mean(scatter / bound.mean(0)),
                }
            )
            axes.loglog(bars.mean(0), scatter, "o", fillstyle="none", label=name.replace("`", ""))
            # A standard deviation from 400 draws is itself uncertain by 3.5 %. The limit is four times that.
            output.at_most(f"{name}: worst relative miss of an error bar", np.abs(ratio - 1).max(), 0.15)

    output.save("scatter", rows)
    axes.axline((0.1, 0.1), (1, 1), color="grey")
    axes.legend()
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
