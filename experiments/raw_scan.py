"""From one raw multi-coil scan to motion and a motion-compensated image, with no separate reference.

usage: raw_scan.py [CINE.npz]

With no argument, it scans the breathing phantom into an ISMRMRD file and reconstructs that file alone. It exits with 0
only if the liver's motion is right to 1.5 mm and compensation leaves at most 0.6 of the image error where tissue moves.

CINE.npz holds real 2D `frames`, their `spacing_mm`, and `targets`, voxels to follow in the frame `reference_frame`.
They are scanned with simulated coils and go through the same steps.

If BART is installed, the static image and the coil maps are compared with its own.
"""

import logging
import sys
import time
from pathlib import Path

import finufft
import numpy as np
from _bart import espirit_and_pics
from _isolation import peak_memory
from _matching import matched_shift
from _output import FOLDER, Output, Row
from _scanner import COILS, received, write_scan
from matplotlib.figure import Figure

import motusjax as mj

# The noise of a fully sampled image at the centre of the array, as a share of the brightest tissue.
NOISE = 0.02
ACCURACY = {
    "Mean motion, mm": "{motion:.2f}",
    "Its mean error, mm": "{error:.2f}",
    "Image error, uncorrected": "{uncorrected:.1%}",
    "Compensated": "{compensated:.1%}",
    "Correlation": "{correlation:.2f}",
    "Time, s": "{seconds:.0f}",
    "Peak, GB": "{peak:.1f}",
}
TABLES = {
    data: {
        "accuracy": {"Scan": name, **ACCURACY},
        "bart": {name: "{name}", "Maps": "{maps:.3f}", "Static image": "{image:.1%}"},
    }
    for data, name in {"phantom": "Phantom", "real": "Real frames"}.items()
}


def from_file(path: Path, row: Row) -> tuple[mj.Result, mj.Coils, mj.Image, mj.KSpace]:
    """The result, the coils and uncorrected image that go with its reference, and the frames in steady state."""
    began = time.monotonic()
    field_of_view, kspace = mj.io.read_field_of_view(path), mj.io.read_kspace(path, sign=-1)
    result = mj.reconstruct_raw(field_of_view, kspace, mj.LowRank(rank=2))
    row |= {"seconds": time.monotonic() - began, "peak": peak_memory(), "skipped": result.settings["raw"]["skip"]}
    steady = kspace[result.settings["raw"]["skip"] :]
    coils = mj.coils.calibrate(field_of_view, steady)
    result.save(path.with_suffix(".h5"))
    return result, coils, mj.reconstruct_image(field_of_view, steady, coils=coils), steady


def scaled_to(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.abs(image) * (np.abs(image) * truth).sum() / (np.abs(image) ** 2).sum()


def image_error(image: np.ndarray, truth: np.ndarray, region: np.ndarray) -> float:
    return float(np.linalg.norm((scaled_to(image, truth) - truth)[region]) / np.linalg.norm(truth[region]))


def virtual_maps(coils: mj.Coils, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The true maps as the virtual coils have them, and their root sum of squares, which shades any image."""
    mixed = np.tensordot(coils.mixing, maps, 1)
    return mixed, np.linalg.norm(mixed, axis=0)


def map_error(maps: np.ndarray, truth: np.ndarray, tissue: np.ndarray) -> float:
    """The sine of the angle between the coil vectors of each voxel, which ignores their common factor."""
    lengths = np.maximum(np.linalg.norm(maps, axis=0) * np.linalg.norm(truth, axis=0), 1e-30)
    return float(np.sqrt(np.abs(1 - (np.abs((maps.conj() * truth).sum(0)) / lengths)[tissue] ** 2).mean()))


def compare_with_bart(
    output: Output, coils: mj.Coils, static: mj.Image, kspace: mj.KSpace, maps: np.ndarray, mean: np.ndarray
) -> None:
    """On the same virtual coils, against the true maps and the true time-averaged image."""
    theirs = espirit_and_pics(static.grid, coils.mix(kspace))
    if theirs is None:
        output.note("BART is not installed, so there is no comparison with it.")
        return
    true_maps, shading = virtual_maps(coils, maps)
    truth, tissue = np.abs(mean) * shading, np.abs(mean) > 0.15 * np.percentile(np.abs(mean), 99)
    rows = [
        {"name": name, "maps": map_error(found, true_maps, tissue), "image": image_error(image, truth, tissue)}
        for name, (found, image) in {"motusjax": (coils.sensitivities, static.array), "BART": theirs}.items()
    ]
    output.save("bart", rows)


def scan_phantom(path: Path, phantom: mj.phantoms.Phantom) -> None:
    grid, spokes, readout = phantom.grid, 30, 96
    trajectory = mj.trajectories.golden_means(len(phantom) * spokes, readout, 1.0) / grid.spacing
    trajectory = trajectory.reshape(len(phantom), -1, 3)
    clean = phantom.kspace(trajectory, sensitivities=mj.phantoms.coil_array(COILS, grid.fov)).samples
    samples, noise = received(clean, NOISE * np.abs(phantom.reference.array).max() * np.sqrt(grid.size))
    write_scan(path, grid, samples, trajectory, noise, readout)


def run_phantom(output: Output, row: Row) -> None:
    excursions = mj.phantoms.breathing(150)
    phantom, path = mj.phantoms.torso((48, 48, 48), excursions=excursions, phase=True), FOLDER / "raw_scan.mrd"
    scan_phantom(path, phantom)
    result, coils, static, steady = from_file(path, row)

    grid, skip = phantom.grid, len(phantom) - len(steady)
    liver = grid.points[phantom.region][::7]
    true, found = phantom.transform(liver) - liver, np.asarray(result.motion.transform(liver)) - liver
    row["motion"] = np.linalg.norm(true, axis=-1).mean()
    row["error"] = np.linalg.norm(found - true, axis=-1).mean()
    row["correlation"] = np.corrcoef(mj.breathing_signal(steady, skip=0), excursions[skip:, 0])[0, 1]

    maps, rest = mj.phantoms.coil_array(COILS, grid.fov)(grid.points), np.abs(phantom.reference.array)
    deepest = mj.phantoms.torso(grid.shape, excursions=excursions[[excursions[:, 0].argmax()]])
    reach = np.linalg.norm(
        deepest.transform(grid.points.reshape(-1, 3)).reshape(grid.points.shape) - grid.points, axis=-1
    )
    moving = (reach > 0.5 * reach.max()) & (rest > 0.03 * rest.max())
    ratio = score_images(row, result, static, rest * virtual_maps(coils, maps)[1], moving)
    output.save("accuracy", [row])
    mean = np.mean([phantom.image(frame) for frame in range(skip, len(phantom), 3)], 0)
    compare_with_bart(output, coils, static, steady, maps, mean)
    images = [rest * virtual_maps(coils, maps)[1], static.array, result.reference.array]
    courses = (true[..., 2].mean(1), found[..., 2].mean(1))
    draw(output, [image[:, grid.shape[1] // 2].T[::-1] for image in images], *courses)
    # Both limits are a little over twice the manual's figures.
    output.at_most("mean liver motion error, mm", row["error"], 1.5)
    output.at_most("compensated over uncorrected image error", ratio, 0.6)


def run_cine(source: Path, output: Output, row: Row) -> None:
    series = np.load(source)
    frames, rest = series["frames"].astype(float), int(series["reference_frame"])
    grid, spokes = mj.Image(frames[0], series["spacing_mm"]).grid, 13
    readout, maps = 2 * max(grid.shape), mj.phantoms.coil_array(COILS, grid.fov)(grid.points)
    trajectory = mj.trajectories.golden_angle(len(frames) * spokes, readout, 1.0) / grid.spacing
    trajectory = trajectory.reshape(len(frames), -1, 2)
    clean = [
        finufft.nufft2d2(*(2 * np.pi * k * grid.spacing).T.copy(), maps * frame, isign=-1, nthreads=1)
        for frame, k in zip(frames, trajectory, strict=True)
    ]
    samples, noise = received(np.array(clean), NOISE * np.percentile(frames[rest], 99) * np.sqrt(grid.size))
    write_scan(FOLDER / "raw_scan_cine.mrd", grid, samples, trajectory, noise, readout)
    result, coils, static, steady = from_file(FOLDER / "raw_scan_cine.mrd", row)

    # The yardstick is template matching in the full frames, along the first axis, from the frame `rest`.
    target = series["targets"][0]
    true = np.array([matched_shift(frames[rest], frame, target) for frame in frames]) * grid.spacing[0]
    point = grid.points[tuple(target)][None]
    found = np.asarray(result.motion.transform(result.motion[rest].inverse_transform(point)[0]) - point)[:, 0, 0]
    row["motion"], row["error"] = np.abs(true).mean(), np.abs(found - true).mean()
    skip = len(frames) - len(steady)
    row["correlation"] = np.corrcoef(mj.breathing_signal(steady, skip=0), true[skip:])[0, 1]

    # The sharpest truth there is: the full frames in which the target lies where the reference has it.
    offset = float((result.motion[rest].inverse_transform(point) - point)[0, 0, 0])
    truth = frames[np.argsort(np.abs(true - offset))[:24]].mean(0) * virtual_maps(coils, maps)[1]
    moving = np.linalg.norm(grid.points - point, axis=-1) < 50
    ratio = score_images(row, result, static, truth, moving)
    output.save("accuracy", [row])
    # The manual's figures give 0.87 and 0.14.
    output.at_most("compensated over uncorrected image error", ratio, 1)
    output.at_most("error over motion", row["error"] / row["motion"], 0.3)
    compare_with_bart(output, coils, static, steady, maps, frames[skip:].mean(0))
    draw(output, [truth, static.array, result.reference.array], true, found)


def score_images(row: Row, result: mj.Result, static: mj.Image, truth: np.ndarray, moving: np.ndarray) -> float:
    before, after = (image_error(image.array, truth, moving) for image in (static, result.reference))
    row |= {"uncorrected": before, "compensated": after}
    return after / before


def draw(output: Output, images: list[np.ndarray], true: np.ndarray, found: np.ndarray) -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplot_mosaic("abc;ddd", height_ratios=(2, 1))
    white = np.percentile(images[0], 95) ** 0.5
    for key, title, image in zip("abc", ("Truth", "Uncorrected", "Compensated"), images, strict=True):
        panels[key].imshow(scaled_to(image, images[0]) ** 0.5, cmap="gray", vmin=0, vmax=white)
        panels[key].set(title=title, xticks=[], yticks=[])
    panels["d"].plot(true, "k", label="true")
    panels["d"].plot(found, "C1.", label="from the raw scan")
    panels["d"].set(xlabel="frame", ylabel="head-foot motion, mm")
    panels["d"].legend(loc="upper left", bbox_to_anchor=(1, 1))
    output.figure(figure)


def main() -> None:
    if len(sys.argv) > 2 or (len(sys.argv) == 2 and not Path(sys.argv[1]).is_file()):
        sys.exit(__doc__)
    logging.basicConfig(format="%(relativeCreated)7.0f ms  %(message)s")
    logging.getLogger("motusjax").setLevel(logging.INFO)
    output = Output("raw_scan", TABLES, real=len(sys.argv) == 2)
    if len(sys.argv) == 2:
        run_cine(Path(sys.argv[1]), output, {})
    else:
        run_phantom(output, {})
    output.finish()


if __name__ == "__main__":
    main()
