"""The paper's head table: affine motion from the centre of k-space, beside a registration of the full images."""

import argparse

from _comparison import PAPER_OPTIONS, PAPERS_WAY, plot, reconstructed, registered, truncated, unregistered
from _data import Pair, head_pairs, phantom_pairs
from _output import Output

import motusjax as mj

PAPER = {8: 9.36, 66: 9.59, 474: 10.77, 2551: 14.79}
PAPER_OPTICAL_FLOW, PAPER_VOXELS, POSES = 10.30, 144 * 144 * 74, 2
TABLES = {
    data: {
        "errors": {
            "Head, `Affine`": "{name}",
            "The paper": "{paper:.2f}",
            heading: "{image_error:#.3g}, {motion_error:.3f}",
        }
    }
    for data, heading in {"phantom": "Phantom", "real": "Real head"}.items()
}


def real_pairs(path: str) -> list[Pair]:
    """At most the paper's number of voxels, so that an undersampling factor leaves as many samples as it did there."""
    pairs = head_pairs(path, poses=POSES)
    factor = max((pairs[0].reference.grid.size / PAPER_VOXELS) ** (1 / 3), 1)
    reference = truncated(pairs[0].reference, factor)
    return [pair._replace(reference=reference, moved=truncated(pair.moved, factor)) for pair in pairs]


def defaults(reference: mj.Image, kspace: mj.KSpace) -> mj.Result:
    return mj.reconstruct(reference, kspace, mj.Affine())


def as_in_the_paper(reference: mj.Image, kspace: mj.KSpace) -> mj.Result:
    return mj.reconstruct(truncated(reference, 2), kspace, mj.Affine(), **PAPER_OPTIONS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", help="a 3D head image to move in known poses; by default the head phantom")
    image = parser.parse_args().image
    output = Output("head", TABLES, real=bool(image))
    pairs = real_pairs(image) if image else phantom_pairs(mj.phantoms.head((96, 96, 96), frames=POSES))

    elastix = registered(pairs, "affine", PAPER_OPTICAL_FLOW)
    ours = [reconstructed(pairs, "Defaults", defaults, factor) for factor in PAPER]
    theirs = [reconstructed(pairs, PAPERS_WAY, as_in_the_paper, *entry) for entry in PAPER.items()]
    output.save("errors", (row.figures() for row in [unregistered(pairs), elastix, *ours, *theirs]))
    output.figure(plot(ours + theirs, elastix))
    # The limits in mm are two to three times the manual's worst figures. Its image errors are no higher than elastix's.
    for row in ours:
        name = f"{row.undersampling}-fold"
        output.at_most(f"{name} image error above elastix's, in points", row.image_error - elastix.image_error, 0.5)
        output.at_most(f"{name} motion error in mm", row.motion_error, 0.2)
    output.at_most(
        "worst motion error of the paper's configuration in mm", max(row.motion_error for row in theirs), 0.25
    )
    output.finish()


if __name__ == "__main__":
    main()
