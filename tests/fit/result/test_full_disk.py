"""Every writer raises OSError when the disk is full, leaves no file, and leaves Python alive."""

import subprocess
import sys
from pathlib import Path

# A limit on the size of files stands in for a full disk, and must not reach the test runner.
CHILD = """
import resource, sys, warnings
from pathlib import Path
import numpy as np
import motusjax as mj

result, folder = mj.load(sys.argv[1]), Path(sys.argv[2])
k = np.zeros((100, result.reference.grid.ndim))
writers = {
    "save": lambda: result.save(folder / "r.h5"),
    "motion": lambda: result.motion.save(folder / "r.h5"),
    "report": lambda: mj.report(result, folder / "r.html"),
    "kspace": lambda: mj.io.write_kspace(mj.KSpace(np.ones(100), k), folder / "k.npz"),
    "parameters": lambda: mj.io.write_rigid_parameters(result, folder / "p.csv"),
    "tracks": lambda: mj.io.write_tracks(result, folder / "t.csv", mask=np.ones(result.reference.shape)),
    "image": lambda: mj.io.write_image(result.reference, folder / "i.nii.gz"),
    "confounds": lambda: mj.io.write_confounds(result, folder / "c.tsv"),
}
for name in ("itk", "transform", "jacobian", "reference"):
    writers[name] = lambda name=name: mj.io.export(result, folder, format=name)
import matplotlib.pyplot, SimpleITK
resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))
for name, write in writers.items():
    try:
        write()
    except OSError as error:
        print(name, "make room" in str(error))
"""


def test_a_full_disk_is_an_error_and_no_more(tmp_path):
    saved = Path(__file__).parents[2] / "saved" / "v1" / "rigid.h5"
    (tmp_path / "r.h5").write_text("earlier")
    done = subprocess.run(
        [sys.executable, "-B", "-c", CHILD, saved, tmp_path], capture_output=True, text=True, timeout=200
    )
    names = ["save", "motion", "report", "kspace", "parameters", "tracks", "image", "confounds"]
    names += ["itk", "transform", "jacobian", "reference"]
    assert (done.returncode, done.stdout.splitlines()) == (0, [f"{name} True" for name in names]), done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
