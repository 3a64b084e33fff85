import csv
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import motusjax as mj
from tests.app.targets.scenes import places
from tests.cli.conftest import command  # noqa: F401
from tests.test_docs import examples

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
RAS = np.array([-1, -1, 1])  # the phantom's axes


def columns(path, *names):
    return np.array(
        [[float(row[name]) for name in names] for row in csv.DictReader(Path(path).read_text().splitlines())]
    )


@pytest.mark.slow
def test_the_tutorial_finds_the_phantoms_path_and_dose(command, capsys):  # noqa: F811
    names = {}
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M):
        if language == "python":
            exec(compile(code, str(PAGE), "exec"), names)
            capsys.readouterr()
            continue
        for line in code.splitlines():
            words, _, file = line.removeprefix("motusjax ").partition(" > ")
            outcome = command(words)
            assert outcome.code == 0 and "warning" not in outcome.err, outcome
            Path(file or "printed.txt").write_text(outcome.out)

    gtv, centre = names["gtv"], names["centre"]
    truth = names["phantom"].transform(places(names["plan"])[gtv] * RAS) * RAS
    path, times = truth.mean(1), 0.2 * np.arange(100) + 0.097
    # The reference is the mean exhale position, not quite the phantom's rest.
    error = columns("path.csv", "x_mm", "y_mm", "z_mm") - path
    assert np.ptp(path[:, 2]) > 15 and np.linalg.norm(error, axis=1).mean() < 2  # a quarter of a voxel
    np.testing.assert_allclose(columns("path.csv", "time_s")[:, 0], times, atol=0.005)
    assert float(re.search(r"([\d.]+) s, over \d+ cycles", Path("motion.html").read_text())[1]) == pytest.approx(
        4, abs=0.4
    )

    collected = (50 / (1 + np.exp((np.linalg.norm(truth - centre, axis=-1) - 26) / 2))).mean(0)
    found = names["accumulated"].array[gtv]
    assert np.percentile(collected, 5) < 45 and np.percentile(found, 5) == pytest.approx(
        np.percentile(collected, 5), abs=3
    )

    itv = mj.io.read_structure("itv.dcm")
    assert np.ptp(places(itv)[itv.array > 0][:, 2]) == pytest.approx(np.ptp(truth[..., 2]), abs=4)
    now, ahead = columns("track.csv", "point_0_dz_mm", "predicted_point_0_dz_mm")[:-2].T
    later = np.interp(times[:-2] + 0.3, times, columns("path.csv", "dz_mm")[:, 0])
    assert np.abs(ahead - later).mean() < 0.5 * np.abs(now - later).mean()


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs a tutorial's Python, which must draw the pictures that its page shows, and gives its variables."""

    def run(topic):
        page, names = PAGE.with_name(f"tutorial-{topic}.md"), {"__name__": "__main__"}
        exec(compile("\n".join(examples(page)), str(page), "exec"), names)
        shown = re.findall(r"\]\((\S+\.png)\)", page.read_text(encoding="utf-8"))
        assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))
        return names

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield run
    plt.close("all")


def liver_error(motion, phantom):
    liver = phantom.grid.points[phantom.region]
    return np.linalg.norm(motion.transform(liver) - phantom.transform(liver), axis=-1).mean()


def sharpening(names):
    """The corrected image's error in the phantom's region, as a share of the uncorrected one's."""
    phantom = names["phantom"]
    true = np.abs(phantom.reference.array[phantom.region])
    unexplained = [
        1 - np.corrcoef(np.abs(image.array[phantom.region]), true)[0, 1] ** 2
        for image in (names["result"].reference, names["blurred"])
    ]
    return np.sqrt(unexplained[0] / unexplained[1])


@pytest.mark.slow
def test_the_breathing_tutorial_finds_and_draws_the_breathing(follow):
    names = follow("breathing")
    assert np.corrcoef(names["navigator"], names["true"])[0, 1] < -0.9
    assert np.ptp(names["true"]) > 20 and liver_error(names["result"].motion, names["phantom"]) < 1.5
    assert sharpening(names) < 0.8


@pytest.mark.slow
def test_the_head_tutorial_finds_and_draws_the_poses(follow):
    names = follow("head")
    assert np.abs(names["true"]).max() > 10 and np.abs(names["found"] - names["true"]).max() < 1  # degrees and mm
    assert sharpening(names) < 0.6


@pytest.mark.slow
def test_the_gradients_tutorial_fits_and_draws_its_own_model(follow):
    names = follow("gradients")
    assert names["losses"][-1] < 0.02 * names["losses"][0]
    assert liver_error(names["motion"], names["phantom"]) < 1.5
    assert liver_error(names["result"].motion, names["phantom"]) < 1.5
    assert np.allclose(names["head_motion"](names["steps"]).parameters, names["poses"], atol=np.repeat([0.01, 0.3], 3))
    assert liver_error(names["neural"], names["phantom"]) < 1.5
