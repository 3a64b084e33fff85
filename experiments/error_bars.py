"""Cramér-Rao error bars of rigid and affine parameters, against the scatter of fits to repeated noise draws."""

import argparse

import numpy as np
from _data import head_pairs, phantom_pairs
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

DRAWS, SAMPLES, NOISE, GAIN = 400, 216, 2e-3, 0.6 - 1.7j

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("image", nargs="?", help="a 3D head image; by default the head phantom")
image = parser.parse_args().image
output = Output("error_bars_real" if image else "error_bars")
(pair,) = head_pairs(image, poses=1, noise=0) if image else phantom_pairs(mj.phantoms.head(frames=1), noise=0)
clean = mj.simulate([pair.moved], undersampling=pair.moved.grid.size / SAMPLES)
deviation = NOISE * abs(GAIN) * np.abs(clean.samples).max()
real, imaginary = np.random.default_rng(0).normal(0, deviation / np.sqrt(2), (2, DRAWS, len(clean.trajectory)))
kspace = mj.KSpace(GAIN * clean.samples[0] + real + 1j * imaginary, clean.trajectory)

figure, rows = Figure(figsize=(5, 4.5), layout="constrained"), []
axes = figure.subplots(subplot_kw={"xlabel": "predicted error bar", "ylabel": "standard deviation of the fits"})
for model in (mj.Rigid(), mj.Affine()):
    for ramp in (False, True):
        name = f"{type(model).__name__}, ramp={ramp}"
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
        rows.append((name, result.converged.sum(), np.mean(scatter / bound.mean(0)), ratio.min(), ratio.max(), covered))
        axes.loglog(bars.mean(0), scatter, "o", fillstyle="none", label=name)
        # A standard deviation from 400 draws is itself uncertain by 3.5 %.
        output.at_most(f"{name}: worst relative miss of an error bar", np.abs(ratio - 1).max(), 0.15)

header = ["fit", "converged", "scatter / bound", "least scatter / bar", "greatest", "% within 1.96 bars"]
output.table(f"{DRAWS} draws of {len(clean.trajectory)} samples; with the ramp, bars are weighted=True", header, rows)
axes.axline((0.1, 0.1), (1, 1), color="grey")
axes.legend()
output.figure(figure)
output.finish()
