import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from motusjax import io
from tests.io import results
from tests.io.results import PLACE, lps

PROBES = np.array([[4.0, -9, 7], [-11, 5, 2]])


def columns(path, pattern, frame=1):
    with path.open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["frame"] == str(frame)]
    return np.array([[float(row[pattern.format(axis)]) for axis in "xyz"] for row in rows])


@pytest.mark.parametrize(("ndim", "geometry"), [(3, PLACE), (2, PLACE), (2, None)])
def test_tracks_and_rigid_parameters_are_in_patient_coordinates(tmp_path, ndim, geometry):
    result, table = results.rigid(ndim, geometry), tmp_path / "table.csv"
    start, end = (lps(result.reference, p) for p in (PROBES[:, :ndim], results.moved_rigidly(PROBES[:, :ndim])))
    io.write_tracks(result, table, points=start if geometry else start[:, :2])
    np.testing.assert_allclose(columns(table, "{}_mm"), end, atol=1e-3)
    np.testing.assert_allclose(columns(table, "d{}_mm"), end - start, atol=1e-3)

    io.write_rigid_parameters(result, table)
    rotation, centre = Rotation.from_rotvec(columns(table, "rotation_{}_deg")[0], True), columns(table, "centre_{}_mm")
    np.testing.assert_allclose(
        rotation.apply(start - centre) + centre + columns(table, "translation_{}_mm"), end, atol=1e-3
    )


def test_a_masks_centre_is_followed(tmp_path):
    result = results.rigid()
    mask = np.linalg.norm(result.reference.grid.points - PROBES[0], axis=-1) < 9
    io.write_tracks(result, tmp_path / "table.csv", mask=mask)
    moved = results.moved_rigidly(result.reference.grid.points[mask]).mean(0, keepdims=True)
    np.testing.assert_allclose(columns(tmp_path / "table.csv", "{}_mm"), lps(result.reference, moved), atol=1e-3)


def test_a_failed_frame_is_marked(tmp_path):
    with pytest.warns(UserWarning, match=r"frame 1 \(no signal\)"):
        io.write_rigid_parameters(results.rigid(status=np.array([0, 3])), tmp_path / "table.csv")
    lines = (tmp_path / "table.csv").read_text().splitlines()
    assert [line.split(",")[-1] for line in lines] == ["status", "converged", "no signal"]


@pytest.mark.parametrize(
    ("ndim", "options", "cause"),
    [
        (3, {"points": [[-10, 90, 30]]}, "Point 0 .* outside.*RAS"),
        (2, {"points": [PLACE.centre + 15 * results.AXES[2]]}, "outside"),
        (3, {"points": [[10, -20]]}, "x, y and z"),
        (3, {"mask": np.zeros((20, 17, 14))}, "empty"),
        (3, {"mask": np.ones((4, 4, 4))}, "shape"),
        (3, {}, "either points"),
    ],
)
def test_bad_tracks_are_refused(tmp_path, ndim, options, cause):
    with pytest.raises(ValueError, match=cause):
        io.write_tracks(results.rigid(ndim), tmp_path / "table.csv", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,3\n4,5.25,6",
        "1.5, -2, 3,\r\n\r\n4, 5.25, 6,\r\n,,,\r\n",
        "# landmarks\n  1.5   -2 3\n4 5.25 6e0\n",
        "1,5 -2 3\n4 5,25 6\n",
        "1.5 ,-2 ,3\n4 ,5.25 ,6\n",
        "# r a s\n-1.5 2 3\n-4 -5.25 6\n",
        "#,x,y,z\n#1,1.5,-2,3\n#2,4,5.25,6\n",
        "sep=;\n1,5;-2;3\n4;5,25;6\n",
        'Liver\nname,Z (mm),X (mm),Y (mm)\n"dome, left",3,1.5,\N{MINUS SIGN}2\nvein,6,4,5.25\n',
        "\tx_mm\ty_mm\tz_mm\n\t1.5\t-2\t3\n1\t4\t5.25\t6\n",
        "label,r,a,s,defined\nF-1,-1.5,2,3,1\nF-2,-4,-5.25,6,1\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_ordinary_tables_give_the_same_points(tmp_path, text, encoding):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(io.read_points(tmp_path / "points.csv"), [[1.5, -2, 3], [4, 5.25, 6]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no points"),
        ("x,y,z\n", "no points"),
        ("1,2,3\n4,5\n", "line 2"),
        ("x,y,z\n1,5,2,3\n", "line 2, has 4 values"),
        ("name,x,y,z\na,1,2,3\nTotal,1,2,3\n", "line 3, looks like a total"),
        ("1,2,nan\n", "'nan' is not a number"),
        ("0,1,2,3\n", "4 columns and no header"),
        ("\0\0\1", "not a text table"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        io.read_points(tmp_path / "points.csv")


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.lists(st.tuples(*[st.floats(-500, 500)] * 3), min_size=1, max_size=4), st.sampled_from(",;\t "), st.booleans()
)
def test_any_points_survive_any_separator(tmp_path_factory, points, separator, header):
    path = tmp_path_factory.getbasetemp() / "any-points.txt"
    path.write_text("\n".join(separator.join(map(str, row)) for row in ["xyz"] * header + points))
    np.testing.assert_array_equal(io.read_points(path), points)
