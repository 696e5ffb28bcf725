"""Merener and Vicchi's Tables 1 to 4 beside the printed values, with the variance reduction per path and per second.

Values are 10,000 times the plain sum of squared daily returns. The paper's reductions are for equal time.
"""

from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from common import TODAY, TRADING_DAYS, arguments, flat, quote, results, timed

import qlext

SEEDS = range(1, 5)  # An error estimate is itself some 13% uncertain, so average a few.


def market() -> tuple[Any, ...]:
    return flat(0.0, TRADING_DAYS), flat(0.0, TRADING_DAYS), quote(100.0)


def hull_white(sigma: float, rho: float = 0.0, shocks: str = "gaussian") -> qlext.HullWhiteSVProcess:
    return qlext.HullWhiteSVProcess(*market(), 0.04, 0.0, sigma, rho, shocks=shocks)


def contract(process: Any, days: int, payoff: str) -> ql.Instrument:
    dates = [TODAY + day for day in range(days + 1)]
    terms: dict[str, Any] = {"annualization": 1e4 * days, "returns": "simple"}
    of = partial(qlext.RealizedVarianceContract, dates=dates, **terms)
    if payoff == "E[RV]":
        return of(lambda rv: rv)
    engine = qlext.ConditionalMCVarianceEngine(process, requiredSamples=2**16, seed=99, scheme=qlext.Euler())
    mean = results(of(lambda rv: rv), engine).value
    squares = of(lambda rv: (rv - mean) ** 2)
    if payoff == "Var[RV]":
        return squares
    strike = mean + (results(squares, engine).value ** 0.5 if payoff == "OTM call" else 0.0)
    return qlext.VarianceOption(ql.Option.Put if payoff == "ATM put" else ql.Option.Call, strike, 1.0, dates, **terms)


def measure(instrument: ql.Instrument, process: Any, samples: int, **method: Any) -> tuple[float, float, float]:
    """The mean value over some seeds, the mean squared error estimate, and the best time."""
    engines = (qlext.ConditionalMCVarianceEngine(process, requiredSamples=samples, seed=s, **method) for s in SEEDS)
    runs, seconds = zip(*(timed(results, instrument, engine) for engine in engines), strict=True)
    return np.mean([run.value for run in runs]), np.mean([run.errorEstimate**2 for run in runs]), min(seconds)


def row(
    label: str, process: Any, days: int, payoff: str, printed: float, reduction: float | None, samples: int
) -> None:
    run = partial(measure, contract(process, days, payoff), process, samples, scheme=qlext.Euler())
    _, plain, plain_time = run(conditioning="none")
    line = f"{label:24} {payoff:8} {printed:7.2f} {reduction or '-':>6}"
    for conditioning in ("merener-vicchi", "correlated"):
        value, variance, seconds = run(conditioning=conditioning)
        gain = plain / variance
        line += f" | {value:8.3f} {(variance / len(SEEDS)) ** 0.5:6.4f} {gain:8.3g} {gain * plain_time / seconds:8.3g}"
    print(line, flush=True)


def heading(title: str) -> None:
    ours = f" | {'value':>8} {'error':>6} {'a path':>8} {'a second':>8}"
    print(f"\n{title:33} {'printed':>14} | {'merener-vicchi':33} | correlated")
    print(f"{'':33} {'value':>7} {'gain':>6}{ours}{ours}")


def main() -> None:
    show = partial(row, samples=arguments(__doc__, samples=2**17).parse_args().samples)
    heading("Table 1: Hull-White moments")
    for days, sigma, *values in [
        (10, 0.001, 15.87, 50.39),
        (10, 1, 15.87, 54.18),
        (50, 0.001, 79.36, 251.85),
        (50, 1, 79.36, 701.9),
    ]:
        for payoff, printed in zip(("E[RV]", "Var[RV]"), values, strict=True):
            show(f"N={days}, sigma={sigma}", hull_white(sigma), days, payoff, printed, None)

    heading("Table 2: Hull-White options")
    for days, values, gains in [
        (10, (2.85, 0.855, 2.87, 2.87), (64.0, 42.3, 44.4, 7.1)),
        (50, (10.2, 3.03, 10.19, 10.11), (31.4, 7.1, 6.0, 1.2)),
    ]:
        rows = [(0.0, "ATM call"), (0.0, "OTM call"), (0.25, "ATM call"), (0.75, "ATM call")]
        for (rho, payoff), printed, gain in zip(rows, values, gains, strict=True):
            show(f"N={days}, rho={rho}", hull_white(1.0, rho), days, payoff, printed, gain)

    heading("Table 3: Heston, N=20")
    for kappa, sigma, values, gains in [
        (10, 0.2, (42.85, 208.77, 5.68, 1.57), (56.25, 21.40, 30.25, 36.00)),
        (20, 0.001, (39.84, 159.53, 5.00, 1.35), (49.00, 23.47, 66.94, 28.44)),
    ]:
        process = ql.HestonProcess(*market(), 0.06, kappa, 0.04, sigma, 0.0)
        for payoff, printed, gain in zip(("E[RV]", "Var[RV]", "ATM call", "OTM call"), values, gains, strict=True):
            show(f"kappa={kappa}, sigma={sigma}", process, 20, payoff, printed, gain)

    heading("Table 4: Laplace shocks")
    show("N=20, sigma=1", hull_white(1.0, shocks="laplace"), 20, "ATM put", 6.30, 7.1)
    show("N=50, sigma=1", hull_white(1.0, shocks="laplace"), 50, "ATM put", 12.82, 6.0)
    print("The paper labels the last row 0.5, but its value is that of 1. It gives no strikes for its other rows.")


if __name__ == "__main__":
    main()
