"""What differs between platforms and builds, as far as a CPU can show it."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import threadpoolctl

import motusjax as mj
from motusjax._core import resources
from motusjax._operator.fourier import finufft, portable
from motusjax._operator.fourier.transform import Transform
from tests.truth import relative_error


def run_alone(job):
    command = [sys.executable, "-W", "error", "-m", "tests.operator.fourier.worker", job]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("job", ["sharded_signal", "sharded_adjoint", "sharded_solve"])
def test_values_and_gradients_are_right_inside_a_plain_shard_map(job):
    run_alone(job)


@pytest.mark.slow
def test_motion_is_recovered_without_jax_finufft():
    run_alone("without_jax_finufft")


def test_a_cuda_build_that_does_not_load_falls_back_and_says_so(monkeypatch, caplog):
    assert finufft.has_cpu()
    from jax_finufft import lowering

    find_spec = finufft.importlib.util.find_spec
    monkeypatch.setattr(finufft.importlib.util, "find_spec", lambda name: name.endswith("_gpu") or find_spec(name))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(finufft, "has_cuda", finufft.has_cuda.__wrapped__)
    for module, backend in [(object(), "finufft"), (None, "portable")]:
        monkeypatch.setattr(lowering, "jax_finufft_gpu", module)
        assert Transform((1.0,), (1.0,), 1e-3).runs_on("cuda") == backend
        assert ("CUDA build cannot be loaded" in caplog.text) == (module is None)


@pytest.mark.parametrize(("accuracy", "upsampling"), [(1e-3, 1.25), (1e-6, 2.0)])
def test_cufinufft_is_given_the_grid_that_is_budgeted(accuracy, upsampling):
    points, k = np.zeros((2, 5), np.float32), np.zeros((3, 2), np.float32)
    program = jax.make_jaxpr(lambda c: finufft.type3(c, points, k, accuracy, 1))(np.ones((2, 5), np.complex64))
    inner = [one for outer in program.eqns if "jaxpr" in outer.params for one in outer.params["jaxpr"].eqns]
    (options,) = [one.params["opts"] for one in inner if "opts" in one.params]
    on_gpu = options.to_cufinufft_opts()
    assert (on_gpu.upsampfac, on_gpu.gpu_maxbatchsize) == (upsampling, 1)
    assert options.to_finufft_opts().upsampfac == upsampling


def test_a_container_limits_the_host_and_not_the_gpu(monkeypatch, tmp_path):
    (tmp_path / "limit").write_text("100000000\n")
    monkeypatch.setattr(resources, "_CGROUP_LIMITS", (tmp_path / "absent", tmp_path / "limit"))
    assert resources.memory_limit(jax.devices("cpu")[0]) == 10**8
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 8 * 10**10})
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    resources.require_memory(7e10, "It", "ask for less")
    with pytest.raises(ValueError, match="the limit is 80 GB"):
        resources.require_memory(9e10, "It", "ask for less")


@pytest.mark.slow
@pytest.mark.parametrize("on_lattice", [True, False])
def test_the_portable_signal_takes_no_more_memory_than_it_asks_for(monkeypatch, on_lattice):
    image, asked = mj.Image(np.ones((24, 24, 24), np.float32), 8.0), []
    k = mj.trajectories.cartesian(image.grid, 8) if on_lattice else mj.trajectories.golden_means(50, 16, 20)
    monkeypatch.setattr(
        sys.modules["motusjax._operator.signal"], "require_memory", lambda needed, *_: asked.append(needed)
    )
    function = jax.jit(lambda field: mj.signal(image, field, k, backend="portable"))
    used = function.lower(np.zeros((*image.shape, 3), np.float32)).compile().memory_analysis().temp_size_in_bytes
    assert used <= asked[0] <= 3 * used


def test_the_portable_back_end_is_mapped_over_several_sets_of_strengths():
    rng = np.random.default_rng(0)
    strengths, angles = rng.normal(size=(2, 3, 10)).astype(np.complex64), rng.uniform(-3, 3, (2, 10)).astype(np.float32)
    modes = jax.jit(jax.vmap(lambda c: portable.type1(c, angles, (4, 4), 1e-4), 1))(strengths)
    assert relative_error(modes[..., 3, 2], (strengths @ np.exp(-1j * angles[0])).T) < 1e-3


def test_the_blas_libraries_are_found_and_held_to_one_thread():
    """Before 3.5, threadpoolctl silently finds none of those that NumPy 2 ships."""
    with resources.one_blas_thread():
        counts = {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}
    assert counts == {1} or sys.platform == "darwin"
