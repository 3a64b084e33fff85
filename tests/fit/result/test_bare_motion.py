"""A motion that `reconstruct` did not make."""

import csv

import jax.numpy as jnp
import numpy as np
import pytest

import motusjax as mj
from tests.io import results

IMAGE = results.reference(2)


def rigid(**options):
    return mj.Motion(mj.Rigid(), jnp.array(results.RIGID[2]), IMAGE.grid, **options)


def test_a_motion_loads_as_it_was_saved(tmp_path):
    mask, shift = IMAGE.grid.points[..., 0] > 0, np.array([[1, 2], [3, 4]])
    rigid(mask=mask, shift=shift, times=[1, 3], geometry=IMAGE.geometry).save(tmp_path / "motion.h5")
    result, points = mj.load(tmp_path / "motion.h5"), np.array([[20.0, 5], [-20, 5]])
    expected = [results.moved_rigidly(points)[0], points[1]] + shift[1]
    np.testing.assert_allclose(result.motion.transform(points)[1], expected, atol=1e-4)
    assert result.motion.geometry == IMAGE.geometry and result.times.tolist() == [1, 3]
    assert (result.status == mj.Status.UNCHECKED).all() and not result.converged.any() and not result.warnings
    assert "2 unchecked" in mj.io.describe(tmp_path / "motion.h5")


def test_a_motion_is_exported_and_its_folds_are_refused(tmp_path):
    mj.io.write_rigid_parameters(rigid(), tmp_path / "rigid.csv")
    row = list(csv.DictReader((tmp_path / "rigid.csv").read_text().splitlines()))[1]
    assert (row["translation_x_mm"], row["status"]) == ("3.0000", "unchecked")
    with pytest.raises(ValueError, match="from_motion"):
        mj.io.export(rigid(), tmp_path, format="warped")
    mirrored = mj.Motion(mj.Affine(), [[[-1.5, 0, 0], [0, 0, 0]]], IMAGE.grid)
    assert mj.Result.from_motion(mirrored, IMAGE).min_jacobian == pytest.approx([-0.5])
    with pytest.raises(ValueError, match="folds"):
        mj.io.export(mirrored, tmp_path, format="itk")


def test_another_reference_is_refused():
    moved = mj.Image(IMAGE.array, IMAGE.spacing, mj.Geometry((12, -20, 30), results.AXES))
    for reference, cause in [(mj.Image(IMAGE.array, 3), "the motion's grid"), (moved, "elsewhere")]:
        with pytest.raises(ValueError, match=cause):
            mj.Result.from_motion(rigid(geometry=IMAGE.geometry), reference)


@pytest.mark.slow
@pytest.mark.parametrize("reference", [None, IMAGE])
def test_a_report_claims_no_check_that_was_not_made(tmp_path, reference):
    mj.report(rigid() if reference is None else mj.Result.from_motion(rigid(), reference), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "not compared with any data" in page and "Rotation, degrees" in page
    assert "converged" not in page and "Residual" not in page


def test_a_motion_on_a_large_grid_opens_although_its_blank_reference_takes_no_room(tmp_path):
    grid = mj.Grid((256,) * 3, (1.0,) * 3, (-128.0,) * 3)
    mj.Motion(mj.Rigid(), np.zeros((1, 6)), grid).save(tmp_path / "motion.h5")
    assert (tmp_path / "motion.h5").stat().st_size < 20_000 and mj.load(tmp_path / "motion.h5").motion.grid == grid
