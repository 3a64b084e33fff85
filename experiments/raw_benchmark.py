"""From a raw stack of stars to its motion: `motusjax reconstruct` beside binning, `bart pics` and demons.

Each method is a command in a fresh process, with no compilation cache, and is given the ISMRMRD file alone. The
clinical scan takes 2.8 GB in the temporary folder. Run it on an otherwise idle machine.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import _binning
import finufft
import numpy as np
from _isolation import isolated
from _output import Output, Row
from _stars import FOV, SLAB_EDGE, TR, TUMOUR, Scan, anatomy, positions
from scipy import interpolate, ndimage

import motusjax as mj

SMALL, CLINICAL = "64 x 64 x 24, 4 coils, 40 s", "192 x 192 x 48, 16 coils, 180 s"
SCANS = {
    SMALL: Scan((64, 64, 24), coils=4, seconds=40, states=96, fine=(96, 96, 48)),
    CLINICAL: Scan((192, 192, 48), coils=16, seconds=180, states=32, fine=(216, 216, 60)),
}
OURS, RIVAL = "**motusjax**", "Bins, `pics`, demons"
TABLES = {
    "phantom": {
        "methods": {
            "Scan": "{scan}",
            "Method": "{method}",
            "Tumour error, mm": "{tumour:.2f}",
            "Liver error, deep, mm": "{liver:.2f}",
            "Image error": "{image:.1%}",
            "Time, s": "{seconds:.0f}",
            "CPU, s": "{cpu:.0f}",
            "Griddings": "{griddings:.0f}",
            "Peak, GB": "{peak:.1f}",
        },
        "gridding": {"Scan": "{scan}", "File, GB": "{size:.2f}", "One gridding, s": "{seconds:.2f}"},
    }
}
# Limits on motusjax. The small scan's are about a third above the manual's figures, and a clinical one must meet these.
GUARDS = {
    SMALL: {"tumour": 0.6, "liver": 1.4, "image": 0.035},
    CLINICAL: {"tumour": 0.8, "image": 0.045, "griddings": 60, "peak": 6},
}
UNSTEADY = 2.0  # s at the start, which are not scored
SHADING_WIDTH = 20.0  # mm


class Answer(NamedTuple):
    """A method's image, and where `(P, 3)` points of it are at each of `times`."""

    image: np.ndarray
    times: np.ndarray
    transform: Callable[[np.ndarray], np.ndarray]


def cost_of(command: list[str | Path]) -> Row:
    """Of the command and all that it starts. The caller must have started nothing else."""
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    seconds, usage = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return {"seconds": seconds, "cpu": usage.ru_utime + usage.ru_stime, "peak": peak}


def product(path: Path) -> tuple[Answer, Row]:
    output = path.with_name("result.h5")
    cost = isolated(cost_of, [sys.executable, "-m", "motusjax", "reconstruct", path, "-o", output])
    result = mj.load(output)
    return Answer(np.abs(result.reference.array), np.asarray(result.times), result.motion.transform), cost


def rival(path: Path) -> tuple[Answer, Row]:
    output = path.with_name("bins.npz")
    cost = isolated(cost_of, [sys.executable, _binning.__file__, path, output])
    found = _binning.Found(**np.load(output))
    return Answer(found.image, found.times, found.transform), cost


def gridding_seconds(scan: Scan) -> float:
    """One adjoint NUFFT of all samples, partition by partition and on all cores. The best of three."""
    plan = finufft.Plan(1, scan.matrix[:2], scan.coils, eps=1e-3, dtype="complex64")
    plan.setpts(*np.ascontiguousarray(2 * np.pi / scan.matrix[0] * scan.trajectory.reshape(-1, 2).T, np.float32))
    samples, seconds = np.ones((scan.coils, scan.trajectory.size // 2), np.complex64), []
    for _ in range(3):
        began = time.perf_counter()
        for _ in range(scan.matrix[2]):
            plan.execute(samples)
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def errors(scan: Scan, answer: Answer) -> Row:
    """At the time of each spoke. A method's image is taken to show the tenth of the spokes that it moves least."""
    states, numbers = scan.breathing
    times = TR * np.arange(numbers.size).reshape(numbers.shape).mean(1)
    times, states = times[times > UNSTEADY], states[numbers].mean(1)[times > UNSTEADY]
    grid, _, liver = anatomy()
    # Tissue that stays clear of the slab's faces in a deep breath.
    points = grid.points[liver & (np.abs(grid.points[..., 2] - 10) < FOV[2] / 2 - 2 * SLAB_EDGE)]
    points = np.vstack([TUMOUR, np.random.default_rng(0).choice(points, 300, replace=False)])

    def path(start: np.ndarray) -> np.ndarray:
        return interpolate.make_interp_spline(answer.times, np.asarray(answer.transform(start)), 1)(times)

    travel = np.linalg.norm(path(points) - points, axis=-1).mean(1)
    shown = states[travel <= np.quantile(travel, 0.1)].mean(0)
    distances = np.linalg.norm(path(positions(points, shown[None])[0]) - positions(points, states), axis=-1)
    deep = states[:, 0] >= np.quantile(states[:, 0], 0.9)
    image = image_error(answer.image, scan.image(shown), scan.grid)
    return {"tumour": distances[:, 0].mean(), "liver": distances[deep, 1:].mean(), "image": image}


def image_error(image: np.ndarray, truth: np.ndarray, grid: mj.Grid) -> float:
    """Inside the body wall and the slab, once any smooth shading is taken out."""
    x, y, z = np.moveaxis(grid.points, -1, 0)
    organs = (np.hypot(x / 120, y / 82) < 1) & (np.abs(z) < FOV[2] / 2 - 2 * SLAB_EDGE)
    product, square = (
        ndimage.gaussian_filter(organs * image * other, SHADING_WIDTH / np.array(grid.spacing))[organs]
        for other in (truth, image)
    )
    return float(np.linalg.norm(image[organs] * product / square - truth[organs]) / np.linalg.norm(truth[organs]))


def compare(
    name: str, methods: dict[str, Callable[[Path], tuple[Answer, Row]]], yardsticks: list[Row]
) -> Iterator[Row]:
    scan = SCANS[name]
    with tempfile.TemporaryDirectory() as folder:
        isolated(scan.write, path := Path(folder, "scan.h5"))
        gridding = gridding_seconds(scan)
        yardsticks.append({"scan": name, "size": path.stat().st_size / 1e9, "seconds": gridding})
        for method, run in methods.items():
            answer, cost = run(path)
            yield (
                {"scan": name, "method": method, "griddings": cost["seconds"] / gridding} | cost | errors(scan, answer)
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="leave out the clinical scan")
    names = [SMALL] if parser.parse_args().small else list(SCANS)
    out, methods, yardsticks = Output("raw_benchmark", TABLES), {RIVAL: rival, OURS: product}, []
    if not shutil.which("bart"):
        out.note("BART is not installed, so there is no comparison with binning.")
        del methods[RIVAL]
    rows = out.save("methods", (row for name in names for row in compare(name, methods, yardsticks)))
    out.save("gridding", yardsticks)
    for row in rows:
        if row["method"] == OURS:
            for figure, limit in GUARDS[row["scan"]].items():
                out.at_most(f"{row['scan']}: {figure}", row[figure], limit)
    out.finish()


if __name__ == "__main__":
    main()
