"""What each flaw of a scanner costs, with and without its correction.

A sagittal slice of the breathing phantom is scanned by six loops with twofold oversampled golden-angle spokes. The
flaws are put into samples that come from finer images of each frame, and the fit is told only the nominal trajectory.
"""

import warnings

import numpy as np
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

FRAMES, SPOKES, READOUT, COILS, NOISE = 48, 8, 96, 6, 0.01
DELAY, OFFSET, PHASE = np.array([[0.9, 0.1], [0.1, -0.4]]), np.array([0, 1.0]), np.array([0.4, -0.6])
CASES = {
    "no flaw": (),
    "gradient delays of 0.9 and -0.4 samples": ("delay",),
    "readout-direction phase of 0.7 rad": ("phase",),
    "arms outside the field of view": ("arms",),
    "a spike in 3 % of the readouts": ("spikes",),
    "all four": ("delay", "phase", "arms", "spikes"),
    "reference of another contrast": ("contrast",),
    "one channel, no flaw": ("one",),
    "one channel, centre one line off": ("one", "offset"),
    "one channel with a phase that the reference lacks": ("one", "image phase"),
}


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


def main() -> None:
    output, rows = Output("flaws"), []
    phantom = mj.phantoms.torso((64, 64), excursions=mj.phantoms.breathing(FRAMES, frames_per_breath=13))
    points = phantom.grid.points[phantom.region]
    truth = phantom.transform(points)
    for name, flaws in CASES.items():
        reference = other_contrast(phantom.reference) if "contrast" in flaws else phantom.reference
        kspace = scan(phantom, flaws)
        with warnings.catch_warnings(action="ignore"):
            results = [mj.reconstruct(reference, kspace, mj.LowRank(rank=2), correct=on) for on in (False, True)]
        errors = [float(np.linalg.norm(result.motion.transform(points) - truth, axis=-1).mean()) for result in results]
        rows.append((name, *errors, str(results[1].corrections or "nothing")))
    output.note(f"The liver moves by {np.linalg.norm(truth - points, axis=-1).mean():.2f} mm on average.")
    output.table("Mean liver error, mm", ["Scan", "Uncorrected", "Corrected", "Found"], rows)
    clean = {False: rows[0][2], True: rows[-3][2]}
    for (name, _, error, found), flaws in zip(rows, CASES.values(), strict=True):
        if set(flaws) <= {"one"}:
            output.require(f"{name}: nothing is corrected", found == "nothing")
        else:
            output.at_most(f"{name}: error, mm", error, clean["one" in flaws] + (1.5 if "contrast" in flaws else 0.4))

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(rows))
    for column, label in enumerate(["uncorrected", "corrected"]):
        axes.barh(places + 0.4 * column - 0.2, [row[1 + column] for row in rows], 0.4, label=label)
    axes.set(xlabel="mean liver error, mm", yticks=places, yticklabels=list(CASES))
    axes.invert_yaxis()
    axes.legend()
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
