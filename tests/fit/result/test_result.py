import h5py
import numpy as np
import pytest

import motusjax as mj
from tests.fit.test_reconstruct import Distance, Shear
from tests.truth import blob_scene, slice_result


def test_a_result_loads_as_it_was_saved(tmp_path):
    result = slice_result()
    result.save(tmp_path / "résultat 1.h5")
    loaded = mj.load(str(tmp_path / "résultat 1.h5"))
    for name in ("status", "iterations", "residual_before", "residual_after", "gain", "min_jacobian"):
        assert np.array_equal(getattr(loaded, name), getattr(result, name))
    assert np.array_equal(loaded.motion.displacement(), result.motion.displacement())
    assert np.array_equal(loaded.reference.array, result.reference.array)
    assert loaded.settings == result.settings


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "result.h5"
    path.write_bytes(b"earlier")

    def full_disk(*_):
        raise OSError("No space left")

    monkeypatch.setattr("motusjax._motion.motion.write_model", full_disk)
    with pytest.raises(OSError, match="No space"):
        slice_result().save(path)
    assert path.read_bytes() == b"earlier"
    assert list(tmp_path.iterdir()) == [path]


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "result.h5"
    slice_result().save(path)
    whole = path.read_bytes()
    at = whole.index(slice_result().motion.parameters[0, 0, 0].tobytes())
    for content in (b"", whole[: len(whole) // 2], whole[:at] + b"\xff\x00\xff" + whole[at + 3 :]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            mj.load(path)
    path.write_bytes(whole)
    for name, value, cause in [("format_version", 99, "upgrade"), ("format", "other", "not a motusjax result")]:
        with h5py.File(path, "r+") as file:
            file.attrs[name] = value
        with pytest.raises(ValueError, match=cause):
            mj.load(path)


def test_a_users_model_is_named_and_never_pickled(tmp_path):
    result = mj.reconstruct(
        *blob_scene(lambda r: r - 0.1 * r[..., ::-1] * [1, 0]), Shear(), penalties=Distance(0), levels=1
    )
    result.save(tmp_path / "own.h5")
    with pytest.raises(ValueError, match=r"model=Shear"):
        mj.load(tmp_path / "own.h5")
    assert np.array_equal(
        mj.load(tmp_path / "own.h5", model=Shear()).motion.displacement(), result.motion.displacement()
    )
