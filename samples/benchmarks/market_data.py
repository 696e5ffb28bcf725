"""How reading grows with the rows of a chain, and what a whole chain costs to fit beside a small sheet."""

import io
import math
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import harness

import numpy as np
import QuantLib as ql
from common import INDEX_CHAIN, TODAY, heston

import qlext

RATE, HALF_SPREAD = 0.04, 6e-4  # In volatility, as on the S&P 500.


def chain(expiries: int, strikes: int) -> str:
    """Bids and asks of calls and puts on a blend of two Heston smiles, with noise inside the spreads."""
    models = [ql.HestonModel(heston(each, RATE)) for each in (harness.EQUITY, (0.03, 8.0, 0.03, 1.2, -0.6))]
    surfaces = [ql.HestonBlackVolSurface(ql.HestonModelHandle(model)) for model in models]
    rng, lines = np.random.default_rng(1), ["date,spot,expiry,strike,type,bid,ask"]
    for days in (np.arange(expiries) + np.geomspace(5, 1500, expiries)).astype(int).tolist():
        years = days / 365
        forward, discount = 100 * math.exp(RATE * years), math.exp(-RATE * years)
        nodes = forward * np.exp(0.2 * math.sqrt(years) * np.linspace(-3, 1.5, 10))
        smile = np.polynomial.Polynomial.fit(
            np.log(nodes), [np.mean([surface.blackVol(years, k) for surface in surfaces]) for k in nodes], 5
        )
        levels = np.geomspace(nodes[0], nodes[-1], strikes).round(4)
        mids = smile(np.log(levels)) + HALF_SPREAD * rng.uniform(-0.5, 0.5, strikes)
        for strike, mid in zip(levels.tolist(), mids.tolist(), strict=True):
            for side, name in ((ql.Option.Call, "call"), (ql.Option.Put, "put")):
                deviations = ((mid + shift) * math.sqrt(years) for shift in (-HALF_SPREAD, HALF_SPREAD))
                bid, ask = (ql.blackFormula(side, strike, forward, each, discount) for each in deviations)
                lines.append(f"{TODAY.ISO()},100,{(TODAY + days).ISO()},{strike},{name},{bid:.6f},{ask:.6f}")
    return "\n".join(lines)


def read(text: str) -> qlext.Quotes:
    return qlext.readQuotes(io.StringIO(text))


def processor_time(function: Callable[[Any], Any], argument: Any) -> float:
    """The least processor seconds of two calls, which other work on the machine disturbs less than the clock's."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        function(argument)
        seconds.append(time.process_time() - start)
    return min(seconds)


def peak_bytes(text: str) -> int:
    tracemalloc.start()
    read(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    scale = harness.arguments(__doc__).scale
    expiries, strikes = max(2, round(50 * scale)), max(10, round(200 * scale))
    small, large = chain(expiries, strikes), chain(expiries, 10 * strikes)
    seconds, memory = [processor_time(read, each) for each in (small, large)], [peak_bytes(small), peak_bytes(large)]
    print(
        f"{20 * expiries * strikes:,} rows are read in {seconds[1]:.1f} s and {memory[1] / 1e6:.0f} MB:"
        f" {seconds[1] / seconds[0]:.1f} times the time and {memory[1] / memory[0]:.1f} times the memory of a tenth"
    )

    sheet, whole = read(chain(min(8, expiries), 13)), read(chain(expiries, max(10, round(140 * scale))))
    base, seconds_to_fit = (processor_time(qlext.fitLocalVol, quotes) for quotes in (sheet, whole))
    print(
        f"fitLocalVol takes {seconds_to_fit:.1f} s for {len(whole):,} quotes, {seconds_to_fit / base:.1f} times as long"
        f" as for {len(sheet)}, and reprices {qlext.fitLocalVol(whole).shareInsideSpread:.1%} inside their spreads"
    )
    index = qlext.readQuotes(INDEX_CHAIN).select(maxStrikes=max(5, round(50 * scale)))
    seconds = [processor_time(fit, index) for fit in (qlext.calibrateHeston, qlext.fitLocalVol)]
    print(f"On the index chain, calibrateHeston takes {seconds[0]:.2f} s and fitLocalVol {seconds[1]:.2f} s")


if __name__ == "__main__":
    main()
