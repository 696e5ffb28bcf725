"""Heston's prices from one evaluation of each expiry's transform, against QuantLib's formula."""

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, PUT, heston, npv, vanilla

from qlext.dynamics.heston import fourier
from qlext.dynamics.heston.parameters import HestonParameters

DAYS, SCORES = (1, 7, 91, 730, 3650), (-5, -2, -0.3, 0, 1, 4)
INDEX = (0.025, 2.6, 0.068, 1.47, -0.67)


def options(parameters):
    days = np.repeat(DAYS, len(SCORES))
    return days, np.tile(SCORES, len(DAYS)) * np.sqrt(min(parameters[0], 0.25) * days / 365)


@pytest.mark.parametrize(
    "parameters",
    [
        INDEX,
        (0.19, 15.6, 0.078, 3.3, -0.53),
        (0.04, 1e-3, 0.04, 1e-3, 0.0),
        (0.02, 100.0, 0.01, 20.0, -0.3),
        (0.04, 0.5, 0.04, 1.0, -0.999),
        (0.04, 0.1, 0.04, 2.0, 0.999),
        (1e-4, 1e-3, 1e-6, 20.0, -0.9),
        (1e-6, 1.0, 1e-6, 1e-3, 0.5),
        (25.0, 100.0, 25.0, 20.0, 0.5),
    ],
)
def test_against_quantlib(parameters):
    days, log_moneyness = options(parameters)
    formula = ql.AnalyticHestonEngine
    rules = ql.FourierIntegration  # QuantLib's double-exponential rule overflows at such a correlation.
    integration = rules.gaussLobatto(1e-12, 1e-13, 100_000) if abs(parameters[-1]) > 0.99 else rules.expSinh(1e-13)
    engine = formula(ql.HestonModel(heston(parameters, 0.0, 0.0, 1.0)), formula.AngledContour, integration, 1e-12)
    expected = [
        npv(vanilla(CALL if k >= 0 else PUT, np.exp(k), day), engine)
        for day, k in zip(days.tolist(), log_moneyness.tolist(), strict=True)
    ]
    found = fourier.FourierPrices(days / 365, log_moneyness)(HestonParameters(*parameters))
    assert found == pytest.approx(expected, abs=1e-10)


def test_the_work_is_by_expiry_and_the_prices_do_not_depend_on_earlier_ones(monkeypatch):
    days, log_moneyness = options(INDEX)
    prices, points, integrand = fourier.FourierPrices(days / 365, log_moneyness), [], fourier._integrand
    first = prices(HestonParameters(*INDEX))
    prices(HestonParameters(1e-4, 1.0, 1e-4, 5.0, -0.9))
    monkeypatch.setattr(fourier, "_integrand", lambda *given: points.append((f := integrand(*given)).size) or f)
    assert (prices(HestonParameters(*INDEX)) == first).all()
    assert sum(points) < 300 * len(DAYS)
