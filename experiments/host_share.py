"""How much of a fit stays with the host when JAX has an accelerator. That path is forced, and runs on the CPU.

The host's share is the CPU time of Python's threads, against that of the whole process, whose other threads run the
compiled programs. CPU time hardly depends on the machine's load. A first fit compiles, and is not counted.
"""

import threading
import time
from unittest import mock

import jax
from _output import Output
from threadpoolctl import threadpool_limits

import motusjax as mj

# The model, the frames, the spokes in each, and the coils.
CASES = [("BSpline", 2, 16, 4), ("LowRank", 60, 4, 1), ("LowRank", 60, 4, 4)]


def cpu_seconds(model: str, frames: int, spokes: int, coils: int) -> tuple[float, float]:
    """Of the host and of the compiled programs, for calibration and fit together."""
    phantom = mj.phantoms.torso((40, 44), excursions=mj.phantoms.breathing(65, frames_per_breath=15)[5:][:frames])
    k = mj.trajectories.golden_angle(len(phantom) * spokes, 32, 14).reshape(len(phantom), -1, 2)
    maps = mj.phantoms.coil_array(coils, phantom.grid.fov) if coils > 1 else None
    kspace, run = phantom.kspace(k, sensitivities=maps, noise=0.02), threading.Thread.run
    # An accelerator fits single frames in one batch.
    options = {"batch_size": frames if model == "BSpline" else None, "progress": False}
    threads: list[float] = []

    def timed(thread: threading.Thread) -> None:
        run(thread)
        threads.append(time.thread_time())

    with mock.patch.object(jax, "default_backend", lambda: "gpu"), mock.patch.object(threading.Thread, "run", timed):
        mj.reconstruct(phantom.reference, kspace, getattr(mj, model)(), **options)
        threads.clear()
        with threadpool_limits(1):
            host, whole = -time.thread_time(), -time.process_time()
            mj.reconstruct(phantom.reference, kspace, getattr(mj, model)(), **options)
            host, whole = host + time.thread_time() + sum(threads), whole + time.process_time()
    return host, whole - host


output, rows = Output("host_share"), []
for case in CASES:
    host, compiled = cpu_seconds(*case)
    rows.append((*case, host, compiled, 100 * host / (host + compiled)))
output.table("CPU seconds", ["Model", "Frames", "Spokes", "Coils", "Host", "Compiled", "Host's share, %"], rows)
output.at_most("the largest share of the host, %", max(row[-1] for row in rows), 33)
output.finish()
