"""Write the bundled sheet of synthetic quotes: a blend of two Heston smiles, so that no one Heston model fits it."""

import math

import QuantLib as ql
from common import DAYS, TODAY, arguments, quote

Models = list[tuple[float, float, float, float, float]]

SPOT, DIVIDEND = 100.0, 0.015
MODELS = [(0.02, 1.0, 0.045, 0.45, -0.75), (0.07, 6.0, 0.045, 1.3, -0.55)]


def implied_volatility(days: int, strike: float, rate: float, spot: float, dividend: float, models: Models) -> float:
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, DAYS)) for each in (rate, dividend)]
    helper = ql.HestonModelHelper(ql.Period(days, ql.Days), ql.NullCalendar(), spot, strike, quote(0.2), *curves)
    price = 0.0
    for parameters in models:
        helper.setPricingEngine(
            ql.AnalyticHestonEngine(ql.HestonModel(ql.HestonProcess(*curves, quote(spot), *parameters)))
        )
        price += helper.modelValue() / len(models)
    return helper.impliedVolatility(price, 1e-10, 200, 0.01, 2.0)


def sheet(spot: float = SPOT, dividend: float = DIVIDEND, models: Models = MODELS) -> str:
    """The text of a sheet. Each model is (v0, kappa, theta, sigma, rho)."""
    lines = [
        "# Synthetic quotes from make_synthetic_quotes.py. They are not market data.",
        "date,spot,expiry,strike,implied_vol,rate,dividend_yield",
    ]
    for days in (30, 91, 182, 365, 547, 730):
        rate = round(0.025 + 0.005 * days / 365, 5)
        for deviations in range(-5, 4):
            strike = round(spot * math.exp(0.08 * deviations * math.sqrt(days / 365)))
            volatility = implied_volatility(days, strike, rate, spot, dividend, models)
            lines.append(f"{TODAY.ISO()},{spot:g},{(TODAY + days).ISO()},{strike},{volatility:.4f},{rate},{dividend}")
    return "\n".join(lines)


def main() -> None:
    arguments(f"{__doc__} It goes to the standard output.").parse_args()
    print(sheet())


if __name__ == "__main__":
    main()
