"""The paper's abdomen table: breathing motion from the centre of k-space, beside a registration of the full images."""

import argparse
from functools import partial

import numpy as np
from _comparison import PAPER_OPTIONS, PAPERS_WAY, plot, reconstructed, registered, truncated, unregistered
from _data import Pair, liver_pairs, phantom_pairs
from _output import Output

import motusjax as mj

PAPER, PAPER_OPTICAL_FLOW = {8: 30.24, 63: 33.22, 501: 39.48}, 31.12
WEIGHTS = (0.01, 0.1, 1.0, 10.0)
SEARCH = {"Undersampling": "{factor}"} | {
    f"Error at weight {w:g}, mm": f"{{errors[{i}]:.2f}}" for i, w in enumerate(WEIGHTS)
}
FIRST = {"Abdomen, `BSpline`": "{name}", "The paper": "{paper:.2f}"}
TABLES = {
    "phantom": {
        "weights": SEARCH,
        "errors": FIRST | {"Phantom": "{image_error:#.3g}, {motion_error:.2f}", "Converged": "{converged}"},
    },
    "real": {
        "weights": SEARCH,
        "errors": FIRST | {"Real livers": "{image_error:#.3g}", "Converged": "{converged}", "Folded": "{folded}"},
    },
}


def defaults(reference: mj.Image, kspace: mj.KSpace) -> mj.Result:
    return mj.reconstruct(reference, kspace, mj.BSpline())


def as_in_the_paper(weight: float, reference: mj.Image, kspace: mj.KSpace) -> mj.Result:
    model = mj.BSpline(count=16)
    return mj.reconstruct(truncated(reference, 2), kspace, model, penalties=mj.Curvature(weight), **PAPER_OPTIONS)


def weight_error(pair: Pair, factor: int, weight: float) -> float:
    result = as_in_the_paper(weight, pair.reference, mj.simulate([pair.moved], undersampling=factor))
    return pair.motion_error(result.motion.transform(pair.start)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="the ETHLiver folder of visva89/pTVreg; by default the torso phantom")
    folder = parser.parse_args().folder
    output = Output("abdomen", TABLES, real=bool(folder))
    pairs = liver_pairs(folder) if folder else phantom_pairs(mj.phantoms.torso((80, 80, 80), excursions=(20, 10)))

    # The paper takes its weight from a grid search. Here the true motion of the first pair judges, in its favour.
    search = output.save(
        "weights", ({"factor": n, "errors": [weight_error(pairs[0], n, w) for w in WEIGHTS]} for n in PAPER)
    )
    best = {row["factor"]: WEIGHTS[np.argmin(row["errors"])] for row in search}

    before, elastix = unregistered(pairs), registered(pairs, "bspline", PAPER_OPTICAL_FLOW)
    ours = [reconstructed(pairs, "Defaults", defaults, factor) for factor in PAPER]
    theirs = [
        reconstructed(pairs, PAPERS_WAY, partial(as_in_the_paper, best[factor]), factor, error)
        for factor, error in PAPER.items()
    ]
    output.save("errors", (row.figures() for row in [before, elastix, *ours, *theirs]))
    output.figure(plot(ours + theirs, elastix))
    for row, other in zip(ours, theirs, strict=True):
        name = f"{row.undersampling}-fold"
        # Two to four points above the manual's figures.
        limit = 2.1 if row.undersampling <= 63 else 8.4 if folder else 3
        output.at_most(f"{name} image error above elastix's, in points", row.image_error - elastix.image_error, limit)
        # At 501-fold the defaults miss a fifth of the livers' motion, and a sixteenth of the phantom's.
        share = row.motion_error / before.motion_error
        output.at_most(f"{name} share of the motion that is missed", share, 0.25 if folder else 0.125)
        # On the phantom it misses a third.
        output.at_most(
            f"{name} share missed by the paper's configuration", other.motion_error / before.motion_error, 0.5
        )
    output.finish()


if __name__ == "__main__":
    main()
