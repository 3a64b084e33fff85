import h5py
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.io import savemat

from motusjax import io
from tests.io import scans

IMAGE = scans.slice_image()
HEADER, LINES = scans.header(IMAGE.shape, IMAGE.grid.fov), scans.cartesian_lines(IMAGE)
IMAGES = ["nii", "nii.gz", "mha", "z.mha", "nrrd", "z.nrrd", "dcm"]
ENDINGS = [*IMAGES, "npy", "npz", "mat", "7.mat", "cfl", "h5", "mrd"]
READERS = [
    lambda path: io.read_image(path, spacing=1),
    lambda path: io.read_kspace(path, IMAGE),
    lambda path: io.read_mask(path, IMAGE),
    io.describe,
]


def write(folder, ending):
    path = folder / f"a.{ending}"
    if ending in IMAGES:
        sitk.WriteImage(sitk.GetImageFromArray((1000 * IMAGE.array).astype(np.uint16)), path, "z." in ending)
    elif ending == "mrd":
        with path.open("wb") as stream:
            scans.write_stream(stream, HEADER, LINES)
    else:
        {
            "npy": lambda: np.save(path, IMAGE.array),
            "npz": lambda: np.savez(path, IMAGE.array),
            "mat": lambda: savemat(path, {"x": IMAGE.array}),
            "7.mat": lambda: scans.write_mat73(path, {"x": IMAGE.array}),
            "cfl": lambda: scans.write_cfl(path, IMAGE.array),
            "h5": lambda: scans.write_raw(path, HEADER, LINES),
        }[ending]()
    return path


@pytest.mark.parametrize("ending", ENDINGS)
def test_empty_truncated_and_foreign_files_get_one_line(tmp_path, capfd, ending):
    path = write(tmp_path, ending)
    assert io.describe(path).startswith("format")
    whole = path.read_bytes()
    cuts = [whole[:length] for length in (0, 5, 140, len(whole) // 2, len(whole) - 20)]
    for content in [*cuts, b"<html>Not found</html>" * 40, np.random.default_rng(0).bytes(999)]:
        path.write_bytes(content)
        for read in READERS:
            with pytest.raises(ValueError, match=path.name) as caught:
                read(path)
            assert "\n" not in str(caught.value)
    assert capfd.readouterr() == ("", "")


def test_the_wrong_kind_of_file(tmp_path):
    with pytest.raises(ValueError, match="NIfTI image, not k-space"):
        io.read_kspace(write(tmp_path, "nii"), IMAGE)
    with pytest.raises(ValueError, match="read as k-space only"):
        io.read_image(write(tmp_path, "h5"))
    with pytest.raises(ValueError, match="does not look like this reference"):
        io.read_kspace(write(tmp_path, "cfl"), IMAGE)
    with pytest.raises(ValueError, match="holds no DICOM images"):
        io.read_image(tmp_path)
    with pytest.raises(ValueError, match="only noise"):
        io.read_kspace(scans.write_raw(tmp_path / "noise.h5", HEADER, [scans.readout(np.ones(9), flags=[19])]))


def test_a_saved_result_is_not_an_input(tmp_path):
    with h5py.File(tmp_path / "result.h5", "w") as file:
        file.attrs["format"] = "motusjax"
    for read in (io.read_image, io.read_kspace):
        with pytest.raises(ValueError, match="saved motusjax result"):
            read(tmp_path / "result.h5")


def test_missing_files(tmp_path):
    write(tmp_path, "cfl").with_suffix(".hdr").unlink()
    for read in (READERS[0], READERS[1], io.describe):
        for name in ("absent.nii", "a.cfl"):
            with pytest.raises(FileNotFoundError):
                read(tmp_path / name)


def test_values_that_are_not_numbers_name_the_file(tmp_path):
    np.save(tmp_path / "a.npy", IMAGE.array * np.nan)
    with pytest.raises(ValueError, match=r"a\.npy.*NaN"):
        io.read_image(tmp_path / "a.npy", spacing=1)
