import datetime

import pytest
import QuantLib as ql
from markets import DAYS, TODAY, heston, npv

import qlext

DATES = [TODAY - 5, TODAY - 2, TODAY, TODAY + 30]
HISTORY = {TODAY - 6: 1.0, TODAY - 5: 97.0, TODAY - 2: 103.0, TODAY: 55.0}


def price(pastFixings):
    option = qlext.PathDependentOption(lambda spots: spots[:, :3] @ [1e-4, 1e-2, 1], DATES, pastFixings=pastFixings)
    return option, npv(option, qlext.MCHestonEngine(heston(rate=0.0), requiredSamples=64, timeSteps=1))


@pytest.fixture
def index():
    index = ql.IborIndex("Closes", ql.Period("1D"), 0, ql.EURCurrency(), ql.NullCalendar(), ql.Following, False, DAYS)
    index.addFixings(list(HISTORY), list(HISTORY.values()))
    yield index
    index.clearFixings()


@pytest.mark.parametrize(
    "given",
    [
        HISTORY,
        {date.to_date(): close for date, close in HISTORY.items()},
        ql.RealTimeSeries(list(HISTORY), list(HISTORY.values())),
    ],
)
def test_closes_by_date_may_hold_other_dates_and_today_is_the_live_spot(given):
    assert price(given)[1] == pytest.approx(101.0397)


def test_a_mapping_is_copied_and_serves_on_later_days():
    history = dict(HISTORY)
    option, _ = price(history)
    history.clear()
    ql.Settings.instance().evaluationDate = TODAY + 1
    assert option.NPV() == pytest.approx(56.0397)


def test_an_index_is_followed(index):
    option, value = price(index)
    assert value == pytest.approx(101.0397)
    index.addFixing(TODAY - 2, 203.0, True)
    assert option.NPV() == pytest.approx(102.0397)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "2025-01-10 is missing"),
        ({TODAY - 5: 97.0}, "2025-01-13 is missing"),
        ({**HISTORY, TODAY - 2: float("nan")}, "2025-01-13 must be a finite number"),
        ({**HISTORY, datetime.date(2025, 1, 10): 98.0}, "two closes for 2025-01-10"),
        ({0: 97.0, 1: 103.0}, "each key of pastFixings"),
    ],
)
def test_bad_closes(given, cause):
    with pytest.raises(qlext.Error, match=cause):
        price(given)
