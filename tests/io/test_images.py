import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.io import savemat

import motusjax as mj
from motusjax import io
from tests.io.scans import OBLIQUE, body, write_cfl, write_mat73

VOXELS, SPACING, ORIGIN = body((6, 7, 5)) + 1, (1.5, 2.0, 3.0), (10.0, -20.0, 30.0)


def itk_image(array=VOXELS):
    image = sitk.GetImageFromArray(array.T)
    image.SetSpacing(SPACING)
    image.SetOrigin(ORIGIN)
    image.SetDirection((OBLIQUE * [1, -1, 1]).ravel())
    return image


def position(image, index):
    offset = (np.array(index) - np.array(image.shape) // 2) * image.spacing
    return image.geometry.centre + offset @ np.array(image.geometry.axes)[: len(index)]


@pytest.mark.parametrize("ending", ["nii", "nii.gz", "hdr", "mha", "mhd", "nrrd", "nhdr"])
def test_voxels_lie_where_itk_puts_them(tmp_path, ending):
    written, path = itk_image(), tmp_path / f"image.{ending}"
    sitk.WriteImage(written, path)
    image = io.read_image(path)
    np.testing.assert_array_equal(image.array, VOXELS)
    np.testing.assert_allclose(image.spacing, SPACING, 1e-6)
    np.testing.assert_allclose(position(image, (5, 1, 4)), written.TransformIndexToPhysicalPoint((5, 1, 4)), atol=1e-4)


@pytest.mark.parametrize("ending", ["nii", "mha", "nrrd"])
@pytest.mark.parametrize("axis", range(3))
def test_a_single_slice_is_a_2d_image_in_its_place(tmp_path, axis, ending):
    written = itk_image(VOXELS.take([2], axis))
    sitk.WriteImage(written, tmp_path / f"slice.{ending}")
    image = io.read_image(tmp_path / f"slice.{ending}")
    np.testing.assert_array_equal(image.array, VOXELS.take(2, axis))
    expected = written.TransformIndexToPhysicalPoint(np.insert([4, 1], axis, 0).tolist())
    np.testing.assert_allclose(position(image, (4, 1)), expected, atol=1e-4)


@pytest.mark.parametrize("ending", ["nii", "nrrd"])
def test_complex_voxels(tmp_path, ending):
    values = (VOXELS * np.exp(1j * VOXELS)).astype(np.complex64)
    sitk.WriteImage(itk_image(values), tmp_path / f"image.{ending}")
    np.testing.assert_array_equal(io.read_image(tmp_path / f"image.{ending}").array, values)


def test_nifti_scaled_big_endian_in_metres_with_a_trailing_axis(tmp_path):
    header = nibabel.Nifti2Header(endianness=">")
    header.set_data_dtype(">i2")
    header.set_xyzt_units("meter")
    nibabel.save(nibabel.Nifti2Image(VOXELS[..., None], np.diag([2e-3, 2e-3, 3e-3, 1]), header), tmp_path / "a.nii")
    image = io.read_image(tmp_path / "a.nii")
    np.testing.assert_allclose(image.array, VOXELS, atol=1e-3)
    np.testing.assert_allclose(image.spacing, (2, 2, 3))
    np.testing.assert_allclose(position(image, (1, 1, 1)), (-2, -2, 3), atol=1e-9)


def test_nifti_without_a_transform_has_no_geometry_and_may_have_no_spacing(tmp_path):
    path, image = tmp_path / "a.nii", nibabel.Nifti1Image(VOXELS, None)
    image.header.set_zooms(SPACING)
    nibabel.save(image, path)
    assert (io.read_image(path).spacing, io.read_image(path).geometry) == (SPACING, None)
    content = bytearray(path.read_bytes())
    content[80:92] = bytes(12)  # pixdim[1:4]
    path.write_bytes(content)
    with pytest.raises(ValueError, match="--spacing"):
        io.read_image(path)


@pytest.mark.parametrize("qform_code", range(3))
@pytest.mark.parametrize("sform_code", range(1, 5))
def test_of_a_qform_and_an_sform_that_differ_itk_s_choice_is_taken(tmp_path, caplog, qform_code, sform_code):
    image, plain = nibabel.Nifti1Image(VOXELS, None), np.diag([*SPACING, 1])
    image.set_qform(plain, qform_code)
    image.set_sform(nibabel.affines.from_matvec(OBLIQUE, (40, 30, 0)) @ plain, sform_code)
    image.to_filename(path := tmp_path / "a.nii")
    expected = sitk.ReadImage(path).TransformIndexToPhysicalPoint((5, 1, 4))
    np.testing.assert_allclose(position(io.read_image(path), (5, 1, 4)), expected, atol=1e-3)
    assert ("differ" in caplog.text) == (qform_code > 0)


@pytest.mark.parametrize(
    ("ending", "lines"),
    [
        *(("mhd", f"ElementSpacing = 1.5 2 3\n{key} = -60 20 4\n") for key in ("Offset", "Position", "Origin")),
        ("mhd", "ElementSpacing = 1.5 2 3\nOffset = 1 2 3\nAnatomicalOrientation = LPS\n"),
        ("nhdr", "space dimension: 3\nspace directions: (0,1.5,0) (2,0,0) (0,0,3)\nspace origin: (1,2,3)\n"),
        ("nhdr", "space: RAS\nspace directions: (1.5,0,0) (0,2,0) (0,0,3)\nspace origin: (1,2,3)\n"),
    ],
)
def test_a_header_with_part_of_a_placement_lies_where_itk_puts_it(tmp_path, ending, lines):
    path = text_header(tmp_path, ending, lines)
    expected = sitk.ReadImage(path).TransformIndexToPhysicalPoint((5, 1, 4))
    np.testing.assert_allclose(position(io.read_image(path), (5, 1, 4)), expected, atol=1e-4)


def test_a_sheared_grid_is_refused(tmp_path):
    nibabel.save(nibabel.Nifti1Image(VOXELS, np.eye(4) + 0.2 * np.eye(4, k=1)), tmp_path / "a.nii")
    with pytest.raises(ValueError, match="sheared"):
        io.read_image(tmp_path / "a.nii")


def text_header(tmp_path, ending, line):
    VOXELS.ravel("F").tofile(tmp_path / "a.raw")
    texts = {
        "mhd": f"NDims = 3\nDimSize = 6 7 5\n{line}ElementType = MET_FLOAT\nElementDataFile = a.raw\n",
        "nhdr": f"NRRD0004\ntype: float\ndimension: 3\nsizes: 6 7 5\n{line}endian: little\nencoding: raw\n"
        "data file: a.raw\n",
    }
    (tmp_path / f"a.{ending}").write_text(texts[ending])
    return tmp_path / f"a.{ending}"


def spacingless(tmp_path, ending):
    path = tmp_path / f"a.{ending}"
    writers = {
        "npy": lambda: np.save(path, VOXELS),
        "npz": lambda: np.savez(path, volume=VOXELS, echo_time=3.0, notes=np.array([{}])),
        "mat": lambda: savemat(path, {"scan": {"volume": VOXELS, "name": "x"}}),
        "7.mat": lambda: write_mat73(path, {"scan": {"volume": VOXELS}}),
        "cfl": lambda: write_cfl(path, VOXELS),
    }
    writers.get(ending, lambda: text_header(tmp_path, ending, ""))()
    return path


@pytest.mark.parametrize("ending", ["npy", "npz", "mat", "7.mat", "cfl", "mhd", "nhdr"])
def test_a_spacing_is_never_assumed(tmp_path, ending):
    path = spacingless(tmp_path, ending)
    with pytest.raises(ValueError, match=r"give spacing \(--spacing\)"):
        io.read_image(path)
    image = io.read_image(path, spacing=SPACING)
    np.testing.assert_array_equal(image.array, VOXELS)
    assert (image.spacing, image.geometry) == (SPACING, None)
    assert "6 x 7 x 5" in io.describe(path)


@pytest.mark.parametrize(("ending", "line"), [("mhd", "ElementSpacing = 1,5 2 3\n"), ("nhdr", "spacings: 1,5 2 3\n")])
def test_decimal_commas_are_not_cut_off(tmp_path, ending, line):
    assert io.read_image(text_header(tmp_path, ending, line.replace(",", "."))).spacing == SPACING
    with pytest.raises(ValueError, match="decimal points"):
        io.read_image(text_header(tmp_path, ending, line))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(("ending", "line"), [("mhd", "ElementSpacing = 1.5 2 3\n"), ("nhdr", "spacings: 1.5 2 3\n")])
def test_a_detached_header_from_an_editor(tmp_path, ending, line, encoding):
    path = text_header(tmp_path, ending, line)
    path.write_bytes(" \r\n\r\n".join(path.read_text().splitlines()).encode(encoding))
    image = io.read_image(path)
    np.testing.assert_array_equal(image.array, VOXELS)
    assert image.spacing == SPACING
    (tmp_path / "a.raw").unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.raw"):
        io.read_image(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_bart_header_from_an_editor(tmp_path, encoding):
    write_cfl(tmp_path / "a", VOXELS)
    (tmp_path / "a.hdr").write_bytes("# Creator\r\né\r\n# Dimensions \r\n\r\n 6\t7  5 1".encode(encoding))
    np.testing.assert_array_equal(io.read_image(tmp_path / "a", spacing=1).array, VOXELS)


def test_a_given_spacing_replaces_the_files_with_a_warning(tmp_path, caplog):
    sitk.WriteImage(itk_image(), tmp_path / "a.mha")
    image = io.read_image(tmp_path / "a.mha", spacing=(1.5, 2, 4))
    assert image.spacing == (1.5, 2, 4)
    np.testing.assert_allclose(position(image, (0, 0, 0)), ORIGIN)
    assert "in place of the file's 1.5 x 2 x 3 mm" in caplog.text


def test_one_of_several_variables(tmp_path):
    np.savez(tmp_path / "a.npz", first=VOXELS, second=2 * VOXELS, spacing=SPACING)
    with pytest.raises(ValueError, match=r"first \(6 x 7 x 5\), second.*--variable"):
        io.read_image(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="no numeric variable 'third'"):
        io.read_image(tmp_path / "a.npz", variable="third")
    image = io.read_image(tmp_path / "a.npz", variable="second")
    np.testing.assert_array_equal(image.array, 2 * VOXELS)
    assert image.spacing == SPACING


@pytest.mark.parametrize("ending", ["nii.gz", "mha", "nrrd", "npy", "mat", "cfl"])
def test_a_series(tmp_path, ending):
    path, last = tmp_path / f"a.{ending}", np.stack([VOXELS, 2 * VOXELS, 3 * VOXELS], -1)
    writers = {
        "npy": lambda: np.save(path, np.moveaxis(last, -1, 0)),
        "mat": lambda: savemat(path, {"x": last}),
        "cfl": lambda: write_cfl(path, last.reshape(6, 7, 5, *[1] * 7, 3)),
    }
    writers.get(
        ending, lambda: sitk.WriteImage(sitk.JoinSeries([itk_image(v) for v in last.transpose(3, 0, 1, 2)]), path)
    )()
    np.testing.assert_array_equal(np.stack([i.array for i in io.read_series(path, spacing=SPACING)], -1), last)
    np.testing.assert_array_equal(io.read_image(path, spacing=SPACING, frame=1).array, 2 * VOXELS)
    with pytest.raises(ValueError, match=r"3 images.*--frame"):
        io.read_image(path, spacing=SPACING)
    with pytest.raises(ValueError, match="no frame 3"):
        io.read_image(path, spacing=SPACING, frame=3)


def test_the_spacing_tells_a_2d_series_from_a_volume(tmp_path):
    np.save(tmp_path / "a.npy", VOXELS)
    assert [image.shape for image in io.read_series(tmp_path / "a.npy", spacing=2)] == [(7, 5)] * 6
    assert [image.shape for image in io.read_series(tmp_path / "a.npy", spacing=SPACING)] == [(6, 7, 5)]


def test_a_mask_in_another_orientation_lands_on_the_reference(tmp_path):
    mask = VOXELS > 1.5
    sitk.WriteImage(itk_image(), tmp_path / "reference.nii")
    sitk.WriteImage(sitk.DICOMOrient(itk_image(mask.astype(np.uint8)), "IRP"), tmp_path / "mask.nrrd")
    reference = io.read_image(tmp_path / "reference.nii")
    np.testing.assert_array_equal(io.read_mask(tmp_path / "mask.nrrd", reference), mask)
    with pytest.raises(ValueError, match="reference has 6 x 7 x 5"):
        io.read_mask(tmp_path / "mask.nrrd", mj.Image(VOXELS, SPACING))
    np.save(tmp_path / "empty.npy", 0 * VOXELS)
    with pytest.raises(ValueError, match="marks no voxel"):
        io.read_mask(tmp_path / "empty.npy", reference)


@pytest.mark.parametrize("ending", ["npy", "last.npy", "mat", "7.mat", "cfl", "nii"])
def test_sensitivities(tmp_path, ending):
    maps = np.stack([VOXELS * 1j, VOXELS + 1j]).astype(np.complex64)
    path, last = tmp_path / f"a.{ending}", np.moveaxis(maps, 0, -1)
    structure = {"DataStruct": {"ReferenceImage": VOXELS, "Coils": {"Sensitivities": last}}}
    {
        "npy": lambda: np.save(path, maps),
        "last.npy": lambda: np.save(path, last),
        "mat": lambda: savemat(path, structure),
        "7.mat": lambda: write_mat73(path, structure),
        "cfl": lambda: write_cfl(path, np.stack([last, 0 * last], -1)),
        "nii": lambda: nibabel.save(nibabel.Nifti1Image(last[::-1], np.diag([-2.0, 2, 2, 1])), path),
    }[ending]()
    # The same voxels as the NIfTI file's, with the first axis reversed.
    reference = mj.Image(VOXELS, 2, mj.Geometry((4, -6, 4), np.diag([-1.0, -1, 1])))
    np.testing.assert_allclose(io.read_sensitivities(path, reference), maps, atol=1e-6)


@pytest.mark.parametrize("code", [1, 2])
@pytest.mark.parametrize("turn", [np.diag([-1.0, -1, 1]), OBLIQUE])
def test_an_sform_of_unit_steps_leaves_the_voxel_size_to_pixdim(tmp_path, code, turn):
    image = nibabel.Nifti1Image(VOXELS, None)
    image.header.set_zooms(SPACING)
    image.header.set_sform(nibabel.affines.from_matvec(turn, (40, 30, 5)), code)
    image.to_filename(path := tmp_path / "a.nii")
    found, expected = io.read_image(path), sitk.ReadImage(path).TransformIndexToPhysicalPoint((5, 1, 4))
    np.testing.assert_allclose(found.spacing, SPACING)
    np.testing.assert_allclose(position(found, (5, 1, 4)), expected, atol=1e-3)


@pytest.mark.parametrize(("pixdim", "steps"), [((1, 1, 1), SPACING), (SPACING, (0, 0, 0))])
def test_the_voxel_size_is_taken_from_the_field_that_was_filled_in(tmp_path, pixdim, steps):
    image = nibabel.Nifti1Image(VOXELS, None)
    image.header.set_zooms(pixdim)
    image.header.set_sform(np.diag([*steps, 1]), 2)
    image.to_filename(tmp_path / "a.nii")
    np.testing.assert_allclose(io.read_image(tmp_path / "a.nii").spacing, SPACING)
