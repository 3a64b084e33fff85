"""The paper's abdomen table: breathing motion from the centre of k-space, beside a registration of the full images."""

import argparse
from functools import partial

from _comparison import HEADER, PAPER_OPTIONS, plot, reconstructed, registered, truncated, unregistered
from _data import Pair, liver_pairs, phantom_pairs
from _output import Output

import motusjax as mj

PAPER, PAPER_OPTICAL_FLOW = {8: 30.24, 63: 33.22, 501: 39.48}, 31.12
WEIGHTS = (0.01, 0.1, 1.0, 10.0)


def defaults(reference: mj.Image, kspace: mj.KSpace) -> mj.Result:
    return mj.reconstruct(reference, kspace, mj.BSpline())


def as_in_the_paper(weight: float, reference: mj.Image, kspace: mj.KSpace) -> mj.Result:
    model = mj.BSpline(count=16)
    return mj.reconstruct(truncated(reference, 2), kspace, model, penalties=mj.Curvature(weight), **PAPER_OPTIONS)


def weight_error(pair: Pair, factor: int, weight: float) -> float:
    result = as_in_the_paper(weight, pair.reference, mj.simulate([pair.moved], undersampling=factor))
    return pair.motion_error(result.motion.transform(pair.start)[0])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", help="the ETHLiver folder of visva89/pTVreg; by default the torso phantom")
folder = parser.parse_args().folder
output = Output("abdomen_real" if folder else "abdomen")
pairs = liver_pairs(folder) if folder else phantom_pairs(mj.phantoms.torso((80, 80, 80), excursions=(20, 10)))

# The paper takes its weight from a grid search. Here the true motion of the first pair judges, in its favour.
search = {factor: {weight: weight_error(pairs[0], factor, weight) for weight in WEIGHTS} for factor in PAPER}
best = {factor: min(errors, key=errors.__getitem__) for factor, errors in search.items()}
output.table(
    "The paper's configuration: motion error of the first pair in mm, by curvature weight",
    ["undersampling", *map(str, WEIGHTS)],
    [(factor, *errors.values()) for factor, errors in search.items()],
)

before, elastix = unregistered(pairs), registered(pairs, "bspline", PAPER_OPTICAL_FLOW)
ours = [reconstructed(pairs, "defaults", defaults, factor) for factor in PAPER]
theirs = [
    reconstructed(pairs, "paper's configuration", partial(as_in_the_paper, best[factor]), factor, error)
    for factor, error in PAPER.items()
]
output.table(f"{len(pairs)} pairs", HEADER, [before, elastix, *ours, *theirs])
output.figure(plot(ours + theirs, elastix))
for row, other in zip(ours, theirs, strict=True):
    name = f"{row.undersampling}-fold"
    # The paper stays within about 2 points of its registration up to 63-fold, and is 8.4 above it at 501-fold.
    limit = 2.1 if row.undersampling <= 63 else 8.4
    output.at_most(f"{name} image error above elastix's, in points", row.image_error - elastix.image_error, limit)
    output.at_most(f"{name} share of the motion that is missed", row.motion_error / before.motion_error, 0.25)
    output.at_most(f"{name} share missed by the paper's configuration", other.motion_error / before.motion_error, 0.5)
output.finish()
