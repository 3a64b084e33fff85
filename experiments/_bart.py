"""BART's coil maps and image of a scan."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import motusjax as mj


def espirit_and_pics(grid: mj.Grid, kspace: mj.KSpace) -> tuple[np.ndarray, np.ndarray] | None:
    """ESPIRiT maps from all frames, and the image that `pics` makes with them. None if BART is not installed."""
    if not shutil.which("bart"):
        return None
    size = [*grid.shape, 1][:3]
    with tempfile.TemporaryDirectory() as folder:

        def write(name: str, array: np.ndarray) -> None:
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            array.astype(np.complex64).ravel("F").tofile(Path(folder, f"{name}.cfl"))

        def bart(command: str, *shape: int) -> np.ndarray:
            subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)
            values = np.fromfile(Path(folder, f"{command.split()[-1]}.cfl"), np.complex64)
            return values.reshape(shape or -1, order="F")

        write("k", np.pad(kspace.trajectory * grid.fov, ((0, 0), (0, 0), (0, 3 - grid.ndim))).T)
        write("samples", kspace.samples.transpose(2, 0, 1)[None])
        bart(f"nufft -i -t -d {':'.join(map(str, size))} k samples images")
        bart("fft -u 7 images gridded")
        espirit = np.moveaxis(bart("ecalib -m1 -c0 -r20 gridded maps", *grid.shape, -1), -1, 0)
        image = bart("pics -S -l2 -r0.001 -i50 -t k samples maps image", *grid.shape)
    return espirit, image
