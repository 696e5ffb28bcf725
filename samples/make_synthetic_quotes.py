"""Write a bundled sheet of synthetic quotes: a blend of two Heston smiles, so that no one Heston model fits it."""

import itertools
import math
from collections.abc import Iterable

import numpy as np
import QuantLib as ql
from common import DAYS, TODAY, arguments, quote

Models = list[tuple[float, float, float, float, float]]

SPOT, DIVIDEND = 100.0, 0.015
MODELS = [(0.02, 1.0, 0.045, 0.45, -0.75), (0.07, 6.0, 0.045, 1.3, -0.55)]
AMERICAN_RATE, BORROW = 0.04, 0.005
QUARTERLY = [ql.FixedDividend(0.5, TODAY + 40 + 91 * quarter) for quarter in range(10)]

# The index has two independent Heston variances, a slow one and a fast one, a constant volatility, and crashes.
INDEX_SPOT, INDEX_RATE = 5000.0, 0.04
FACTORS = [(0.012, 0.38, 0.16, 0.88, -0.79), (0.0085, 19.0, 0.006, 2.8, -0.62)]
LEAST_VOLATILITY = 0.055
CRASHES = (0.09, -0.12, 0.16)  # How many come a year, and the mean and the deviation of their logs.
#: Variance accrues by a clock that is slow at weekends and on holidays, and fast on the days of announcements.
HOLIDAYS, CLOSED_DAY = (5, 33), 0.15
EVENTS = {9: 1.8, 14: 2.6, 23: 2.2, 28: 3.6} | dict.fromkeys(range(63, 365, 49), 3.5)
DAYS_A_YEAR = 285  # On that clock.
INDEX_STRIKES = 50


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


def is_open(day: int) -> bool:
    return not ql.WeekendsOnly().isWeekend((TODAY + day).weekday()) and day not in HOLIDAYS


def index_expiries() -> list[int]:
    """In days: each trading day for a month, and then Fridays that are ever further apart."""
    weeks = (5, 6, 7, 8, 9, 11, 13, 15, 17, 19, 22, 24, 26, 30, 35, 37, 39, 43, 48, 50, 52, 57, 74, 100, 152, 204, 250)
    return [day for day in range(1, 31) if is_open(day)] + [2 + 7 * week for week in weeks]


def index_puts(days: int, log_moneyness: np.ndarray) -> np.ndarray:
    """Undiscounted and on a forward of 1, by the trapezoidal rule on the transform of the log of the spot."""
    years = sum(EVENTS.get(day, 1.0) if is_open(day) else CLOSED_DAY for day in range(1, days + 1)) / DAYS_A_YEAR
    step, (intensity, mean, deviation) = 0.125, CRASHES
    z = 0.5 + 1j * np.arange(step / 2, 6 / (LEAST_VOLATILITY * math.sqrt(years)), step)
    source = z * (z - 1)
    crash = np.expm1(z * mean + (z * deviation) ** 2 / 2) - z * math.expm1(mean + deviation**2 / 2)
    exponent = years * (LEAST_VOLATILITY**2 * source / 2 + intensity * crash)
    for v0, kappa, theta, sigma, rho in FACTORS:
        damping = kappa - rho * sigma * z
        root = np.sqrt(damping**2 - sigma**2 * source)
        decayed = -np.expm1(-root * years) / root
        bend = 1 + (damping - root) * decayed / 2
        exponent += kappa * theta / sigma**2 * ((damping - root) * years - 2 * np.log(bend))
        exponent += v0 * source * decayed / (2 * bend)
    integrals = (np.exp(exponent + np.outer(log_moneyness, 1 - z)) / source).real.sum(axis=1)
    return np.exp(log_moneyness) + step / math.pi * integrals


def index_chain() -> str:
    """The text of a chain like an index's. Its spreads are wide in the wings and at both ends, and hold some noise."""
    rng = np.random.default_rng(1)
    lines = [
        "# A synthetic chain from make_synthetic_quotes.py --index. It is not market data.",
        "date,spot,expiry,strike,bid_vol,ask_vol,rate,dividend_yield",
    ]
    for days in index_expiries():
        root_time, forward = math.sqrt(days / 365), INDEX_SPOT * math.exp((INDEX_RATE - DIVIDEND) * days / 365)
        scores = np.sinh(np.linspace(-2.75 + 0.45 * root_time, 1.7 - 0.25 * root_time, INDEX_STRIKES))
        strikes = np.unique(5 * np.round(forward * np.exp(0.17 * root_time * scores) / 5))
        for strike, put in zip(strikes.tolist(), index_puts(days, np.log(strikes / forward)).tolist(), strict=True):
            deviation = ql.blackFormulaImpliedStdDev(ql.Option.Put, strike / forward, 1.0, put, 1.0, 0.0, 0.2, 1e-12)
            vega = ql.BlackCalculator(ql.PlainVanillaPayoff(ql.Option.Put, strike), forward, deviation).vega(days / 365)
            spread = 0.0008 + 0.08 / vega + 0.004 * max(days / 365 - 1.5, 0)
            mid = deviation / root_time + spread * rng.uniform(-0.25, 0.25)
            option = f"{TODAY.ISO()},{INDEX_SPOT:g},{(TODAY + days).ISO()},{strike:g}"
            lines.append(f"{option},{mid - spread / 2:.4f},{mid + spread / 2:.4f},{INDEX_RATE},{DIVIDEND}")
    return "\n".join(lines)


def american_sheet(all_days: Iterable[int] = (65, 156, 338), strikes: int = 9) -> str:
    """The text of an American chain in cents, by QuantLib's PDE with a skewed volatility for each strike."""
    volatility = ql.SimpleQuote(0.0)
    curves = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, each, DAYS)) for each in (BORROW, AMERICAN_RATE)]
    black = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(volatility), DAYS)
    process = ql.BlackScholesMertonProcess(quote(SPOT), *curves, ql.BlackVolTermStructureHandle(black))
    engine = ql.FdBlackScholesVanillaEngine(process, QUARTERLY, 100, 200, 2)
    lines = ["# Synthetic quotes from make_synthetic_quotes.py --american.", "date,spot,expiry,strike,type,bid,ask"]
    for days, rank in itertools.product(all_days, range(strikes)):
        deviations = -2.5 + 4 * rank / (strikes - 1)
        strike = round(SPOT * math.exp(0.25 * deviations * math.sqrt(days / 365)), 1)
        volatility.setValue(0.25 - 0.02 * deviations + 0.003 * deviations**2)
        for side, name in ((ql.Option.Call, "call"), (ql.Option.Put, "put")):
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), ql.AmericanExercise(TODAY, TODAY + days))
            option.setPricingEngine(engine)
            bid, ask = max(0.995 * option.NPV() - 0.01, 0), 1.005 * option.NPV() + 0.01
            lines.append(f"{TODAY.ISO()},{SPOT:g},{(TODAY + days).ISO()},{strike},{name},{bid:.2f},{ask:.2f}")
    return "\n".join(lines)


def main() -> None:
    parser = arguments(f"{__doc__} It goes to the standard output.")
    parser.add_argument("--index", action="store_true", help="write the chain of an index, which is far harder to fit")
    parser.add_argument("--american", action="store_true", help="write a stock's American chain instead")
    options = parser.parse_args()
    print(index_chain() if options.index else american_sheet() if options.american else sheet())


if __name__ == "__main__":
    main()
