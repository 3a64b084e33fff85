"""The usual route from a free-breathing stack of stars to its motion: sort, reconstruct each bin, and register.

usage: _binning.py SCAN.h5 OUTPUT.npz

Self-gating and the bins' images follow XD-GRASP (Feng et al., MRM 75:775, 2016), with BART's `ecalib` and `pics`.
SimpleITK's demons then register the exhale bin to each other one. A spoke's field is interpolated between those of the
bins by its amplitude, and the image is the mean of all bins, carried to exhale. It imports nothing of motusjax.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import finufft
import h5py
import ismrmrd
import numpy as np
import SimpleITK
from scipy import fft, interpolate, ndimage

_UNSTEADY, _TICK = 2.0, 2.5e-3  # s: the start that is left out, and the unit of a time stamp
_BREATHING_BAND = (0.1, 0.6)  # Hz
_MAP_MATRIX = (32, 32, 16)
_SPOKES_AT_ONCE = 32
_DARK = 0.3  # of the mean brightness, under which shading is not made up for


class Settings(NamedTuple):
    """The best that were found on the small scan. docs/benchmarks.md lists what was tried."""

    bins: int = 6
    virtual_coils: int = 6
    pics: str = "-R Q:0.01 -i 10"
    gating_on_edges: bool = True  # of the projections, in place of their values
    gating_smoothing: float = 0.1  # s
    field_smoothing: float = 4.0  # mm
    step_smoothing: float = 16.0  # mm
    shading_width: float = 15.0  # mm
    demons_steps: int = 40
    demons_voxel: float = 4.0  # mm, at least


class Stars(NamedTuple):
    """`samples` are `(slices, coils, spokes, readout)`, and `trajectory` is `(spokes, readout, 2)` in matrix steps."""

    samples: np.ndarray
    trajectory: np.ndarray
    times: np.ndarray
    matrix: tuple[int, int, int]
    spacing: np.ndarray

    def since(self, first: int) -> "Stars":
        return self._replace(
            samples=self.samples[:, :, first:], trajectory=self.trajectory[first:], times=self.times[first:]
        )

    @property
    def density_weights(self) -> np.ndarray:
        """The ramp along a spoke, which is 1 at its end."""
        radius = np.linalg.norm(self.trajectory[0], axis=-1)
        return np.maximum(radius, np.abs(radius[1] - radius[0]) / 4) / radius.max()


class Found(NamedTuple):
    """`fields` are `(bins, *shape, 3)` in mm, at `spacing` from `origin`. `shares` mix them for each of `times`."""

    image: np.ndarray
    fields: np.ndarray
    origin: np.ndarray
    spacing: np.ndarray
    shares: np.ndarray
    times: np.ndarray

    def transform(self, points: np.ndarray) -> np.ndarray:
        """Where `(P, 3)` points of the image are at each time, as `(times, P, 3)`."""
        axes = [o + s * np.arange(n) for o, s, n in zip(self.origin, self.spacing, self.fields.shape[1:], strict=False)]
        shifts = interpolate.interpn(axes, np.moveaxis(self.fields, 0, 3), points, bounds_error=False, fill_value=None)
        return points + np.einsum("tb,pbd->tpd", self.shares, shifts)


def read_stars(path: Path, virtual_coils: int) -> Stars:
    """Whitened, compressed and split into slices while it is read. Each angle has all its partitions, in order."""
    with h5py.File(path) as file:
        space = ismrmrd.xsd.CreateFromDocument(file["dataset/xml"][0]).encoding[0].reconSpace
        matrix, fov = (tuple(getattr(part, a) for a in "xyz") for part in (space.matrixSize, space.fieldOfView_mm))
        table, step = file["dataset/data"], _SPOKES_AT_ONCE * matrix[2]
        lead = table[:step]
        first = int(np.count_nonzero(lead["head"]["flags"] >> (ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1) & 1))

        def values(rows: np.ndarray) -> np.ndarray:
            return np.stack(rows["data"]).view(np.complex64).reshape(len(rows), rows["head"]["active_channels"][0], -1)

        noise = np.hstack(values(lead[:first]))
        whitening = np.linalg.inv(np.linalg.cholesky(noise @ noise.conj().T / noise.shape[1]))
        some = whitening @ np.hstack(values(lead[first:]))
        strongest = np.linalg.eigh(some @ some.conj().T)[1][:, ::-1][:, :virtual_coils]
        mixing, parts = (strongest.conj().T @ whitening).astype(np.complex64), []
        end = len(table) - (len(table) - first) % matrix[2]
        for start in range(first, end, step):
            rows = table[start : min(start + step, end)]
            stack = (mixing @ values(rows)).reshape(len(rows) // matrix[2], matrix[2], len(mixing), -1)
            slices = fft.fftshift(fft.ifft(fft.ifftshift(stack, 1), axis=1), 1)
            spokes = np.stack(rows["traj"][:: matrix[2]]).reshape(len(stack), -1, 2)
            # A view of the stamps would keep all the raw samples alive.
            parts.append((slices, spokes, rows["head"]["acquisition_time_stamp"].reshape(len(stack), -1).copy()))
    samples, trajectory, stamps = map(np.concatenate, zip(*parts, strict=True))
    trajectory *= matrix[0] / 2 / np.linalg.norm(trajectory, axis=-1).max()
    times = _TICK * (stamps - stamps.min()).mean(1)
    return Stars(samples.transpose(1, 2, 0, 3), trajectory, times, matrix, np.divide(fov, matrix))


def self_gating(scan: Stars, settings: Settings) -> np.ndarray:
    """The principal component of the head-foot projections that has most breathing. It is lowest at exhale."""
    centre, step = np.linalg.norm(scan.trajectory[0], axis=-1).argmin(), np.diff(scan.times).mean()
    steady, projections = scan.times > _UNSTEADY, np.linalg.norm(scan.samples[..., centre], axis=1).T
    features = np.diff(projections, axis=1) if settings.gating_on_edges else projections
    features -= features[steady].mean(0)
    components = features @ np.linalg.svd(features[steady], full_matrices=False)[2][:5].T
    frequencies, power = fft.rfftfreq(steady.sum(), step), np.abs(fft.rfft(components[steady], axis=0)) ** 2
    signal = components[:, power[np.digitize(frequencies, _BREATHING_BAND) == 1].sum(0).argmax()]
    return ndimage.gaussian_filter1d(signal * np.sign((signal[steady] ** 3).sum()), settings.gating_smoothing / step)


def bart(command: str, threads: int = 1, **inputs: np.ndarray) -> np.ndarray:
    """The output of a command, which names its inputs."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in inputs.items():
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            array.astype(np.complex64).ravel("F").tofile(Path(folder, f"{name}.cfl"))
        settings = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
        subprocess.run(["bart", *command.split(), "out"], cwd=folder, env=settings, check=True, capture_output=True)
        shape = Path(folder, "out.hdr").read_text().splitlines()[1].split()
        return np.fromfile(Path(folder, "out.cfl"), np.complex64).reshape(list(map(int, shape)), order="F").squeeze()


def coil_maps(scan: Stars) -> tuple[np.ndarray, float]:
    """ESPIRiT's `(*matrix, coils)` maps, from a coarse image of all spokes; and the level of bright tissue in it."""
    size, near = _MAP_MATRIX[0], np.linalg.norm(scan.trajectory[0], axis=-1) < _MAP_MATRIX[0] / 2
    angles = np.ascontiguousarray(2 * np.pi / size * scan.trajectory[:, near].reshape(-1, 2).T, np.float32)
    weighted = (scan.samples[..., near] * scan.density_weights[near]).reshape(-1, angles.shape[1])
    images = finufft.nufft2d1(*angles, np.ascontiguousarray(weighted, np.complex64), (size, size), eps=1e-3, isign=1)
    images = images.reshape(scan.matrix[2], -1, size, size).transpose(2, 3, 0, 1) / scan.trajectory[..., 0].size
    axes, low = (0, 1, 2), (scan.matrix[2] - _MAP_MATRIX[2]) // 2
    spectrum = fft.fftshift(fft.fftn(fft.ifftshift(images, axes), axes=axes), axes)[:, :, low : low + _MAP_MATRIX[2]]
    maps = bart("ecalib -m1 -c0 -k4 -r20:20:16 spectrum", spectrum=spectrum)
    for axis, (fine, coarse) in enumerate(zip(scan.matrix, _MAP_MATRIX, strict=True)):
        between = interpolate.make_interp_spline(np.arange(coarse), maps, 1, axis=axis)
        maps = between((np.arange(fine) - fine // 2) * coarse / fine + coarse // 2).astype(np.complex64)
    return maps, float(np.percentile(np.linalg.norm(images, axis=-1), 95))


def bin_images(scan: Stars, bins: np.ndarray, options: str) -> np.ndarray:
    """`(bins, *matrix)` magnitudes, of `(bins, n)` spokes. The slices are separate problems, one for each core."""
    maps, level = coil_maps(scan.since(bins.min()))

    def in_bart_order(array: np.ndarray) -> np.ndarray:
        """With the bins, which come last, as BART's dimension 10."""
        return array.reshape(*array.shape[:-1], *[1] * (11 - array.ndim), -1)

    k = in_bart_order(np.pad(scan.trajectory[bins], [(0, 0)] * 3 + [(0, 1)]).T)
    # The ramp preconditions the problem. It is scaled so that the normal operator is about the identity.
    area = np.pi * scan.matrix[0] ** 2 / 4
    ramp = scan.density_weights * area / (scan.density_weights.sum() * bins.shape[1])
    weights = in_bart_order(np.sqrt(ramp)[None, :, None, None] * np.ones(bins.T.shape))
    scale = scan.matrix[0] / (2 * area * level)

    def one(z: int) -> np.ndarray:
        samples = in_bart_order(scale * scan.samples[z][:, bins].transpose(3, 2, 0, 1)[None])
        command = f"pics -w1 {options} -t k -p weights samples maps"
        return np.abs(bart(command, k=k, weights=weights, samples=samples, maps=maps[:, :, [z]]))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return np.stack(list(pool.map(one, range(scan.matrix[2])))).transpose(3, 1, 2, 0)


def registered(images: np.ndarray, spacing: np.ndarray, settings: Settings) -> tuple[np.ndarray, list[SimpleITK.Image]]:
    """The mean of the images at the position of the first, and the fields from there. Each starts from the last."""
    volumes = [SimpleITK.GetImageFromArray(np.ascontiguousarray(image.T, np.float32)) for image in images]
    for volume in volumes:
        volume.SetSpacing(spacing.tolist())
        volume.SetOrigin((-spacing * (np.array(images.shape[1:]) // 2)).tolist())
    factors = np.maximum(np.round(settings.demons_voxel / spacing), 1).astype(int).tolist()

    def evened(volume: SimpleITK.Image) -> SimpleITK.Image:
        """Demons take tissue to keep its brightness, but the coils' and the slab's shading do not move with it."""
        shading = SimpleITK.SmoothingRecursiveGaussian(volume, settings.shading_width)
        return SimpleITK.BinShrink(volume / (shading + _DARK * float(images.mean())), factors)

    fixed, *others = map(evened, volumes)
    demons = SimpleITK.FastSymmetricForcesDemonsRegistrationFilter()
    demons.SetNumberOfIterations(settings.demons_steps)
    demons.SetMaximumRMSError(0)
    demons.SetStandardDeviations((settings.field_smoothing / np.array(fixed.GetSpacing())).tolist())
    demons.SmoothUpdateFieldOn()
    demons.SetUpdateFieldStandardDeviations((settings.step_smoothing / np.array(fixed.GetSpacing())).tolist())
    fields, total = [SimpleITK.Image(fixed.GetSize(), SimpleITK.sitkVectorFloat64)], images[0].copy()
    fields[0].CopyInformation(fixed)
    for moving, volume in zip(others, volumes[1:], strict=True):
        fields.append(demons.Execute(fixed, moving, SimpleITK.Image(fields[-1])))
        transform = SimpleITK.DisplacementFieldTransform(SimpleITK.Image(fields[-1]))
        carried = SimpleITK.Resample(volume, transform, SimpleITK.sitkBSpline, useNearestNeighborExtrapolator=True)
        total += SimpleITK.GetArrayViewFromImage(carried).T
    return total / len(images), fields


def sorted_spokes(scan: Stars, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """`(bins, n)` spokes from exhale to inhale, and the share that each bin's field has in each spoke's."""
    signal, steady = self_gating(scan, settings), np.flatnonzero(scan.times > _UNSTEADY)
    steady = steady[len(steady) % settings.bins :]
    bins = steady[signal[steady].argsort()].reshape(settings.bins, -1)
    # Linear, also beyond the outer bins. At exhale the bins lie too close together to give a slope.
    amplitudes = signal[bins].mean(1)
    return bins, interpolate.make_interp_spline(amplitudes, np.eye(len(bins)), 1)(np.maximum(signal, amplitudes[0]))


def motion_of(scan: Stars, images: np.ndarray, shares: np.ndarray, settings: Settings) -> Found:
    image, fields = registered(images, scan.spacing, settings)
    arrays = np.stack([SimpleITK.GetArrayFromImage(field).transpose(2, 1, 0, 3) for field in fields])
    return Found(image, arrays, np.array(fields[0].GetOrigin()), np.array(fields[0].GetSpacing()), shares, scan.times)


def bin_and_register(path: Path, settings: Settings = Settings()) -> Found:  # noqa: B008
    scan = read_stars(path, settings.virtual_coils)
    bins, shares = sorted_spokes(scan, settings)
    return motion_of(scan, bin_images(scan, bins, settings.pics), shares, settings)


if __name__ == "__main__":
    np.savez(sys.argv[2], **bin_and_register(Path(sys.argv[1]))._asdict())
