"""An independent registration of full images, by elastix. Nothing here uses motusjax's numerics."""

import tempfile
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import map_coordinates

import motusjax as mj

Points = Float[np.ndarray, "*points d"]

# Set for the liver volumes: a correlation, as both images share their contrast, and a further level for large motion.
TUNED: dict[str, Any] = {
    "Metric": ["AdvancedNormalizedCorrelation", "TransformBendingEnergyPenalty"],
    "NumberOfResolutions": 4,
    "GridSpacingSchedule": [4, 2.8, 1.4, 1],
}


class Registration(NamedTuple):
    """`T(r) - r` in mm at each voxel of the reference."""

    grid: mj.Grid
    displacement: Float[np.ndarray, "*shape d"]

    def transform(self, points: Points) -> Points:
        """Where points of the reference lie in the moved image."""
        at = self._indices(points)
        components = np.moveaxis(self.displacement, -1, 0)
        return points + np.stack([map_coordinates(part, at, order=1, mode="nearest") for part in components], -1)

    def warp(self, reference: mj.Image) -> Float[np.ndarray, "*shape"]:
        """The reference pulled back through the inverse of `T`, which a fixed-point iteration finds to 0.05 mm."""
        targets = self.grid.points.reshape(-1, self.grid.ndim)
        sources, moving = targets - self.displacement.reshape(targets.shape), np.arange(len(targets))
        for step in range(30):
            miss = self.transform(sources[moving]) - targets[moving]
            # Points that are slow to settle lie where the field is steep, and need damping.
            sources[moving] -= miss if step < 4 else miss / 2
            moving = moving[np.linalg.norm(miss, axis=-1) > 0.05]
        return map_coordinates(reference.array, self._indices(sources), mode="nearest").reshape(reference.shape)

    def _indices(self, points: Points) -> Float[np.ndarray, "d *points"]:
        return np.moveaxis((points - self.grid.origin) / self.grid.spacing, -1, 0)


def register(reference: mj.Image, moved: mj.Image, kind: str, **settings: Any) -> Registration:
    """Register real images with elastix's default parameters for `kind`: "rigid", "affine" or "bspline".

    There are three resolutions and knots every 18 mm; `settings` override parameters by their elastix names. The
    first call in a process also loads ITK, which takes several seconds.
    """
    import itk

    parameters = itk.ParameterObject.New()
    chosen = parameters.GetDefaultParameterMap(kind, 3, 18.0)
    for name, value in {"WriteResultImage": "false", "ResultImagePixelType": "float", **settings}.items():
        chosen[name] = [str(entry) for entry in np.atleast_1d(value)]
    parameters.AddParameterMap(chosen)

    def converted(image: mj.Image) -> Any:
        result = itk.image_from_array(np.ascontiguousarray(np.asarray(image.array).T, np.float32))
        result.SetSpacing(image.spacing)
        result.SetOrigin(image.grid.origin)
        return result

    fixed, moving = converted(reference), converted(moved)
    _, found = itk.elastix_registration_method(fixed, moving, parameter_object=parameters, log_to_console=False)
    with tempfile.TemporaryDirectory() as folder:
        field = itk.array_from_image(itk.transformix_deformation_field(moving, found, output_directory=folder))
    return Registration(reference.grid, np.moveaxis(field.T, 0, -1).astype(float))
