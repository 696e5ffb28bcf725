"""American chains that are priced here by QuantLib's PDE, against its European prices."""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest
import QuantLib as ql
from marketdata.known_sheets import arguments_of, check, rows_of, written
from markets import CALL, DAYS, PUT, TODAY, cash, flat, npv, vanilla

import qlext
from qlext.marketdata.american.lattice import Lattice

SPOT = ql.QuoteHandle(ql.SimpleQuote(100.0))
EXPIRIES = (45, 200, 560)
HEADER = ["expiry", "strike", "type", "bid", "ask"]


class Case(NamedTuple):
    model: str
    rate: float
    borrow: float
    dividend: float

    @property
    def dividends(self):
        return cash(*((day, self.dividend) for day in range(18, 700, 91)))  # One is on an expiry.

    def forward(self, days):
        paid = [(each.date() - TODAY, each.amount()) for each in self.dividends if each.date() - TODAY <= days]
        growth = self.rate - self.borrow
        return sum(-amount * math.exp(growth * (days - day) / 365) for day, amount in [(0, -100.0), *paid])

    def engine(self, strike):
        curves = flat(self.borrow), flat(self.rate)
        if self.model == "heston":
            process = ql.HestonProcess(*curves[::-1], SPOT, 0.07, 2.0, 0.07, 0.5, -0.7)
            return ql.FdHestonVanillaEngine(ql.HestonModel(process), self.dividends, 300, 200, 40, 2)
        volatility = 0.27 - 0.2 * math.log(strike / 100) if self.model == "by strike" else 0.4
        black = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS))
        if self.model == "by strike":
            process = ql.BlackScholesMertonProcess(SPOT, *curves, black)
            return ql.FdBlackScholesVanillaEngine(process, self.dividends, 200, 200, 2)
        spots = np.geomspace(5, 1000, 100)
        table = ql.Matrix([[each, each] for each in np.clip(0.27 * (spots / 100) ** -0.8, 0.08, 1.0)])
        local = ql.FixedLocalVolSurface(TODAY, [0.001, 3.0], spots.tolist(), table, DAYS)
        local.enableExtrapolation()
        process = ql.GeneralizedBlackScholesProcess(SPOT, *curves, black, ql.LocalVolTermStructureHandle(local))
        return ql.FdBlackScholesVanillaEngine(process, self.dividends, 150, 150, 2, ql.FdmSchemeDesc.Douglas(), True)


USUAL = Case("by strike", 0.045, 0.01, 0.7)


@functools.cache
def chain(case):
    """The rows of American quotes, and the European volatility of each expiry and strike."""
    rows, volatilities = [], {}
    for days in EXPIRIES:
        time, forward = days / 365, case.forward(days)
        for strike in np.round(100 * np.exp(0.27 * time**0.5 * np.linspace(-1.5, 1.2, 8))).tolist():
            engine, side = case.engine(strike), CALL if strike > forward else PUT
            price = npv(vanilla(side, strike, days), engine)
            deviation = ql.blackFormulaImpliedStdDev(side, strike, forward, price, math.exp(-case.rate * time))
            volatilities[days, strike] = deviation / time**0.5
            for side in (CALL, PUT):
                option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), ql.AmericanExercise(TODAY, TODAY + days))
                price = npv(option, engine)
                rows.append([(TODAY + days).ISO(), strike, side, f"{price - 0.02:.4f}", f"{price + 0.02:.4f}"])
    return rows, volatilities


def read(case, rows=None, **arguments):
    usual = {
        "referenceDate": TODAY,
        "spot": 100,
        "rate": case.rate,
        "exercise": "american",
        "dividends": case.dividends,
    }
    return qlext.readQuotes(written([HEADER, *(rows or chain(case)[0])]), **usual | arguments)


def assert_right(quotes, case, volatility=10e-4, forward=5e-4):
    days = [expiry - TODAY for expiry in quotes.expiries]
    truth = [chain(case)[1][each] for each in zip(days, quotes.strikes, strict=True)]
    assert quotes.volatilities == pytest.approx(truth, abs=volatility)
    assert quotes.forwards == pytest.approx([case.forward(each) for each in days], rel=forward)


@pytest.mark.parametrize(
    "case",
    [
        USUAL,
        Case("by strike", 0.03, 0.09, 0.3),
        Case("by strike", -0.005, 0.0, 1.5),
        Case("local", 0.05, 0.005, 0.4),
        pytest.param(Case("heston", 0.045, 0.01, 0.6), marks=pytest.mark.slow),
    ],
)
def test_the_european_volatilities_and_the_forwards(case):
    quotes = read(case)
    assert_right(quotes, case)
    assert len(quotes) == 24 and quotes.exercise == "american" and "taken as American" in str(quotes)
    assert (quotes.bidVolatilities < quotes.volatilities).all() and (quotes.volatilities < quotes.askVolatilities).all()


def test_the_rate_is_implied_too_and_a_wrong_one_is_reported():
    quotes = read(USUAL, rate=None)
    assert_right(quotes, USUAL)
    assert quotes.riskFreeRate.discount(1.0) == pytest.approx(math.exp(-USUAL.rate), abs=5e-4)
    with pytest.warns(qlext.AccuracyWarning, match=r"is 2.00%, but put-call parity gives [34]\."):
        read(USUAL, rate=0.02)


def test_a_yield_that_is_given_is_the_borrow_cost_on_top_of_the_dividends():
    for arguments in ({}, {"rate": flat(USUAL.rate)}, {"rate": None}):
        assert_right(read(USUAL, dividendYield=flat(USUAL.borrow), **arguments), USUAL)
    with pytest.warns(qlext.AccuracyWarning, match="check the spot and the dividend yield"):
        read(USUAL, dividendYield=0.03)


@pytest.mark.parametrize("side", [CALL, PUT])
def test_one_side_alone(side):
    """Nothing then shows what the skew does to the premiums, which is up to 15 bp here."""
    rows = [row for row in chain(USUAL)[0] if row[2] == side]
    quotes = read(USUAL, rows, dividendYield=USUAL.borrow).select(moneyness=(0.85, 1.15))
    assert_right(quotes, USUAL, 15e-4, 1e-12)
    assert "no borrow cost" in str(read(USUAL, rows))


def test_stale_and_worthless_prices_change_little():
    rows = [list(row) for row in chain(USUAL)[0]]
    for stale in (2, 18, 45):  # All are in the money.
        rows[stale][3:] = [float(price) + 1.0 for price in rows[stale][3:]]
    junk = [[rows[0][0], 20, CALL, 70, 71], [rows[0][0], 300, CALL, 400, 401], [(TODAY + 9).ISO(), 100, PUT, 1, 2]]
    quotes = read(USUAL, rows + junk)
    assert_right(quotes, USUAL)
    assert len(quotes) == 24


def test_what_is_assumed_of_the_dividends_is_said():
    with pytest.warns(qlext.AccuracyWarning, match="assumed to be a continuous yield.*pass dividends=") as caught:
        assert "assumed to be a continuous yield" in str(read(USUAL, dividends=None))
    assert len(caught) == 1
    with pytest.raises(qlext.Error, match="take nearly all"):
        read(USUAL, dividends=cash((10, 150.0)))


def test_an_engine_without_dividends_refuses_a_model_that_has_them():
    model = qlext.calibrateHeston(read(USUAL))
    for engine in qlext.ConditionalMCVarianceEngine, qlext.AnalyticHestonVarianceSwapEngine:
        with pytest.raises(qlext.Error, match=f"{engine.__name__} has no discrete dividends"):
            engine(model)


def test_prices_that_look_american_give_one_warning_that_names_the_argument():
    with pytest.warns(qlext.AccuracyWarning, match="look American.*exercise='american'") as caught:
        assert read(USUAL, exercise=None).exercise == "european"
    assert not any("rate used" in str(each.message) for each in caught)


@pytest.mark.parametrize(("rate", "dividend"), [(0.0, 0.0), (0.05, 0.0), (-0.005, 0.03)])
def test_european_prices_with_noise_do_not_look_american(rate, dividend):
    rng, rows = np.random.default_rng(1), []
    for days, strike, side in ((d, k, s) for d in EXPIRIES for k in range(70, 135, 5) for s in (CALL, PUT)):
        time = days / 365
        price = ql.blackFormula(side, strike, 100 * math.exp((rate - dividend) * time), 0.4 * time**0.5)
        price = price * math.exp(-rate * time) * (1 + rng.uniform(-0.003, 0.003))
        rows.append([(TODAY + days).ISO(), strike, side, 0.99 * price, 1.01 * price])
    quotes = read(USUAL, rows, rate=rate, exercise=None, dividends=None)
    assert quotes.volatilities == pytest.approx(0.4, abs=0.005)


def test_the_style_comes_from_a_column_a_title_or_the_argument():
    name = "american-chain.csv"
    header, *rows = [row[:-1] for row in rows_of(name)]
    styled = [[*header, "kind"], *([*row, "American"] for row in rows)]
    for sheet in (styled, [["XYZ options (American style)"], header, *rows]):
        check(qlext.readQuotes(written(sheet), **arguments_of(name)), name)
    with pytest.warns(qlext.AccuracyWarning, match="look American"):
        qlext.readQuotes(written([["American Airlines options"], header, *rows]), **arguments_of(name))
    with pytest.warns(qlext.AccuracyWarning, match="put-call parity gives"):
        assert qlext.readQuotes(written(styled), **arguments_of(name), exercise="european").exercise == "european"
    mixed = [*styled, [*rows[0], "European"]]
    with pytest.raises(qlext.Error, match=r"both American and European.*exercise="):
        qlext.readQuotes(written(mixed), **arguments_of(name))
    assert qlext.readQuotes(written(mixed), **arguments_of(name), exercise="american").skipped["other style"] == 1


def test_the_work_for_each_quote_is_a_few_lattices(monkeypatch):
    counts, prices = [], Lattice.prices
    monkeypatch.setattr(Lattice, "prices", lambda *a, **k: counts.append(len(a[2])) or prices(*a, **k))
    assert len(read(USUAL)) * 70 > sum(counts)


def test_a_proportional_dividend_against_a_binomial_tree():
    """QuantLib's PDE has no proportional dividends."""
    steps, volatility, rate, share, rows = 730, 0.3, 0.045, 0.06, []
    up, growth = math.exp(volatility / steps**0.5), math.exp(rate / steps)
    odds = (growth - 1 / up) / (up - 1 / up)
    for strike, side in ((k, s) for k in range(80, 130, 10) for s in (CALL, PUT)):
        values = np.zeros(steps + 2)
        for step in range(steps, -1, -1):
            spots = 100 * up ** np.arange(-step, step + 1, 2) * (1 - share * (step >= 500))
            values = np.maximum((odds * values[1:] + (1 - odds) * values[:-1]) / growth, side * (spots - strike))
        rows.append([(TODAY + 365).ISO(), strike, side, values[0] - 0.02, values[0] + 0.02])
    quotes = read(USUAL, rows, dividends=[ql.FractionalDividend(share, TODAY + 250)])
    assert quotes.volatilities == pytest.approx(volatility, abs=5e-4)
    assert quotes.forwards == pytest.approx(100 * math.exp(rate) * (1 - share), rel=5e-4)


def test_prices_that_no_volatility_gives_imply_no_rate():
    rows = [[(TODAY + 90).ISO(), strike, side, 300 + side, 301 + side] for strike in (95, 100, 105) for side in (1, -1)]
    with pytest.raises(qlext.Error, match="pass rate="):
        read(USUAL, rows, rate=None)
