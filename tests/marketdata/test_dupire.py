"""The derivatives of Dupire's equation and the splines of its local volatility."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from qlext.pde.dupire import basis
from qlext.pde.dupire.equation import ForwardEquation, Resolution


def test_the_tangents_are_the_differences_of_the_prices_when_there_are_more_parameters_than_nodes():
    rng, expiries = np.random.default_rng(1), np.repeat(np.linspace(0.1, 1, 8), 3)
    options = expiries, np.tile([-0.1, 0.0, 0.1], 8), 0.2 * np.sqrt(expiries)
    equation = ForwardEquation(*options, np.empty(0), Resolution(21, 4, 2, 4))
    steps, nodes = len(equation.midpoints), len(equation.log_moneyness)
    blocks, size = [(6 * step, rng.random((nodes, 9))) for step in range(steps)], 6 * steps + 3
    drops = 0.02 * (np.arange(steps) == 9)

    def variance(p):
        return 0.04 * np.exp([2 * block @ p[first : first + 9] for first, block in blocks])

    up, down = (np.array([equation.prices(variance(p), drops) for p in h * np.eye(size)]) for h in (1e-5, -1e-5))
    found, runs = np.zeros((size, len(expiries))), equation.tangents(variance(np.zeros(size)), drops, blocks)
    for run in runs:
        for each, readout, tangent in run.expiries:
            rows = run.by_parameters((readout @ tangent).T)
            found[: len(rows), each] = rows
    assert len(runs) > 2
    assert found == pytest.approx((up - down) / 2e-5, abs=1e-10)


@pytest.mark.parametrize("count", [2, 3, 12])
def test_the_splines_are_scipys_and_level_off(count):
    rng = np.random.default_rng(count)
    knots, coefficients, points = np.sort(rng.normal(size=count)), rng.normal(size=count), np.linspace(-9, 9, 401)
    extended = basis._extended(knots)
    spline = BSpline(extended, np.pad(coefficients, 2, "edge"), 3)
    columns, weights = basis._splines(knots, points)
    expected = spline(points.clip(extended[3], extended[-4]))
    assert (coefficients[columns] * weights).sum(axis=1) == pytest.approx(expected, abs=1e-13)
