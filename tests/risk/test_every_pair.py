"""Every instrument has every Greek and sensitivity under every model, and those that must agree do."""

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, PUT, TODAY, bates, european, heston, piecewise, plain, run, vanilla

import qlext

DATES = [TODAY + 30 * k for k in range(1, 5)]
EXPIRY = european(120)
DIVIDENDS = [ql.FixedDividend(1.0, TODAY), ql.FractionalDividend(0.02, TODAY + 20), ql.FixedDividend(2.0, TODAY + 60)]

INSTRUMENTS = {
    "digital": lambda: ql.VanillaOption(ql.AssetOrNothingPayoff(PUT, 95), EXPIRY),
    "Bermudan": lambda: ql.VanillaOption(plain(PUT), ql.BermudanExercise([TODAY, *DATES])),
    "Asian": lambda: ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, [TODAY, *DATES], plain(), EXPIRY),
    "continuous Asian": lambda: ql.ContinuousAveragingAsianOption(ql.Average.Geometric, plain(), EXPIRY),
    "double barrier": lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 92, 115, 1, plain(), EXPIRY),
    "lookback": lambda: ql.ContinuousFixedLookbackOption(100, plain(), EXPIRY),
    "cliquet": lambda: ql.CliquetOption(ql.PercentageStrikePayoff(CALL, 1.0), EXPIRY, DATES[:-1]),
    "variance option": lambda: qlext.VarianceOption(CALL, 0.04, 100, [TODAY - 1, *DATES], pastFixings=[98.0]),
    "cash flows": lambda: qlext.CashFlowContract(
        lambda s: s.reshape(len(s), 2) ** 2 / 100, [TODAY - 1, DATES[1]], [TODAY + 2, DATES[2]], pastFixings=[98.0]
    ),
    "autocallable": lambda: qlext.Autocallable(
        100, 100.0, [TODAY + 1, *DATES], coupon=0.02, knockInLevel=0.9, knockInDates="continuous"
    ),
}
MODELS = {
    "Heston": lambda spot: (heston(spot=spot), qlext.MCHestonEngine, {}),
    "textbook": lambda spot: (heston(spot=spot), qlext.MCHestonEngine, {"conditional": False, "controlVariate": False}),
    "Bates": lambda spot: (bates(spot=spot), qlext.MCHestonEngine, {"antitheticVariate": True}),
    "piecewise": lambda spot: (piecewise(spot=spot), qlext.MCHestonEngine, {"monitoringDates": DATES}),
    "dividends": lambda spot: (heston(spot=spot), qlext.MCHestonEngine, {"dividends": DIVIDENDS}),
    "SLV": lambda spot: (
        ql.HestonSLVProcess(heston(spot=spot), ql.LocalConstantVol(TODAY, 0.9, ql.Actual365Fixed())),
        qlext.MCHestonSLVEngine,
        {"timeSteps": 12},
    ),
    "one of several": lambda spot: (qlext.MultiAssetModel([heston(spot=spot)], 1.0), qlext.MCMultiAssetEngine, {}),
}


def check(instrument, spot):
    """The first figure is the spot's. Its quote gives the same, and so does ``delta``."""
    found = [*qlext.sensitivities(instrument).values(), qlext.sensitivities(instrument, {"S": spot})["S"]]
    for name in ("delta", "vega", "theta", "rho", "dividendRho"):
        getattr(instrument, name)()
    greeks = qlext.results(instrument).greeks
    assert np.isfinite([*found, *greeks.values()]).all()
    for other in (found[-1], greeks["delta"]):
        assert found[0].value == pytest.approx(other.value, rel=0.01, abs=4 * (found[0][1] + other[1]) + 1e-6)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        pytest.param(name, model, marks=[pytest.mark.slow] * ((row + column) % 4 > 0))
        for row, name in enumerate(INSTRUMENTS)
        for column, model in enumerate(MODELS)
    ],
)
def test_one_asset(name, model):
    instrument, spot = INSTRUMENTS[name](), ql.SimpleQuote(100.0)
    process, engine, options = MODELS[model](spot)
    run(instrument, process, engine, requiredSamples=1024, **options)
    check(instrument, spot)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ql.BasketOption(ql.MaxBasketPayoff(plain()), ql.AmericanExercise(TODAY, DATES[-1])),
        lambda: ql.BasketOption(ql.SpreadBasketPayoff(plain(CALL, 0.0)), EXPIRY),
        lambda: ql.HimalayaOption(DATES[:2], 100.0),
        lambda: ql.EverestOption(100.0, 0.0, EXPIRY),
        INSTRUMENTS["autocallable"],
    ],
)
def test_two_assets_on_one_quote(build):
    instrument, spot = build(), ql.SimpleQuote(100.0)
    model = qlext.MultiAssetModel([heston(spot=spot), piecewise(spot=spot)], 0.5)
    run(instrument, model, qlext.MCMultiAssetEngine, requiredSamples=1024, timeSteps=8)
    each, both = qlext.sensitivities(instrument), qlext.sensitivities(instrument, {"S": spot})["S"]
    assert np.isfinite([*each.values(), (instrument.theta(), instrument.vega())]).all()
    allowed = 4 * (both[1] + each["spot[0]"][1] + each["spot[1]"][1]) + 0.005
    assert [each["spot[0]"].value + each["spot[1]"].value, instrument.delta()] == pytest.approx(
        [both[0]] * 2, abs=allowed
    )


def test_on_the_day_of_expiry(monkeypatch):
    monkeypatch.setattr(ql.Settings.instance(), "includeReferenceDateEvents", True)
    for model in (heston, bates, piecewise):
        option, spot = vanilla(CALL, 90, 0), ql.SimpleQuote(100.0)
        run(option, model(spot=spot), requiredSamples=2)
        check(option, spot)
        assert (option.delta(), option.gamma(), option.theta()) == pytest.approx((1, 0, 0), abs=1e-5)


def test_a_note_that_has_been_called_only_waits_for_its_payment():
    dates, spot = [TODAY - 2, TODAY + 90], ql.SimpleQuote(100.0)
    note = qlext.Autocallable(100, 100.0, dates, paymentDates=[date + 5 for date in dates], pastFixings=[101.0])
    run(note, heston(spot=spot), requiredSamples=256)
    check(note, spot)
    assert (note.theta(), note.rho()) == pytest.approx((0.03 * note.NPV(), -3 / 365 * note.NPV()))
