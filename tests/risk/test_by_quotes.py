"""Sensitivities to a user's quotes, and what is left as it was."""

import pytest
import QuantLib as ql
from markets import DAYS, PUT, TODAY, analytic, assert_close, bumped, european, heston, npv, plain, quick, run, vanilla

import qlext

PILLARS = {"3M": 0.03, "6M": 0.032, "1Y": 0.035, "2Y": 0.036, "5Y": 0.04}


def bootstrapped(quotes):
    helpers = [
        ql.DepositRateHelper(ql.QuoteHandle(quote), ql.Period(tenor), 0, ql.NullCalendar(), ql.Following, False, DAYS)
        for tenor, quote in quotes.items()
    ]
    return ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(TODAY, helpers, DAYS))


@pytest.fixture
def market():
    pillars = {tenor: ql.SimpleQuote(rate) for tenor, rate in PILLARS.items()}
    quotes = pillars | {"spot": ql.SimpleQuote(100.0), "yield": ql.SimpleQuote(0.0), "other": ql.SimpleQuote(7.0)}
    return quotes, heston(rate=bootstrapped(pillars), dividend=quotes["yield"], spot=quotes["spot"])


def values(quotes):
    return {name: quote.value() for name, quote in quotes.items()}


def test_pillars_spot_and_yield_match_the_bumped_formula(market):
    quotes, process = market
    option, before = vanilla(days=500), values(quotes)

    def price(x):
        curve = bootstrapped({tenor: ql.SimpleQuote(x[tenor]) for tenor in PILLARS})
        return npv(option, analytic(heston(rate=curve, dividend=x["yield"], spot=x["spot"])))

    expected = bumped(price, before)
    run(option, process, requiredSamples=2**15)
    found = qlext.sensitivities(option, quotes)
    for name in ("1Y", "2Y", "spot", "yield"):
        assert_close(found[name], expected[name], bias=0.001 * abs(expected[name]))
    assert {found[name] for name in ("3M", "6M", "5Y", "other")} == {(0.0, 0.0)}
    assert values(quotes) == before


def test_the_spot_may_be_a_hair_from_a_barrier(market):
    quotes, process = market
    option = ql.BarrierOption(ql.Barrier.DownOut, 99.999, 0, plain(), european())
    run(option, process, requiredSamples=2**15, timeSteps=16)
    found = qlext.sensitivities(option, {"S": quotes["spot"]})["S"]
    assert_close(found, option.delta(), bias=4 * qlext.results(option).greeks["delta"].errorEstimate, max_error=0.05)


def test_everything_is_as_before_and_still_follows_the_quotes(market):
    quotes, process = market
    work, option, other, frozen, theirs = [], vanilla(), vanilla(PUT), vanilla(), vanilla()
    run(option, process, requiredSamples=512, timeSteps=4, progress=lambda *call: work.append(call))
    option.delta()
    prices = [npv(other, quick(process)), npv(frozen, quick(process)), npv(theirs, analytic(process))]
    frozen.freeze()
    record = qlext.results(option)
    qlext.sensitivities(option, quotes)
    done = len(work)
    assert qlext.results(option) is record and len(work) == done
    quotes["1Y"].setValue(0.05)
    assert option.NPV() > record.value + 0.5
    quotes["1Y"].setValue(PILLARS["1Y"])
    qlext.sensitivities(option, quotes)
    assert [other.NPV(), frozen.NPV(), theirs.NPV()] == pytest.approx(prices, abs=1e-9)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
def test_quotes_are_put_back_after_a_failure_while_one_is_moved(market, monkeypatch, failure):
    quotes, process = market
    option, before = vanilla(), values(quotes)
    price, spot = npv(option, quick(process)), process.s0

    def failing():
        if values(quotes) != before:
            raise failure
        return spot()

    monkeypatch.setattr(process, "s0", failing)
    with pytest.raises(failure):
        qlext.sensitivities(option, quotes)
    assert (values(quotes), option.NPV()) == (before, price)


def test_no_quote_is_moved_while_paths_are_simulated(market):
    quotes, process = market
    option, seen = vanilla(), []
    run(option, process, requiredSamples=512, progress=lambda *_: seen.append(values(quotes)))
    qlext.sensitivities(option, quotes)
    assert len(seen) > 1 and all(each == seen[0] for each in seen)


def test_a_frozen_instrument_gives_those_of_its_frozen_price(market):
    quotes, process = market
    option = vanilla()
    npv(option, quick(process))
    option.freeze()
    before = qlext.sensitivities(option), qlext.sensitivities(option, quotes)
    quotes["spot"].setValue(120.0)
    assert qlext.sensitivities(option) == before[0]
    with pytest.raises(qlext.Error, match="if it is frozen, unfreeze it"):
        qlext.sensitivities(option, quotes)
