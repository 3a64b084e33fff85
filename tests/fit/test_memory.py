"""The memory that a fit asks for, against what XLA plans for its objective's derivative."""

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._fit.problem import frame_bytes


@pytest.mark.slow
@pytest.mark.parametrize(("model", "derivative"), [(mj.BSpline(), jax.jacrev), (mj.Affine(), jax.jacfwd)])
def test_the_portable_back_end_on_a_lattice_takes_no_more_than_is_budgeted(model, derivative):
    image = mj.Image(np.ones((24, 24, 24), np.complex64), 8.0)
    k = mj.trajectories.cartesian(image.grid, 8)
    problem = mj.Problem(image, mj.KSpace(np.ones(len(k), complex), k), model, backend="portable", levels=1)
    program = jax.jit(derivative(lambda parameters: mj.objective(problem, parameters[None])[0]))
    used = program.lower(model.initial(image.grid)).compile().memory_analysis().temp_size_in_bytes
    assert used <= frame_bytes(problem) <= 3 * used
