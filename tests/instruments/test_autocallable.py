"""Autocallable, against its term sheet applied to plain paths, and against closed forms."""

import math

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import (
    EQUITY,
    PUT,
    TODAY,
    assert_agree,
    assert_close,
    bates,
    black_scholes,
    european,
    flat,
    heston,
    npv,
    plain,
    quick,
    run,
)
from matplotlib.figure import Figure
from reference import Asset, estimate, simulate, simulate_together

import qlext

DATES = [TODAY + 91 * k for k in range(1, 7)]
TIMES = [(date - TODAY) / 365 for date in DATES]
FLAT_VOLATILITY = (0.0625, 1.0, 0.0625, 1e-8, 0.0)
TERMS = {
    "autocallLevels": [None, 1.05, 1.0, 0.95, 0.9, 0.9],
    "coupon": [0.01, 0.02, None, 0.03, 0.02, 0.02],
    "couponLevels": [0.9, 0.9, 0.85, None, 0.8, 0.8],
    "memory": True,
    "knockInLevel": 0.75,
    "strike": 0.95,
}


def term_sheet(performance, lowest, *, autocallLevels, coupon, couponLevels, memory, knockInLevel, strike):
    """The amounts, the calls and the knock-in of a unit notional, one date after another."""
    alive, missed = np.ones(len(performance), bool), np.zeros(len(performance))
    amounts, calls = np.zeros((2, *performance.shape))
    for k, level in enumerate(performance.T):
        if coupon[k] is not None:
            earned = alive & (level >= (math.inf if couponLevels[k] is None else couponLevels[k]))
            amounts[:, k] = earned * (coupon[k] + missed)
            missed = memory * ~earned * (missed + coupon[k])
        calls[:, k] = alive & (level >= (autocallLevels[k] or math.inf))
        alive &= calls[:, k] == 0
    knocked_in = alive & (lowest < knockInLevel)
    amounts[:, -1] += alive * np.where(knocked_in, np.minimum(performance[:, -1] / strike, 1.0), 1.0)
    return amounts + calls, calls, knocked_in


def in_numpy(terms, watched, dates=DATES, payments=None, **options):
    def amounts(spots):
        performance = spots.reshape(len(spots), len(dates), -1).min(axis=2) / 100
        return 100 * term_sheet(performance, performance[:, watched].min(axis=1), **terms)[0]

    return qlext.CashFlowContract(amounts, dates, payments, **options)


@pytest.mark.parametrize("watch", ["expiry", "dates", "continuous"])
@pytest.mark.parametrize("model", ["Heston", "Bates", "three assets"])
def test_against_a_plain_simulation(model, watch, plain_paths):
    paths, engine = plain_paths(model)
    spots, lowest = (each.reshape(len(each), len(DATES), -1).min(axis=2) / 100 for each in (paths.spot, paths.lowest))
    lowest = {"expiry": spots[:, -1], "dates": spots[:, 1::2].min(axis=1), "continuous": lowest[:, -1]}[watch]
    amounts, calls, knocked_in = term_sheet(spots, lowest, **TERMS)
    dates = {"expiry": None, "dates": DATES[1::2], "continuous": "continuous"}[watch]
    note = qlext.Autocallable(100, 100, DATES, knockInDates=dates, paymentDates=[d + 20 for d in DATES], **TERMS)
    note.setPricingEngine(engine)
    results, payments = qlext.results(note), np.add(TIMES, 20 / 365)
    # Euler's steps leave a bias of about 0.03.
    assert_agree(results, estimate(100 * amounts @ np.exp(-0.03 * payments)), bias=0.04, max_error=0.1)
    assert_agree(results.additionalResults["knockInProbability"], estimate(1.0 * knocked_in), 0.002, 0.003)
    for k, date in enumerate(DATES):
        assert_agree(results.cashFlows[date + 20], estimate(100 * amounts[:, k]), bias=0.2, max_error=0.3)
    np.testing.assert_allclose(note.callProbabilities(), calls.mean(axis=0), atol=0.01)
    calls[:, -1] = 1 - calls[:, :-1].sum(axis=1)
    np.testing.assert_allclose(note.redemptionProbabilities(), calls.mean(axis=0), atol=0.01)
    assert note.expectedLife() == pytest.approx(calls.mean(axis=0) @ payments, abs=0.01)


@pytest.fixture(scope="module")
def plain_paths():
    kept, options = {}, {"timeSteps": 48, "requiredSamples": 2**15, "seed": 1}

    def paths(model):
        if model == "three assets":
            parameters, matrix = (
                [EQUITY, (0.03, 1.0, 0.05, 0.3, 0.2), (0.06, 3.0, 0.05, 0.6, -0.5)],
                0.5 + np.eye(3) / 2,
            )
            if model not in kept:
                kept[model] = simulate_together([Asset(*p) for p in parameters], matrix, TIMES, 25_000, 100)
            together = qlext.MultiAssetModel([heston(p) for p in parameters], matrix)
            return kept[model], qlext.MCMultiAssetEngine(together, **options)
        jumps = (0.8, -0.12, 0.15) if model == "Bates" else None
        if model not in kept:
            kept[model] = simulate(Asset(*EQUITY, jumps=jumps), TIMES, 25_000, 200)
        return kept[model], qlext.MCHestonEngine(bates(jumps) if jumps else heston(), **options)

    return paths


@pytest.mark.parametrize("conditional", [True, False])
@pytest.mark.parametrize("assets", [1, 2])
def test_a_reverse_convertible_is_a_bond_less_a_down_and_in_put(assets, conditional):
    """Two assets that are the same have the same bridges too."""
    process = heston(FLAT_VOLATILITY)
    put = ql.BarrierOption(ql.Barrier.DownIn, 80.0, 0.0, plain(PUT), european())
    expected = 105 * math.exp(-0.03) - npv(put, ql.AnalyticBarrierEngine(black_scholes(process, 0.25)))
    terms = {"autocallLevels": None, "coupon": 0.05, "couponLevels": 0, "knockInLevel": 0.8}
    note = qlext.Autocallable(100, 100, [TODAY + 365], knockInDates="continuous", **terms)
    model = qlext.MultiAssetModel([process] * assets, 1.0)
    results = run(note, model, qlext.MCMultiAssetEngine, timeSteps=4, requiredSamples=2**16, conditional=conditional)
    assert_close(results, expected, max_error=0.03)


def test_greeks_are_right_and_far_steadier_than_those_of_the_same_payoff_in_numpy():
    options = {"timeSteps": 24, "requiredSamples": 2**14}
    note, contract = qlext.Autocallable(100, 100, DATES, **TERMS), in_numpy(TERMS, [-1])
    for each in (note, contract):
        run(each, heston(), **options)
        each.delta(), each.vega()
    ours, plain_ones = qlext.results(note).greeks, qlext.results(contract).greeks
    for name, largest in (("delta", 0.03), ("gamma", 0.05), ("vega", 3.0)):
        assert_agree(ours[name], plain_ones[name], max_error=largest)
        assert ours[name].errorEstimate < 0.5 * plain_ones[name].errorEstimate


def test_a_tiny_bump_of_the_spots_gives_the_slope():
    spot = ql.SimpleQuote(100.0)
    model = qlext.MultiAssetModel([heston(spot=spot), heston()], 0.5)
    note, slopes = qlext.Autocallable(100, 100, DATES, knockInDates="continuous", **TERMS), []
    base = run(note, model, qlext.MCMultiAssetEngine, timeSteps=12, requiredSamples=4096).value
    for bump in (1e-5, 1e-3, 0.1):
        spot.setValue(100 + bump)
        slopes.append((note.NPV() - base) / bump)
    assert slopes == pytest.approx([slopes[-1]] * 3, rel=0.02)


def test_the_fair_coupon_gives_the_price():
    terms = {**TERMS, "coupon": 0.02}
    note = qlext.Autocallable(100, 100, DATES, **terms)
    note.setPricingEngine(quick(heston()))
    fair = qlext.Autocallable(100, 100, DATES, **{**terms, "coupon": note.fairCoupon(98.5)})
    assert npv(fair, quick(heston())) == pytest.approx(98.5)
    assert note.fairCoupon() == note.fairCoupon(100)


@settings(max_examples=40)
@given(st.lists(st.sampled_from([60.0, 75.0, 80.0, 90.0, 95.0, 105.0]), min_size=6, max_size=6), st.booleans())
def test_a_note_whose_fixings_are_all_known_pays_by_its_term_sheet(closes, memory):
    """The last close is today's spot, and the payments lag so far that none has been made."""
    dates, terms = [TODAY + k for k in range(-5, 1)], {**TERMS, "memory": memory}
    options = {"paymentDates": [date + 10 for date in dates], "pastFixings": closes[:-1], "knockInDates": dates}
    note = qlext.Autocallable(100, 100, dates, **terms, **options)
    amounts, calls, _ = term_sheet(np.array([closes]) / 100, np.array([min(closes)]) / 100, **terms)
    assert npv(note, quick(heston(rate=0.0, spot=closes[-1]))) == pytest.approx(100 * amounts.sum())
    assert list(note.callProbabilities()) == list(calls[0])


@pytest.mark.parametrize("form", ["rows", "mapping", "a mapping for each asset"])
def test_in_mid_life_it_remembers_missed_coupons_and_its_knock_in(form):
    dates, rows = [date - 200 for date in DATES], [[85.0, 120.0], [101.0, 70.0]]
    past = {
        "rows": np.array(rows),
        "mapping": dict(zip(dates, rows, strict=False)),
        "a mapping for each asset": [dict(zip(dates, column, strict=False)) for column in zip(*rows, strict=True)],
    }[form]
    model = qlext.MultiAssetModel([heston(spot=95.0), heston(spot=88.0)], 0.7)
    engine = qlext.MCMultiAssetEngine(model, timeSteps=8, requiredSamples=2**15, seed=1)
    note = qlext.Autocallable(100, [100, 100], dates, knockInDates=dates, pastFixings=past, **TERMS)
    told = qlext.Autocallable(100, 100, dates, pastFixings=past, knockedIn=True, **TERMS)
    ours, same, plain_one = qlext.priceAll([note, told, in_numpy(TERMS, slice(None), dates, pastFixings=past)], engine)
    assert_agree(ours, plain_one, max_error=0.05)
    assert same.value == ours.value


def test_a_note_that_has_been_called_needs_no_later_fixings():
    dates = [TODAY - 100, TODAY - 50, TODAY - 1, TODAY + 50]
    terms = {"coupon": 0.02, "memory": True, "pastFixings": [90.0, 101.0]}
    note = qlext.Autocallable(1000, 100, dates, paymentDates=[date + 60 for date in dates], **terms)
    assert npv(note, quick(heston())) == pytest.approx(1040 * math.exp(-0.03 * 10 / 365))
    assert list(note.redemptionProbabilities()) == [0, 1, 0, 0]
    assert (note.isExpired(), note.knockInProbability(), note.delta()) == (False, 0, pytest.approx(0, abs=1e-9))
    assert note.expectedLife() == pytest.approx(10 / 365)
    paid = qlext.Autocallable(1000, 100, dates, **terms)
    assert (npv(paid, quick(heston())), paid.isExpired(), paid.expectedLife()) == (0, True, 0)
    with pytest.raises(qlext.Error, match="no fair coupon"):
        paid.fairCoupon()


def test_under_a_leverage_of_one_it_has_its_heston_price():
    process = heston(rate=flat(0.03))
    leverage = ql.LocalConstantVol(TODAY, 1.0, ql.Actual365Fixed())
    note = qlext.Autocallable(100, 100, DATES, knockInDates="continuous", **TERMS)
    options = {"timeSteps": 48, "requiredSamples": 2**15}
    levered = run(note, ql.HestonSLVProcess(process, leverage), qlext.MCHestonSLVEngine, **options)
    assert_agree(levered, run(note, process, seed=2, **options), bias=0.02, max_error=0.06)


@pytest.mark.parametrize("assets", [1, 2])
def test_with_dividends_it_is_the_same_payoff_in_numpy(assets):
    """After the last cash dividend the steps are smoothed again. The second one wipes some paths out."""
    dividends = [
        ql.FixedDividend(3.0, DATES[0]),
        ql.FixedDividend(55.0, TODAY + 200),
        ql.FractionalDividend(0.02, TODAY + 400),
    ]
    options = {"timeSteps": 12, "requiredSamples": 2**15, "seed": 1}
    engine = qlext.MCHestonEngine(heston(spot=140.0), dividends=dividends, **options)
    if assets == 2:
        model = qlext.MultiAssetModel([heston(), heston(spot=140.0)], 0.5)
        engine = qlext.MCMultiAssetEngine(model, dividends=[None, dividends], **options)
    note = qlext.Autocallable(100, 100, DATES, knockInDates=DATES, **TERMS)
    assert_agree(*qlext.priceAll([note, in_numpy(TERMS, slice(None))], engine), max_error=0.12)


def test_a_dividend_can_knock_it_in():
    process = heston((1e-8, 1.0, 1e-8, 1e-8, 0.0), rate=0.5, dividend=0.0)
    terms = {"autocallLevels": None, "knockInLevel": 0.9, "knockInDates": "continuous", "strike": 2.0}
    for cash, chance in ((10.0, 0.0), (12.0, 1.0)):
        note = qlext.Autocallable(100, 100, [TODAY + 365], **terms)
        run(note, process, timeSteps=4, requiredSamples=256, dividends=[ql.FixedDividend(cash, TODAY + 7)])
        assert note.knockInProbability() == pytest.approx(chance, abs=1e-6)


def test_the_plot_shows_every_outcome():
    note = qlext.Autocallable(100, 100, DATES, **TERMS)
    note.setPricingEngine(quick(heston()))
    assert sum(bar.get_height() for bar in note.plot(Figure().subplots()).patches) == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"autocallLevels": [1.0, 1.0]}, "autocallLevels must be one number, or one for each of the 6"),
        ({"couponLevels": -0.1}, "couponLevels must be at least 0"),
        ({"coupon": 0.02, "autocallLevels": None}, "never be paid"),
        ({"knockInLevel": 0.6, "knockInDates": "daily"}, "continuous"),
        ({"knockInLevel": 0.6, "knockInDates": [DATES[-1] + 1]}, "after the last observation"),
        ({"knockInDates": "continuous"}, "no knockInLevel"),
        ({"paymentDates": [date - 1 for date in DATES]}, "before its observation"),
        ({"paymentDates": DATES[1:]}, "one for each"),
        ({"memory": "no"}, "memory must be True or False"),
        ({"initialLevels": [100, 100]}, "initialLevels has 2 levels"),
        ({"observationDates": [TODAY - 1, TODAY + 9]}, "2025-01-14 is missing"),
        ({"observationDates": [TODAY - 1, TODAY + 9], "pastFixings": [[90, 91]]}, "closes for 2 asset"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(qlext.Error, match=message):
        note = qlext.Autocallable(**{"notional": 100, "initialLevels": 100, "observationDates": DATES, **terms})
        npv(note, quick(heston()))


def continuous_note(closes, **terms):
    dates, level = (
        [TODAY - 50, TODAY + 41, TODAY + 132],
        90.0 if np.ndim(next(iter(closes.values()))) == 0 else [90.0] * 2,
    )
    closes = {TODAY - 50: level} | {TODAY - day: close for day, close in closes.items()}
    terms |= {"coupon": 0.02, "couponLevels": 0.8, "knockInLevel": 0.7, "knockInDates": "continuous"}
    note, model = qlext.Autocallable(100, 100.0, dates, pastFixings=closes, **terms), heston(spot=90.0)
    if np.ndim(level):
        return run(
            note, qlext.MultiAssetModel([model, model], 0.5), qlext.MCMultiAssetEngine, requiredSamples=512
        ).value
    return npv(note, quick(model))


@pytest.mark.parametrize(
    ("closes", "terms", "knocked_in"),
    [
        ({20: 69.9}, {}, True),
        ({20: 70.0}, {}, False),
        ({140: 60.0}, {}, True),
        ({7: [95.0, 65.0]}, {}, True),
        ({300: 60.0}, {"strikeDate": TODAY - 415}, True),
        ({100: 60.0}, {"strikeDate": TODAY - 80}, False),
        ({900: 40.0, 141: 100.0}, {}, False),
        ({-5: 60.0, 0: 60.0}, {}, False),
    ],
)
def test_a_continuous_knock_in_is_read_from_the_closes_since_the_strike_date(closes, terms, knocked_in):
    harmless = {1: np.full(np.shape(next(iter(closes.values()))), 90.0).tolist()}
    assert continuous_note(harmless, knockedIn=True) < continuous_note(harmless) - 1
    assert continuous_note(closes, **terms) == continuous_note(harmless, knockedIn=knocked_in)


def test_a_low_close_that_may_be_from_before_the_note_is_told():
    with pytest.warns(qlext.AccuracyWarning, match="close of 2024-03-21 is under the knock-in level.*give strikeDate"):
        assert continuous_note({300: 60.0}) == continuous_note({1: 90.0})
    with pytest.raises(qlext.Error, match="strikeDate 2025-01-16 is after today"):
        run(qlext.Autocallable(100, 100.0, DATES, strikeDate=TODAY + 1), heston(), requiredSamples=16)
    with pytest.raises(qlext.Error, match="strikeDate 2025-04-17 is after 2025-04-16"):
        qlext.Autocallable(100, 100.0, DATES, strikeDate=DATES[0] + 1)


@pytest.mark.parametrize("spot", [25.0, 33.0])
def test_a_coupon_that_is_as_good_as_never_paid_has_no_fair_value(spot):
    note = qlext.Autocallable(100, 100.0, [TODAY + 20, TODAY + 40], coupon=0.02, knockInLevel=0.6)
    run(note, heston(spot=spot), requiredSamples=4096)
    with pytest.raises(qlext.Error, match="no fair coupon"):
        note.fairCoupon()
    assert "coupon at par" not in note.plot(Figure().subplots()).get_title()
