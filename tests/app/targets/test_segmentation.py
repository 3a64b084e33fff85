import csv
from pathlib import Path

import highdicom
import numpy as np
import pydicom
import pytest
from matplotlib.path import Path as Polygon
from pydicom import uid
from pydicom.sr.codedict import codes

from motusjax import io
from tests.app.targets import scenes
from tests.cli.conftest import command  # noqa: F401
from tests.io.scans import OBLIQUE
from tests.io.test_dicom import ORIGIN, numbers, save

pytestmark = pytest.mark.filterwarnings("ignore:::highdicom")
UNKNOWN = dict.fromkeys(["PatientBirthDate", "PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime"], "")
# Slices, rows, columns and segments. A slice's bits fill no whole number of bytes.
MARKS = np.zeros((12, 15, 13, 3), bool)
MARKS[[2, 8], 2:7, 3:9, 0] = MARKS[[2, 3, 4, 7, 8], 9:14, 1:6, 1] = True


def write_series(folder, heights, thickness=4):
    folder.mkdir()
    for z, height in enumerate(heights):
        place = {"ImagePositionPatient": numbers(ORIGIN + height * OBLIQUE[2]), "PixelSpacing": [2.0, 1.5]}
        study = {"StudyInstanceUID": scenes.STUDY, "FrameOfReferenceUID": scenes.FRAME, "PatientID": "ID-731"}
        place |= {"ImageOrientationPatient": numbers(OBLIQUE[:2]), "SliceThickness": thickness}
        save(folder / f"{z:02}.dcm", np.full((15, 13), z + 1, np.uint16), **place, **study, **UNKNOWN)
    return folder


@pytest.fixture
def series(tmp_path):
    return write_series(tmp_path / "series", 4.0 * np.arange(12))


def write_seg(path, series, marks=MARKS, kind="BINARY", names=("GTV", "Node", "Empty"), **options):
    tissue, images = codes.SCT.Tissue, list(map(pydicom.dcmread, sorted(series.glob("??.dcm"))))
    segments = [
        highdicom.seg.SegmentDescription(n + 1, name, tissue, tissue, "MANUAL")
        for n, name in enumerate(names[: marks.shape[-1]])
    ]
    maker = ("maker", "model", "1", "1")
    highdicom.seg.Segmentation(images, marks, kind, segments, "1.2.8", 2, "1.2.9", 1, *maker, **options).save_as(path)
    return path


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("BINARY", {}),
        ("BINARY", {"omit_empty_frames": False}),
        ("FRACTIONAL", {"max_fractional_value": 100}),
        ("FRACTIONAL", {"transfer_syntax_uid": uid.RLELossless}),
        ("LABELMAP", {}),
        ("LABELMAP", {"transfer_syntax_uid": uid.JPEGLSLossless}),
    ],
)
def test_segments_mark_the_voxels_that_they_were_drawn_on(series, kind, options):
    marks = np.where(MARKS, 0.6, 0.4 * np.roll(MARKS, 1, 0)) if kind == "FRACTIONAL" else MARKS
    path = write_seg(series / "seg.dcm", series, marks, kind, **options)
    reference = io.read_image(series)
    for name, expected in {"gtv": MARKS[..., 0], "Node": MARKS[..., 1], None: MARKS.any(-1)}.items():
        np.testing.assert_array_equal(io.read_mask(path, reference, structure=name), expected.T)
    assert "Node: 5 slices" in io.describe(path) and np.unique(io.read_image(path).array).tolist() == [0, 1, 2]
    for name in ("Empty", "PTV"):
        with pytest.raises(ValueError, match="choose from 'GTV', 'Node'"):
            io.read_structure(path, name)


@pytest.mark.parametrize(
    ("thickness", "slices"), [(4, [5]), (4, [2, 8]), (4, [1, 3, 5]), (3.2, [1, 2, 9]), (6, [2, 3])]
)
def test_slices_that_were_left_out_stay_empty_when_no_spacing_is_stated(tmp_path, thickness, slices):
    series, marks = write_series(tmp_path / "series", 4.0 * np.arange(12), thickness), np.zeros((12, 15, 13, 1), bool)
    marks[slices, 3:9, 4:8] = True
    (tmp_path / "seg").mkdir()
    file = pydicom.dcmread(write_seg(tmp_path / "seg" / "1.dcm", series, marks))
    file.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].pop("SpacingBetweenSlices", None)
    del file.DimensionIndexSequence, file.SegmentSequence[0].SegmentedPropertyTypeCodeSequence
    file.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    file.save_as(tmp_path / "seg" / "1.dcm")
    np.testing.assert_array_equal(io.read_mask(tmp_path / "seg", io.read_image(series)), marks[..., 0].T)


def test_a_mask_for_one_slice(tmp_path):
    series = write_series(tmp_path / "series", [0.0])
    path = write_seg(tmp_path / "seg.dcm", series, MARKS[2:3], names=("A", "A", "B"))
    np.testing.assert_array_equal(io.read_mask(path, io.read_image(series), structure="A 2"), MARKS[2, ..., 1].T)


def test_what_cannot_be_a_mask_of_the_reference_is_refused(tmp_path, series):
    path, reference = write_seg(tmp_path / "seg.dcm", series), io.read_image(series)
    whole, file = path.read_bytes(), pydicom.dcmread(path)
    for size in np.linspace(300, len(whole) - 9, 12).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated"):
            io.read_mask(path, reference)
    file.FrameOfReferenceUID = "1.9"
    file.save_as(path)
    with pytest.raises(ValueError, match="another frame of reference"):
        io.read_mask(path, reference)
    for frame in file.PerFrameFunctionalGroupsSequence:
        frame.SegmentIdentificationSequence[0].ReferencedSegmentNumber = 1
    file.save_as(path)
    with pytest.raises(ValueError, match="more than once"):
        io.read_mask(path, reference)


def test_the_commands_take_segments(command, series):  # noqa: F811
    write_seg("seg.dcm", series)
    scenes.shifted([[0, 0, 0], 4 * OBLIQUE[2]], io.read_image(series)).save("result.h5")
    assert command("warp result.h5 seg.dcm -o out").code == 0
    for name, marks in {"GTV": MARKS[..., 0], "Node": MARKS[..., 1]}.items():
        np.testing.assert_array_equal(io.read_image(f"out/{name}-frame-0001.nii.gz").array, np.roll(marks, 1, 0).T)
    assert command("export result.h5 --format volumes --mask seg.dcm --structure node -o v.csv").code == 0
    first = next(csv.DictReader(Path("v.csv").read_text().splitlines()))
    assert float(first["volume_ml"]) == pytest.approx(MARKS[..., 1].sum() * 12e-3, rel=0.01)
    assert command("warp result.h5 seg.dcm --format rtstruct -o rs.dcm").refused("--dicom")
    assert command(f"warp result.h5 seg.dcm --structure Node --format rtstruct --dicom {series} -o rs.dcm").code == 0
    found, centres = np.zeros((12, 15, 13), bool), np.indices((13, 15)).T.reshape(-1, 2)
    for contour in pydicom.dcmread("rs.dcm").ROIContourSequence[0].ContourSequence:
        corners = (np.array(contour.ContourData, float).reshape(-1, 3) - ORIGIN) @ OBLIQUE.T / [1.5, 2, 4]
        found[round(corners[0, 2])] |= Polygon(corners[:, :2]).contains_points(centres).reshape(15, 13)
    np.testing.assert_array_equal(found, MARKS[..., 1])
