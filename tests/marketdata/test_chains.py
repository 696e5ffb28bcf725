"""Junk, forwards and ambiguity in chains that are priced here by Black's formula."""

import contextlib
import math
import warnings

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from marketdata.known_sheets import DATE, EXPECTED, MORE, arguments_of, rows_of, written

import qlext

HEADER = ["date", "symbol", "spot", "expiry", "strike", "type", "bid", "ask"]
RATE, YIELD = 0.04, 0.01


def smile(strike):
    return 0.25 - 0.2 * np.log(strike / 100)


def chain(days=(91, 365), strikes=range(80, 125, 5), rate=RATE, dividend=YIELD, noise=lambda: 0.0):
    rows = []
    for each in days:
        time = each / 365
        forward, discount = 100 * math.exp((rate - dividend) * time), math.exp(-rate * time)
        for strike in strikes:
            for side, name in ((1, "C"), (-1, "P")):
                price = ql.blackFormula(side, strike, forward, smile(strike) * time**0.5, discount) + noise()
                rows.append([DATE.ISO(), "XYZ", 100, (DATE + each).ISO(), strike, name, 0.99 * price, 1.01 * price])
    return rows


def read(rows, header=HEADER, **arguments):
    return qlext.readQuotes(written([header, *rows]), **arguments)


def with_cells(row, **cells):
    return [cells.get(name, cell) for name, cell in zip(HEADER, row, strict=True)]


@settings(max_examples=25)
@given(st.floats(-0.02, 0.2), st.floats(-0.02, 0.1), st.randoms(use_true_random=False))
def test_parity_recovers_any_rates_from_rows_in_any_order(rate, dividend, random):
    rows = chain(rate=rate, dividend=dividend)
    random.shuffle(rows)
    quotes = read(rows)
    assert quotes.volatilities == pytest.approx(smile(quotes.strikes), abs=1e-7)
    assert quotes.riskFreeRate.discount(1.0) == pytest.approx(math.exp(-rate))
    assert quotes.dividendYield.discount(1.0) == pytest.approx(math.exp(-dividend))
    assert (quotes.bidVolatilities < quotes.volatilities).all() and (quotes.volatilities < quotes.askVolatilities).all()


def test_stale_prices_do_not_move_the_forward():
    rows = chain()
    for stale in (2, 13, 22, 33):  # All are in the money.
        rows[stale][6:] = [price + 1.5 for price in rows[stale][6:]]
    assert read(rows).forwards == pytest.approx(read(chain()).forwards, rel=1e-9)


def test_a_short_expiry_takes_its_rate_from_the_others():
    rng = np.random.default_rng(1)
    rows = chain((2, 365), np.arange(97, 103.5, 0.5), noise=lambda: 0.002 * rng.normal())
    assert -math.log(read(rows).riskFreeRate.discount(2 / 365)) * 365 / 2 == pytest.approx(RATE, abs=0.002)
    with pytest.warns(qlext.AccuracyWarning, match="only roughly"):
        read(chain((7,), np.arange(97, 103.5, 0.5), noise=lambda: 0.002 * rng.normal()))


def test_prices_that_are_all_stale_give_a_warning():
    rng = np.random.default_rng(1)
    with pytest.warns(qlext.AccuracyWarning) as caught:
        read(chain((365,), noise=lambda: rng.uniform(0, 2)), rate=RATE)
    assert any("forward is rough" in str(each.message) for each in caught)


def test_junk_is_counted_by_reason_and_changes_nothing():
    rows, far = chain(), with_cells(chain()[0], strike=150)
    junk = {
        "no bid": with_cells(far, bid=0, ask=0.05),
        "no ask": with_cells(far, strike=151, bid=0.05, ask="-"),
        "crossed": with_cells(far, strike=152, bid=0.3, ask=0.2),
        "no quote": with_cells(far, strike=153, bid="--", ask="N/A"),
        "not a number": with_cells(far, strike=154, bid="halted", ask="halted"),
        "no implied volatility": with_cells(far, strike=155, bid=150, ask=151),
        "under intrinsic value": with_cells(far, strike=60, bid=30, ask=31),
        "expired": with_cells(far, expiry=DATE.ISO()),
        "no expiry": with_cells(far, expiry=""),
        "no strike": with_cells(far, strike=""),
        "not an option": with_cells(far, strike=156, type="FUT"),
        "no forward": with_cells(far, expiry=(DATE + 500).ISO()),
        "duplicate": rows[0],
        "remark": ["Prices are delayed by 15 minutes, or more", "2025"],
    }
    quotes = read([*rows, *junk.values()])
    assert quotes.skipped == {"in the money": 18, **dict.fromkeys(junk, 1)}
    assert quotes.volatilities == pytest.approx(read(rows).volatilities)
    assert len(quotes) + sum(quotes.skipped.values()) == len(rows) + len(junk)
    assert all(f"1 {reason}" in str(quotes) for reason in junk) and "European" in str(quotes)


def with_volatilities(**columns):
    """The chain as volatilities, two points off in the money."""
    rows = []
    for row in chain():
        forward = 100 * math.exp((RATE - YIELD) * (ql.DateParser.parseISO(row[3]) - DATE) / 365)
        off = 0.02 * ((row[4] < forward) == (row[5] == "C"))
        rows.append([*row[:6], smile(row[4]) + off, *(make(forward) for make in columns.values())])
    return rows, [*HEADER[:6], "iv", *columns]


def test_a_call_is_never_averaged_with_a_put_and_placeholders_are_skipped():
    rows, header = with_volatilities()
    rows += [[*rows[0][:4], strike, "C", placeholder] for strike, placeholder in ((150, 1e-5), (151, 0), (152, 999))]
    quotes = read(rows, header, rate=RATE, dividendYield=YIELD, duplicates="mean")
    assert quotes.volatilities == pytest.approx(smile(quotes.strikes))
    assert quotes.skipped == {"in the money": 18, "placeholder volatility": 3}


def test_what_is_overruled_is_reported():
    with pytest.warns(qlext.AccuracyWarning, match=r"rate used .* is 8.00%, but put-call parity gives 4.00%"):
        quotes = read(chain(), rate=0.08)
    assert quotes.riskFreeRate.discount(1.0) == pytest.approx(math.exp(-0.08))
    assert quotes.forwards[-1] == pytest.approx(100 * math.exp(RATE - YIELD))
    with pytest.warns(qlext.AccuracyWarning, match="put-call parity gives 103.045, 100 bp away"):
        read(chain(), rate=RATE, dividendYield=0)
    with pytest.warns(qlext.AccuracyWarning, match="the sheet says 103.045"):
        assert read(*with_volatilities(Fwd=float), rate=0, dividendYield=0).forwards == pytest.approx(100)
    with pytest.warns(qlext.AccuracyWarning, match="the sheet's forward is used"):
        assert read(*with_volatilities(Fwd=float, q=lambda _: 0), rate=RATE).forwards[-1] == pytest.approx(103.04545)
    with pytest.warns(qlext.AccuracyWarning, match="rate given is 0.00% .* the sheet says 4"):
        read(*with_volatilities(r=lambda _: 4), rate=0, dividendYield=YIELD)
    read(*with_volatilities(r=lambda _: 4), rate=RATE, dividendYield=YIELD)
    with pytest.warns(qlext.AccuracyWarning, match="'Fwd pts' is not read"):
        read(*with_volatilities(**{"Fwd pts": lambda _: 101}), rate=RATE, dividendYield=YIELD)
    with pytest.warns(qlext.AccuracyWarning, match="'Borrow cost' is not read"):
        qlext.readQuotes(written([["Borrow cost: 2%"], HEADER, *chain()]))
    read(chain(), rate=RATE + 0.002)


def test_a_curve_is_kept_or_else_matched_at_the_expiries():
    def curve(start, days):
        return ql.YieldTermStructureHandle(ql.FlatForward(start, RATE, days))

    same, other = curve(DATE, ql.Actual365Fixed()), curve(DATE - 30, ql.Actual360())
    assert read(chain(), rate=same).riskFreeRate is same
    assert read(chain(), rate=other).riskFreeRate.discount(1.0) == pytest.approx(math.exp(-RATE * 365 / 360))
    with pytest.raises(qlext.Error, match="rate starts on 2025-03-13"):
        read(chain(), rate=curve(DATE + 1, ql.Actual365Fixed()))


@pytest.mark.parametrize(
    ("cells", "cause", "choice"),
    [
        ({"date": (DATE + 1).ISO()}, r"2 quote dates.*referenceDate=ql.Date\(13, 3, 2025\)", {"referenceDate": DATE}),
        ({"symbol": "XYZL"}, "2 underlyings: XYZ, XYZL.*underlying='XYZ'", {"underlying": "xyz"}),
    ],
)
def test_several_dates_or_underlyings_are_an_error_that_says_how_to_choose(cells, cause, choice):
    rows = [*chain(), *(with_cells(row, spot=101, **cells) for row in chain(rate=0.1))]
    with pytest.raises(qlext.Error, match=cause):
        read(rows)
    assert list(read(rows, **choice).volatilities) == list(read(chain()).volatilities)


def test_of_two_roots_that_differ_the_fuller_is_kept():
    weeklies = [with_cells(row, symbol="XYZW") for row in chain((91,), (95, 100, 105), rate=0.05)]
    quotes = read([*weeklies, *chain()])
    assert (list(quotes.forwards), quotes.skipped["other root"]) == (list(read(chain()).forwards), 6)
    assert len(read([*weeklies, *chain()], underlying="XYZW")) == 3


@pytest.mark.parametrize(
    ("heading", "text", "unit", "days"),
    [
        ("Expiry", "ON", None, 1),
        ("Tenor", "2 weeks", None, 14),
        ("Tenor", "1Y6M", None, 549),
        ("Maturity", "0.25", None, 91),
        ("Maturity", "100", None, 100),
        ("Maturity", "6", "months", 184),
        ("Expiry (years)", "2", None, 730),
        ("DTE", "2", None, 2),
        ("Expiry", "1744876800", None, 36),
        ("Expiry", "45764", None, 36),
        ("Expiry", "17APR25", None, 36),
        ("Expiry", "2025-04-17T23:00:00-05:00", None, 36),
    ],
)
def test_an_expiry_in_each_spelling(heading, text, unit, days):
    market = {"referenceDate": DATE, "spot": 100, "rate": 0, "dividendYield": 0}
    rows, header = [[text, 100, 0.2]], [heading, "strike", "vol"]
    assert read(rows, header, **market, expiryUnit=unit).expiries == (DATE + days,)
    if unit:
        with pytest.raises(qlext.Error, match="expiryUnit="):
            read(rows, header, **market)


def test_one_message_names_all_that_is_missing_and_its_call_settles_it():
    rows = [["01/02/2026", 100, 25, 4], ["01/02/2026", 100, 26, 4]]
    with pytest.raises(qlext.Error) as caught:
        read(rows, ["expiry", "strike", "vol", "rate"])
    answers = {"dateOrder": "dmy", "referenceDate": DATE, "spot": 100, "volatilityUnit": "percent"}
    answers |= {"rateUnit": "percent", "duplicates": "mean", "dividendYield": 0}
    assert all(f"{name}=" in str(caught.value).splitlines()[-1] for name in answers)
    assert read(rows, ["expiry", "strike", "vol", "rate"], **answers).volatilities == pytest.approx([0.255])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda row: with_cells(row, type="CP"[row[5] == "C"]), "swapped"),
        (lambda row: with_cells(row, bid=smile(row[4]) - 0.01, ask=smile(row[4])), "volatilities"),
        (lambda row: with_cells(row, bid=0), "36 from row 2 on, where the bid is zero"),
        (lambda row: with_cells(row, strike=1000 * row[4]), "far from the spot"),
        (lambda row: with_cells(row, bid=100 * row[6], ask=100 * row[7]), "no plausible discount"),
    ],
)
def test_a_chain_that_makes_no_sense_is_refused(change, cause):
    with pytest.raises(qlext.Error, match=cause):
        read(map(change, chain()))


CELLS = st.sampled_from(
    ["", "-", "0", "-1", "1e308", "1e-300", "abc", "5%", "1,5", "1M", "ATM", "2025-03-12", "Put", "9999Y"]
)


@settings(max_examples=200)
@given(st.sampled_from([name for name in EXPECTED | MORE if name.endswith(".csv")]), st.data())
def test_a_damaged_sheet_gives_sound_quotes_or_a_plain_error(name, data):
    rows = rows_of(name)[: data.draw(st.integers(2, 24))]
    for _ in range(data.draw(st.integers(1, 3))):
        row = data.draw(st.sampled_from([row for row in rows if row]))
        row[data.draw(st.integers(0, len(row) - 1))] = data.draw(CELLS)
    with contextlib.suppress(qlext.Error), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quotes = qlext.readQuotes(written(rows), **arguments_of(name))
        assert len(quotes) and (quotes.volatilities > 0).all() and np.isfinite(quotes.forwards * quotes.strikes).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"sheet": 1}, "not a workbook"),
        ({"deltaType": ql.DeltaVolQuote.Spot}, "quoted by delta"),
        ({"atmType": 99}, "atmType must be"),
        ({"optionType": ql.Option.Call}, "without types"),
        ({"underlying": "ABC"}, "not among"),
        ({"expiry": DATE + 5}, "not among"),
        ({"rate": ql.YieldTermStructureHandle()}, "empty"),
    ],
)
def test_an_argument_that_does_not_apply_is_not_ignored(arguments, cause):
    with pytest.raises(qlext.Error, match=cause):
        read(chain(), **arguments)


def test_selection_and_the_plot():
    quotes = read(chain((30, 91, 365)))
    assert set(quotes.select(minExpiry=ql.Period("2M"), maxExpiry=DATE + 100).expiries) == {DATE + 91}
    assert list(quotes.select(expiries=[DATE + 365], moneyness=(0.9, 1.1)).strikes) == [95, 100, 105, 110]
    assert list(quotes.select(maxExpiry=DATE + 30, maxDeviations=1).strikes) == [95, 100, 105]
    thinned = quotes.select(maxStrikes=3)
    assert (list(thinned.strikes), thinned.skipped["not selected"]) == ([80, 100, 120] * 3, 18)
    assert thinned.volatilities == pytest.approx(smile(thinned.strikes))
    for conditions, cause in (({"expiries": [DATE + 1]}, "not quoted"), ({"moneyness": (90, 110)}, "none of the 27")):
        with pytest.raises(qlext.Error, match=cause):
            quotes.select(**conditions)
    ax = quotes.plot(pytest.importorskip("matplotlib.figure").Figure().subplots())
    assert np.concatenate([line.get_ydata() for line in ax.lines]) == pytest.approx(quotes.volatilities)


@pytest.mark.slow
def test_two_hundred_thousand_rows():
    quotes = read(chain(range(100, 300), np.linspace(70, 130, 500)))
    assert len(quotes) == 100_000
    assert quotes.volatilities == pytest.approx(smile(quotes.strikes), abs=1e-7)
