"""Write the bundled sheet of synthetic quotes: a blend of two Heston smiles, so that no one Heston model fits it."""

import math

import QuantLib as ql
from common import DAYS, TODAY, arguments, quote

SPOT, DIVIDEND = 100.0, 0.015
MODELS = [(0.02, 1.0, 0.045, 0.45, -0.75), (0.07, 6.0, 0.045, 1.3, -0.55)]


def implied_volatility(days: int, strike: float, rate: float) -> float:
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, DAYS)) for each in (rate, DIVIDEND)]
    helper = ql.HestonModelHelper(ql.Period(days, ql.Days), ql.NullCalendar(), SPOT, strike, quote(0.2), *curves)
    price = 0.0
    for parameters in MODELS:
        helper.setPricingEngine(
            ql.AnalyticHestonEngine(ql.HestonModel(ql.HestonProcess(*curves, quote(SPOT), *parameters)))
        )
        price += helper.modelValue() / len(MODELS)
    return helper.impliedVolatility(price, 1e-10, 200, 0.01, 2.0)


def main() -> None:
    arguments(f"{__doc__} It goes to the standard output.").parse_args()
    print("# Synthetic quotes from make_synthetic_quotes.py. They are not market data.")
    print("date,spot,expiry,strike,implied_vol,rate,dividend_yield")
    for days in (30, 91, 182, 365, 547, 730):
        rate = round(0.025 + 0.005 * days / 365, 5)
        for deviations in range(-5, 4):
            strike = round(SPOT * math.exp(0.08 * deviations * math.sqrt(days / 365)))
            volatility = implied_volatility(days, strike, rate)
            print(f"{TODAY.ISO()},{SPOT:g},{(TODAY + days).ISO()},{strike},{volatility:.4f},{rate},{DIVIDEND}")


if __name__ == "__main__":
    main()
