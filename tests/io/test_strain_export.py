import csv
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK

import motusjax as mj
from tests.app.targets import scenes
from tests.cli.conftest import command  # noqa: F401
from tests.io import results

CENTRE = np.array(results.PLACE.centre)


def stretched(image, **figures):
    """Frame 1 is stretched by 1.2 along axis 0 and by 0.5 along axis 1."""
    ndim = len(image.shape)
    change = np.diag([0.2, -0.5, 0, 0])[:ndim, : ndim + 1]
    return results.result_of(mj.Affine(), [0 * change, change], image, times=[0.5, 1.25], **figures)


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.mark.parametrize(("ndim", "geometry"), [(3, results.PLACE), (2, results.PLACE), (2, None)])
def test_strain_is_written_along_the_patients_axes(tmp_path, ndim, geometry):
    result, axes = stretched(results.reference(ndim, geometry)), np.eye(2) if geometry is None else results.AXES
    expected = 0.22 * np.outer(axes[0], axes[0]) - 0.375 * np.outer(axes[1], axes[1])
    (path,) = mj.io.export(result, tmp_path, format="strain", frames=[1])
    file, sidecar = nibabel.load(path), json.loads((tmp_path / "strain-0001.json").read_text())
    assert file.header.get_intent()[:2] == ("symmetric matrix", (len(axes),))
    named = [expected["xyz".index(name[1]), "xyz".index(name[2])] for name in sidecar["Components"]]
    np.testing.assert_allclose(file.get_fdata()[3, 4, 0, 0], named, atol=1e-6)
    assert sidecar["Components"][:3] == ["Exx", "Eyx", "Eyy"] and sidecar["Time"] == 1.25

    (path,) = mj.io.export(result, tmp_path, format="principal-strains", frames=[1])
    image = SimpleITK.ReadImage(path)
    values = image.GetPixel(*[1] * image.GetDimension())
    np.testing.assert_allclose(values, [0.22, 0, -0.375] if ndim == 3 else [0.22, -0.375], atol=1e-6)


def test_volumes_of_labels_and_structures_on_the_command_line(command):  # noqa: F811
    image, name = results.reference(), "=Herz ü"
    stretched(image).save("result.h5")
    labels = np.zeros(image.shape)
    labels[2:6, 3:8, 4:9], labels[10:12, 3:8, 4:9] = 1, 7
    np.savez("labels.npz", mask=labels)
    mj.io.write_image(mj.Image(labels, image.spacing, image.geometry), "labels.nii.gz")
    for source in ("labels.npz", "labels.nii.gz"):
        assert command(f"export result.h5 --format volumes --mask {source} -o v.csv --force").code == 0
        found = [(row["region"], row["volume_ml"], row["relative"], row["time_s"]) for row in rows("v.csv")]
        assert found[2:] == [("1", "2.5200", "0.6000", "1.2500"), ("7", "1.2600", "0.6000", "1.2500")]

    drawn = {"=LV": scenes.sliced_ball(CENTRE, 12), "RV": scenes.sliced_ball(CENTRE, 9), "Apex": [CENTRE[None]]}
    scenes.write_rtstruct(Path("rs.dcm"), drawn)
    line = "export result.h5 --format volumes --mask rs.dcm --registered -o s.csv --force --structure"
    assert command(f"{line} =LV --structure RV").code == 0
    found = {row["region"]: float(row["volume_ml"]) for row in rows("s.csv")[2:]}
    assert found == pytest.approx({"'=LV": 0.6 * 7.238, "RV": 0.6 * 3.054}, rel=0.03)
    assert command(f"{line} Apex").refused("no volume")
    assert command("export result.h5 --format volumes -o none.csv").refused("needs --mask")

    mj.io.write_volumes(stretched(results.reference(2)), "a.csv", {name: np.full((20, 17), 0.5)})
    assert [(row["region"], row["area_cm2"]) for row in rows("a.csv")][1] == (f"'{name}", "10.7100")
    with pytest.raises(ValueError, match="threshold it"):
        mj.io.write_volumes(stretched(image), "a.csv", 5 * image.array)


def test_a_sidecar_is_not_replaced_unasked(command):  # noqa: F811
    stretched(results.reference()).save("result.h5")
    Path("strain-0000.json").write_text("mine")
    assert command("export result.h5 --format strain -o .").refused("--force")
    assert Path("strain-0000.json").read_text() == "mine"
