import numpy as np
from scipy.optimize import rosen, rosen_der

import motusjax as mj
from motusjax._core.lbfgs import host_lbfgs
from motusjax._core.stopping import Budget
from tests.truth import motion_error, slice_result, slice_scene


def test_finds_the_minimum_of_a_curved_valley_and_counts_its_steps():
    def function(x):
        return np.float64(rosen(x) / 100), rosen_der(x) / 100, None

    found, cut_short = (host_lbfgs(function, np.zeros(6), Budget(limit, 1e-12)) for limit in (500, 3))
    np.testing.assert_allclose(found.point, 1, atol=1e-4)
    assert found.stopped and (cut_short.iterations, cut_short.stopped) == (3, False)


def test_a_start_that_cannot_be_evaluated_is_reported():
    assert np.isnan(host_lbfgs(lambda x: (np.float32(1), x * np.nan, None), np.ones(2), Budget(9, 1e-3)).value)


def test_jaxopt_on_finufft_stays_selectable_and_is_as_accurate():
    phantom, kspace = slice_scene()
    result = mj.reconstruct(phantom.reference, kspace, mj.BSpline(), optimiser="lbfgs", backend="finufft")
    assert result.settings["backend"] == "finufft"
    np.testing.assert_allclose(
        motion_error(result.motion, phantom), motion_error(slice_result().motion, phantom), atol=0.1
    )
