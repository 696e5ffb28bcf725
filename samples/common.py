"""Markets and small tools that the samples share."""

import argparse
import datetime
import importlib
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import QuantLib as ql

import qlext

Result = TypeVar("Result")

TODAY = ql.Date(15, ql.January, 2025)
DAYS = ql.Actual365Fixed()
#: Every day is a trading day of 1/252 years, as in the papers on realised variance.
TRADING_DAYS = ql.Business252(ql.NullCalendar())
SYNTHETIC_QUOTES = Path(__file__).parent / "data" / "synthetic-quotes.csv"
INDEX_CHAIN = SYNTHETIC_QUOTES.with_name("synthetic-index-chain.csv")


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


def dividend(text: str) -> ql.FixedDividend:
    day, _, cash = text.partition("=")
    return ql.FixedDividend(float(cash), ql.Date.from_date(datetime.date.fromisoformat(day)))


#: The arguments of readQuotes, with how each is typed on the command line.
READER_OPTIONS: dict[str, dict[str, Any]] = {
    "referenceDate": {"type": datetime.date.fromisoformat, "metavar": "YYYY-MM-DD"},
    "expiry": {"type": datetime.date.fromisoformat, "metavar": "YYYY-MM-DD"},
    **{name: {"type": float, "metavar": "NUMBER"} for name in ("spot", "rate", "dividendYield", "strikeScale")},
    "columns": {"action": "extend", "nargs": "+", "metavar": "HEADING=TERM", "help": "no term leaves a column out"},
    "sheet": {"metavar": "WORKSHEET"},
    "underlying": {"metavar": "NAME"},
    "optionType": {"choices": ("Call", "Put")},
    "deltaType": {"choices": ("Spot", "Fwd", "PaSpot", "PaFwd")},
    "atmType": {"choices": ("AtmSpot", "AtmFwd", "AtmDeltaNeutral", "AtmVegaMax", "AtmGammaMax", "AtmPutCall50")},
    "dateOrder": {"choices": ("dmy", "mdy", "ymd")},
    "decimalMark": {"metavar": "MARK"},
    **{name: {"choices": ("percent", "decimal")} for name in ("volatilityUnit", "rateUnit")},
    "expiryUnit": {"choices": ("days", "weeks", "months", "years")},
    "strikeUnit": {"choices": ("price", "spot", "forward")},
    "priceUnit": {"choices": ("cash", "underlying")},
    "duplicates": {"choices": ("first", "last", "mean")},
    "exercise": {"choices": ("american", "european")},
    "dividends": {"type": dividend, "action": "extend", "nargs": "*", "metavar": "YYYY-MM-DD=CASH"},
    "monthlyExpiry": {"metavar": "RULE", "help": "such as third-friday"},
    "callCode": {"metavar": "CODE"},
}


def add_sheet(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("path", nargs="?", type=Path, help="a sheet of quotes (default: a synthetic one)")
    group = parser.add_argument_group("how to read the sheet", "These are the arguments of qlext.readQuotes.")
    for name, how in READER_OPTIONS.items():
        dashed = re.sub("[A-Z]", lambda capital: f"-{capital[0].lower()}", name)
        group.add_argument(*dict.fromkeys([f"--{name}", f"--{dashed}"]), dest=name, **how)
    return parser


def read_sheet(options: argparse.Namespace) -> qlext.Quotes:
    """The one that the command line names."""
    given = {name: getattr(options, name) for name in READER_OPTIONS if getattr(options, name) is not None}
    if options.columns:
        pairs = (pair.rpartition("=") if "=" in pair else (pair, "", "") for pair in options.columns)
        given["columns"] = {heading: term if term not in ("", "None") else None for heading, _, term in pairs}
    return qlext.readQuotes(options.path or SYNTHETIC_QUOTES, **given)


def calibrate_heston(options: argparse.Namespace, brief: bool = False) -> tuple[qlext.Quotes, ql.HestonModel]:
    """Read the sheet that the command line names, move to its date, and calibrate."""
    try:
        quotes = read_sheet(options)
        first, *_, skipped = str(quotes).splitlines()
        summary = f"{first}\n{skipped}" if brief else f"{quotes}\n"
        print(f"{options.path or 'Synthetic quotes, not market data'}: {summary}")
        ql.Settings.instance().evaluationDate = quotes.referenceDate
        model = qlext.calibrateHeston(quotes)
    except qlext.Error as error:
        hint = (
            "\nHere these are flags, such as --referenceDate 2025-01-31 --spot 100 --columns Bid=bidVolatility."
            ' With make demo, put them in ARGS="...".'
        )
        sys.exit(f"error: {error}{hint if '=' in str(error) else ''}")
    values = ", ".join(f"{name} {getattr(model, name)():.4g}" for name in ("v0", "kappa", "theta", "sigma", "rho"))
    errors = f"{model.rmsErrorBeyondSpreadBp:.0f} bp RMS beyond spreads, median {model.medianErrorBp:.0f} bp"
    print(f"Heston: {values}; {errors}")
    return quotes, model


def thinned(quotes: qlext.Quotes, most: int = 150) -> qlext.Quotes:
    """The quotes; or, of a whole chain, few enough to print."""
    if len(quotes) <= most:
        return quotes
    near = quotes.select(maxDeviations=2)
    return near.select(maxStrikes=max(3, most // len(set(near.expiries))))


def can_plot() -> bool:
    try:
        importlib.import_module("matplotlib")
    except ImportError:
        return False
    return True


def new_figure(rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4.5), **options: Any) -> Any:
    """A Matplotlib figure that needs no screen, and its axes. Without Matplotlib, stand-ins that draw nothing."""
    if not can_plot():
        return _Blank(), np.full((rows, columns), _Blank()).squeeze()[()]
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure: Any, folder: Path, name: str) -> None:
    if isinstance(figure, _Blank):
        print(f'{name} is left out, as plots need Matplotlib: pip install ".[plot]"')
        return
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=90)
    print(f"Wrote {folder / name}")


class _Blank:
    """Takes any drawing command, and returns a list of one line, as most of Matplotlib's do."""

    def __getattr__(self, name: str) -> Callable[..., list["_Blank"]]:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *args, **options: [self]
