"""Jobs that need a process of their own: `python -m tests.fit.worker JOB FOLDER [ARGUMENTS]`."""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import motusjax as mj
from tests.truth import blob_scene

SHIFTS = np.array([[1, 2], [-3, 4], [5, -1], [2, 2], [-4, -3], [0, 6], [3, -5]], float)
OPTIONS = {"levels": 1, "backend": "finufft"}


def scene():
    frames = [blob_scene(lambda r, shift=shift: r - shift) for shift in SHIFTS]
    return frames[0][0], mj.KSpace(np.concatenate([kspace.samples for _, kspace in frames]), frames[0][1].trajectory)


def sharded(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    image, kspace = scene()
    problem = mj.Problem(image, kspace, mj.Rigid(), **OPTIONS)

    def loss(array, samples, devices):
        changed = problem.replace(
            reference=mj.Image(array, image.spacing), kspace=mj.KSpace(samples, kspace.trajectory)
        )
        return (mj.solve(changed, devices=devices).motion.translation ** 2).sum()

    found = {"series": mj.reconstruct(image, kspace, mj.Rigid(), **OPTIONS).motion.translation}
    for name, devices in [("one", None), ("four", tuple(jax.devices()))]:
        value, slopes = jax.jit(jax.value_and_grad(loss, (0, 1)), static_argnums=2)(
            image.array, kspace.samples, devices
        )
        found |= {f"{name}_value": value, f"{name}_image": slopes[0], f"{name}_samples": slopes[1]}
        found[f"{name}_devices"] = len(value.devices())
    np.savez(folder / "sharded.npz", **found)


def host(folder, port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120)
    for attempt in ("fresh", "resumed"):
        result = mj.reconstruct(*scene(), mj.Rigid(), checkpoint=folder / "checkpoint", **OPTIONS)
        np.savez(folder / f"{attempt}{rank}.npz", translation=result.motion.translation, devices=jax.device_count())
    try:
        mj.reconstruct(*scene(), mj.Affine(), checkpoint=folder / "checkpoint", **OPTIONS)
    except ValueError:
        (folder / f"refused{rank}").touch()


def slow_series(folder):
    """Dawdles before each frame, so that the test can kill it midway."""
    from motusjax._fit import batches

    fit = batches.fit_frames
    batches.cpu_cores = lambda: 1
    batches.fit_frames = lambda *arguments: (time.sleep(0.7), fit(*arguments))[1]
    mj.reconstruct(*scene(), mj.Rigid(), checkpoint=folder)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
