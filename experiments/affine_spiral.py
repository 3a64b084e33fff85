"""Affine motion of the Gaussians from 78 noisy samples, with the paper's box constraints, on jaxopt's L-BFGS-B.

The paper's phantom is symmetric, so only its warped image can be scored. A third Gaussian fixes all 12 parameters.
"""

import numpy as np
from _output import Output
from matplotlib.figure import Figure

import motusjax as mj

DRAWS, NOISE = 50, 2.5e-3
MODEL = mj.Affine(max_entry=1.5, max_translation=50)
OPTIONS = {"optimiser": "lbfgs", "conserve": "mass", "edges": "closed", "ramp": False, "levels": 1, "iterations": 500}
TABLES = {
    "phantom": {
        "errors": {
            "Phantom": "{name}",
            "Image error %, median": "{image:.1f}",
            "Worst, %": "{worst_image:.1f}",
            "Motion error mm, median": "{motion:.1f}",
            "Worst, mm": "{worst_motion:.1f}",
        }
    }
}


def main() -> None:
    output, rng, spiral = Output("affine_spiral", TABLES), np.random.default_rng(0), mj.trajectories.spiral(78, 25.0)
    figure, rows = Figure(figsize=(11, 5), layout="constrained"), []
    for symmetric, panels in zip((True, False), figure.subplots(2, 4), strict=True):
        name = "The paper's two Gaussians" if symmetric else "With a third Gaussian"
        phantom, coarse = (mj.phantoms.gaussians((size,) * 3, symmetric=symmetric) for size in (128, 32))
        reference, clean = phantom.reference, phantom.kspace(spiral).samples[0]
        deviation = NOISE * np.linalg.norm(clean)
        real, imaginary = rng.normal(0, deviation / np.sqrt(2), (2, DRAWS, len(spiral)))
        result = mj.reconstruct(reference, mj.KSpace(clean + real + 1j * imaginary, spiral), MODEL, **OPTIONS)

        # The Gaussians are smooth enough to be compared on a coarse grid.
        warped, true = np.asarray(result.motion.warp(coarse.reference, conserve="mass")), coarse.image(0)
        image_errors = 100 * np.linalg.norm((warped - true).reshape(DRAWS, -1), axis=1) / np.linalg.norm(true)
        points = coarse.grid.points[coarse.region]
        distances = np.linalg.norm(result.motion.transform(points) - phantom.transform(points), axis=-1).mean(1)
        moved = np.linalg.norm(phantom.transform(points) - points, axis=-1).mean()
        rows.append(
            {
                "name": name,
                "converged": result.converged.sum(),
                "image": np.median(image_errors),
                "worst_image": image_errors.max(),
                "moved": moved,
                "motion": np.median(distances),
                "worst_motion": distances.max(),
            }
        )

        pictures = {
            "before": coarse.reference.array,
            "true": true,
            "found": warped[0],
            "10 x error": 10 * abs(warped[0] - true),
        }
        for axes, (title, picture) in zip(panels, pictures.items(), strict=True):
            axes.imshow(picture[15].T, origin="lower", vmin=0, vmax=true.max())
            axes.set(title=f"{name}\n{title}", xticks=[], yticks=[])
        # Both limits are two to three times the manual's figures.
        output.at_most(f"{name}: worst image error in %", image_errors.max(), 10)
        if not symmetric:
            output.at_most(
                f"{name}: share of the motion that is missed, in the median", np.median(distances) / moved, 0.1
            )

    output.save("errors", rows)
    output.figure(figure)
    output.finish()


if __name__ == "__main__":
    main()
