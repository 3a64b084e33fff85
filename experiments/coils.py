"""How much further a receive array lets the centre of k-space be undersampled, if the coils are modelled exactly.

A sagittal slice of the breathing phantom is scanned by eight loops. The same data are fitted as one virtual coil and
as all coils, each with its sensitivity where the tissue now lies. A perfectly uniform coil is the paper's case.
"""

import warnings

import numpy as np
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

UNDERSAMPLING = np.array([16, 64, 164, 256, 455, 1024])
NOISE, GOOD_MM = 0.01, 2.0
# The error at 164-fold serves only to place the last column.
COLUMNS = {f"{factor}-fold": f"{{errors[{i}]:.2f}}" for i, factor in enumerate(UNDERSAMPLING) if factor != 164}
TABLES = {"phantom": {"errors": {"": "{name}", **COLUMNS, f"Reaches {GOOD_MM:g} mm at": "{reach}"}}}


def errors(phantom: mj.phantoms.Phantom, kspace: mj.KSpace, coils: mj.Coils) -> list[float]:
    """The mean liver error in mm at each undersampling. Zero weights thin the data, so one program serves them all."""
    grid, mixed, found = phantom.grid, coils.mix(kspace), []
    liver, cells = grid.points[phantom.region], np.rint(kspace.trajectory * grid.fov)
    options = {"sensitivities": coils.sensitivities, "levels": 1}
    problem = mj.Problem(phantom.reference, mixed, mj.BSpline(), **options)
    for factor in UNDERSAMPLING:
        block = np.rint(mj.trajectories.cartesian(grid, factor) * grid.fov)
        kept = ((cells >= block.min(0)) & (cells <= block.max(0))).all(1)
        thinned = mj.KSpace(mixed.samples, mixed.trajectory, weights=kept)
        defaults = mj.Problem(phantom.reference, thinned, mj.BSpline(), **options).penalties
        motion = mj.solve(problem.replace(kspace=thinned, penalties=defaults)).motion
        found.append(float(np.linalg.norm(motion.transform(liver) - phantom.transform(liver), axis=-1).mean()))
    return found


def reach(found: list[float]) -> float:
    """The undersampling at which the error first exceeds `GOOD_MM`, interpolated."""
    return float(np.exp(np.interp(GOOD_MM, np.maximum.accumulate(found), np.log(UNDERSAMPLING))))


def shown(factor: float) -> str:
    ends = {UNDERSAMPLING[0]: "{}-fold or less", UNDERSAMPLING[-1]: "Beyond {}-fold"}
    return ends.get(round(factor), "{}-fold").format(round(factor))


def main() -> None:
    output, phantom = Output("coils", TABLES), mj.phantoms.torso((64, 64), excursions=[8, 14, 20])
    grid, reference = phantom.grid, phantom.reference
    array, trajectory = mj.phantoms.coil_array(8, grid.fov), mj.trajectories.cartesian(grid, UNDERSAMPLING[0])
    kspace, maps = phantom.kspace(trajectory, sensitivities=array, noise=NOISE), array(grid.points)
    at_rest = mj.phantoms.torso(grid.shape, excursions=[0]).kspace(trajectory, sensitivities=array, noise=NOISE, seed=1)
    with warnings.catch_warnings(action="ignore"):
        uniform = mj.coils.calibrate(reference, kspace, sensitivities=maps, virtual_coils="uniform")
    even = mj.coils.calibrate(reference, kspace, sensitivities=maps, virtual_coils=1)
    exact = mj.Coils(np.eye(8), maps)
    rows = {
        "An ideal uniform coil": errors(phantom, phantom.kspace(trajectory, noise=NOISE), mj.Coils(np.eye(1))),
        '`virtual_coils="uniform"`': errors(phantom, kspace, uniform),
        "`virtual_coils=1`": errors(phantom, kspace, even),
        "Eight coils, true maps": errors(phantom, kspace, exact),
        "Eight coils, estimated maps": errors(phantom, kspace, mj.coils.calibrate(reference, at_rest, virtual_coils=8)),
    }
    output.save(
        "errors", ({"name": name, "errors": found, "reach": shown(reach(found))} for name, found in rows.items())
    )
    # Half of the gain in the manual's table.
    gain = reach(rows["Eight coils, true maps"]) / reach(rows["An ideal uniform coil"])
    output.at_least("undersampling with the exact model over that with an ideal single coil", gain, 1.5)

    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    panel = figure.subplots()
    for name, found in rows.items():
        panel.loglog(UNDERSAMPLING, found, "o-", label=name.strip("`"))
    panel.axhline(GOOD_MM, color="grey", linestyle=":")
    panel.set(xlabel="undersampling", ylabel="mean liver error, mm")
    panel.legend()
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
