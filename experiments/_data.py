"""Pairs of a reference and a moved image: from public scans, or from the phantoms. Points are in mm."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from jaxtyping import Float
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation

import motusjax as mj

Points = Float[np.ndarray, "P 3"]


class Pair(NamedTuple):
    """The points `start` of the reference truly lie at `end` in the moved image."""

    name: str
    reference: mj.Image
    moved: mj.Image
    start: Points
    end: Points

    def motion_error(self, found: Points) -> float:
        """The mean distance in mm between `found`, an estimate of `end`, and the truth."""
        return float(np.linalg.norm(np.asarray(found) - self.end, axis=-1).mean())

    def image_error(self, warped: np.ndarray) -> float:
        """The paper's relative error of the warped reference, in per cent."""
        return float(100 * np.linalg.norm(np.asarray(warped) - self.moved.array) / np.linalg.norm(self.moved.array))


def liver_pairs(folder: str | Path) -> list[Pair]:
    """Exhale and inhale volumes with liver landmarks, laid out as `examples_ptv/data/ETHLiver` of visva89/pTVreg."""
    pairs = []
    for exhale in sorted(Path(folder).glob("dataset*/exhMaster*.mha")):
        subject, header = exhale.parent, sitk.ReadImage(exhale)
        reference = mj.Image(sitk.GetArrayFromImage(header).T.astype(float), header.GetSpacing())
        start = _landmarks(subject / "exhMasterLMliver.vtk", reference.grid)
        for inhale in sorted(subject.glob("cyc*.mha")):
            cycle = inhale.name.split(".")[0]
            # One inhale header gives a wrong slice thickness, so the exhale volume's spacing holds for all.
            moved = mj.Image(sitk.GetArrayFromImage(sitk.ReadImage(inhale)).T.astype(float), reference.spacing)
            end = _landmarks(subject / f"{cycle}LMliver.vtk", reference.grid)
            pairs.append(Pair(f"{subject.name}/{cycle}", reference, moved, start, end))
    if not pairs:
        raise FileNotFoundError(f"{folder} holds no dataset*/exhMaster*.mha with cyc*.mha beside it: give ETHLiver.")
    return pairs


def head_pairs(path: str | Path, *, poses: int = 6, noise: float = 0.1, seed: int = 0) -> list[Pair]:
    """A head image resampled in random poses within 7 degrees and 6 mm, with noise as a share of its mean."""
    image, rng = mj.io.read_image(path), np.random.default_rng(seed)
    reference = mj.Image(np.pad(np.abs(np.asarray(image.array)).astype(float), 10), image.spacing)
    head, spacing, centre = reference.array, np.array(image.spacing), np.array(reference.shape) // 2
    start = _some(reference.grid.points[head > head.mean()])
    pairs = []
    for pose in range(poses):
        turn, shift = Rotation.from_rotvec(rng.uniform(-7, 7, 3), degrees=True).as_matrix(), rng.uniform(-6, 6, 3)
        back = turn.T * spacing[None] / spacing[:, None]
        moved = affine_transform(head, back, centre - back @ (centre + shift / spacing))
        moved += rng.normal(0, noise * head.mean(), head.shape)
        pairs.append(Pair(f"pose {pose}", reference, mj.Image(moved, spacing), start, start @ turn.T + shift))
    return pairs


def phantom_pairs(phantom: mj.phantoms.Phantom, *, noise: float = 0.02, seed: int = 0) -> list[Pair]:
    """Each frame of a phantom, with noise as a share of its brightest voxel. Motion is scored in its `region`."""
    reference, rng = phantom.reference, np.random.default_rng(seed)
    start = _some(phantom.grid.points[phantom.region])
    pairs = []
    for frame, end in enumerate(phantom.transform(start)):
        moved = phantom.image(frame) + rng.normal(0, noise * np.abs(reference.array).max(), reference.shape)
        pairs.append(Pair(f"frame {frame}", reference, mj.Image(moved, reference.spacing), start, end))
    return pairs


def _some(points: Points, count: int = 500) -> Points:
    return np.random.default_rng(0).choice(points, min(count, len(points)), replace=False)


def _landmarks(path: Path, grid: mj.Grid) -> Points:
    """The files count mm from voxel 0."""
    found = re.search(r"POINTS\s+(\d+)\s+\S+", text := path.read_text())
    if found is None:
        raise ValueError(f"{path} has no POINTS section: it must be a VTK file in ASCII.")
    return np.array(text[found.end() :].split()[: 3 * int(found[1])], float).reshape(-1, 3) + grid.origin
