"""Small files of every format, and a program that cuts, corrupts and reads them under a cap on time and memory.

    python -m tests.io.damage FOLDER COUNT FORMAT...

prints the name of each damaged file before it reads it, and then any fault, so that a crash or a hang has a name too.
"""

import faulthandler
import json
import logging
import re
import resource
import sys
import warnings
import zlib
from pathlib import Path

import h5py
import ismrmrd
import jax
import nibabel
import numpy as np
import SimpleITK as sitk
from pydicom import uid
from scipy.io import savemat

import motusjax as mj
from motusjax import io
from tests.app.targets import scenes, test_segmentation
from tests.io import results, scans, test_dicom, test_pulseq, twix

SECONDS, BYTES = 20, 1 << 29  # for one file, on a busy machine
IMAGE = mj.Image(scans.body((8, 6)), (8.0, 9.0))
VOLUME = np.random.default_rng(0).integers(1, 4000, (4, 5, 6), np.uint16)
HEADER, LINES = scans.header(IMAGE.shape, IMAGE.grid.fov), scans.cartesian_lines(IMAGE, axes=np.eye(3))
K = scans.spokes(4, 8, 2, 0.05).reshape(-1, 2)
SCAN = {"samples": scans.signal(IMAGE, K), "trajectory": K, "units": "cycles/mm", "sign": -1}
ROWS = "10.25 -20.5 30.125\n4.75 15.5 -16.25\n7.5 8.25 19.75\n"


# The readers, which give the numbers that they found.


def image(path, **options):
    return [(one.array, one.spacing, one.geometry and one.geometry.centre) for one in io.read_series(path, **options)]


def plain_image(path):
    return image(path, spacing=(1, 1, 1))


def kspace(path, **options):
    found = io.read_kspace(path, mj.Image(0 * IMAGE.array, IMAGE.spacing), **options)
    return found.samples, found.trajectory


def raw(path):
    return kspace(path, sign=-1), io.read_field_of_view(path).shape, [one.samples for one in io.stream_kspace(path)]


def sequence(path):
    np.save(samples := path.with_name("samples.npy"), np.ones(480, complex))
    return kspace(samples, trajectory=path)


def structure(path):
    mask = io.read_structure(path, "GTV")
    return mask.array, mask.spacing, mask.geometry.centre


def result(path):
    found = mj.load(path)
    return found.motion.parameters, found.reference.array, found.status


# The writers, which give the file to read, and the one to damage if that is another.


def itk(ending, compressed=False, part=None):
    def write(folder):
        sitk.WriteImage(sitk.GetImageFromArray(VOLUME), path := folder / f"a.{ending}", compressed)
        return path, folder / f"a.{part or ending}"

    return write


def single(name, write):
    def both(folder):
        write(folder / name)
        return folder / name, folder / name

    return both


def text(name, content):
    return single(name, lambda path: path.write_bytes(content if isinstance(content, bytes) else content.encode()))


def bart(part):
    return lambda folder: (scans.write_cfl(folder / "a", VOLUME), folder / f"a.{part}")


def stream(path):
    with path.open("wb") as file:
        scans.write_stream(file, HEADER, LINES)


def appended(path):
    """With a chunk for each readout, as converters write it."""
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(scans.edited(HEADER))
        for line in LINES:
            file.append_acquisition(line)


def siemens(old):
    protocol = twix.protocol(IMAGE.shape, IMAGE.grid.fov)
    blocks = [twix.block(np.full((2, 16), 0.1 ** abs(y - 3)), Lin=y, CenterLin=3, old=old) for y in range(6)]
    if old:
        return single("a.dat", lambda path: twix.write_old_dat(path, protocol, blocks))
    return single("a.dat", lambda path: twix.write_dat(path, ("gre", protocol, blocks)))


def fastmri(path):
    with h5py.File(path, "w") as file:
        file["ismrmrd_header"] = scans.edited(HEADER)
        file["kspace"] = np.fft.fftshift(np.fft.fft2(IMAGE.array))[None].astype(np.complex64)
        file["reconstruction_rss"] = IMAGE.array[None]


def series(folder):
    test_dicom.write_series(folder)
    return folder, folder / "2_1_0"  # the last slice, whose loss leaves no gap


def jpeg(path):
    writer = sitk.ImageFileWriter()
    writer.SetCompressor("JPEG2000")
    writer.Execute(sitk.GetImageFromArray(np.tile(VOLUME[:1], (1, 8, 8))), str(path), True, 50)


def rtstruct(syntax):
    contours = {"GTV": [scenes.circle([0, 0, z], 10, corners=6) for z in (0, 2, 4)]}
    return single("a.dcm", lambda path: scenes.write_rtstruct(path, contours, syntax=syntax))


def rtdose(path):
    scenes.write_rtdose(path, scenes.gaussian(np.zeros(3), 900), np.zeros(3), [0.0, 3.0])


def segmentation(path):
    test_segmentation.write_seg(path, test_segmentation.write_series(path.with_name("series"), 4.0 * np.arange(12)))


POSITIONS = [{"position": row} for row in np.loadtxt(ROWS.splitlines()).tolist()]
VTK = "# vtk DataFile Version 3.0\npoints\n{}\nDATASET POLYDATA\nPOINTS 3 float\n"
FIDUCIALS = "# Markups fiducial file version = 4.11\n# CoordinateSystem = LPS\n# columns = id,x,y,z,label\n"
FORMATS = {
    "mrd": (single("a.h5", lambda path: scans.write_raw(path, HEADER, LINES)), raw),
    "mrd-chunked": (single("a.h5", appended), raw),
    "mrd-stream": (single("a.mrd", stream), raw),
    "siemens": (siemens(old=False), raw),
    "siemens-vb": (siemens(old=True), raw),
    "fastmri": (single("a.h5", fastmri), lambda path: (raw(path), image(path))),
    "pulseq": (single("a.seq", test_pulseq.write_sequence), sequence),
    "bart": (bart("cfl"), plain_image),
    "bart-header": (bart("hdr"), plain_image),
    "npy": (single("a.npy", lambda path: np.save(path, VOLUME)), plain_image),
    "npz": (single("a.npz", lambda path: np.savez_compressed(path, **SCAN)), kspace),
    "matlab": (single("a.mat", lambda path: savemat(path, SCAN | {"more": {"x": K}})), kspace),
    "matlab-7": (single("a.mat", lambda path: savemat(path, SCAN | {"more": {"x": K}}, do_compression=True)), kspace),
    "matlab-7.3": (single("a.mat", lambda path: scans.write_mat73(path, {"scan": {"x": 1j * VOLUME}})), plain_image),
    "nifti": (itk("nii"), image),
    "nifti-gz": (itk("nii.gz"), image),
    "nifti-2": (single("a.nii", nibabel.Nifti2Image(VOLUME, np.diag([2, 3, 4, 1])).to_filename), image),
    "nifti-pair": (itk("hdr"), image),
    "mha": (itk("mha"), image),
    "mha-compressed": (itk("mha", True), image),
    "mhd": (itk("mhd"), image),
    "mhd-voxels": (itk("mhd", part="raw"), image),
    "nrrd": (itk("nrrd"), image),
    "nrrd-compressed": (itk("nrrd", True), image),
    "nhdr": (itk("nhdr"), image),
    "dicom": (series, image),
    "dicom-jpeg": (single("a.dcm", jpeg), plain_image),
    "rtstruct": (rtstruct(uid.ImplicitVRLittleEndian), structure),
    "rtstruct-explicit": (rtstruct(uid.ExplicitVRLittleEndian), structure),
    "rtdose": (single("a.dcm", rtdose), image),
    "seg": (single("a.dcm", segmentation), structure),
    "table": (text("a.csv", "x,y,z\n" + ROWS.replace(" ", ",")), io.read_points),
    "markups": (text("a.mrk.json", json.dumps({"markups": [{"controlPoints": POSITIONS}]})), io.read_points),
    "fiducials": (text("a.fcsv", FIDUCIALS + re.sub("(.+)", r"1,\1,F", ROWS.replace(" ", ","))), io.read_points),
    "vtk": (text("a.vtk", VTK.format("ASCII") + ROWS), io.read_points),
    "vtk-binary": (text("a.vtk", VTK.format("BINARY").encode() + np.arange(9, dtype=">f4").tobytes()), io.read_points),
    "elastix": (text("a.txt", f"point\n3\n{ROWS}"), io.read_points),
    "result": (single("a.h5", lambda path: results.rigid(2).save(path)), result),
}
# These state no length, so one that lost whole rows is a valid file.
LISTS = ("table", "fiducials")


def damaged(whole, count, seed):
    """The name and content of `count` cuts and of three times as many corruptions."""
    for number in range(4 * count):
        rng = np.random.default_rng([seed, number])
        # Headers and the bytes that are in use matter most, and a cut near the end is the hardest to notice.
        used = np.flatnonzero(np.frombuffer(whole, np.uint8))
        at = int(min(rng.choice(used[: rng.choice([400, len(used), len(used)])]) + rng.integers(4), len(whole) - 1))
        if number % 4 == 0:
            at = at if number % 8 else max(len(whole) - int(rng.geometric(0.1)), 0)
            yield f"cut at {at}", whole[:at]
            continue
        new = [
            bytes([whole[at] ^ 1 << rng.integers(8)]),
            rng.bytes(rng.choice([1, 4, 32])),
            b"\xff\xff\xff\x7f"[rng.integers(4) :],
            bytes(rng.choice([1, 8, 512])),
        ][rng.integers(4)][: len(whole) - at]
        if number % 4 == 1 and (numbers := list(re.finditer(rb"(?<=[ >\t\n(,\\])\d+", whole))):
            found, new = numbers[rng.integers(len(numbers))], rng.choice([b"0", b"-1", b"99999", b"999999999", b"1e30"])
            yield (
                f"{new.decode()} for the number at {found.start()}",
                whole[: found.start()] + new + whole[found.end() :],
            )
        else:
            yield f"{new[:8].hex()} ({len(new)} bytes) at {at}", whole[:at] + new + whole[at + len(new) :]


class Doubts(logging.Handler):
    said = frozenset()

    def emit(self, record):
        self.said |= {record.getMessage()}


def fault(read, path, folder):
    """What was read, and what was wrong with the way in which it was read or refused."""
    try:
        return jax.tree.leaves(read(path)), None
    except (ValueError, FileNotFoundError) as error:
        words = str(error)
        clear = type(error) in (ValueError, FileNotFoundError) and str(folder) in words and "\n" not in words
        return None, repr(error) if not clear or re.search("MemoryError|to allocate|allocation failed", words) else None
    except Exception as error:
        return None, repr(error)


def is_same(found, expected, name):
    expected = [expected[0][: len(found[0])]] if name in LISTS else expected
    return len(found) == len(expected) and all(map(np.array_equal, found, expected))


def peak_memory():
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def examine(name, folder, count, doubts):
    write, read = FORMATS[name]
    folder.mkdir()
    with warnings.catch_warnings(action="ignore"):
        path, part = write(folder)
    whole, doubts.said = part.read_bytes(), frozenset()
    expected, usual = jax.tree.leaves(read(path)), doubts.said
    for change, content in damaged(whole, count, zlib.crc32(name.encode())):
        print(f"{name}, {change}", flush=True)
        part.unlink()  # an array may still be mapped to it
        part.write_bytes(content)
        before, doubts.said = peak_memory(), usual
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        (found, problem), (_, in_summary) = fault(read, path, folder), fault(io.describe, path, folder)
        faulthandler.cancel_dump_traceback_later()
        if change.startswith("cut") and found and doubts.said == usual and not is_same(found, expected, name):
            problem = "silently read as other data"
        if peak_memory() - before > BYTES:
            problem = f"took {peak_memory() - before:.3g} bytes"
        if problem or in_summary:
            print(f"FAULT {name}, {change}: {(problem or in_summary)[:300]}", flush=True)


def main(folder, count, *names):
    faulthandler.enable()
    warnings.simplefilter("error")
    logging.getLogger("motusjax").addHandler(doubts := Doubts(logging.WARNING))
    jax.numpy.zeros(1).block_until_ready()  # its threads take much address space
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 4 * BYTES,) * 2)
    for name in names:
        examine(name, Path(folder, name), int(count), doubts)


if __name__ == "__main__":
    main(*sys.argv[1:])
