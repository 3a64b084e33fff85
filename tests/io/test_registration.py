import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import motusjax as mj
from motusjax import io
from tests.io import results
from tests.io.scans import OBLIQUE
from tests.io.test_dicom import ORIGIN, numbers, save

NAME = "M\N{LATIN SMALL LETTER U WITH DIAERESIS}ller^Test"


def write_series(folder, slices=14, brightness=1000, origin=ORIGIN, **fields):
    folder.mkdir()
    study = {"StudyInstanceUID": "1.2.3.40", "FrameOfReferenceUID": "1.2.3.50", "PatientID": "ID-731"} | fields
    for z in range(slices):
        pixels = (brightness * results.reference().array[..., (z + 7) % 14].T).astype(np.uint16)
        place = {"ImagePositionPatient": numbers(origin + 4 * z * OBLIQUE[2]), "PixelSpacing": [3.5, 3.0]}
        save(folder / f"{z}.dcm", pixels, ImageOrientationPatient=numbers(OBLIQUE[:2]), **place, **study)
    return folder


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    return write_series(tmp_path_factory.mktemp("registration") / "series")


def grid_of(path):
    return pydicom.dcmread(path).DeformableRegistrationSequence[0].DeformableRegistrationGridSequence[0]


def as_transform(grid):
    """The grid as the standard defines it, for ITK to apply."""
    vectors = np.frombuffer(grid.VectorGridData, "<f4").reshape(*grid.GridDimensions[::-1], 3)
    field, (row, column) = (
        sitk.GetImageFromArray(vectors.astype(float)),
        np.reshape(grid.ImageOrientationPatient, (2, 3)),
    )
    field.SetOrigin([float(x) for x in grid.ImagePositionPatient])
    field.SetSpacing(list(grid.GridResolution))
    field.SetDirection(np.c_[row, column, np.cross(row, column)].ravel().tolist())
    return sitk.DisplacementFieldTransform(field)


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("ndim", [2, 3])
def test_the_grid_moves_points_as_the_motion_does(tmp_path, series, ndim, inverse):
    folder = series if ndim == 3 else write_series(tmp_path / "slice", slices=1)
    result = results.result_of(mj.Rigid(), results.RIGID[ndim], io.read_image(folder))
    files = io.export(result, tmp_path / "out", format="dicom", dicom=folder, inverse=inverse)
    probes = np.random.default_rng(0).uniform(-12, 12, (10, ndim))
    ends = [results.lps(result.reference, points) for points in (probes, results.moved_rigidly(probes))]
    start, end = ends[::-1] if inverse else ends
    np.testing.assert_allclose([as_transform(grid_of(files[1])).TransformPoint(p) for p in start], end, atol=2e-3)


@pytest.mark.skipif(not shutil.which("plastimatch"), reason="needs plastimatch")
def test_plastimatch_makes_the_same_grid_from_the_itk_field(tmp_path, series):
    # Plastimatch writes these objects but does not read them.
    result = results.deforming(io.read_image(series))
    field, ours = (
        io.export(result, tmp_path, format="itk")[1],
        io.export(result, tmp_path, format="dicom", dicom=series)[1],
    )
    options = ["--input", field, "--fixed-rcs", series, "--moving-rcs", series, "--output-dicom", tmp_path / "theirs"]
    subprocess.run(["plastimatch", "xf-convert", *options], check=True, capture_output=True, timeout=60)
    ours, theirs = grid_of(ours), grid_of(next((tmp_path / "theirs").rglob("dro*.dcm")))
    for name in ("ImagePositionPatient", "ImageOrientationPatient", "GridDimensions", "GridResolution"):
        np.testing.assert_allclose(np.array(ours.get(name), float), np.array(theirs.get(name), float), atol=1e-4)
    np.testing.assert_allclose(*(np.frombuffer(grid.VectorGridData, "<f4") for grid in (ours, theirs)), atol=1e-4)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dciodvfy, of dicom3tools")
@pytest.mark.parametrize("inverse", [False, True])
def test_the_object_conforms_to_the_standard(tmp_path, series, inverse):
    result = results.result_of(mj.Rigid(), results.RIGID[3], io.read_image(series))
    file = io.export(result, tmp_path, format="dicom", dicom=series, inverse=inverse)[0]
    verdict = subprocess.run(["dciodvfy", file], capture_output=True, text=True, timeout=60).stderr
    assert "DeformableSpatialRegistration" in verdict and "Error" not in verdict, verdict


def test_the_objects_form_one_series_in_the_references_study(tmp_path):
    folder = write_series(tmp_path / "series", SpecificCharacterSet="ISO_IR 100", ReferringPhysicianName=NAME)
    results.result_of(mj.Rigid(), results.RIGID[3], io.read_image(folder)).save(tmp_path / "result.h5")
    files = io.export(mj.load(tmp_path / "result.h5"), tmp_path / "out", format="dicom", dicom=folder / "3.dcm")
    first, second = map(pydicom.dcmread, files)
    assert (first.PatientID, first.ReferringPhysicianName, first.StudyInstanceUID) == ("ID-731", NAME, "1.2.3.40")
    assert (first.Modality, first.FrameOfReferenceUID) == ("REG", "1.2.3.50")
    assert first.SeriesInstanceUID == second.SeriesInstanceUID != "1.2.3.1"
    assert first.SOPInstanceUID != second.SOPInstanceUID
    referenced = {
        item.ReferencedSOPInstanceUID for item in first.ReferencedSeriesSequence[0].ReferencedInstanceSequence
    }
    assert referenced == {pydicom.dcmread(path).SOPInstanceUID for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"brightness": 900}, "voxel values differ"),
        ({"slices": 13}, "20 x 17 x 13 voxels"),
        ({"origin": ORIGIN + 1}, "lies elsewhere"),
        ({"FrameOfReferenceUID": ""}, "no FrameOfReferenceUID"),
    ],
)
def test_another_series_is_refused(tmp_path, series, change, cause):
    result = results.result_of(mj.Rigid(), results.RIGID[3], io.read_image(series))
    with pytest.raises(ValueError, match=cause):
        io.export(result, tmp_path / "out", format="dicom", dicom=write_series(tmp_path / "other", **change))
    assert not (tmp_path / "out").exists()
