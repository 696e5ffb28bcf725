"""The static hedge lowers the error of barriers and extremes, and leaves their price."""

import pytest
import QuantLib as ql
from markets import CALL, DAYS, EQUITY, PUT, TODAY, assert_agree, european, heston, plain, run, sloped

import qlext

DOWN_IN, UP_IN, DOWN_OUT, UP_OUT = ql.Barrier.DownIn, ql.Barrier.UpIn, ql.Barrier.DownOut, ql.Barrier.UpOut
CONTRACTS = {
    "down-and-out call": lambda: ql.BarrierOption(DOWN_OUT, 88, 3, plain(), european(200)),
    "up-and-out call": lambda: ql.BarrierOption(UP_OUT, 120, 0, plain(), european(200)),
    "down-and-in put": lambda: ql.BarrierOption(DOWN_IN, 75, 2, plain(PUT), european(200)),
    "up-and-in digital": lambda: ql.BarrierOption(UP_IN, 110, 0, ql.AssetOrNothingPayoff(CALL, 105), european(200)),
    "double knock-out": lambda: ql.DoubleBarrierOption(
        ql.DoubleBarrier.KnockOut, 80, 115, 4, plain(PUT), european(200)
    ),
    "double knock-in": lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockIn, 80, 115, 1, plain(), european(200)),
    "floating call": lambda: ql.ContinuousFloatingLookbackOption(97, ql.FloatingTypePayoff(CALL), european(200)),
    "fixed call": lambda: ql.ContinuousFixedLookbackOption(103, plain(CALL, 108), european(200)),
}


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize("parameters", [EQUITY, (0.06, 1.0, 0.04, 0.7, 0.3)], ids=["skewed", "smiling"])
def test_it_agrees_with_the_plain_estimator_at_a_fraction_of_its_error(name, parameters):
    process, options = heston(parameters, sloped(0.01, 0.1), sloped(0.04, 0.0)), {"timeSteps": 64, "traits": "pr"}
    hedged = run(CONTRACTS[name](), process, requiredSamples=2**13, **options)
    textbook = run(CONTRACTS[name](), process, requiredSamples=2**17, seed=2, controlVariate=False, **options)
    assert hedged.errorEstimate < 1.5 * textbook.errorEstimate  # On a sixteenth of the samples.
    assert_agree(hedged, textbook, bias=0.01, max_error=0.2)


def test_a_forward_that_jumps_past_the_barrier_is_not_hedged():
    dates = [TODAY, TODAY + 100, TODAY + 101, TODAY + 400]
    process = heston(dividend=ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1, 1, 0.85, 0.85], DAYS)))
    option, options = CONTRACTS["down-and-out call"](), {"timeSteps": 200, "requiredSamples": 2**14}
    assert_agree(run(option, process, **options), run(option, process, controlVariate=False, **options), max_error=0.05)


def test_a_book_hedges_each_contract_to_its_own_expiry():
    short = ql.BarrierOption(UP_OUT, 110, 1, plain(), european(90))
    book = [short, CONTRACTS["floating call"](), ql.VanillaOption(plain(), european(400))]
    prices = qlext.priceAll(book, qlext.MCHestonEngine(heston(), timeSteps=128, requiredSamples=2**13, seed=2))
    for contract, price in zip(book[:2], prices, strict=False):
        assert_agree(price, run(contract, heston(), requiredTolerance=0.005), bias=0.005)
