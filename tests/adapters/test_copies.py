"""Terms are those given at construction, whatever then happens to the caller's objects."""

import array
import collections

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, TODAY, european, flat, heston, npv, plain, quick

import qlext

DATES = [TODAY + 90, TODAY + 180, TODAY + 270]


class Indexed:
    """Iterable by the old protocol alone."""

    def __init__(self, items):
        self.items = list(items)

    def __getitem__(self, index):
        return self.items[index]


def cliquet(dates):
    return ql.CliquetOption(ql.PercentageStrikePayoff(CALL, 1.05), european(), dates)


def cliquet_by_keyword(dates):
    return ql.CliquetOption(ql.PercentageStrikePayoff(CALL, 1.05), european(), resetDates=dates)


def asian(dates):
    return ql.DiscreteAveragingAsianOption(ql.Average.Geometric, dates, plain(), european())


def accumulated_asian(dates):
    return ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 95.0, 1, dates, plain(), european())


def own_option(dates):
    return qlext.PathDependentOption(lambda spots: spots.max(axis=1), dates)


def forward_start(dates):
    return ql.ForwardVanillaOption(1.0, dates[0], plain(), european())


def paid_later(dates):
    return qlext.PathDependentOption(lambda spots: spots[:, 0], [TODAY + 9], dates[0])


def views(dates):
    return [dates[i] for i in range(len(dates))]


TAKE_DATES = [cliquet, cliquet_by_keyword, asian, accumulated_asian, own_option]


@pytest.mark.parametrize("build", TAKE_DATES)
@pytest.mark.parametrize("kind", [iter, dict.fromkeys, collections.deque, np.array, ql.DateVector, Indexed])
def test_any_iterable_of_dates_will_do(build, kind):
    assert npv(build(kind(DATES)), quick(heston())) == npv(build(DATES), quick(heston()))


@pytest.mark.parametrize("build", [*TAKE_DATES, forward_start, paid_later, lambda dates: asian(views(dates))])
@pytest.mark.parametrize("kind", [list, np.array, ql.DateVector])
def test_dates_are_copied(build, kind):
    dates = kind(DATES)
    option = build(dates)
    dates[0] = TODAY + 170
    assert npv(option, quick(heston())) == npv(build(DATES), quick(heston()))


@pytest.mark.parametrize("kind", [list, np.array, ql.DoubleVector, lambda closes: array.array("d", closes)])
def test_past_fixings_are_copied(kind):
    def seasoned(past):
        dates = [TODAY - 9, TODAY - 5, *DATES]
        return ql.DiscreteAveragingAsianOption(ql.Average.Geometric, dates, plain(), european(), past)

    past = kind([85.0, 95.0])
    option = seasoned(past)
    past[0] = 130.0
    assert npv(option, quick(heston())) == npv(seasoned([85.0, 95.0]), quick(heston()))


def test_a_helpers_period_and_calendar_are_copied():
    def helper(period, calendar):
        volatility = ql.QuoteHandle(ql.SimpleQuote(0.2))
        built = ql.HestonModelHelper(period, calendar, 100.0, 100.0, volatility, flat(0.03), flat(0.01))
        built.setPricingEngine(quick(heston()))
        return built

    periods, calendars = ql.PeriodVector([ql.Period("50D")]), ql.CalendarVector([ql.TARGET()])
    reused = helper(periods[0], calendars[0])
    periods[0], calendars[0] = ql.Period("2Y"), ql.NullCalendar()
    assert reused.modelValue() == helper(ql.Period("50D"), ql.TARGET()).modelValue()


def test_a_handle_is_copied_and_its_quote_is_shared():
    spot = ql.SimpleQuote(100.0)
    handles = ql.QuoteHandleVector([ql.QuoteHandle(spot)])
    process = qlext.SabrProcess(flat(0.0), flat(0.0), handles[0], 2.0, 0.5, 0.8, -0.6)
    handles[0] = ql.QuoteHandle(ql.SimpleQuote(50.0))
    spot.setValue(101.0)
    assert process.s0().value() == 101.0


def test_recording_leaves_quantlibs_constructors_as_they_are():
    for weights in (ql.Array([0.25, 0.75]), [0.25, 0.75], 2):
        assert ql.AverageBasketPayoff(plain(), weights)(110.0) == 10.0
    assert list(ql.BermudanExercise(iter(DATES), payoffAtExpiry=True).dates()) == DATES
    with pytest.raises(TypeError):
        cliquet("2025-04-15")
