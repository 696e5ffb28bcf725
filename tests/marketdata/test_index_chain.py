"""The bundled chain is as hard as the S&P 500's of 15 February 2023."""

from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

import qlext
from qlext.dynamics.heston.fourier import FourierPrices

CHAIN = Path(__file__).parents[2] / "samples" / "data" / "synthetic-index-chain.csv"


@pytest.fixture
def quotes():
    return qlext.readQuotes(CHAIN)


def test_its_expiries_and_spreads(quotes):
    days = np.unique([expiry - quotes.referenceDate for expiry in quotes.expiries])
    assert (len(days), days[0], np.sum(days <= 30)) == (48, 1, 21) and days[-1] / 365 == pytest.approx(4.8, abs=0.05)
    assert np.median(quotes.askVolatilities - quotes.bidVolatilities) == pytest.approx(0.0014, rel=0.3)
    assert not quotes.skipped and CHAIN.stat().st_size < 150_000


def test_its_heston_fit(quotes):
    model = qlext.calibrateHeston(quotes)
    index = {"v0": 0.025, "kappa": 2.6, "theta": 0.068, "sigma": 1.47, "rho": -0.67}
    assert {name: getattr(model, name)() for name in index} == pytest.approx(index, rel=0.2)
    assert model.rmsErrorBp == pytest.approx(157, rel=0.2)


def test_its_local_volatility_is_steep_and_has_weekends_and_events(quotes):
    surface = qlext.fitLocalVol(quotes)
    assert surface.shareInsideSpread > 0.995
    weekend, weekday, event = (surface.localVol(day / 365, 5000.0) for day in (24.5, 26.5, 27.5))
    assert weekend < 0.11 < weekday < 0.6 * event
    assert surface.localVol(1.5 / 365, 4500.0) > 1


def test_the_heston_fit_takes_few_transforms_and_quantlib_finds_the_same_error(quotes, monkeypatch):
    calls, prices = [], FourierPrices.__call__
    monkeypatch.setattr(FourierPrices, "__call__", lambda *given: calls.append(1) or prices(*given))
    few = quotes.select(expiries=sorted(set(quotes.expiries))[20::4], maxDeviations=2, maxStrikes=7)
    model = qlext.calibrateHeston(few)
    surface = ql.HestonBlackVolSurface(ql.HestonModelHandle(model))
    errors = [surface.blackVol(*option) for option in zip(few.expiries, few.strikes, strict=True)] - few.volatilities
    assert model.rmsErrorBp == pytest.approx(1e4 * np.sqrt(np.mean(errors**2)), rel=1e-5)
    assert len(calls) < 250
