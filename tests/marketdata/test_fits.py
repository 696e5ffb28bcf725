"""fitLocalVol and calibrateHeston on chains whose smiles are Heston's, by QuantLib's formula."""

import dataclasses
import math
import re

import numpy as np
import pytest
import QuantLib as ql
import threadpoolctl
from marketdata.known_sheets import EXPECTED, FOLDER, arguments_of
from markets import CALL, TODAY, npv, vanilla

import qlext
from qlext.marketdata import local_vol

PARAMETERS = {"v0": 0.03, "kappa": 2.5, "theta": 0.05, "sigma": 0.9, "rho": -0.7}
DAYS = (7, 9, 14, 21, 30, 45, 60, 91, 122, 152, 182, 273, 365, 730)


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))


def heston_quotes(days=DAYS, strikes=40, parameters=PARAMETERS):
    spot, rate, dividend = ql.QuoteHandle(ql.SimpleQuote(100)), flat(0.04), flat(0.01)
    model = ql.HestonModel(ql.HestonProcess(rate, dividend, spot, *parameters.values()))
    surface = ql.HestonBlackVolSurface(ql.HestonModelHandle(model))
    width = math.sqrt(parameters["v0"] / 365)
    options = [(TODAY + d, 100 * math.exp(z * width * d**0.5)) for d in days for z in np.linspace(-3, 1.7, strikes)]
    volatilities = [surface.blackVol(*option) for option in options]
    return qlext.Quotes(TODAY, spot, rate, dividend, *zip(*options, strict=True), np.array(volatilities))


def quoted(quotes, mids, spreads):
    return dataclasses.replace(
        quotes, volatilities=mids, bidVolatilities=mids - spreads / 2, askVolatilities=mids + spreads / 2
    )


def test_a_noisy_chain_with_outliers_is_repriced_inside_its_spreads_and_quantlib_agrees():
    true, rng = heston_quotes(), np.random.default_rng(1)
    spreads = np.where(rng.random(len(true)) < 0.3, 0.01, 0.001)  # Wide quotes are ten times as noisy.
    mids = true.volatilities + spreads * rng.uniform(-0.3, 0.3, len(true))
    outliers = rng.choice(len(true), 8, replace=False)
    mids[outliers] += 0.02
    quotes = quoted(true, mids, spreads)
    surface = qlext.fitLocalVol(quotes)

    assert sorted(np.flatnonzero(~surface.insideSpread)) == sorted(outliers)
    assert surface.shareInsideSpread == 1 - 8 / len(true)
    fitted = mids + surface.errorsBp / 1e4
    assert np.sqrt(np.mean((fitted - true.volatilities) ** 2)) < 2e-4  # The mids are 26 bp from the truth.

    black = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, ql.Actual365Fixed()))
    handles = quotes.spot, quotes.dividendYield, quotes.riskFreeRate, black
    process = ql.GeneralizedBlackScholesProcess(*handles, ql.LocalVolTermStructureHandle(surface))
    engine = ql.FdBlackScholesVanillaEngine(process, 400, 800, 2, ql.FdmSchemeDesc.Douglas(), True)
    for k in (65, 190, 295, 435, 505):
        option = vanilla(CALL, quotes.strikes[k], quotes.expiries[k] - TODAY)
        implied = option.impliedVolatility(npv(option, engine), ql.BlackScholesMertonProcess(*handles), 1e-8)
        assert implied == pytest.approx(fitted[k], abs=3e-4)


def test_more_expiries_than_slices_and_any_number_of_quotes():
    days = np.repeat(np.arange(10, 710, 10), 100)
    strikes = 100 * np.exp(np.tile(np.linspace(-0.4, 0.4, 100), 70) * np.sqrt(days / 365))
    volatilities = np.sqrt(0.04 + 0.01 * days / 365)  # So the local variance is 0.04 + 0.02 t.
    market = ql.QuoteHandle(ql.SimpleQuote(100)), flat(0.04), flat(0.01)
    surface = qlext.fitLocalVol(qlext.Quotes(TODAY, *market, [TODAY + int(d) for d in days], strikes, volatilities))
    assert surface.rmsErrorBp < 1 and math.isnan(surface.shareInsideSpread)
    for time in (0.3, 1.0, 1.7):
        assert surface.localVol(time, 95.0) == pytest.approx(math.sqrt(0.04 + 0.02 * time), abs=0.002)


def test_a_refit_moves_one_expiry_and_is_smooth_in_the_shift():
    quotes = heston_quotes((30, 91, 182, 365), 9)
    surface, moved = qlext.fitLocalVol(quotes), np.array([date == TODAY + 91 for date in quotes.expiries])
    base = surface.localVol(0.2, 97.0)
    assert surface._refitted(0.0 * moved).localVol(0.2, 97.0) == base
    slopes = []
    for shift in (1e-7, -1e-5, 1e-4):
        refitted = surface._refitted(shift * moved)
        assert refitted._quotes.volatilities == pytest.approx(quotes.volatilities + shift * moved)
        assert (refitted.errorsBp - surface.errorsBp) / (1e4 * shift) == pytest.approx(0, abs=0.05)
        slopes.append((refitted.localVol(0.2, 97.0) - base) / shift)
    assert slopes == pytest.approx([slopes[0]] * 3, rel=1e-3) and slopes[0] > 1


def test_the_fit_uses_one_blas_thread_and_restores_the_rest(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    quotes, seen, fit = heston_quotes((91,), 5), [], local_vol.fit
    qlext.fitLocalVol(quotes)
    monkeypatch.setattr(local_vol, "fit", lambda *arguments: seen.append(threads()) or fit(*arguments))
    with threadpoolctl.threadpool_limits(2, "blas"):
        qlext.fitLocalVol(quotes)
        assert (seen, threads()) == ([{1}], {2})


@pytest.mark.parametrize(
    "parameters",
    [
        PARAMETERS,
        {"v0": 0.6, "kappa": 6.0, "theta": 0.4, "sigma": 3.0, "rho": 0.3},
        {"v0": 0.002, "kappa": 0.5, "theta": 0.004, "sigma": 0.08, "rho": -0.1},
    ],
)
def test_heston_is_recovered_despite_outliers_and_whatever_the_evaluation_date(parameters):
    quotes = heston_quotes((30, 91, 365, 730), 9, parameters)
    volatilities = quotes.volatilities.copy()
    volatilities[[4, 20]] *= 1.6
    ql.Settings.instance().evaluationDate = TODAY + 5000
    model = qlext.calibrateHeston(dataclasses.replace(quotes, volatilities=volatilities))
    assert {name: getattr(model, name)() for name in parameters} == pytest.approx(parameters, rel=1e-3)
    assert (type(model), ql.Settings.instance().evaluationDate) == (ql.HestonModel, TODAY + 5000)


def test_heston_from_a_whole_chain_and_its_guards():
    quotes = heston_quotes(strikes=20)
    model = qlext.calibrateHeston(quotes)
    assert {name: getattr(model, name)() for name in PARAMETERS} == pytest.approx(PARAMETERS, rel=1e-3)
    few = quotes.select(expiries=[TODAY + 91], maxStrikes=8)
    with pytest.warns(qlext.AccuracyWarning, match="misses the quotes"):
        qlext.calibrateHeston(dataclasses.replace(few, volatilities=np.tile([0.2, 0.4], 4)))
    with pytest.raises(qlext.Error, match="at least five"):
        qlext.calibrateHeston(few.select(maxStrikes=4))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_both_fits_take_every_layout(name):
    quotes = qlext.readQuotes(FOLDER / name, **arguments_of(name))
    assert qlext.calibrateHeston(quotes).rmsErrorBp < 1
    assert qlext.fitLocalVol(quotes).rmsErrorBp < 2


def test_a_few_wide_quotes_do_not_spoil_the_first_figures_of_a_fit():
    today, curve = ql.Settings.instance().evaluationDate, flat(0.0)
    strikes, volatilities, halves = np.linspace(70, 130, 21), np.full(21, 0.25), np.full(21, 0.002)
    volatilities[[0, -1]], halves[[0, -1]] = 0.27, 0.03
    spreads = {"bidVolatilities": volatilities - halves, "askVolatilities": volatilities + halves}
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    quotes = qlext.Quotes(today, spot, curve, curve, (today + 180,) * 21, strikes, volatilities, **spreads)
    surface, heston = qlext.fitLocalVol(quotes), qlext.calibrateHeston(quotes)
    slv = qlext.HestonSLVModel(surface, heston, today + 180, calibrationPaths=2**13, seed=1, mixingFactor=0)
    report = slv.fitReport(quotes, samples=2**15)
    for fit in (surface, report):
        beyond = np.maximum(abs(fit.errorsBp) - 1e4 * halves, 0)
        assert fit.rmsErrorBeyondSpreadBp == pytest.approx(np.sqrt(np.mean(beyond**2)), abs=1e-9)
        assert fit.medianErrorBp == np.median(abs(fit.errorsBp)) < fit.rmsErrorBp / 3
        assert re.search(r"beyond the spreads \S+ bp, median error \S+ bp, RMS error", str(fit))
    assert max(heston.rmsErrorBeyondSpreadBp, heston.medianErrorBp) < heston.rmsErrorBp
