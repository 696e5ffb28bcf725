"""American and Bermudan options, against finite differences and published values."""

import pytest
import QuantLib as ql
from markets import PUT, TODAY, assert_close, heston, plain, run

BLACK_SCHOLES = (0.04, 1.0, 0.04, 1e-4, 0.0)


def american(kind=PUT, strike=100.0, days=365, first=0, at_expiry=False):
    return ql.VanillaOption(plain(kind, strike), ql.AmericanExercise(TODAY + first, TODAY + days, at_expiry))


@pytest.mark.parametrize(
    ("spot", "published"), [(8, 2.0), (9, 1.107621), (10, 0.520030), (11, 0.213677), (12, 0.082044)]
)
def test_clarke_and_parrott_puts_have_ikonen_and_toivanen_values(spot, published):
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual360())) for x in (0.1, 0.0))
    process = heston((0.0625, 5.0, 0.16, 0.9, 0.1), rate, dividend, spot)
    result = run(american(strike=10.0, days=90), process, requiredTolerance=5e-4)
    assert result.biasEstimate <= 2.5e-4
    assert_close(result, published, bias=result.biasEstimate, max_error=5e-4)
