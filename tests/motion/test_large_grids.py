"""Fields on clinical grids: no voxel-sized constant in a compiled program, and the shortcut to the inverse."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import motusjax as mj
from motusjax._motion import lattice

IMAGE = mj.Image(np.ones((48, 40, 32)), 5.0)
GRID = IMAGE.grid
JOBS = {
    "field": lambda motion, _: motion.displacement(),
    "inverse": lambda motion, _: motion.displacement(inverse=True),
    "jacobian": lambda motion, _: motion.jacobian_determinant(),
    "strain": lambda motion, _: motion.strain(),
    "warp": lambda motion, image: motion.warp(image, conserve="mass"),
}


class Bump(mj.Model):
    def initial(self, grid):
        return np.zeros(3)

    def displacement(self, parameters, points, grid):
        return parameters[None] * jnp.exp(-(points**2).sum(-1, keepdims=True) / 1e4)


@pytest.mark.parametrize("model", [mj.Rigid(), Bump(), mj.LowRank(1, count=4, components=np.ones((1, 4, 4, 4, 3)))])
def test_no_program_holds_a_constant_for_each_voxel(model):
    """XLA would fold them one at a time, for seconds on end and with an alarm."""
    motion = mj.Motion(model, np.zeros((1, *np.shape(model.initial(GRID)))), GRID, mask=np.ones(GRID.shape))
    program = jax.jit(lambda *inputs: {name: job(*inputs) for name, job in JOBS.items()}).lower(motion, IMAGE)
    shapes = re.findall(r"\[([\d,]+)\]\S* constant\(", program.compile().as_text())
    assert max(math.prod(map(int, shape.split(","))) for shape in shapes) < GRID.size / 10


@pytest.fixture
def fine(monkeypatch):
    """A slice stands in for a volume. The motion carries tissue in from beyond its edges."""
    monkeypatch.setattr(lattice, "_MANY", 1000)
    random = np.random.default_rng(0)
    image = mj.Image(gaussian_filter(random.normal(0, 10, (200, 160)), 4), (1.2, 1.3))
    parameters = 6 + gaussian_filter(random.normal(0, 7, (2, *mj.BSpline().initial(image.grid).shape)), (0, 1, 1, 0))
    return image, parameters


@pytest.mark.parametrize("masked", [False, True])
def test_the_interpolated_inverse_is_that_of_newtons_steps(fine, masked, monkeypatch):
    image, parameters = fine
    mask = np.linalg.norm(image.grid.points, axis=-1) < 70 if masked else None
    motion = mj.Motion(mj.BSpline(), parameters, image.grid, mask=mask, shift=[[1, 2], [-3, 0]])
    solved, in_blocks = [], lattice.in_blocks

    def counted(function, one, points, *others, **options):
        solved.append(points[..., 0].size * (function is lattice.compiled.invert))
        return in_blocks(function, one, points, *others, **options)

    monkeypatch.setattr(lattice, "in_blocks", counted)
    quick = JOBS["inverse"](motion, image)
    assert 0 < sum(solved) < quick[..., 0].size / 2
    # Under jit, every point is solved. One on the mask's very edge may fall on either side.
    gaps = np.linalg.norm(quick - jax.jit(lambda: JOBS["inverse"](motion, image))(), axis=-1)
    assert (gaps > 0.005).sum() <= 2 * masked
    np.testing.assert_allclose(JOBS["warp"](motion, image), jax.jit(JOBS["warp"])(motion, image), atol=0.005)


def test_a_fold_still_warns(fine):
    image, parameters = fine
    with pytest.warns(UserWarning, match="folds"):
        mj.Motion(mj.BSpline(), 15 * (parameters - 6), image.grid).displacement(inverse=True)


def test_further_frames_compile_nothing(fine, tmp_path, caplog):
    image, parameters = fine
    placed = mj.Image(image.array, image.spacing, mj.Geometry((0, 0, 0), np.eye(3)))
    result = mj.Result.from_motion(mj.Motion(mj.BSpline(), parameters, image.grid, mask=image.array > -1), placed)

    def write(frame):
        for options in ({"format": "itk"}, {"format": "itk", "inverse": True}, {"format": "warped"}):
            mj.io.export(result, tmp_path / str(frame), frames=[frame], **options)
        dict(mj.warp(result, placed, frames=[frame]))

    with jax.log_compiles():
        write(0)
        assert "Compiling" in caplog.text
        caplog.clear()
        write(1)
    assert "Compiling" not in caplog.text
