"""A result as a sequence of frames, in print and in a notebook."""

import base64
import io
import re
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import PIL.Image
import pytest

import motusjax as mj
from motusjax._motion.display import draw
from motusjax._motion.motion import point_maps
from tests.io import results
from tests.truth import slice_result

LOW_RANK = Path(__file__).parents[2] / "saved" / "v2" / "low_rank_masked.h5"
POINTS = [[8.0, 0], [20, 30]]


def test_frames_are_selected_as_from_a_list(tmp_path):
    result = results.deforming(results.reference(2), 4, status=np.array([0, 2, 0, 1]), times=[0, 1, 2, 3.5])
    assert len(result) == 4 and [one.status.tolist() for one in result] == [[0], [2], [0], [1]]
    assert result[-1].times.tolist() == [3.5] and result[::-2][1].warnings[0].startswith("Frame 0: the data do not")
    assert np.array_equal(result[result.converged].motion.parameters, result.motion.parameters[[0, 2]])
    assert result[0] and not result[:0] and "Result" in repr(result[:0])
    with pytest.raises(IndexError):
        result[4]
    for use in (mj.Result.save, mj.report):
        with pytest.raises(ValueError, match="select at least one"):
            use(result[:0], tmp_path / "none")


@pytest.mark.slow
@pytest.mark.parametrize("whole", [slice_result, lambda: mj.load(LOW_RANK)], ids=["bspline", "low rank"])
def test_selected_frames_keep_their_uncertainty_and_their_samples(tmp_path, whole):
    result = whole()
    most = int(result._examples[0].frames[0])
    result[::-1][[-1, -1 - most]].save(tmp_path / "part.h5")
    part = mj.load(tmp_path / "part.h5")
    np.testing.assert_allclose(part.uncertainty(POINTS), result.uncertainty(POINTS, [0, most]), rtol=1e-5)
    mj.report(part, tmp_path / "part.html")
    assert "Frame 1, which moves most" in (tmp_path / "part.html").read_text()


def test_a_summary_is_printed_also_of_tracers_batches_and_shapes():
    result = results.rigid(status=np.array([0, 2]), settings={"prior": {"knot_spacing": 12.0, "rank": 3}})
    for words in ("Rigid, 6 parameters", "20 x 17 x 14", "1 poor fit", "knot spacing 12, rank 3", "Frame 1: the data"):
        assert words in repr(result)
    seen = []
    jax.eval_shape(lambda one: seen.extend([repr(one[1:]), repr(one.motion), one._repr_html_()]), result)
    assert "1, traced" in seen[0] and "2, traced" in seen[1] and seen[2] is None
    batch = jax.tree.map(lambda array: np.stack([array] * 3), result)
    for other in (batch, jax.eval_shape(lambda: result), eqx.filter(result, False), jax.tree.map(lambda _: 0, result)):
        assert repr(other).startswith("Result(") and other._repr_html_() is None


def test_a_notebook_shows_the_frame_that_moves_most():
    result = results.result_of(mj.Rigid(), [[0, 0, 0, 1, 0, 0], [0, 0, 0, 3, 0, -4]], results.reference())
    *_, sagittal, chart = draw(point_maps(result.motion), result.reference.array).axes
    (arrows,) = sagittal.collections
    assert np.allclose(arrows.U, 0, atol=1e-4) and np.allclose(arrows.V, -4, atol=1e-4) and len(arrows.V)
    np.testing.assert_allclose(chart.lines[0].get_ydata(), [1, 5], atol=1e-4)


@pytest.mark.slow
def test_a_notebook_gets_a_picture_and_text_that_stays_text():
    result = results.rigid(2, settings={"prior": {"<b>": 1}})
    for page in (result.motion._repr_html_(), result._repr_html_()):
        assert PIL.Image.open(io.BytesIO(base64.b64decode(re.search(r'base64,([^"]+)', page)[1]))).width > 500
    assert "&lt;b&gt;" in page and "<b>" not in page
