import numpy as np
import pytest

import motusjax as mj

CENTRE, RADII = np.array([-25, 20, 78]), np.array([40, 30, 30])


def determinants(phantom, points, step=1e-3):
    steps = step * np.eye(points.shape[-1])
    columns = [(phantom.transform(points + e) - phantom.transform(points - e)) / (2 * step) for e in steps]
    return np.linalg.det(np.stack(columns, -1))


def shell(d, inner, outer, count=200):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(count, d))
    directions *= rng.uniform(inner, outer, (count, 1)) / np.linalg.norm(directions, axis=-1, keepdims=True)
    return CENTRE[-d:] + RADII[-d:] * directions


@pytest.mark.parametrize("d", [2, 3])
def test_the_cavity_ejects_its_fraction_and_the_wall_keeps_its_volume_whatever_the_breathing(d):
    phantom = mj.phantoms.torso((8,) * d, excursions=[0, 20, 12], contractions=[1, 0, 0.5], ejection_fraction=0.7)
    assert np.allclose(determinants(phantom, shell(d, 0, 0.99)).T, [0.3, 1, 0.65], atol=1e-5)
    assert np.allclose(determinants(phantom, shell(d, 1.01, 1.29)), 1, atol=1e-5)
    assert phantom.transform(CENTRE[None, -d:])[1, 0, -1] < CENTRE[-1] - 10


@pytest.mark.parametrize("d", [2, 3])
def test_the_largest_beat_and_breath_fold_nothing_and_have_an_exact_inverse(d):
    excursions = [[40, 40], [-40, -40], [40, -40]]
    phantom = mj.phantoms.torso((8,) * d, excursions=excursions, contractions=[1, 1, 1], ejection_fraction=0.9)
    points = shell(d, 1.01, 4, 500)
    assert determinants(phantom, points).min() > 0.2
    for frame, moved in enumerate(phantom.transform(points)):
        assert np.allclose(phantom._backward(frame, moved), points, atol=1e-6)


def test_the_pictures_show_the_blood_pool_shrink():
    phantom = mj.phantoms.torso((112, 128), excursions=0, contractions=[0, 1])
    pixel = np.prod(phantom.grid.spacing)
    assert phantom.ventricle.sum() * pixel == pytest.approx(np.pi * 30**2, rel=0.02)
    near = np.linalg.norm(phantom.grid.points - CENTRE[1:], axis=-1) < 33
    areas = [(phantom.image(frame)[near] > 0.625).sum() * pixel for frame in (0, 1)]
    assert areas == pytest.approx(np.pi * 30**2 * np.array([1, 0.4]), rel=0.05)


def test_the_ventricle_holds_150_ml():
    phantom = mj.phantoms.torso(excursions=0, contractions=[0])
    assert phantom.ventricle.sum() * np.prod(phantom.grid.spacing) == pytest.approx(150.8e3, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contractions": [0, 1]}, "2 contractions but 4 excursions"),
        ({"contractions": [0, 1, 2, 1]}, "from 0 to 1"),
        ({"contractions": [0, 1, 1, 1], "ejection_fraction": 60}, "such as 0.6"),
    ],
)
def test_an_impossible_beat_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mj.phantoms.torso((8, 8), **options)
