"""How well a breathing field is represented by fewer and fewer cubic B-splines."""

import argparse

import numpy as np
import SimpleITK as sitk
from _data import Pair, liver_pairs
from _elastix import Registration, register
from _output import Output, Row
from _splines import axis_bases
from matplotlib.figure import Figure

import motusjax as mj

RATIOS = (10, 30, 100, 300, 1000, 3000)
WORST = {"Field": "{name}"} | {f"{ratio}-fold": f"{{worst[{RATIOS.index(ratio)}]:.2f}}" for ratio in (10, 100, 1000)}
TABLES = {"phantom": {"errors": WORST}, "real": {"errors": WORST}}


def dense_registration(pair: Pair) -> Registration:
    """elastix, then demons at every voxel: a field made of B-splines alone would be compressible by construction."""

    def converted(array: np.ndarray) -> sitk.Image:
        image = sitk.GetImageFromArray(np.swapaxes(array, 0, 2), isVector=array.ndim == 4)
        image.SetSpacing(pair.reference.spacing)
        return image

    coarse, demons = register(pair.reference, pair.moved, "bspline"), sitk.FastSymmetricForcesDemonsRegistrationFilter()
    demons.SetNumberOfIterations(20)
    demons.SetStandardDeviations((3.0 / np.array(pair.reference.spacing)).tolist())
    field = demons.Execute(*map(converted, (pair.reference.array, pair.moved.array, coarse.displacement)))
    return Registration(coarse.grid, np.swapaxes(sitk.GetArrayFromImage(field), 0, 2))


def representation(field: np.ndarray, grid: mj.Grid, ratio: float) -> tuple[float, np.ndarray]:
    """The ratio reached with evenly spaced knots, and each component's least relative error in per cent."""
    choices = np.minimum(np.round(grid.fov / np.geomspace(1, grid.fov.min(), 2000)[:, None]) + 3, grid.shape)
    counts = tuple(next(row for row in choices if grid.size / row.prod() >= ratio).astype(int))
    inverses = map(np.linalg.pinv, axis_bases(grid, counts))
    coefficients = np.einsum("ai,bj,ck,ijkd->abcd", *inverses, field, optimize=True)
    fitted = np.asarray(mj.Motion(mj.BSpline(count=counts), coefficients[None], grid).displacement()[0])
    sizes, misses = (np.linalg.norm(values.reshape(-1, 3), axis=0) for values in (field, fitted - field))
    return grid.size / np.prod(counts), 100 * misses / np.where(sizes > 0, sizes, np.nan)


def compressed(name: str, found: Registration) -> Row:
    ratios, errors = zip(*(representation(found.displacement, found.grid, ratio) for ratio in RATIOS), strict=True)
    return {"name": name, "ratios": ratios, "errors": errors, "worst": np.nanmax(errors, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="the ETHLiver folder of visva89/pTVreg; by default the torso phantom")
    folder = parser.parse_args().folder
    output = Output("compressibility", TABLES, real=bool(folder))
    fields = {}
    if folder:
        for pair in {id(pair.reference): pair for pair in reversed(liver_pairs(folder))}.values():
            found = dense_registration(pair)
            error, before = pair.motion_error(found.transform(pair.start)), pair.motion_error(pair.start)
            output.at_most(f"{pair.name}: landmark error of the registration in mm", error, before / 2)
            subject = pair.name.split("/")[0].removeprefix("dataset")
            fields[f"Liver, subject {subject} ({before:.0f} mm of motion)"] = found
    else:
        phantom = mj.phantoms.torso(excursions=[20])
        points = phantom.grid.points
        moved = phantom.transform(points.reshape(-1, 3)).reshape(points.shape)
        fields["Phantom, true field"] = Registration(phantom.grid, moved - points)

    rows = output.save("errors", (compressed(name, fields[name]) for name in sorted(fields)))
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "compression ratio", "ylabel": "worst component's error (%)"})
    for row in rows:
        axes.loglog(row["ratios"], row["worst"], "o-", label=row["name"])
        # A quarter to a third above the manual's worst figure.
        output.at_most(
            f"{row['name']}: worst error at 100-fold in %", row["worst"][RATIOS.index(100)], 16 if folder else 0.5
        )
    axes.plot(100, 10, "k*", label="the paper")
    axes.legend()
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
