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


def test_a_cut_in_the_last_number_of_a_list_gives_a_warning(tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text("1.25,2.50,3.75\n4.25,5.50,16.75")
    assert io.read_points(path)[-1, -1] == 16.75 and not caplog.text
    path.write_text("1.25,2.50,3.75\n4.25,5.50,1")
    assert io.read_points(path)[-1, -1] == 1 and "cut short" in caplog.text


@pytest.mark.parametrize(
    ("ending", "mark", "offset", "new", "cause"),
    [
        ("h5", b"GCOL", 16, bytes(16), "heap does not add up"),  # HDF5 would never return
        ("mat", b"x\0\0\0", 4, b"\x0e", "lacks its values"),  # SciPy would crash
        ("mha", b"NDims = ", 8, b"-", "truncated or damaged"),
        ("nii", b"\x5c\x01\0\0", 42, b"\xff\x7f\xff\x7f", "announces"),
        ("z.mha", b"LOCAL\n", 60, bytes(40), "do not decompress"),
    ],
)
def test_damage_that_a_library_would_not_survive_or_report(tmp_path, ending, mark, offset, new, cause):
    whole = (path := write(tmp_path, ending)).read_bytes()
    at = whole.index(mark) + offset
    path.write_bytes(whole[:at] + new + whole[at + len(new) :])
    with pytest.raises(ValueError, match=cause):
        io.describe(path)
