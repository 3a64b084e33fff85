import logging
import re
import shutil
import subprocess

import numpy as np
import pydicom
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path as Polygon
from scipy import ndimage

import motusjax as mj
from motusjax import io
from tests.app.targets import scenes
from tests.app.targets.scenes import (
    ball,
    centre_of,
    circle,
    gaussian,
    places,
    sliced_ball,
    write_rtdose,
    write_rtstruct,
)
from tests.io import results, scans
from tests.io.test_dicom import dataset, numbers, save
from tests.io.test_registration import write_series

CENTRE, SHIFTS = np.array([31.0, 29.0, 22.0]), np.array([[0, 0, 0], [4.0, -3, 6]])
needs_plastimatch = pytest.mark.skipif(not shutil.which("plastimatch"), reason="needs plastimatch")


@pytest.fixture(scope="module")
def axial(tmp_path_factory):
    """An axial series of 1 x 1 x 2 mm about `CENTRE`."""
    folder = tmp_path_factory.mktemp("axial")
    for z in range(24):
        pixels = np.random.default_rng(z).integers(0, 900, (60, 64), np.uint16)
        place = {"ImagePositionPatient": [0, 0, 2 * z], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
        study = {"StudyInstanceUID": scenes.STUDY, "FrameOfReferenceUID": scenes.FRAME, "PatientID": "ID-731"}
        save(folder / f"{z}.dcm", pixels, PixelSpacing=[1, 1], SliceThickness=2, InstanceNumber=z, **place, **study)
    return folder


def plastimatch(*words):
    subprocess.run(["plastimatch", "convert", *words], check=True, capture_output=True, timeout=60)


def dice(first, second):
    return 2 * np.sum((first != 0) & (second != 0)) / (np.count_nonzero(first) + np.count_nonzero(second))


def volume(mask):
    return mask.array.sum() * np.prod(mask.spacing)


@pytest.mark.parametrize("axes", [np.eye(3), np.eye(3)[[1, 2, 0]], scans.OBLIQUE])
def test_a_structure_has_the_place_and_volume_of_its_contours(tmp_path, axes):
    structures = {"Body": sliced_ball(CENTRE, 20, axes=axes), "GTV": sliced_ball(CENTRE + 1, 9, axes=axes)}
    mask = io.read_structure(write_rtstruct(tmp_path / "rs", structures), " gtv")
    np.testing.assert_allclose(centre_of(mask), CENTRE + 1, atol=0.05)
    assert volume(mask) == pytest.approx(4 / 3 * np.pi * 9**3, rel=0.02)


@pytest.mark.parametrize(
    ("heights", "length"), [([0, 2, 4, 20, 22], 10), ([0, 2, 4, 9, 14, 19], 22.5), ([8], 2.5), ([0, 30], 5)]
)
def test_lobes_holes_and_uneven_slices(tmp_path, heights, length):
    tube = [circle([0, 0, z], radius) for z in heights for radius in (10, 5)]
    path = write_rtstruct(tmp_path / "rs", {"tube": tube, "other": sliced_ball(np.array([0, 0, 50]), 12, 2.5)})
    assert volume(io.read_structure(path, "tube")) == pytest.approx(75 * np.pi * length, rel=0.03)


@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(st.integers(0, 1000))
def test_any_polygon_encloses_what_matplotlib_says(tmp_path_factory, seed):
    star = circle(np.zeros(3), 1, corners=12) * np.random.default_rng(seed).uniform(3, 30, (12, 1))
    mask = io.read_structure(write_rtstruct(tmp_path_factory.getbasetemp() / "star", {"star": [star]}))
    points = places(mask)[:, :, 1, :2]
    inside = Polygon(star[:, :2]).contains_points(points.reshape(-1, 2)).reshape(points.shape[:2])
    np.testing.assert_array_equal(mask.array[:, :, 1], inside)


def test_a_contour_too_long_for_explicit_vr_is_read(tmp_path):
    with pytest.warns(UserWarning, match="64 kByte"):
        contours = [circle(CENTRE + np.array([0, 0, z]), 10, corners=3000) for z in (0, 2)]
        path = write_rtstruct(tmp_path / "rs", {"A": contours}, syntax=pydicom.uid.ExplicitVRLittleEndian)
    assert volume(io.read_structure(path)) == pytest.approx(400 * np.pi, rel=0.01)


def test_mistakes_are_named(tmp_path, axial):
    structures = {"GTV": sliced_ball(CENTRE, 5), "Liver": sliced_ball(CENTRE, 9), "Iso": [CENTRE[None]], "None": []}
    path, reference = write_rtstruct(tmp_path / "rs.dcm", structures), io.read_image(axial)
    for name, cause in {None: "'GTV', 'Liver'", "PTV": "no structure", "Iso": "point", "None": "no closed"}.items():
        with pytest.raises(ValueError, match=cause):
            io.read_mask(path, reference, structure=name)
    with pytest.raises(ValueError, match="structure set, not an image"):
        io.read_image(path)
    with pytest.raises(ValueError, match="no patient geometry"):
        io.read_mask(path, results.reference(3, None), structure="GTV")
    assert "Liver: 9 contours" in io.describe(path)
    for size in np.linspace(200, path.stat().st_size - 9, 15).astype(int):
        (tmp_path / "cut.dcm").write_bytes(path.read_bytes()[:size])
        with pytest.raises(ValueError, match="truncated"):
            io.read_structure(tmp_path / "cut.dcm", "GTV")


def test_the_frame_of_reference_is_checked_also_from_a_saved_result(tmp_path, axial, caplog):
    scenes.shifted(SHIFTS, io.read_image(axial)).save(tmp_path / "result.h5")
    assert scenes.FRAME.encode() not in (tmp_path / "result.h5").read_bytes()
    result, other = (
        mj.load(tmp_path / "result.h5"),
        write_rtstruct(tmp_path / "rs", {"A": sliced_ball(CENTRE, 7)}, "1.9"),
    )
    dose = io.read_image(write_rtdose(tmp_path / "rd", gaussian(CENTRE, 9), CENTRE - 19, 2 * np.arange(20), "1.9"))
    for work in (
        lambda **options: io.read_mask(other, result.reference, **options),
        lambda **options: mj.warp(result, dose, **options),
        lambda **options: mj.accumulate(result, dose, **options),
        lambda **options: io.write_structures(
            result, tmp_path / "o", {"A": io.read_structure(other)}, dicom=axial, **options
        ),
    ):
        with pytest.raises(ValueError, match="another frame of reference"):
            work()
        work(registered=True)
    assert not caplog.records
    io.write_image(result.reference, tmp_path / "reference.nii")
    with caplog.at_level(logging.WARNING):
        io.read_mask(other, io.read_image(tmp_path / "reference.nii"))
    assert "cannot be compared" in caplog.text


@pytest.mark.parametrize(
    ("offsets", "absolute"),
    [(3.0 * np.arange(9), False), (3.0 * np.arange(9), True), (-3.0 * np.arange(9), False), ([0, 2, 4, 8, 14], False)],
)
def test_a_dose_lies_where_its_offsets_say(tmp_path, offsets, absolute):
    def slope(points):
        return 20 + points @ [0.1, 0.2, 0.3]

    write_rtdose(tmp_path / "another beam", gaussian(CENTRE), CENTRE, offsets)
    dose = io.read_image(write_rtdose(tmp_path / "rd", slope, CENTRE, offsets, absolute=absolute))
    np.testing.assert_allclose(dose.array, slope(places(dose)), atol=1e-4)
    assert np.ptp(places(dose)[..., 2]) == pytest.approx(np.ptp(offsets))


@needs_plastimatch
def test_what_plastimatch_writes_is_read(tmp_path, axial):
    reference = io.read_image(axial)
    (tmp_path / "masks").mkdir()
    mask, dose = (function(places(reference)) for function in (ball(CENTRE, 11), gaussian(CENTRE)))
    io.write_image(mj.Image(mask, reference.spacing, reference.geometry), tmp_path / "masks" / "GTV.nii.gz")
    io.write_image(mj.Image(dose, reference.spacing, reference.geometry), tmp_path / "dose.nii.gz")
    inputs = ["--input-prefix", tmp_path / "masks", "--input-dose-img", tmp_path / "dose.nii.gz"]
    plastimatch(*inputs, "--referenced-ct", axial, "--output-dicom", tmp_path / "rt")
    assert dice(io.read_mask(next(tmp_path.glob("rt/rtss*")), reference, structure="GTV"), mask) > 0.995
    found = io.read_image(next(tmp_path.glob("rt/dose*")))
    np.testing.assert_allclose(found.array, gaussian(CENTRE)(places(found)), atol=0.01)


def shell(centre):
    return lambda points: ball(centre, 12)(points) & ~ball(centre, 5)(points)


@needs_plastimatch
@pytest.mark.parametrize("by_series", [True, False])
def test_plastimatch_finds_the_moved_structures_and_their_union(tmp_path, axial, by_series):
    reference = io.read_image(axial)
    source = write_rtstruct(tmp_path / "rs.dcm", {"GTV": sliced_ball(CENTRE, 12) + sliced_ball(CENTRE, 5)})
    masks, moved = {"GTV": io.read_structure(source)}, tmp_path / "moved.dcm"
    io.write_structures(scenes.shifted(SHIFTS, reference), moved, masks, dicom=axial if by_series else source)
    io.write_image(reference, tmp_path / "grid.nii")
    plastimatch("--input", moved, "--fixed", tmp_path / "grid.nii", "--output-prefix", tmp_path / "masks")
    first, second = (shell(CENTRE + shift)(places(reference)) for shift in SHIFTS)
    for name, truth in {"frame 0000": first, "frame 0001": second, "ITV": first | second}.items():
        theirs = io.read_image(next(tmp_path.glob(f"masks/GTV?{name.replace(' ', '?')}.*"))).array
        assert dice(theirs, truth) > 0.97
        assert dice(theirs, io.read_mask(moved, reference, structure=f"GTV {name}")) > 0.98


@pytest.mark.parametrize("slices", [14, 1])
def test_contours_lie_on_the_oblique_slices_that_they_refer_to(tmp_path, slices):
    series = write_series(
        tmp_path / "series", slices, SpecificCharacterSet="ISO_IR 100", ReferringPhysicianName="Müller"
    )
    reference, shift, name = io.read_image(series), 5 * scans.OBLIQUE[0], "肝 \N{GREEK SMALL LETTER BETA}"
    centre = np.array(reference.geometry.centre)
    masks = {name: scenes.painted(ball(centre, 10), centre)}
    io.write_structures(scenes.shifted([0 * shift, shift], reference), tmp_path / "rs.dcm", masks, dicom=series)
    file = pydicom.dcmread(tmp_path / "rs.dcm")
    assert (file.PatientID, file.ReferringPhysicianName, file.StudyInstanceUID) == ("ID-731", "Müller", scenes.STUDY)
    assert [roi.ROIName for roi in file.StructureSetROISequence][1:] == [f"{name} frame 0001", f"{name} ITV"]
    origins = {one.SOPInstanceUID: numbers(one.ImagePositionPatient) for one in map(pydicom.dcmread, series.iterdir())}
    contours = file.ROIContourSequence[1].ContourSequence
    assert len(contours) == min(slices, 5)
    for contour in contours:
        corners = np.reshape(contour.ContourData, (-1, 3)).astype(float)
        origin = origins[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        assert np.abs((corners - origin) @ scans.OBLIQUE[2]).max() < 0.01
        np.testing.assert_allclose(np.linalg.norm(corners - centre - shift, axis=1), 10, atol=1)  # half a voxel
    if shutil.which("dciodvfy"):
        verdict = subprocess.run(["dciodvfy", tmp_path / "rs.dcm"], capture_output=True, errors="replace").stderr
        assert "RTStructureSet" in verdict and "Error" not in verdict, verdict


DISC, LENS = 100 * np.pi, 200 * np.arccos(0.4) - 4 * np.sqrt(336)  # of radius 10, and shared by two 8 mm apart


@pytest.mark.parametrize(
    ("circles", "kind", "area"),
    [
        ([(-4, 10), (4, 10)], "CLOSED_PLANAR", 2 * DISC - LENS),
        ([(-4, 10), (4, 10)], "CLOSEDPLANAR_XOR", 2 * DISC - 2 * LENS),
        ([(-4, 10), (4, 10), (0, 5)], "CLOSED_PLANAR", 1.75 * DISC - LENS),
        ([(0, 10), (0.02, 10)], "CLOSED_PLANAR", DISC),
        ([(0, 5), (0, 10), (0, 5), (0, 10)], "CLOSED_PLANAR", 0.75 * DISC),
        ([(0, 5), (0, 20), (0, 10)], "CLOSED_PLANAR", 3.25 * DISC),
        ([(0, 20), (-4, 10), (4, 10)], "CLOSED_PLANAR", 2 * DISC + LENS),
        ([(0, 10), (5, 5)], "CLOSED_PLANAR", 0.75 * DISC),
        ([(0, 30), (0, 29)], "CLOSED_PLANAR", 59 * np.pi),
    ],
)
def test_contours_unite_unless_they_are_nested_or_exclusive(tmp_path, circles, kind, area):
    contours = [circle([x, 0, z], r, corners=60 + 7 * n) for z in (0, 2) for n, (x, r) in enumerate(circles)]
    mask = io.read_structure(write_rtstruct(tmp_path / "rs", {"A": contours}, kinds=[kind]))
    assert volume(mask) == pytest.approx(4 * area, rel=0.03)


@pytest.mark.filterwarnings("ignore:The value length")
def test_interpolated_contours_are_read_and_open_ones_are_mentioned(tmp_path, caplog):
    contours = [circle([0, 0, 2 * z], radius) for z, radius in enumerate([10, 20, 10, 30])]
    kinds = ["CLOSED_PLANAR", "INTERPOLATED_PLANAR", "CLOSED_PLANAR", "OPEN_PLANAR"]
    mask = io.read_structure(write_rtstruct(tmp_path / "rs", {"A": contours}, kinds=kinds))
    assert volume(mask) == pytest.approx(12 * DISC, rel=0.02) and "1 open contours" in caplog.text


@pytest.mark.parametrize("axes", [np.eye(3), scans.OBLIQUE])
@pytest.mark.parametrize(
    "drawn", [[0, 1, 6, 12], [0, 1, 2, 3, 5, 6, 7, 10, 11, 12], [0, 3, 6, 9, 12], [0, 5, 12], [0, 2, 5, 7, 10, 12]]
)
def test_skipped_slices_are_filled(tmp_path, drawn, axes):
    def cone(slices, radius):
        return [circle(2.5 * n * axes[2] + 0.3 * n * axes[0], radius - n, axes) for n in slices]

    structures = {"Body": cone(range(-3, 16), 60), "A": cone(drawn, 16), "Whole": cone(range(13), 16)}
    found, whole = (io.read_structure(write_rtstruct(tmp_path / "rs", structures), name) for name in ("A", "Whole"))
    assert volume(found) == pytest.approx(2.5 * np.pi * np.sum((16 - np.arange(13)) ** 2), rel=0.02)
    assert dice(found.array, whole.array) > 0.98


@pytest.mark.parametrize("second", [[0, 0, 20], [0, 0, 26], [3, 0, 22], [20, 0, 18], [0, 0, 60]])
def test_separate_lobes_are_not_joined(tmp_path, second):
    lobes = sliced_ball(np.zeros(3), 8) + sliced_ball(np.array(second), 8)
    mask = io.read_structure(write_rtstruct(tmp_path / "rs", {"A": lobes}))
    assert ndimage.label(mask.array)[1] == 2 and volume(mask) == pytest.approx(8 / 3 * np.pi * 8**3, rel=0.03)


def test_a_wide_gap_between_blunt_parts_stays_open_with_a_warning(tmp_path, caplog):
    path = write_rtstruct(tmp_path / "rs", {"A": [circle([0, 0, z], 10) for z in (0, 2, 4, 16, 18, 20)]})
    assert volume(io.read_structure(path)) == pytest.approx(12 * DISC, rel=0.02) and "separate parts" in caplog.text


@pytest.mark.parametrize("own_grid", [True, False])
@pytest.mark.parametrize(
    ("slices", "body"),
    [
        (1.125 * np.arange(-70, 70), False),
        (0.625 * np.arange(-90, 90) + 0.3, False),
        (np.r_[3.0 * np.arange(-20, 0), 2.0 * np.arange(30)], True),
        (np.r_[4.0 * np.arange(-15, 0), 2.0 * np.arange(30)], True),
    ],
)
def test_written_contours_lie_on_the_slices_of_the_set(tmp_path, slices, body, own_grid):
    radii = np.sqrt(np.maximum(100 - (np.abs(slices) - 30) ** 2, 0))
    structures = {"A": [circle([0, 0, z], r).round(2) for z, r in zip(slices, radii, strict=True) if r]}
    structures |= {"Body": [circle([0, 0, z], 50, corners=8) for z in slices]} if body else {}
    path, shift = write_rtstruct(tmp_path / "rs", structures), np.array([1, 0, 4.4])
    lobes = scenes.painted(lambda p: ball([0, 0, 30], 10)(p) | ball([0, 0, -30], 10)(p), (0, 0, 0), (70, 80, 50))
    masks = {"A": io.read_structure(path, "A") if own_grid else lobes}
    result = scenes.shifted([shift], results.reference(3, mj.Geometry((0, 0, 0), np.eye(3))))
    io.write_structures(result, tmp_path / "out", masks, dicom=path, each_frame=False, registered=True)
    written = pydicom.dcmread(tmp_path / "out").ROIContourSequence[0].ContourSequence
    heights = np.concatenate([np.array(one.ContourData[2::3], float) for one in written])
    assert np.abs(heights[:, None] - slices).min(1).max() < 0.03
    moved = io.read_structure(tmp_path / "out")
    assert volume(moved) == pytest.approx(8000 / 3 * np.pi, rel=0.06)
    assert np.abs(centre_of(moved) - shift).max() < 1.5


def plan(number=1, beam=None):
    item = dataset(ReferencedSOPClassUID=pydicom.uid.RTPlanStorage, ReferencedSOPInstanceUID=f"1.2.3.7{number}")
    if beam:
        beams = [dataset(ReferencedBeamNumber=beam)]
        item.ReferencedFractionGroupSequence = [dataset(ReferencedFractionGroupNumber=1, ReferencedBeamSequence=beams)]
    return {"ReferencedRTPlanSequence": [item], "DoseSummationType": "BEAM" if beam else "PLAN"}


def planned(path, **fields):
    return write_rtdose(path, gaussian(CENTRE, 12), CENTRE - 19, 2 * np.arange(20), **fields)


@pytest.mark.parametrize("axes", [np.eye(3), np.diag([-1, -1, 1]), np.eye(3)[[2, 1, 0]], scenes.TILTED])
def test_a_written_dose_is_valid_and_lies_where_it_was(tmp_path, axes, caplog):
    source = planned(tmp_path / "rd", DoseUnits="RELATIVE", DoseType="EFFECTIVE", **plan())
    dose, path = scenes.painted(gaussian(CENTRE + 3), CENTRE, axes=axes), tmp_path / "out.dcm"
    io.write_dose(dose, path, dicom=source, registered=True)
    file, before = pydicom.dcmread(path), pydicom.dcmread(source)
    for name in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID", "DoseUnits", "DoseType", *plan()):
        assert file[name].value == before[name].value
    assert file.SeriesInstanceUID != before.SeriesInstanceUID and file.SOPInstanceUID != before.SOPInstanceUID
    assert ("oblique" in caplog.text) == (axes is scenes.TILTED)
    assert axes is scenes.TILTED or file.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    assert re.search(r"dose units\W+RELATIVE.*summation type\W+PLAN", io.describe(path), re.DOTALL)
    found = [io.read_image(path)]
    if shutil.which("plastimatch") and axes is not scenes.TILTED:
        plastimatch("--input", path, "--output-dose-img", tmp_path / "theirs.nii")
        found.append(io.read_image(tmp_path / "theirs.nii"))
    for image in found:
        np.testing.assert_allclose(image.array, gaussian(CENTRE + 3)(places(image)), atol=1e-3)
    if shutil.which("dciodvfy"):
        verdict = subprocess.run(["dciodvfy", path], capture_output=True, errors="replace").stderr
        assert "RTDose" in verdict and "Error" not in verdict, verdict


def test_a_sum_of_doses_refers_to_all_their_beams_or_plans(tmp_path, axial, caplog):
    def written(*parts, others=()):
        sources = [planned(tmp_path / f"rd{n}", **fields) for n, fields in enumerate(parts)]
        io.write_dose(io.read_image(planned(tmp_path / "rd")), tmp_path / "out", dicom=[*others, *sources])
        return pydicom.dcmread(tmp_path / "out")

    file = written(plan(beam=2), plan(beam=1))
    (group,) = file.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence
    assert file.DoseSummationType == "BEAM" and [b.ReferencedBeamNumber for b in group.ReferencedBeamSequence] == [1, 2]
    file = written(plan(1), plan(2), plan(1))
    assert file.DoseSummationType == "MULTI_PLAN" and len(file.ReferencedRTPlanSequence) == 2
    rtplan = scenes.save(tmp_path / "rp", dataset(SOPClassUID=pydicom.uid.RTPlanStorage, Modality="RTPLAN"))
    (referred,) = written(others=[axial, rtplan]).ReferencedRTPlanSequence
    assert referred.ReferencedSOPInstanceUID == pydicom.dcmread(rtplan).SOPInstanceUID and not caplog.text
    assert written(others=[axial]).DoseUnits == "GY" and "no plan" in caplog.text
    for fields, cause in [({"DoseUnits": "RELATIVE"}, "DoseUnits"), ({"PatientID": "other"}, "patient IDs")]:
        with pytest.raises(ValueError, match=cause):
            written({}, fields)
    with pytest.raises(ValueError, match="another frame of reference"):
        written({"frame": "1.9"})


def test_a_dose_of_one_plane_or_of_zeros_is_written_and_a_negative_one_is_not(tmp_path):
    source, plane = planned(tmp_path / "rd", **plan()), results.reference(2)
    for factor in (0, 1):
        dose = mj.Image(factor * np.abs(plane.array), plane.spacing, plane.geometry)
        io.write_dose(dose, tmp_path / "out", dicom=source, registered=True)
        np.testing.assert_allclose(io.read_image(tmp_path / "out").array, dose.array, atol=dose.array.max() / 1e5)
        np.testing.assert_allclose(places(io.read_image(tmp_path / "out")), places(dose), atol=1e-4)
    with pytest.raises(ValueError, match="negative"):
        io.write_dose(mj.Image(-dose.array, dose.spacing, dose.geometry), tmp_path / "out", dicom=source)
