"""What each flaw of a scanner costs, with and without its correction.

A sagittal slice of the breathing phantom is scanned by six loops with twofold oversampled golden-angle spokes. The
flaws are put into samples that come from finer images of each frame, and the fit is told only the nominal trajectory.
"""

import warnings

import numpy as np
from _output import Output, Row
from matplotlib.figure import Figure

import motusjax as mj

FRAMES, SPOKES, READOUT, COILS, NOISE = 48, 8, 96, 6, 0.01
DELAY, OFFSET, PHASE = np.array([[0.9, 0.1], [0.1, -0.4]]), np.array([0, 1.0]), np.array([0.4, -0.6])
CASES = {
    "No flaw": (),
    "Gradient delays of 0.9 and -0.4 samples": ("delay",),
    "Readout-direction phase of 0.7 rad": ("phase",),
    "Arms outside the field of view": ("arms",),
    "A spike in 3 % of the readouts": ("spikes",),
    "All four": ("delay", "phase", "arms", "spikes"),
    "Reference of another contrast": ("contrast",),
    "One channel, no flaw": ("one",),
    "One channel, centre one line off": ("one", "offset"),
    "One channel with a phase that the reference lacks": ("one", "image phase"),
}
TABLES = {"phantom": {"errors": {"Scan": "{name}", "Uncorrected, mm": "{before:.2f}", "Corrected, mm": "{after:.2f}"}}}


def scan(phantom: mj.phantoms.Phantom, flaws: tuple[str, ...]) -> mj.KSpace:
    grid, rng = phantom.grid, np.random.default_rng(0)
    width, array = grid.fov.max(), mj.phantoms.coil_array(COILS, grid.fov)
    nominal = mj.trajectories.golden_angle(FRAMES * SPOKES, READOUT, 2 * width / READOUT).reshape(-1, READOUT, 2)
    steps = nominal[:, 1:2] - nominal[:, :1]
    true = nominal + ("delay" in flaws) * steps @ DELAY + ("offset" in flaws) * OFFSET / grid.fov

    def one_channel(points: np.ndarray) -> np.ndarray:
        x, y = np.moveaxis(points / width, -1, 0)
        return np.exp(1j * ("image phase" in flaws) * (8 * x**2 + 6 * x * y + 2 * y))[None]

    k = true.reshape(FRAMES, -1, 2)
    samples = np.array(phantom.kspace(k, sensitivities=one_channel if "one" in flaws else array, noise=NOISE).samples)
    if "arms" in flaws:
        disc = grid.points[np.linalg.norm(grid.points, axis=-1) < 30]
        points = np.concatenate([disc + np.r_[side * (grid.fov[0] / 2 + 50), 0] for side in (-1, 1)])
        samples += 0.5 * array(points) @ np.exp(-2j * np.pi * points @ k.swapaxes(1, 2))
    if "phase" in flaws:
        samples *= np.exp(2j * width * steps @ PHASE).repeat(READOUT).reshape(FRAMES, 1, -1)
    if "spikes" in flaws:
        hit = np.flatnonzero(rng.random(FRAMES * SPOKES) < 0.03)
        columns = hit % SPOKES * READOUT + rng.integers(READOUT, size=len(hit))
        samples[hit // SPOKES, :, columns] += 0.5 * np.abs(samples).max()
    return mj.KSpace(samples, nominal.reshape(FRAMES, -1, 2))


def other_contrast(image: mj.Image) -> mj.Image:
    """Bright tissue turns dark, under another shading."""
    grey = np.interp(image.array / image.array.max(), [0, 0.06, 0.25, 0.5, 1], [0, 0.05, 0.9, 0.55, 0.35])
    return mj.Image(grey * np.exp(image.grid.points[..., 0] / image.grid.fov[0]), image.spacing)


def measure(phantom: mj.phantoms.Phantom, name: str) -> Row:
    points = phantom.grid.points[phantom.region]
    reference = other_contrast(phantom.reference) if "contrast" in CASES[name] else phantom.reference
    kspace, truth = scan(phantom, CASES[name]), phantom.transform(points)
    with warnings.catch_warnings(action="ignore"):
        results = [mj.reconstruct(reference, kspace, mj.LowRank(rank=2), correct=on) for on in (False, True)]
    positions = [points, *(result.motion.transform(points) for result in results)]
    moved, before, after = (float(np.linalg.norm(found - truth, axis=-1).mean()) for found in positions)
    found = str(results[1].corrections or "nothing")
    return {"name": name, "moved": moved, "before": before, "after": after, "found": found}


def main() -> None:
    output = Output("flaws", TABLES)
    phantom = mj.phantoms.torso((64, 64), excursions=mj.phantoms.breathing(FRAMES, frames_per_breath=13))
    rows = output.save("errors", (measure(phantom, name) for name in CASES))
    clean = {False: rows[0]["after"], True: rows[-3]["after"]}
    for row, (name, flaws) in zip(rows, CASES.items(), strict=True):
        if set(flaws) <= {"one"}:
            output.require(f"{name}: nothing is corrected", row["found"] == "nothing")
            limit = 0.55 if flaws else 1.3  # 0.4 mm above the manual's figures
        else:
            # Corrected, a flaw costs nothing, and another contrast half of this margin.
            limit = clean["one" in flaws] + (1.5 if "contrast" in flaws else 0.4)
        output.at_most(f"{name} (found {row['found']}): error, mm", row["after"], limit)

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    for offset, key, label in [(-0.2, "before", "uncorrected"), (0.2, "after", "corrected")]:
        axes.barh(places + offset, [row[key] for row in rows], 0.4, label=label)
    axes.set(xlabel="mean liver error, mm", yticks=places, yticklabels=list(CASES))
    axes.invert_yaxis()
    axes.legend()
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
