"""A free-breathing golden-angle stack of stars through the upper abdomen, as an ISMRMRD file, and its truth.

The anatomy is the torso phantom's, with a tumour in the liver. In the state `(a, b)`, the tissue at `r` came from
`r - a D(r) - b C(r)`: the diaphragm pushes the organs down by `a` mm, and the chest rises by `b` mm a little later.
Each state is drawn on a finer grid than the scan's, seen through loops and a slab's profile that stay where they are,
and sampled by FINUFFT's type 2. Nothing of the solver is used.
"""

import functools
from dataclasses import dataclass
from pathlib import Path

import finufft
import h5py
import ismrmrd
import numpy as np
from scipy import cluster, fft, ndimage

import motusjax as mj

FOV = np.array([340.0, 340.0, 160.0])
TR, BREATH = 3.5e-3, 4.0  # s
TUMOUR, TUMOUR_RADIUS = np.array([45.0, 15.0, 10.0]), 10.0
SLAB_EDGE = 16.0  # mm over which the excitation fades at each face
SNR = 20  # of the liver, in a fully sampled Cartesian scan
_GOLDEN_ANGLE = np.pi * (5**0.5 - 1) / 2
_TICK = 2.5e-3  # s, of a time stamp
_ROWS_AT_ONCE, _NOISE_ROWS = 2048, 16


@functools.cache
def anatomy() -> tuple[mj.Grid, np.ndarray, np.ndarray]:
    """A grid of 2.5 mm, the body at exhale on it, and its liver."""
    torso = mj.phantoms.torso((136, 112, 128), excursions=[0])
    tumour = np.clip((TUMOUR_RADIUS - np.linalg.norm(torso.grid.points - TUMOUR, axis=-1)) / 4 + 0.5, 0, 1)
    return torso.grid, ((1 - tumour) * torso.reference.array + 0.2 * tumour).astype(np.float32), torso.region


def pushes(points: np.ndarray) -> np.ndarray:
    """`D` and `C`, as `(2, ..., 3)`."""
    x, y, z = np.moveaxis(points, -1, 0)
    organs = np.exp(-(((x / 135) ** 2 + ((y - 10) / 85) ** 2) ** 2) - ((z - 10) / 140) ** 2)
    front = (1 + np.tanh(y / 60)) / 2 * np.exp(-((x / 190) ** 2))
    return np.stack([np.stack([0 * x, 0.2 * front, -organs], -1), np.stack([x / 400, front, 0 * x], -1)])


def positions(points: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Where the tissue that is at `(P, 3)` points at exhale lies in each of `(n, 2)` states, as `(n, P, 3)`."""
    found = np.repeat(points[None], len(states), 0)
    for _ in range(20):  # each step leaves under half of the error
        found = points + np.einsum("ns,snpd->npd", states, pushes(found))
    return found


@dataclass(frozen=True)
class Scan:
    """All partitions of one angle follow each other. The breathing is rounded to so many `states`."""

    matrix: tuple[int, int, int]
    coils: int
    seconds: float
    states: int
    fine: tuple[int, int, int]

    @property
    def grid(self) -> mj.Grid:
        return mj.Image(np.zeros(self.matrix), FOV / self.matrix).grid

    @property
    def spokes(self) -> int:
        return int(self.seconds / TR / self.matrix[2])

    @functools.cached_property
    def breathing(self) -> tuple[np.ndarray, np.ndarray]:
        """The `(states, 2)` states in mm, and the `(spokes, partitions)` number of each readout's."""
        exact = mj.phantoms.breathing(self.spokes * self.matrix[2], frames_per_breath=BREATH / TR)
        states, numbers = cluster.vq.kmeans2(exact, self.states, minit="++", seed=0)
        return states, numbers.reshape(self.spokes, -1)

    @property
    def trajectory(self) -> np.ndarray:
        """`(spokes, samples, 2)` in matrix steps, with the readout oversampled twofold."""
        angles, size = _GOLDEN_ANGLE * np.arange(self.spokes), self.matrix[0]
        return (np.arange(-size, size) / 2)[:, None] * np.c_[np.cos(angles), np.sin(angles)][:, None]

    @functools.cached_property
    def _room(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fine grid's points, the pushes there, and each coil's map times the slab's profile."""
        points = mj.Image(np.zeros(self.fine), FOV / self.fine).grid.points.astype(np.float32)
        profile = np.sin(np.pi / 2 * np.clip((FOV[2] / 2 - np.abs(points[..., 2])) / SLAB_EDGE, 0, 1)) ** 2
        maps = mj.phantoms.coil_array(self.coils, (*FOV[:1], 280, FOV[2]))(points)
        return points, pushes(points), (maps * profile).astype(np.complex64)

    def _body(self, state: np.ndarray) -> np.ndarray:
        (grid, rest, _), (points, fields, _) = anatomy(), self._room
        source = points - np.tensordot(state.astype(np.float32), fields, 1)
        return ndimage.map_coordinates(rest, np.moveaxis((source - grid.origin) / grid.spacing, -1, 0), order=1)

    def image(self, state: np.ndarray) -> np.ndarray:
        """The root sum of squares that a complete, instant scan of the same k-space would give, with no noise."""
        spectrum = fft.fftshift(fft.fftn(fft.ifftshift(self._body(state) * np.linalg.norm(self._room[2], axis=0))))
        steps = np.ix_(*(np.arange(count) - count // 2 for count in self.matrix))
        kept = spectrum[tuple(step + count // 2 for step, count in zip(steps, self.fine, strict=True))]
        return np.abs(fft.fftshift(fft.ifftn(fft.ifftshift(kept * (np.hypot(*steps[:2]) <= self.matrix[0] / 2)))))

    def _samples(self) -> np.ndarray:
        """`(spokes, partitions, coils, samples)`, scaled so that their inverse DFT is the image."""
        (states, numbers), (size, _, partitions), maps = self.breathing, self.matrix, self._room[2]
        steps, heights = (np.arange(count) - count // 2 for count in (partitions, self.fine[2]))
        encoding = np.exp(-2j * np.pi * np.outer(steps, heights) / self.fine[2]) * np.prod(self.matrix) / maps[0].size
        angles = (2 * np.pi / self.fine[0] * self.trajectory).astype(np.float32)
        plan = finufft.Plan(2, self.fine[:2], self.coils, eps=1e-4, isign=-1, dtype="complex64", upsampfac=1.25)
        samples = np.empty((self.spokes, partitions, self.coils, 2 * size), np.complex64)
        for number, state in enumerate(states):
            planes = encoding.astype(np.complex64) @ (maps * self._body(state)).reshape(-1, self.fine[2]).T
            for partition, plane in enumerate(planes.reshape(partitions, self.coils, *self.fine[:2])):
                if len(spokes := np.flatnonzero(numbers[:, partition] == number)):
                    plan.setpts(*np.ascontiguousarray(angles[spokes].reshape(-1, 2).T))
                    samples[spokes, partition] = plan.execute(plane).reshape(self.coils, -1, 2 * size).swapaxes(0, 1)
        return samples

    def write(self, path: Path) -> None:
        """With a noise scan and an approach to steady state, and with time stamps but no frames."""
        (size, _, partitions), rng = self.matrix, np.random.default_rng(0)
        samples, trajectory = self._samples().reshape(-1, self.coils, 2 * size), self.trajectory.astype(np.float32)
        deviation = np.float32(0.5 / SNR * np.sqrt(np.prod(self.matrix) / 2))

        def rows(readouts: np.ndarray, clean: np.ndarray) -> np.ndarray:
            table = np.zeros(len(readouts), ismrmrd.hdf5.acquisition_dtype)
            head, imaging = table["head"], readouts >= 0
            spokes, head["idx"]["kspace_encode_step_2"] = np.divmod(readouts * imaging, partitions)
            head["idx"]["kspace_encode_step_1"] = spokes
            head["version"], head["number_of_samples"], head["center_sample"] = 1, 2 * size, size
            head["available_channels"] = head["active_channels"] = self.coils
            head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
            head["acquisition_time_stamp"], head["sample_time_us"] = 10**7 + readouts * TR / _TICK, 1000 / size
            head["trajectory_dimensions"] = 2 * imaging
            head["flags"] = ~imaging << (ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1)
            values = clean.view(np.float32).reshape(len(clean), -1)
            values = values + deviation * rng.standard_normal(values.shape, np.float32)
            for row, spoke in enumerate(spokes):
                table["data"][row], table["traj"][row] = (
                    values[row],
                    trajectory[spoke, : 2 * size * imaging[row]].ravel(),
                )
            return table

        with h5py.File(path, "w") as file:
            file.create_dataset("dataset/xml", data=[self._header()], dtype=h5py.string_dtype("ascii"))
            noise = rows(np.arange(-_NOISE_ROWS, 0), np.zeros_like(samples[:_NOISE_ROWS]))
            table = file.create_dataset("dataset/data", data=noise, maxshape=(None,))
            table.resize(_NOISE_ROWS + len(samples), 0)
            for readouts in np.array_split(np.arange(len(samples)), len(samples) // _ROWS_AT_ONCE + 1):
                level = (1 + np.exp(-readouts * TR / 0.4)).astype(np.float32)[:, None, None]
                first = _NOISE_ROWS + readouts[0]
                table[first : first + len(readouts)] = rows(readouts, level * samples[readouts])

    def _header(self) -> bytes:
        xsd, partitions = ismrmrd.xsd, self.matrix[2]
        space = xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(**dict(zip("xyz", self.matrix, strict=True))),
            fieldOfView_mm=xsd.fieldOfViewMm(**dict(zip("xyz", FOV.tolist(), strict=True))),
        )
        limits = xsd.encodingLimitsType(
            kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=self.spokes - 1, center=0),
            kspace_encoding_step_2=xsd.limitType(minimum=0, maximum=partitions - 1, center=partitions // 2),
        )
        encoding = xsd.encodingType(
            encodedSpace=space, reconSpace=space, encodingLimits=limits, trajectory=xsd.trajectoryType.GOLDENANGLE
        )
        conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_870_000)
        return xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])).encode()
