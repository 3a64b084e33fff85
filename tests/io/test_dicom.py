import shutil

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid

from motusjax import io
from tests.io.scans import OBLIQUE

STORED = np.random.default_rng(0).integers(0, 4000, (5, 7, 6), np.uint16)  # slices, rows, columns
ORIGIN = np.array([10.0, -20.0, 30.0])


def dataset(**fields):
    item = pydicom.Dataset()
    item.update(fields)
    return item


def numbers(values):
    return [round(float(value), 8) for value in np.ravel(values)]


def save(path, pixels, series=1, kind=uid.MRImageStorage, **fields):
    file = dataset(SOPClassUID=kind, Modality="MR", PatientName="SECRET", SeriesDescription="SECRET", **fields)
    file.SeriesInstanceUID, file.SeriesNumber = f"1.2.3.{series}", series
    file.set_pixel_data(pixels, "MONOCHROME2", 16)
    file.save_as(path, enforce_file_format=True)


def write_series(folder, series=1, time=0, slices=range(5)):
    """Names and instance numbers are out of order, and each slice has its own slope."""
    for z in slices:
        save(
            folder / f"{(3 * z) % 5}_{series}_{time}",
            STORED[z] + time,
            series,
            InstanceNumber=10 * time + (2 * z) % 5,
            ImagePositionPatient=numbers(ORIGIN + 3 * z * OBLIQUE[2]),
            ImageOrientationPatient=numbers(OBLIQUE[:2]),
            PixelSpacing=[2.0, 1.5],
            SliceThickness=2.5,
            RescaleSlope=z + 1,
            RescaleIntercept=-7,
        )


def check(image, time=0):
    np.testing.assert_array_equal(image.array, (STORED.T + time) * np.arange(1.0, 6) - 7)
    np.testing.assert_allclose(image.spacing, (1.5, 2, 3), 1e-6)
    np.testing.assert_allclose(image.geometry.axes, OBLIQUE, atol=1e-6)
    np.testing.assert_allclose(image.geometry.centre, ORIGIN + [3 * 1.5, 3 * 2, 2 * 3] @ OBLIQUE, atol=1e-5)


def test_a_series_among_stray_files_and_copies(tmp_path):
    (folder := tmp_path / "study" / "series").mkdir(parents=True)
    write_series(folder)
    (folder / "notes.txt").write_text("not DICOM")
    (folder / ".DS_Store").touch()
    contours = dataset(SOPClassUID=uid.RTStructureSetStorage, SOPInstanceUID="1.2.4")
    contours.save_as(folder / "contours.dcm", implicit_vr=True, enforce_file_format=True)
    shutil.copy(folder / "0_1_0", folder / "0_1_0 copy")
    for path in (tmp_path, folder, folder / "0_1_0 copy"):
        check(io.read_image(path))
    assert "6 x 7 x 5" in io.describe(folder)
    assert "SECRET" not in io.describe(folder)


def test_itk_puts_the_voxels_in_the_same_place(tmp_path):
    write_series(tmp_path)
    theirs = sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path)))
    centre = theirs.TransformIndexToPhysicalPoint((3, 3, 2))
    np.testing.assert_allclose(io.read_image(tmp_path).geometry.centre, centre, atol=1e-4)


def test_one_file_picks_its_series(tmp_path):
    write_series(tmp_path)
    write_series(tmp_path, series=2, time=1)
    with pytest.raises(ValueError, match="2 series: pass one file"):
        io.read_image(tmp_path)
    check(io.read_image(tmp_path / "1_2_1"), time=1)
    assert "series 2 with 5 images" in io.describe(tmp_path)


def test_repeated_positions_are_frames(tmp_path):
    for time in (1, 0):
        write_series(tmp_path, time=time)
    first, second = io.read_series(tmp_path)
    check(first)
    check(second, time=1)
    (tmp_path / "1_1_1").unlink()
    with pytest.raises(ValueError, match="files are missing"):
        io.read_series(tmp_path)


def test_a_missing_slice(tmp_path):
    write_series(tmp_path, slices=(0, 1, 3, 4))
    with pytest.raises(ValueError, match=r"missing \(first after slice 2"):
        io.read_image(tmp_path)


def test_a_truncated_end_slice_is_not_dropped(tmp_path):
    write_series(tmp_path)
    whole = (tmp_path / "0_1_0").read_bytes()
    for length in range(132, len(whole), 11):
        (tmp_path / "0_1_0").write_bytes(whole[:length])
        for path in (tmp_path, tmp_path / "1_1_0"):
            with pytest.raises(ValueError, match=r"0_1_0.*truncated"):
                io.read_image(path)


def test_enhanced_multi_frame(tmp_path):
    order = [3, 0, 4, 1, 2]
    frames = [
        dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=numbers(ORIGIN + 3 * z * OBLIQUE[2]))],
            PixelValueTransformationSequence=[dataset(RescaleSlope=z + 1, RescaleIntercept=-7)],
        )
        for z in order
    ]
    shared = dataset(
        PlaneOrientationSequence=[dataset(ImageOrientationPatient=numbers(OBLIQUE[:2]))],
        PixelMeasuresSequence=[dataset(PixelSpacing=[2.0, 1.5])],
    )
    groups = {"PerFrameFunctionalGroupsSequence": frames, "SharedFunctionalGroupsSequence": [shared]}
    save(tmp_path / "a.dcm", STORED[order], kind=uid.EnhancedMRImageStorage, **groups)
    check(io.read_image(tmp_path / "a.dcm"))


def test_a_compressed_slice(tmp_path):
    image = sitk.GetImageFromArray(STORED[:1])
    image.SetSpacing((1.5, 2, 3))
    image.SetMetaData("0008|0060", "MR")
    sitk.WriteImage(image, tmp_path / "a.dcm", useCompression=True, compressor="JPEG")
    assert pydicom.dcmread(tmp_path / "a.dcm").file_meta.TransferSyntaxUID.is_compressed
    found = io.read_image(tmp_path)
    np.testing.assert_array_equal(found.array, STORED[0].T)
    assert found.spacing == (1.5, 2)


PHASE = np.random.default_rng(1).uniform(-3.14, 3.14, STORED.shape)
COMPLEX = (STORED * np.exp(1j * PHASE)).T
GRID = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "PixelSpacing": [2, 2]}


def write_part(folder, kind, values, series, **fields):
    pixels = np.round(values).astype(np.int16 if values.min() < 0 else np.uint16)
    for z, plane in enumerate(pixels):
        image_type = ["ORIGINAL", "PRIMARY", *kind.split("/")]
        save(
            folder / f"{kind[0]}{z}",
            plane,
            series,
            ImageType=image_type,
            ImagePositionPatient=[0, 0, z],
            **GRID,
            **fields,
        )


@pytest.mark.parametrize(
    ("stored", "fields", "series"),
    [
        (2048 * (PHASE / np.pi + 1), {"RescaleSlope": 2, "RescaleIntercept": -4096}, 2),
        (2048 * (PHASE / np.pi + 1), {}, 2),
        (4095 / 2 * (PHASE / np.pi + 1), {"RescaleSlope": 1.53431, "RescaleIntercept": -3141.5}, 1),
        (1000 * PHASE, {}, 1),
        (1000 * PHASE, {"RescaleSlope": 0.001, "RescaleIntercept": 0}, 2),
        (10 * np.degrees(PHASE), {"RescaleSlope": 0.1, "RescaleIntercept": 0}, 2),
    ],
)
def test_magnitude_and_phase_make_one_complex_image(tmp_path, stored, fields, series):
    write_part(tmp_path, "P/ND", stored, series, **fields)
    for path in (tmp_path, tmp_path / "P0"):
        with pytest.raises(ValueError, match="only the phase"):
            io.read_image(path)
    write_part(tmp_path, "M/ND/NORM", STORED, 1)
    for path in (tmp_path, tmp_path / "P0"):
        np.testing.assert_allclose(io.read_image(path).array, COMPLEX, 2e-3)
    np.testing.assert_array_equal(io.read_image(tmp_path / "M0").array, STORED.T)


def test_real_and_imaginary_parts_make_one_complex_image(tmp_path):
    write_part(tmp_path, "R_FFE/R/FFE", COMPLEX.T.real, 1)
    write_part(tmp_path, "I_FFE/I/FFE", COMPLEX.T.imag, 1)
    np.testing.assert_allclose(io.read_image(tmp_path).array, COMPLEX, atol=0.8)
    write_part(tmp_path, "M_FFE/M/FFE", STORED, 1)
    np.testing.assert_allclose(io.read_image(tmp_path).array, COMPLEX, atol=0.8)


def test_an_enhanced_file_with_both_components_at_two_times(tmp_path):
    frames, pixels = [], []
    for name, values in {"PHASE": 2048 * (PHASE / np.pi + 1), "MAGNITUDE": STORED}.items():
        scale = {"RescaleSlope": 2, "RescaleIntercept": -4096} if name == "PHASE" else {}
        for time, z in np.ndindex(2, 5):
            pixels.append(values[z] * (1 + time * (name != "PHASE")))
            frames.append(
                dataset(
                    PlanePositionSequence=[dataset(ImagePositionPatient=[0, 0, z])],
                    FrameContentSequence=[dataset(TemporalPositionIndex=time + 1)],
                    MRImageFrameTypeSequence=[dataset(ComplexImageComponent=name)],
                    PixelValueTransformationSequence=[dataset(**scale)],
                )
            )
    fields = {"ComplexImageComponent": "MIXED", "PerFrameFunctionalGroupsSequence": frames, **GRID}
    save(tmp_path / "a.dcm", np.round(pixels).astype(np.uint16), kind=uid.EnhancedMRImageStorage, **fields)
    np.testing.assert_allclose(
        [image.array for image in io.read_series(tmp_path / "a.dcm")], [COMPLEX, 2 * COMPLEX], 2e-3
    )


NIGHT = ["235958.5", "235959.75", "000001", "0001"]
DAYS = ["20241231", "20241231", "20250101", "20250101"]


@pytest.mark.parametrize(
    "clocks",
    [
        {"AcquisitionTime": ["095959", "10", "100000.25", "1001"], "AcquisitionNumber": [4, 3, 2, 1]},
        {"AcquisitionTime": NIGHT},
        {"AcquisitionTime": NIGHT, "AcquisitionDate": DAYS},
        {"AcquisitionTime": NIGHT, "AcquisitionDate": DAYS[:1] * 4},
        {"AcquisitionDateTime": ["20241027025958+0200", "20241027020001+0100", "20241027020002+0100", "202410280100"]},
        {"ContentTime": NIGHT},
        {"AcquisitionTime": NIGHT, "TriggerTime": [600, 800, 90, 290]},  # in real time, over two heartbeats
        {"AcquisitionTime": NIGHT[::-1], "TriggerTime": [0, 40, 81, 121]},  # the phases of a gated cine
        {"AcquisitionTime": ["1200"] * 4, "TemporalPositionIdentifier": [1, 2, 3, 4]},
    ],
)
def test_volumes_are_in_the_order_of_their_times(tmp_path, clocks):
    for number, (time, z) in zip(np.random.default_rng(0).permutation(12), np.ndindex(4, 3), strict=True):
        fields = {name: values[time] for name, values in clocks.items()} | {"InstanceNumber": int(number), **GRID}
        save(tmp_path / f"{number}.dcm", STORED[z] + time, ImagePositionPatient=[0, 0, z], **fields)
    found = [image.array - STORED[:3].T for image in io.read_series(tmp_path)]
    assert [np.unique(one).tolist() for one in found] == [[0], [1], [2], [3]]


def test_an_enhanced_file_s_frames_are_in_the_order_of_their_times(tmp_path):
    order = [2, 0, 3, 1]
    contents = [dataset(FrameAcquisitionDateTime=DAYS[time] + NIGHT[time]) for time in order]
    groups = {"PerFrameFunctionalGroupsSequence": [dataset(FrameContentSequence=[one]) for one in contents]}
    save(tmp_path / "a", STORED[order], ImagePositionPatient=[0, 0, 0], AcquisitionTime="1200", **groups, **GRID)
    np.testing.assert_array_equal([image.array.T for image in io.read_series(tmp_path / "a")], STORED[:4])


@pytest.mark.parametrize("term", ["DIS2D", "DIS3D", "ND"])
@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("enhanced", [False, True])
@pytest.mark.parametrize(("block", "element"), [(0x11, 0x75), (0x12, 0x78)])
def test_distortion_correction_in_siemens_private_image_type(
    tmp_path, caplog, term, implicit, enhanced, block, element
):
    def private(place, element, kind, value):
        place.add_new((0x21, block), "LO", "SIEMENS MR SDI 02")
        place.add_new((0x21, block << 8 | element), kind, value)
        return place

    save(tmp_path / "a", STORED[0], ImageType=["ORIGINAL", "PRIMARY", "M", "NONE"], **GRID)
    file, words = pydicom.dcmread(tmp_path / "a"), ["ORIGINAL", "PRIMARY", "M", term] if element == 0x75 else term
    inner = private(dataset() if enhanced else file, element, "CS", words)
    if enhanced:
        file.PerFrameFunctionalGroupsSequence = [private(dataset(), 0xFE, "SQ", [inner])]
    file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    pydicom.dcmwrite(tmp_path / "a", file)
    io.read_image(tmp_path / "a")
    assert ("gradient distortion" in caplog.text) == (term != "ND")


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize(
    ("maker", "term", "count"),
    [
        ("SIEMENS", "MOSAIC", None),
        ("UIH", "VFRAME", None),
        ("UIH", "GRID", None),
        ("SIEMENS", "ND", (0x19, "SIEMENS MR HEADER", 0x0A, "US")),
        ("UIH", "ND", (0x65, "Image Private Header", 0x50, "DS")),
    ],
)
def test_a_mosaic_is_refused(tmp_path, implicit, maker, term, count):
    save(tmp_path / "a", STORED[0], Manufacturer=maker, ImageType=["ORIGINAL", "PRIMARY", "M", term], **GRID)
    file = pydicom.dcmread(tmp_path / "a")
    if count:
        assert io.read_image(tmp_path / "a").shape == (6, 7)
        file.private_block(*count[:2], create=True).add_new(*count[2:], 32)
    file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
    pydicom.dcmwrite(tmp_path / "a", file)
    with pytest.raises(ValueError, match="mosaic"):
        io.read_image(tmp_path / "a")
