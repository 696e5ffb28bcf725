"""How reading grows with a chain's rows, what a whole chain costs to fit, and what an American one costs to read."""

import argparse
import io
import math
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness

import numpy as np
import QuantLib as ql
from common import INDEX_CHAIN, READER_OPTIONS, TODAY, heston
from make_synthetic_quotes import AMERICAN_RATE, QUARTERLY, american_sheet

import qlext

RATE, HALF_SPREAD = 0.04, 6e-4  # In volatility, as on the S&P 500.
MARKET_OPTIONS = ("referenceDate", "spot", "rate", "dividends")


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


def time_american(options: argparse.Namespace) -> None:
    """Reading as American should take at most five times as long as fitLocalVol takes on the result."""
    if options.path:
        text, given = options.path.read_text(), {name: getattr(options, name) for name in MARKET_OPTIONS}
    else:
        days = np.unique(np.geomspace(5, 830, max(2, round(20 * options.scale))).astype(int)).tolist()
        text = american_sheet(days, max(10, round(50 * options.scale)))
        given = {"rate": AMERICAN_RATE, "dividends": QUARTERLY}

    def read_american(text: str) -> qlext.Quotes:
        return qlext.readQuotes(io.StringIO(text), exercise="american", **given)

    quotes = read_american(text)
    reading, fitting = processor_time(read_american, text), processor_time(qlext.fitLocalVol, quotes)
    print(
        f"An American chain of {len(text.splitlines()):,} rows is read in {reading:.2f} s, {reading / fitting:.1f}"
        f" times the {fitting:.2f} s of fitLocalVol; the target is at most 5"
    )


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
    parser = harness.parser(__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="an American chain, which is then all that is timed")
    for name in MARKET_OPTIONS:
        parser.add_argument(f"--{name}", **READER_OPTIONS[name])
    options = parser.parse_args()
    time_american(options)
    if options.path:
        return
    scale = options.scale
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
