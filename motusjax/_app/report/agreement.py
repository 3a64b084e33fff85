"""The section that shows the measured data as an image, beside the model's and their difference."""

import numpy as np
from jaxtyping import Array, Complex, Float

from ..._calibration.corrections import fitted_maps, fitted_reference
from ..._core.arrays import real_dtype
from ..._core.devices import quick_jit
from ..._core.grid import Grid, tiling_grid
from ..._core.kspace import KSpace
from ..._core.pooling import density_weights
from ..._fit.problem import Problem, operator_for_any_trajectory, plan_of
from ..._fit.result import examples_of, signal_options, verdicts
from ..._models.model import Model
from ..._models.penalties import Bending
from ..._motion.motion import flat_parameters
from ..._operator.data_term import Samples
from ..._operator.fourier.grid_transform import GridTransform
from ..._operator.operator import Operator
from ..._posterior.evidence import Example
from .content import Content
from .markup import Markup, note, section, tag
from .pictures import Plane, grey_png, planes_of
from .viewer import plane_row

_DIFFERENCE_GAIN = 3
_MOST_VOXELS = {2: 256, 3: 96}  # along one side


def agreement(content: Content) -> Markup | None:
    if not examples_of(content.result):
        return None
    parts, planes = [], planes_of(content)
    for example in examples_of(content.result):
        frame, others = int(example.frames[0]), len(example.frames) - 1
        why = "moves most" if frame == content.moves_most else "fits worst"
        joined = f", with {others} more of like motion" * bool(others)
        parts.append(tag("h3", f"Frame {frame}, which {why} ({verdicts(content.result)[frame]}){joined}"))
        images, grid = example_images(content, example)
        white = float(np.percentile(images[0], 99.5)) or 1.0
        names, gains = ("Measured", "Model", f"Difference x {_DIFFERENCE_GAIN}"), (1, 1, _DIFFERENCE_GAIN)
        pictures = [
            (f"{name}: {plane.name}", plane, _on_plane(image, grid, plane) * gain / white)
            for name, gain, image in zip(names, gains, images, strict=True)
            for plane in planes
        ]
        for first in range(0, len(pictures), 3):
            captions, row, values = zip(*pictures[first : first + 3], strict=True)
            stacks = [[tag("img", src=grey_png(own), alt=text)] for own, text in zip(values, captions, strict=True)]
            parts.append(plane_row(list(row), stacks, list(captions)))
    about = (
        "Both images are gridded from the same sample positions, so they share their blur and streaks. After a good "
        "fit the difference holds noise and streaks. The outline of an organ in it means that the organ is misplaced, "
        "or looks different in the reference."
    )
    return section("Measured and modelled", *parts, note(about), id="agreement")


def example_images(content: Content, example: Example) -> tuple[Float[np.ndarray, "3 *shape"], Grid]:
    """The root sum of squares of the coil images of the measured samples, the model's and their difference."""
    used, fov = example.weights > 0, content.grid.fov
    k = example.trajectory[used]
    grid = tiling_grid(content.grid, np.clip(np.ceil(4 * np.abs(k).max(0) * fov), 8, _MOST_VOXELS[len(fov)]))
    # A mild taper keeps the ringing of a sharp band out of the picture.
    taper = np.cos(np.pi / 3 * np.minimum(np.linalg.norm(k, axis=1) / (np.abs(k).max() or 1), 1.5))
    weights = density_weights(k * fov, np.ones(len(k))) * taper
    transform = GridTransform(grid, k, example.samples.shape[1], 1e-3)
    measured, model = (
        transform.adjoint(samples.swapaxes(0, 1)[:, used] * weights)
        for samples in (example.samples, _modelled(content, example))
    )
    return np.linalg.norm([measured, model, measured - model], axis=1), grid


def _modelled(content: Content, example: Example) -> Complex[np.ndarray, "n C M"]:
    """By the operator of the fit, at each frame's best gain."""
    result, coils = content.result, content.result.coils
    problem = Problem(
        result.reference if coils is None else fitted_reference(coils, result.reference),
        KSpace(example.samples, example.trajectory, weights=example.weights),
        result.motion.model,
        # Without one, a frame of few samples would be refused. Nothing is fitted here.
        penalties=Bending(1.0),
        sensitivities=fitted_maps(coils),
        levels=1,
        resolution=result.settings["resolutions"][-1],
        **signal_options(result),
    )
    operator = operator_for_any_trajectory(problem, example.samples.shape[-1])
    parameters = np.asarray(flat_parameters(result.motion), real_dtype())[example.frames.astype(int)]
    frames = zip(parameters, example.trajectory.astype(real_dtype()), strict=True)
    predicted = np.stack([_samples(operator, result.motion.model, *frame) for frame in frames])
    samples = Samples.weighted(*example[1:], None, content.grid, plan_of(problem).ramp)  # type: ignore[call-arg]
    return samples.residual(predicted)[1][:, None, None] * predicted


@quick_jit
def _samples(operator: Operator, model: Model, parameters: Array, trajectory: Array) -> Complex[Array, "C M"]:
    return operator.at(trajectory)(model, parameters)[0]


def _on_plane(image: Float[np.ndarray, "*shape"], grid: Grid, plane: Plane) -> Float[np.ndarray, "rows columns"]:
    from scipy.ndimage import map_coordinates

    return map_coordinates(image, np.moveaxis((plane.points - grid.origin) / grid.spacing, -1, 0), mode="nearest")
