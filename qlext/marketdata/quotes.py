"""A sheet of implied volatilities as QuantLib objects."""

import datetime
import math
import os
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.errors import AccuracyWarning, Error, choice, positive, real
from qlext_adapters.sheets.columns import TERMS
from qlext_adapters.sheets.dates import ORDERS
from qlext_adapters.sheets.sheet import DUPLICATES, Spelling, read_sheet
from qlext_adapters.sheets.units import MAX_RATE

_UNITS = ("percent", "decimal")


@dataclass(frozen=True, eq=False, repr=False)
class Quotes:
    """One day's implied volatilities on one underlying, as `readQuotes` returns them.

    Attributes
    ----------
    referenceDate : ql.Date
        The date of the quotes. Make it QuantLib's evaluation date before pricing.
    spot : ql.QuoteHandle
    riskFreeRate, dividendYield : ql.YieldTermStructureHandle
        Actual/365 curves fixed at ``referenceDate``. They are exact at each quoted expiry, with flat
        forward rates between expiries and after the last.
    expiries : tuple of ql.Date
    strikes, volatilities : numpy.ndarray
        Like ``expiries``, one entry a quote, sorted by expiry and then by strike.
    """

    referenceDate: ql.Date
    spot: ql.QuoteHandle
    riskFreeRate: ql.YieldTermStructureHandle
    dividendYield: ql.YieldTermStructureHandle
    expiries: tuple[ql.Date, ...]
    strikes: np.ndarray
    volatilities: np.ndarray

    def __len__(self) -> int:
        return len(self.expiries)

    def __repr__(self) -> str:
        return f"<Quotes of {self.referenceDate.ISO()}: {len(self)} volatilities, spot {self.spot.value():g}>"

    def blackVarianceSurface(self) -> ql.BlackVarianceSurface:
        """Return a bilinear surface through every quote.

        QuantLib needs a full grid. Where an expiry lacks a strike that another has, the variance is
        linear between that expiry's neighbouring strikes, and flat beyond its first and last.
        Extrapolation is enabled, at flat volatility.
        """
        dates = sorted(set(self.expiries))
        strikes = np.unique(self.strikes)
        if len(strikes) == 1:
            strikes = np.append(strikes, 2 * strikes)
        serials = np.array([expiry.serialNumber() for expiry in self.expiries])
        smiles = (serials == date.serialNumber() for date in dates)
        variances = [np.interp(strikes, self.strikes[s], self.volatilities[s] ** 2) for s in smiles]
        flat = ql.BlackVarianceSurface.ConstantExtrapolation
        matrix = ql.Matrix(np.sqrt(variances).T.tolist())
        surface = ql.BlackVarianceSurface(
            self.referenceDate, ql.NullCalendar(), dates, strikes.tolist(), matrix, ql.Actual365Fixed(), flat, flat
        )
        surface.enableExtrapolation()
        return surface

    def hestonHelpers(
        self, engine: Any = None, errorType: int = ql.BlackCalibrationHelper.ImpliedVolError
    ) -> list[ql.HestonModelHelper]:
        """Return a new calibration helper for each quote, expiring exactly on the quoted date.

        Parameters
        ----------
        engine : ql.PricingEngine, optional
            Set on every helper.
        errorType : int
            One of ``ql.BlackCalibrationHelper``'s error types; by default, implied volatility.

        Raises
        ------
        qlext.Error
            If QuantLib's evaluation date is not ``referenceDate``. QuantLib would price the options
            that it takes for expired at zero, and calibrate to that without complaint.
        """
        today = ql.Settings.instance().evaluationDate
        if today != self.referenceDate:
            raise Error(
                f"the quotes are of {self.referenceDate.ISO()} but QuantLib's evaluation date is {today.ISO()};"
                " first set ql.Settings.instance().evaluationDate = quotes.referenceDate"
            )
        helpers = []
        for expiry, strike, volatility in zip(self.expiries, self.strikes, self.volatilities, strict=True):
            helper = ql.HestonModelHelper(
                ql.Period(expiry - self.referenceDate, ql.Days),
                ql.NullCalendar(),
                self.spot.value(),
                float(strike),
                ql.QuoteHandle(ql.SimpleQuote(float(volatility))),
                self.riskFreeRate,
                self.dividendYield,
                errorType,
            )
            if engine is not None:
                helper.setPricingEngine(engine)
            helpers.append(helper)
        return helpers


def readQuotes(
    path: str | os.PathLike[str],
    *,
    referenceDate: ql.Date | datetime.date | None = None,
    spot: float | None = None,
    rate: float | None = None,
    dividendYield: float | None = None,
    columns: Mapping[str, str | None] | None = None,
    dateOrder: str | None = None,
    decimalMark: str | None = None,
    volatilityUnit: str | None = None,
    rateUnit: str | None = None,
    duplicates: str | None = None,
) -> Quotes:
    """Read a sheet of implied volatilities, one quote a row.

    The columns are the date, spot, expiry, strike, implied volatility, and the continuously compounded
    Actual/365 zero rate and dividend yield to the expiry. Rows without a volatility are left out.
    QuantLib's evaluation date is not touched: set it to the result's ``referenceDate``.

    Parameters
    ----------
    path : str or os.PathLike
        A text file of at most 5,000,000 bytes, 20,000 rows and 200 expiries.
    referenceDate : ql.Date or datetime.date, optional
    spot, rate, dividendYield : float, optional
        These four stand in for a column that is missing, and replace one that is there. Rates are decimals.
    columns : mapping, optional
        From a heading to ``"referenceDate"``, ``"spot"``, ``"expiry"``, ``"strike"``, ``"volatility"``,
        ``"rate"`` or ``"dividendYield"``; or to ``None``, to leave the column out.
    dateOrder : {"dmy", "mdy", "ymd"}, optional
        How to read 05/07/02, if no date in the sheet shows it.
    decimalMark : {".", ","}, optional
        How to read 4,500, if no number in the sheet shows it.
    volatilityUnit, rateUnit : {"percent", "decimal"}, optional
        The unit of figures with no percent sign. ``rateUnit`` covers dividend yields too.
    duplicates : {"first", "last", "mean"}, optional
        What to keep of different volatilities for the same expiry and strike.

    Returns
    -------
    Quotes

    Raises
    ------
    qlext.Error
        If the sheet is wrong or ambiguous. The message names the row, the cause and any argument
        that settles it.

    Examples
    --------
    >>> quotes = readQuotes("samples/data/synthetic-quotes.csv")
    >>> ql.Settings.instance().evaluationDate = quotes.referenceDate
    >>> len(quotes.hestonHelpers())
    54
    """
    if not isinstance(path, str | os.PathLike):
        raise Error(f"path must be the name of a file, got {type(path).__name__}")
    if not isinstance(columns, Mapping | None) or any(
        not isinstance(heading, str) or term not in (*TERMS, None) for heading, term in (columns or {}).items()
    ):
        raise Error(f"columns must map headings to {', '.join(map(repr, TERMS))} or None; got {columns!r}")
    given: dict[str, Any] = {
        name: real(name, value, -MAX_RATE, MAX_RATE)
        for name, value in (("rate", rate), ("dividendYield", dividendYield))
        if value is not None
    }
    if spot is not None:
        given["spot"] = positive("spot", spot)
    if referenceDate is not None:
        given["referenceDate"] = _plain_date(referenceDate)
    spelling = Spelling(
        columns or {},
        _optional_choice("dateOrder", dateOrder, ORDERS),
        _optional_choice("decimalMark", decimalMark, (".", ",")),
        _optional_choice("volatilityUnit", volatilityUnit, _UNITS),
        _optional_choice("rateUnit", rateUnit, _UNITS),
        _optional_choice("duplicates", duplicates, DUPLICATES),
    )
    try:
        sheet = read_sheet(path, given, spelling)
    except Error as error:
        raise Error(f"{os.fspath(path)}: {error}") from None
    for heading in sheet.overlooked_columns:
        warnings.warn(
            f"{os.fspath(path)}: column {heading!r} is not read; forwards come from the spot, rate and dividend"
            f" yield alone. If that is right, pass columns={{{heading!r}: None}}",
            AccuracyWarning,
            stacklevel=2,
        )

    strikes = np.array([strike for _, strike in sheet.volatilities])
    volatilities = np.array(list(sheet.volatilities.values()))
    strikes.flags.writeable = volatilities.flags.writeable = False
    return Quotes(
        _quantlib_date(sheet.reference_date),
        ql.QuoteHandle(ql.SimpleQuote(sheet.spot)),
        _curve(sheet.reference_date, sheet.rates),
        _curve(sheet.reference_date, sheet.dividend_yields),
        tuple(_quantlib_date(expiry) for expiry, _ in sheet.volatilities),
        strikes,
        volatilities,
    )


def _optional_choice(name: str, value: Any, options: Collection[str]) -> str | None:
    return None if value is None else choice(name, value, options)


def _plain_date(date: Any) -> datetime.date:
    if isinstance(date, ql.Date) and date != ql.Date():
        return datetime.date(date.year(), date.month(), date.dayOfMonth())
    if isinstance(date, datetime.date) and date.year > 1900:
        return datetime.date(date.year, date.month, date.day)
    raise Error(f"referenceDate must be a ql.Date or a datetime.date after 1900, got {date!r}")


def _quantlib_date(date: datetime.date) -> ql.Date:
    return ql.Date(date.day, date.month, date.year)


def _curve(today: datetime.date, zero_rates: Mapping[datetime.date, float]) -> ql.YieldTermStructureHandle:
    nodes = {today: 0.0, **zero_rates}
    discounts = [math.exp(-rate * (date - today).days / 365) for date, rate in nodes.items()]
    curve = ql.DiscountCurve([_quantlib_date(date) for date in nodes], discounts, ql.Actual365Fixed())
    curve.enableExtrapolation()
    return ql.YieldTermStructureHandle(curve)
