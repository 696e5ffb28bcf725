"""CashFlowContract: each amount is discounted from its own date."""

import math
import pickle

import numpy as np
import pytest
import QuantLib as ql
from markets import TODAY, analytic, assert_close, flat, heston, npv, quick, run, sloped, vanilla

import qlext

DATES = [TODAY + 182, TODAY + 365, TODAY + 730]


def calls(spots):
    return np.maximum(spots - 100.0, 0.0)


def test_a_strip_of_calls_with_lagged_payments():
    process = heston(rate=sloped(0.01, 0.06))
    discount, payments = process.riskFreeRate().discount, [date + 30 for date in DATES]
    results = run(qlext.CashFlowContract(calls, DATES, payments), process, requiredTolerance=0.02)
    expected = [npv(vanilla(days=date - TODAY), analytic(process)) / discount(date) for date in DATES]
    assert_close(results, np.dot(expected, list(map(discount, payments))), bias=0.01)
    assert list(results.cashFlows) == payments
    assert pickle.loads(pickle.dumps(results)) == results
    for flow, amount in zip(results.cashFlows.values(), expected, strict=True):
        assert_close(flow, amount, bias=0.01)
    assert results.value == pytest.approx(sum(discount(date) * flow.value for date, flow in results.cashFlows.items()))


def test_the_rho_of_a_sure_early_payment_is_exact():
    contract = qlext.CashFlowContract(lambda spots: np.tile([100.0, 0.0, 0.0], (len(spots), 1)), DATES)
    time = 182 / 365
    assert npv(contract, quick(heston())) == pytest.approx(100 * math.exp(-0.03 * time), rel=1e-12)
    assert contract.rho() == pytest.approx(-time * contract.NPV(), rel=1e-5)


def test_flows_that_have_occurred_are_left_out():
    dates = [TODAY - 30, TODAY - 2, TODAY, TODAY + 100]
    payments = [TODAY - 28, TODAY + 3, TODAY, TODAY + 3]
    contract = qlext.CashFlowContract(lambda spots: spots[:, [0, 1, 2, 0]], dates, payments, pastFixings=[90.0, 95.0])
    assert npv(contract, quick(heston(rate=flat(0.0)))) == pytest.approx(185.0)
    assert {date: flow.value for date, flow in qlext.results(contract).cashFlows.items()} == {TODAY + 3: 185.0}
    ql.Settings.instance().includeReferenceDateEvents = True
    assert npv(contract, quick(heston(rate=flat(0.0)))) == pytest.approx(285.0)
    ql.Settings.instance().evaluationDate = TODAY + 4
    assert contract.isExpired()
    assert (contract.NPV(), qlext.results(contract).cashFlows) == (0.0, {})


def test_a_book_keeps_each_contracts_flows_apart():
    book = [
        qlext.CashFlowContract(calls, DATES),
        vanilla(),
        qlext.CashFlowContract(calls, DATES[1:2]),
        vanilla(days=182),
    ]
    strip, year, single, half = qlext.priceAll(book, qlext.MCHestonEngine(heston(), requiredSamples=2**14, seed=1))
    assert (list(strip.cashFlows), year.cashFlows, list(single.cashFlows)) == (DATES, {}, DATES[1:2])
    for results, days in ((year, 365), (single, 365), (half, 182)):
        assert_close(results, npv(vanilla(days=days), analytic(heston())), bias=0.01)


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda spots: spots[:, 0], r"shape \(\d+, 3\)"), (lambda spots: spots * np.nan, "NaN"), (len, "shape")],
)
def test_a_bad_function_is_named(function, message):
    with pytest.raises(qlext.Error, match=message):
        npv(qlext.CashFlowContract(function, DATES), quick(heston()))
