import numba
import numpy as np
import pytest
from scipy import special

from qlext.sampling import maths

RNG = np.random.default_rng(1)
SMALL = 10.0 ** RNG.uniform(-300, -1, 2000)


def apply(function, points):
    """Run a lanewise function in a compiled loop, as the kernels do."""
    return numba.njit(lambda xs: np.array([function(x) for x in xs]))(np.array(points, float))


@pytest.mark.parametrize(
    ("ours", "reference", "points", "tolerance"),
    [
        (maths.exp, np.exp, np.r_[RNG.uniform(-708, 709, 3000), RNG.normal(size=1000), 0], 5e-16),
        (maths.log, np.log, np.r_[SMALL, 1 / SMALL, RNG.uniform(0.5, 2, 3000), 1, 1 + 1e-12], 1e-15),
        (maths.normal_cdf, special.ndtr, RNG.uniform(-6, 9, 4000), 2e-14),
        (maths.normal_cdf, special.ndtr, RNG.uniform(-37, -6, 2000), 5e-13),  # The rounding of x * x dominates.
        (maths.inverse_normal, special.ndtri, np.r_[SMALL, RNG.uniform(size=4000), 1 - 2.0**-53], 3e-15),
    ],
)
def test_matches_scipy(ours, reference, points, tolerance):
    np.testing.assert_allclose(apply(ours, points), reference(points), rtol=tolerance)


@pytest.mark.parametrize("function", [maths.exp, maths.log, maths.normal_cdf, maths.inverse_normal])
def test_nan_is_passed_on(function):
    assert np.isnan(apply(function, [np.nan])).all()


def test_limits():
    assert apply(maths.exp, [-np.inf, -1e4, 1e4, np.inf]).tolist() == [0, 0, np.inf, np.inf]
    assert apply(maths.normal_cdf, [-np.inf, -1e200, 1e200, np.inf]).tolist() == [0, 0, 1, 1]
    assert np.isnan(apply(maths.log, [-1.0])).all()
