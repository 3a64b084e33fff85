"""How often the truth lies within 1.96 of the stated standard deviations, along each axis.

usage: uncertainty.py [ETHLiver]      With the folder, at the real landmarks instead of in the phantoms' tissue.
"""

import sys
from collections.abc import Iterator

import numpy as np
from _data import Points, liver_pairs
from _output import Output, Row

import motusjax as mj

Case = tuple[str, mj.Result, Points, Points]
COLUMNS = {
    "Error, mm rms": "{error:.2f}",
    "Stated, mm rms": "{stated:.2f}",
    "Within 1.96 deviations": "{covered:.0f} %",
}
TABLES = {
    "phantom": {"coverage": {"Phantom fit": "{name}", **COLUMNS}},
    "real": {
        "coverage": {"Pair": "{name}", **COLUMNS},
        "range": {
            "Stated, mm rms": "{stated[0]:.1f} to {stated[1]:.1f}",
            "Within 1.96 deviations": "{covered[0]:.0f} to {covered[1]:.0f} %",
        },
    },
}


def fitted(name: str, phantom: mj.phantoms.Phantom, kspace: mj.KSpace, model: mj.Model) -> Case:
    brightness = np.abs(phantom.reference.array)
    points = np.random.default_rng(0).choice(phantom.grid.points[brightness > 0.15 * brightness.max()], 1000)
    return name, mj.reconstruct(phantom.reference, kspace, model), points, phantom.transform(points)


def phantom_cases() -> Iterator[Case]:
    spokes, block = mj.trajectories.golden_angle, mj.trajectories.cartesian
    flat, solid = (mj.phantoms.torso(shape, excursions=[5, 15, 30]) for shape in ((56, 64), (48, 48, 48)))
    for noise in (0.01, 0.1):
        yield fitted(
            f"`BSpline`, 2D, 9-fold Cartesian, {100 * noise:g} % noise",
            flat,
            flat.kspace(block(flat.grid, 9), noise=noise),
            mj.BSpline(),
        )
    for count in (3, 13):
        yield fitted(
            f"`BSpline`, 2D, {count} spokes", flat, flat.kspace(spokes(count, 64, 7), noise=0.02), mj.BSpline()
        )
    kspace = flat.kspace(spokes(8, 64, 7), noise=0.02, sensitivities=mj.phantoms.coil_array(4, flat.grid.fov))
    yield fitted("`BSpline`, 2D, 8 spokes, four coils", flat, kspace, mj.BSpline())
    yield fitted(
        "`BSpline`, 3D, 27-fold Cartesian", solid, solid.kspace(block(solid.grid, 27), noise=0.02), mj.BSpline()
    )

    flat, solid = (mj.phantoms.torso(shape, excursions=mj.phantoms.breathing(80)) for shape in ((56, 64), (40, 40, 40)))
    yield fitted(
        "`LowRank`, 2D, 4 spokes", flat, flat.kspace(spokes(320, 64, 7).reshape(80, -1, 2), noise=0.02), mj.LowRank()
    )
    k = mj.trajectories.golden_means(80 * 16, 32, 12).reshape(80, -1, 3)
    yield fitted("`LowRank`, 3D, 16 spokes", solid, solid.kspace(k, noise=0.02), mj.LowRank())

    head = mj.phantoms.head((32, 32, 32), frames=24)
    yield fitted(
        "`Rigid`, 3D, 12 spokes", head, head.kspace(mj.trajectories.golden_means(12, 32, 10), noise=0.02), mj.Rigid()
    )
    yield fitted("`Affine`, 3D, 27-fold Cartesian", head, head.kspace(block(head.grid, 27), noise=0.05), mj.Affine())


def liver_cases(folder: str) -> Iterator[Case]:
    for pair in liver_pairs(folder):
        result = mj.reconstruct(pair.reference, mj.simulate([pair.moved], undersampling=64), mj.BSpline())
        yield pair.name, result, pair.start, pair.end[None]


def scored(name: str, result: mj.Result, points: Points, truth: Points) -> Row:
    error, stated = np.abs(np.asarray(result.motion.transform(points)) - truth), result.uncertainty(points)
    sizes = {"error": np.sqrt(np.mean(error**2)), "stated": np.sqrt(np.mean(stated**2))}
    return {"name": name, **sizes, "covered": 100 * np.mean(error <= 1.96 * stated), "warnings": len(result.warnings)}


def main() -> None:
    folder = sys.argv[1] if sys.argv[1:] else None
    output = Output("uncertainty", TABLES, real=bool(folder))
    rows = output.save("coverage", (scored(*case) for case in (liver_cases(folder) if folder else phantom_cases())))
    if folder:
        output.save("range", [{key: np.sort([row[key] for row in rows])[[0, -1]] for key in ("stated", "covered")}])
    output.at_most("warnings", sum(row["warnings"] for row in rows), 0)
    for row in rows:
        name, covered = row["name"], row["covered"]
        # Under the manual's lowest figure of each kind, by six points at the few landmarks and two or three elsewhere.
        least = 50 if folder else 83 if name.startswith("`BSpline`, 2D") and "spokes" in name else 88
        output.require(f"{name}: {covered:.1f} % is between {least} and 99", least <= covered <= 99)
    output.finish()


if __name__ == "__main__":
    main()
