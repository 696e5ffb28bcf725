"""Markets and small tools that the samples share."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import QuantLib as ql

import qlext

Result = TypeVar("Result")

TODAY = ql.Date(15, ql.January, 2025)
DAYS = ql.Actual365Fixed()
#: Every day is a trading day of 1/252 years, as in the papers on realised variance.
TRADING_DAYS = ql.Business252(ql.NullCalendar())
SYNTHETIC_QUOTES = Path(__file__).parent / "data" / "synthetic-quotes.csv"


def arguments(description: str | None, samples: int | None = None, figures: bool = False) -> argparse.ArgumentParser:
    """Set the evaluation date, and return a parser with the usual options."""
    ql.Settings.instance().evaluationDate = TODAY
    parser = argparse.ArgumentParser(description=description)
    if samples is not None:
        parser.add_argument("--samples", type=int, default=samples, help="paths for each price (default: %(default)s)")
    if figures:
        parser.add_argument("--figures", type=Path, default=Path("figures"), help="folder for plots (default: figures)")
    return parser


def timed(function: Callable[..., Result], *args: Any, **options: Any) -> tuple[Result, float]:
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def flat(rate: float, dayCounter: ql.DayCounter = DAYS) -> ql.YieldTermStructureHandle:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, dayCounter))


def quote(value: float) -> ql.QuoteHandle:
    return ql.QuoteHandle(ql.SimpleQuote(value))


def heston(parameters: tuple[float, ...], rate: float = 0.0, spot: float = 100.0) -> ql.HestonProcess:
    """A process from (v0, kappa, theta, sigma, rho), with no dividends."""
    return ql.HestonProcess(flat(rate), flat(0.0), quote(spot), *parameters)


def call(strike: float, years: float) -> ql.VanillaOption:
    expiry = ql.EuropeanExercise(TODAY + round(365 * years))
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, strike), expiry)


def npv(instrument: ql.Instrument, engine: ql.PricingEngine) -> float:
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def results(instrument: ql.Instrument, engine: ql.PricingEngine) -> qlext.Results:
    instrument.setPricingEngine(engine)
    return qlext.results(instrument)


class Case(NamedTuple):
    """An at-the-money call of Choi and Kwok (2024), and its exact price."""

    parameters: tuple[float, ...]
    years: int
    rate: float
    price: float

    def process(self) -> ql.HestonProcess:
        return heston(self.parameters, self.rate)

    def option(self) -> ql.VanillaOption:
        return call(100.0, self.years)


CASES = {
    "A1": Case((0.04, 0.5, 0.04, 1.0, -0.9), 10, 0.0, 13.08467014),
    "A2": Case((0.04, 0.3, 0.04, 0.9, -0.5), 15, 0.0, 16.64922292),
    "B1": Case((0.010201, 6.21, 0.019, 0.61, -0.7), 1, 0.0319, 6.80611331),
    "B2": Case((0.09, 2.0, 0.09, 1.0, -0.3), 5, 0.05, 34.99975835),
}


def add_sheet(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("sheet", nargs="?", type=Path, help="implied volatilities (default: a synthetic sheet)")
    return parser


def calibrate_heston(sheet: Path | None) -> tuple[qlext.Quotes, ql.HestonModel]:
    """Read a sheet, move to its date, and calibrate with QuantLib alone."""
    try:
        quotes = qlext.readQuotes(sheet or SYNTHETIC_QUOTES)
    except qlext.Error as error:
        sys.exit(f"error: {error}")
    ql.Settings.instance().evaluationDate = quotes.referenceDate
    print(f"{sheet or 'Synthetic quotes, not market data'}: {len(quotes)} quotes of {quotes.referenceDate.ISO()}")

    model = ql.HestonModel(
        ql.HestonProcess(quotes.riskFreeRate, quotes.dividendYield, quotes.spot, 0.1, 1, 0.1, 0.5, -0.5)
    )
    helpers = quotes.hestonHelpers(ql.AnalyticHestonEngine(model))
    model.calibrate(helpers, ql.LevenbergMarquardt(), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
    error = 1e4 * (sum(helper.calibrationError() ** 2 for helper in helpers) / len(helpers)) ** 0.5
    values = ", ".join(f"{name} {getattr(model, name)():.4g}" for name in ("v0", "kappa", "theta", "sigma", "rho"))
    print(f"Heston: {values}; RMS error {error:.0f} bp")
    return quotes, model


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4.5), **options: Any) -> Any:
    """A Matplotlib figure that needs no screen, and its axes."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        sys.exit('error: the plots need Matplotlib: pip install ".[plot]"')

    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Any, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=90)
    print(f"Wrote {folder / name}")
