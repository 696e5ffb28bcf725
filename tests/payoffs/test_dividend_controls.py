"""Cash dividends leave a contract its controls and its smoothing."""

import pytest
import QuantLib as ql
from markets import PUT, TODAY, assert_agree, assert_close, bates, cash, european, heston, npv, plain, run, vanilla

import qlext

DATES = [TODAY + 91 * k for k in range(1, 5)]
CONTRACTS = {
    "vanilla": vanilla,
    "digital": lambda: ql.VanillaOption(ql.CashOrNothingPayoff(PUT, 95.0, 20.0), european()),
    "knock-out": lambda: ql.BarrierOption(ql.Barrier.DownOut, 85.0, 1.0, plain(), european()),
    "knock-in": lambda: ql.BarrierOption(ql.Barrier.UpIn, 115.0, 0.0, plain(), european()),
    "note": lambda: qlext.Autocallable(100.0, 100.0, DATES, coupon=0.02, couponLevels=0.8, knockInLevel=0.7),
    "asian": lambda: ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, DATES, plain(), european(364)),
    "lookback": lambda: ql.ContinuousFixedLookbackOption(100.0, plain(PUT), european()),
}


def dividends():
    return cash((45, 1.0), (136, 1.0), (227, 1.0), (318, 1.0))


@pytest.mark.parametrize("name", list(CONTRACTS)[:5])
def test_against_finite_differences(name):
    expected = npv(CONTRACTS[name](), qlext.FdHestonEngine(heston(), 0.001, dividends=dividends()))
    assert_close(run(CONTRACTS[name](), heston(), requiredTolerance=0.01, dividends=dividends()), expected, 0.006, 0.01)


@pytest.mark.parametrize("name", CONTRACTS)
def test_under_bates_the_controls_lower_the_error_and_keep_the_price(name):
    options = {"timeSteps": 48, "dividends": dividends(), "traits": "pseudorandom"}
    controlled = run(CONTRACTS[name](), bates(), requiredSamples=2**16, **options)
    plainly = run(CONTRACTS[name](), bates(), requiredSamples=2**17, controlVariate=False, seed=2, **options)
    assert_agree(controlled, plainly, 0.01, 0.07)
    assert controlled.errorEstimate < 0.9 * 2**0.5 * plainly.errorEstimate  # It has half the samples.


def test_a_dividend_on_an_asset_that_is_never_the_worst_changes_nothing():
    def price(**options):
        note = qlext.Autocallable(100.0, [100.0, 100.0, 10.0], DATES, coupon=0.02, knockInLevel=0.7)
        model = qlext.MultiAssetModel([heston()] * 3, 0.5)
        return run(note, model, qlext.MCMultiAssetEngine, requiredSamples=2**13, timeSteps=16, **options)

    without, paying = price(), price(dividends=[[], [], dividends()])
    assert_agree(paying, without, max_error=0.1)
    assert paying.errorEstimate < 1.6 * without.errorEstimate
