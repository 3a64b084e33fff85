"""What a scanner adds to clean samples, and the ISMRMRD file that it writes."""

from pathlib import Path

import ismrmrd
import numpy as np

import motusjax as mj

COILS = 8


def received(clean: np.ndarray, deviation: float) -> tuple[np.ndarray, np.ndarray]:
    """The samples with an approach to steady state and unequal, correlated noise, and a noise scan."""
    rng = np.random.default_rng(0)
    apart = np.subtract.outer(np.arange(COILS), np.arange(COILS))
    colour = rng.uniform(0.7, 1.4, (COILS, 1)) * np.linalg.cholesky(0.4 ** np.abs(apart) * np.exp(0.5j * apart))

    def noise(*shape: int) -> np.ndarray:
        return deviation * colour @ (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    level = 1 + np.exp(-np.arange(len(clean)) / 2.5)
    return level[:, None, None] * clean + noise(*clean.shape), noise(COILS, 2048)


def write_scan(
    path: Path, grid: mj.Grid, samples: np.ndarray, trajectory: np.ndarray, noise: np.ndarray, readout: int
) -> None:
    xsd, matrix, fov = ismrmrd.xsd, (*grid.shape, 1), (*grid.fov.tolist(), 5.0)
    space = xsd.encodingSpaceType(
        matrixSize=xsd.matrixSizeType(x=matrix[0], y=matrix[1], z=matrix[2]),
        fieldOfView_mm=xsd.fieldOfViewMm(x=fov[0], y=fov[1], z=fov[2]),
    )
    encoding = xsd.encodingType(
        encodedSpace=space,
        reconSpace=space,
        encodingLimits=xsd.encodingLimitsType(),
        trajectory=xsd.trajectoryType.RADIAL,
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_870_000)
    lines = [ismrmrd.Acquisition.from_array(part.astype(np.complex64)) for part in np.split(noise, 8, 1)]
    for line in lines:
        line.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    for frame, (values, points) in enumerate(zip(samples, trajectory * grid.fov, strict=True)):
        for first in range(0, len(points), readout):
            spoke = slice(first, first + readout)
            line = ismrmrd.Acquisition.from_array(values[:, spoke].astype(np.complex64), points[spoke].astype("f4"))
            line.idx.repetition = frame
            lines.append(line)
    path.unlink(missing_ok=True)
    with ismrmrd.File(str(path), "w") as file:
        file["dataset"].header = xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])
        file["dataset"].acquisitions = lines
