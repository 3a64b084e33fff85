"""A checked and planned fit: arrays that may later be traced, and a static plan made while they were not."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._calibration.corrections import Coils, Corrections, fitted_maps, fitted_reference, true_trajectory
from .._core.arrays import (
    AnyArray,
    changed,
    complex_dtype,
    is_traced,
    known_true,
    namespace,
    numeric,
    real_dtype,
    require_concrete,
)
from .._core.checks import check_kspace, check_reference, checked_mask, checked_sensitivities
from .._core.grid import Grid, check_dimensions, within
from .._core.image import Image, require_image
from .._core.kspace import KSpace, given_readouts, labelled_trajectory, require_kspace, used_samples
from .._core.resources import require_memory
from .._models.detail import check_hooks, check_knots
from .._models.model import Model, require_model, rest_parameters
from .._models.penalties import Penalty, checked_penalties, rescaled, resolution_bending
from .._motion.motion import Motion, flat_parameters
from .._operator.fourier.spectrum import Spectrum
from .._operator.operator import Operator
from .._operator.resampling import maps_on, resample
from .._operator.scanner import Scanner
from .._operator.tissue import TissueSpectrum, TissueVoxels
from .._posterior.stiffness import first_stiffness
from .plan import Level, Plan, make_plan

# A slice starts with little penalty on volume, so its coarse levels need more against bending.
_SLICE_GUIDANCE = 5


class Problem(eqx.Module):
    """A fit that is checked, planned and ready for `solve` and `objective`.

    Build it from concrete arrays. It is a pytree, and `replace` swaps in traced ones of the same shapes.

    Args:
        reference: The image that moves.
        kspace: The samples of each frame.
        model: The family of motions.
        penalties: What to add to the data term. By default the model's own; `()` for none.
        mask: 1 where tissue follows the model and 0 where it is held still, on the reference's grid.
        sensitivities: `(coils, *shape)` maps on the reference's grid, fixed to the scanner.
        conserve: `"brightness"`, or `"mass"` for the paper's signal model.
        edges: `"open"` lets tissue enter and leave the field of view, `"closed"` takes the reference to be the whole
            body, and `"auto"` opens the faces that cut through tissue.
        ramp: Weight residuals by their distance from the centre of k-space, which discounts shading and inflow.
        levels: The most coarse-to-fine levels. By default, as many as capture large motion.
        resolution: The finest detail to fit, in mm; samples beyond it are left out. By default it follows the model.
        refine: Resample the reference more finely than it was given, where the samples reach its band.
        optimiser: `"lbfgs"` (jaxopt's, or its L-BFGS-B for a model with bounds), `"host-lbfgs"` (the same steps from
            NumPy where that is faster), `"levenberg-marquardt"`, or `"auto"`, which takes the last for up to 16
            parameters and else `"host-lbfgs"`. `"lbfgs"` with `backend="finufft"` turns every shortcut off.
        iterations: The most iterations at each level.
        tolerance: Stop once an iteration lowers the objective by less than this share of it.
        backend: Who computes the transforms, as in `signal`.
        accuracy: Their relative error.
        combine_coils: Fit a free-form model to one ideal coil, made by SENSE, if each frame's samples make an
            image. That is faster, and deep tissue counts as much as its noise allows. `reconstruct` does so in 3D by
            default, unless it is given penalties.

    Attributes:
        stiffness (array or None): Factors on the built-in penalties, as in `Result.stiffness`, set by `Result.problem`.
    """

    reference: Image
    kspace: KSpace
    model: Model
    penalties: tuple[Penalty, ...]
    mask: Float[AnyArray, "*shape"] | None
    sensitivities: Complex[AnyArray, "coils *shape"] | None
    stiffness: Float[AnyArray, "#frames 2 *nodes"] | None
    # A motion that was found before. The finest level starts from it, unless the coarse levels find a lower objective.
    _guess: Float[AnyArray, " frames *parameters"] | None = eqx.field(repr=False)
    # The trajectory without any gradient delay, if that of `kspace` has one.
    _undelayed: Float[AnyArray, "*frames M d"] | None = eqx.field(repr=False)
    _plan: Plan = eqx.field(static=True, repr=False)
    # The options that were given and that the plan does not show, as pairs of name and value.
    _options: tuple[tuple[str, Any], ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        reference: Image,
        kspace: KSpace,
        model: Model,
        *,
        penalties: Penalty | Iterable[Penalty] | None = None,
        mask: ArrayLike | Image | None = None,
        sensitivities: ArrayLike | None = None,
        conserve: str = "brightness",
        edges: str = "auto",
        ramp: bool = True,
        levels: int | None = None,
        resolution: float | None = None,
        refine: bool = True,
        optimiser: str = "auto",
        iterations: int = 200,
        tolerance: float | None = None,
        backend: str = "auto",
        accuracy: float | None = None,
        combine_coils: bool = False,
    ) -> None:
        self.reference, self.kspace, self.model = require_image(reference), require_kspace(kspace), require_model(model)
        require_concrete(
            (reference, kspace, mask),
            "Build the Problem outside jit and grad, then swap traced inputs in with Problem.replace.",
        )
        self.stiffness = self._guess = self._undelayed = None
        self._options = (("refine", False),) * (not refine) + (("backend", backend),) * (backend != "auto")
        grid = reference.grid
        check_reference(reference)
        check_knots(model, grid)
        check_hooks(model, grid)
        check_kspace(kspace, grid)
        self.mask = None if mask is None else checked_mask(mask, reference)
        self.sensitivities = checked_sensitivities(sensitivities, reference, kspace)

        self._plan = make_plan(
            reference,
            kspace,
            model,
            self.sensitivities,
            conserve=conserve,
            edges=edges,
            ramp=ramp,
            levels=levels,
            resolution=resolution,
            refine=refine,
            optimiser=optimiser,
            iterations=iterations,
            tolerance=tolerance,
            backend=backend,
            accuracy=accuracy,
            combine_coils=combine_coils,
        )
        if penalties is None:
            self._plan = dataclasses.replace(self._plan, own_penalties=True)
            defaults = checked_penalties(model.default_penalties(grid, self._plan.supported))
            combined = self._plan.levels[-1].combined is not None
            penalties = defaults if combined else for_deep_tissue(defaults, reference, self.sensitivities)
        self.penalties = checked_penalties(penalties)
        check_determined(kspace, self._plan.levels[-1].band, parameter_count(self), self.penalties)
        require_memory(
            frame_bytes(self), "One frame", "use wider knots, a coarser resolution, fewer coils or optimiser='lbfgs'"
        )

    def replace(
        self,
        *,
        reference: Image | None = None,
        kspace: KSpace | None = None,
        penalties: Penalty | Iterable[Penalty] | None = None,
        sensitivities: ArrayLike | None = None,
        delay: ArrayLike | None = None,
        model: Model | None = None,
        stiffness: ArrayLike | None = None,
    ) -> "Problem":
        """The same plan with other inputs, which may be traced.

        Args:
            reference: An image on the same grid.
            kspace: As many coils and samples, in any number of frames. A trajectory may move within the band that was
                planned for; samples that leave it are left out.
            penalties: Any penalties.
            sensitivities: Maps of the same shape, and about as smooth as those that were planned for.
            delay: The gradient delay in samples, in place of any that was corrected: one number, one for each axis, or
                a tensor as in `Corrections`.
            model: A model with parameters of the same shape, such as `LowRank` with other components.
            stiffness: Factors as in `Result.stiffness`, for each frame or for one that all share.
        """
        found, grid = self, self.reference.grid
        if reference is not None:
            if require_image(reference).grid != grid:
                raise ValueError("The new reference has another shape or spacing: build a new Problem.")
            found = changed(found, reference=reference)
        if kspace is not None:
            found = found._with_kspace(require_kspace(kspace))
        if delay is not None:
            found = found._with_delay(delay)
        if penalties is not None:
            found = replanned(changed(found, penalties=checked_penalties(penalties)), component_prior=False)
        if sensitivities is not None:
            if self.sensitivities is None:
                raise ValueError("This Problem was planned without coil maps: build it with sensitivities.")
            found = changed(found, sensitivities=checked_sensitivities(sensitivities, self.reference, self.kspace))
        if model is not None:
            shapes = {np.shape(rest_parameters(one, grid)) for one in (require_model(model), self.model)}
            if type(model) is not type(self.model) or len(shapes) > 1:
                raise ValueError("The new model is of another kind, or has other parameters: build a new Problem.")
            found = changed(found, model=model)
        if stiffness is not None:
            found = changed(found, stiffness=_checked_stiffness(stiffness, len(found.kspace), grid))
        return found

    def _with_kspace(self, kspace: KSpace) -> "Problem":
        if kspace.samples.shape[1:] != self.kspace.samples.shape[1:]:
            raise ValueError("The new k-space has another number of coils or samples: build a new Problem.")
        check_dimensions(kspace.trajectory.shape[-1], self.reference.grid)
        found = changed(self, kspace=kspace)
        if not self._samples_as_planned(kspace):
            found = changed(found, _plan=self._plan.for_any_trajectory(kspace.samples.shape[-1]))
        if not _is_same(kspace.trajectory, self.kspace.trajectory):
            found = changed(found, _undelayed=None)
        if len(kspace) == len(self.kspace):
            return found
        xp = namespace(self.stiffness)
        shared = None if self.stiffness is None else xp.exp(xp.log(self.stiffness).mean(0, keepdims=True))
        return changed(found, stiffness=shared, _guess=None)

    def _with_delay(self, delay: ArrayLike) -> "Problem":
        values, ndim = numeric(delay, "delay", real=True), self.reference.grid.ndim
        if values.shape not in ((), (ndim,), (ndim, ndim)):
            raise ValueError(f"delay has shape {values.shape}: give one number, {ndim} or {ndim} x {ndim}, in samples.")
        undelayed = self.kspace.trajectory if self._undelayed is None else self._undelayed
        require_concrete(
            (undelayed, given_readouts(self.kspace)),
            "A delay needs the readouts of a concrete trajectory: close over the Problem in jit and grad.",
        )
        k, labels = labelled_trajectory(changed(self.kspace, trajectory=undelayed))
        tensor = values if values.ndim == 2 else values * np.eye(ndim, dtype=values.dtype)
        delayed_k = true_trajectory(Corrections(tensor), k, labels)[0]
        return changed(self._with_kspace(changed(self.kspace, trajectory=delayed_k)), _undelayed=undelayed)

    def _samples_as_planned(self, kspace: KSpace) -> bool:
        same = _is_same(kspace.trajectory, self.kspace.trajectory)
        return same and (self.kspace.weights is None or kspace.weights is self.kspace.weights)


def _is_same(new: AnyArray, old: AnyArray) -> bool:
    return new is old or (not is_traced(new, old) and np.array_equal(new, old))


def _checked_stiffness(stiffness: ArrayLike, frames: int, grid: Grid) -> Float[AnyArray, "#frames 2 *nodes"]:
    values, shape = numeric(stiffness, "stiffness", real=True), first_stiffness(grid, frames).shape
    if values.shape not in (shape, (1, *shape[1:])) or known_true(values.min() <= 0):
        raise ValueError(f"stiffness must be positive factors of shape {shape}, not of {values.shape}.")
    return values.astype(real_dtype())


def calibrated_inputs(reference: Image, kspace: KSpace, coils: Coils | None) -> tuple[Image, KSpace]:
    """The image to fit, and the corrected k-space of the virtual coils."""
    if coils is None:
        return reference, kspace
    mixed = coils.mix(kspace)
    noise = None if kspace.noise is None else coils.mixing @ kspace.noise
    return fitted_reference(coils, reference), changed(mixed, noise=noise)


def solved_problem(
    reference: Image,
    kspace: KSpace,
    motion: Motion,
    coils: Coils | None,
    stiffness: Float[np.ndarray, "#frames 2 *nodes"] | None,
    options: dict[str, Any],
) -> Problem:
    """The problem that a fit with `options` solved by `motion`. `kspace` is as it was measured."""
    maps: dict[str, Any] = {} if coils is None else {"sensitivities": fitted_maps(coils)}
    problem = Problem(*calibrated_inputs(reference, kspace, coils), motion.model, **(maps | options))
    undelayed, found = None, None if coils is None else coils.corrections
    if found is not None and found.delay is not None:
        undelayed = true_trajectory(Corrections(offset=found.offset), *labelled_trajectory(kspace))[0]
    guess = np.asarray(flat_parameters(motion), real_dtype())
    return changed(problem, _guess=guess, _undelayed=undelayed).replace(stiffness=stiffness)


def guess_of(problem: Problem) -> Float[AnyArray, " frames *parameters"] | None:
    return problem._guess


def given_options(problem: Problem) -> dict[str, Any]:
    return dict(problem._options)


def frame_stiffness(problem: Problem) -> Float[AnyArray, "frames 2 *nodes"] | None:
    if (stiffness := problem.stiffness) is None:
        return None
    return namespace(stiffness).broadcast_to(stiffness, (len(problem.kspace), *stiffness.shape[1:]))


def is_free_slice(problem: Problem) -> bool:
    """Whether the problem is a slice whose area the data may free."""
    return problem.stiffness is not None and problem.reference.grid.ndim == 2


def coarse_guide(problem: Problem, resolution: float) -> Penalty:
    """What a coarse level adds, to keep the field from bending in ways that its samples cannot see."""
    guide = resolution_bending(problem.reference.grid, resolution)
    return rescaled(guide, _SLICE_GUIDANCE) if is_free_slice(problem) else guide


def plan_of(problem: Problem) -> Plan:
    return problem._plan


def replanned(problem: Problem, **changes: Any) -> Problem:
    """`problem` with some fields of its plan changed."""
    return changed(problem, _plan=dataclasses.replace(problem._plan, **changes))


def parameter_count(problem: Problem) -> int:
    return int(np.size(rest_parameters(problem.model, problem.reference.grid)))


def frame_bytes(problem: Problem) -> float:
    return problem._plan.frame_bytes(problem.reference.grid, parameter_count(problem), problem.kspace.coils)


def check_determined(kspace: KSpace, band: tuple[float, ...], parameters: int, penalties: tuple[Penalty, ...]) -> None:
    """Each complex sample is two measurements, and the gain takes two."""
    trajectory, used = used_samples(kspace)
    samples, coils = int((within(trajectory, band) & used).sum(1).max()), kspace.coils
    penalised = not all(known_true(term.weight == 0) for term in penalties)
    if samples < 2 or (not penalised and 2 * samples * coils < parameters + 2):
        raise ValueError(
            f"Too few measurements: {samples * coils} complex samples a frame within the reference's band cannot fix "
            f"{parameters} parameters and the gain. Use more samples, a smaller model or a penalty."
        )


# Default penalties under uneven sensitivity.


_LEAST_FACTOR = 0.03


def for_deep_tissue(penalties: tuple[Penalty, ...], reference: Image, maps: AnyArray | None) -> tuple[Penalty, ...]:
    """The penalties, weakened until deep tissue follows its data as it would under a uniform coil.

    The data term is scaled by its total, and tissue next to a surface coil takes up nearly all of that. The
    barrier against folds is no prior, and stays.
    """
    if maps is None or is_traced(maps) or not penalties:
        return penalties
    tissue = np.abs(reference.array / np.abs(reference.array).max())
    power = (np.abs(maps / np.abs(maps).max()) ** 2).sum(0)
    deep = np.quantile(power, 0.25, weights=tissue, method="inverted_cdf")
    factor = np.clip(deep / max(np.average(power, weights=tissue**2), 1e-30), _LEAST_FACTOR, 1)
    return tuple(term if term.role == "folding" else rescaled(term, factor) for term in penalties)


# The reference as each level of a problem needs it. It is prepared once and shared by all frames.


class Prepared(NamedTuple):
    """One operator for each level, and the factor by which their signal was divided to keep it near 1.

    `ideal` has the operator of one uniform coil for each level whose coils are combined.
    """

    operators: tuple[Operator, ...]
    scale: Float[AnyArray, ""]
    ideal: tuple[Operator | None, ...]


def prepare(problem: Problem) -> Prepared:
    plan, grid, mask = plan_of(problem), problem.reference.grid, problem.mask
    image = _normalised(problem.reference.array, grid.size)
    moving, still = (image, None) if mask is None else (image * mask, image * (1 - mask))
    maps = None if problem.sensitivities is None else _normalised(problem.sensitivities, 1)
    if plan.levels[-1].voxels is None:
        band = plan.spectrum_band(grid)
        tables = [None if part is None else Spectrum(part[None], grid, band, plan.accuracy) for part in (moving, still)]
        spectrum = TissueSpectrum(*tables, grid, plan.conserve)  # type: ignore[call-arg, arg-type]

    @functools.cache
    def on_voxels(voxels: Grid) -> TissueVoxels:
        parts = [None if part is None else resample(part, grid, voxels, plan.faces) for part in (moving, still)]
        return TissueVoxels(*parts, voxels, grid, plan.conserve)  # type: ignore[call-arg, arg-type]

    @functools.cache
    def maps_for(image: Grid | None) -> AnyArray | None:
        return None if maps is None or image is None else maps_on(maps, grid, image)

    def operator(level: Level) -> Operator:
        voxels = level.voxels
        # A spectrum and one uniform coil need no transform, so all levels can share one compiled program.
        transform = (level if voxels or level.image else plan.levels[-1]).transform
        scanner = Scanner(maps_for(level.image), level.image, grid, plan.faces, (voxels or grid).spacing, transform)
        return Operator(spectrum if voxels is None else on_voxels(voxels), scanner)

    return Prepared(
        tuple(map(operator, plan.levels)),
        signal_scale(problem.reference.array, problem.sensitivities),
        tuple(None if level.combined is None else operator(level.combined) for level in plan.levels),
    )


def operator_for_any_trajectory(problem: Problem, samples: int) -> Operator:
    """Of a problem with one level, for so many `samples` anywhere in its band."""
    (operator,) = prepare(changed(problem, _plan=plan_of(problem).for_any_trajectory(samples))).operators
    return operator


def signal_scale(image: AnyArray, maps: AnyArray | None) -> Float[Any, ""]:
    """What an operator's signal is divided by to keep it near 1, and so the unit of a fit's `Evidence.weight`."""
    return _largest(image) * image.size * (1 if maps is None else _largest(maps))


def _largest(array: AnyArray) -> Float[Any, ""]:
    xp = namespace(array)
    largest = xp.abs(array).max() if jnp.iscomplexobj(array) else xp.maximum(array.max(), -array.min())
    return largest if xp is jnp else np.float64(largest)


def _normalised(array: AnyArray, count: int) -> AnyArray:
    """`array` in the working precision, with values of at most `1 / count`."""
    dtype = complex_dtype() if jnp.iscomplexobj(array) else real_dtype()
    if namespace(array) is jnp:
        return (array / _largest(array) / count).astype(dtype)
    # One pass, in double precision, into the layout that the products that follow need.
    return np.multiply(array, 1 / (_largest(array) * count), out=np.empty(array.shape, dtype), casting="same_kind")
