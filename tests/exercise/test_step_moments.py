"""The moments that the hedges are centred by. A wrong one would bias every price with early exercise."""

import numpy as np
import pytest
from markets import bates, heston

import qlext
from qlext.models.heston import HestonFamily


@pytest.mark.parametrize("model", [heston, bates])
def test_they_are_those_of_exact_paths(model):
    process, times = model(rate=0.0, dividend=0.0), np.array([0.0, 0.3, 0.8])
    paths = qlext.HestonPathGenerator(process, times, scheme=qlext.PoissonGammaExpansion(), seed=1).paths(200_000)
    start, following, change = paths.variance[:, 1], paths.variance[:, 2], np.diff(np.log(paths.spot))[:, 1]
    samples = following, following**2, np.diff(paths.integratedVariance)[:, 1], change, change * following, change**2
    for sample, moment in zip(samples, HestonFamily(process).dynamics(1.0).step_moments(times), strict=True):
        for excess in (sample - np.polynomial.polynomial.polyval(start, moment[1])) * [start**0, start]:
            assert abs(excess.mean()) <= 4 * excess.std() / np.sqrt(len(excess)) <= 0.05 * abs(sample).mean()
