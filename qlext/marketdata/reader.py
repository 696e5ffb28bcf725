"""Reading a sheet of option quotes into QuantLib objects."""

import datetime
import numbers
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import QuantLib as ql

from qlext.arguments import checked_date, listed
from qlext.errors import AccuracyWarning, Error, choice, positive
from qlext.marketdata.curves import Rate, checked_rate, curve_through
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.exercise import carries_of
from qlext.marketdata.forwards import Forwards
from qlext.marketdata.quotes import Quotes
from qlext.marketdata.smiles import read_smiles
from qlext_adapters.sheets.cells.dates import ORDERS
from qlext_adapters.sheets.cells.headings import TERMS
from qlext_adapters.sheets.cells.months import monthly_rule
from qlext_adapters.sheets.cells.styles import STYLES
from qlext_adapters.sheets.layout.grid import is_source, name_of
from qlext_adapters.sheets.quotes.expiries import DAYS_IN
from qlext_adapters.sheets.quotes.screening import DUPLICATES
from qlext_adapters.sheets.quotes.sheet import Sheet, read_sheet
from qlext_adapters.sheets.quotes.strikes import STRIKE_UNITS
from qlext_adapters.sheets.request import Request
from qlext_adapters.sheets.sources.text_files import printable

_UNITS = ("percent", "decimal")
_DELTA_TYPES = ("Spot", "Fwd", "PaSpot", "PaFwd")
_ATM_TYPES = ("AtmSpot", "AtmFwd", "AtmDeltaNeutral", "AtmVegaMax", "AtmGammaMax", "AtmPutCall50")


def readQuotes(
    path: Any,
    *,
    referenceDate: ql.Date | datetime.date | None = None,
    spot: float | None = None,
    rate: float | ql.YieldTermStructureHandle | None = None,
    dividendYield: float | ql.YieldTermStructureHandle | None = None,
    columns: Mapping[str, str | None] | None = None,
    dateOrder: str | None = None,
    decimalMark: str | None = None,
    volatilityUnit: str | None = None,
    rateUnit: str | None = None,
    duplicates: str | None = None,
    expiry: ql.Date | datetime.date | None = None,
    sheet: str | int | None = None,
    deltaType: int | None = None,
    atmType: int | None = None,
    underlying: str | None = None,
    optionType: int | None = None,
    expiryUnit: str | None = None,
    strikeUnit: str | None = None,
    priceUnit: str | None = None,
    exercise: str | None = None,
    dividends: Any = None,
    strikeScale: float | None = None,
    monthlyExpiry: str | None = None,
    callCode: str | int | None = None,
) -> Quotes:
    """Read an option chain, a list or a matrix of implied volatilities, or an FX sheet quoted by delta.

    Start with the path alone: one error names all that the sheet leaves open, and the call that settles it.
    The result has the volatilities of European options: the premium for early exercise is taken out of American
    prices. Of a call and a put, the one out of the money is kept. Junk is skipped, and counted in the result's
    ``skipped``. QuantLib's evaluation date is not touched: set it to ``referenceDate``.

    Parameters
    ----------
    path : str, os.PathLike, open file or DataFrame
        Text, JSON, an .xlsx or .xls workbook, or Parquet, of at most 200,000,000 bytes unpacked, 500,000 rows and 1,000
        expiries.
    referenceDate : ql.Date or datetime.date, optional
        The date of the quotes. If the sheet has the quotes of several dates, this chooses one.
    spot : float, optional
    rate, dividendYield : float or ql.YieldTermStructureHandle, optional
        These three replace what the sheet says. A number is a continuously compounded Actual/365 zero rate, as a
        decimal. For a currency pair they are the domestic and the foreign rate.
    columns : mapping, optional
        From a heading to ``"referenceDate"``, ``"spot"``, ``"expiry"``, ``"strike"``, ``"type"``, ``"contract"``,
        ``"underlying"``, ``"volatility"``, ``"bidVolatility"``, ``"askVolatility"``, ``"price"``, ``"bid"``, ``"ask"``,
        ``"rate"``, ``"dividendYield"``, ``"forward"``, ``"discount"`` or ``"exercise"``; or to ``None``, to leave the
        column out.
    dateOrder : {"dmy", "mdy", "ymd"}, optional
        How to read 05/07/02, if no date in the sheet shows it.
    decimalMark : {".", ","}, optional
        How to read 4,500, if no number in the sheet shows it.
    volatilityUnit, rateUnit : {"percent", "decimal"}, optional
        The unit of figures with no percent sign. ``rateUnit`` covers dividend yields too.
    duplicates : {"first", "last", "mean"}, optional
        What to keep of different quotes for one option. A call and a put are never duplicates.
    expiry : ql.Date or datetime.date, optional
        The expiry of a sheet that states none. If it states several, this chooses one.
    sheet : str or int, optional
        A worksheet's name, or its position from 0, counting hidden ones. By default, the first visible one that holds
        quotes.
    deltaType, atmType : int, optional
        ``ql.DeltaVolQuote``'s conventions, for a sheet quoted by delta.
    underlying : str, optional
        Which to read, of a sheet with several.
    optionType : int, optional
        ``ql.Option.Call`` or ``ql.Option.Put``, for prices whose type the sheet does not say.
    expiryUnit : {"days", "weeks", "months", "years"}, optional
        The unit of expiries that are plain numbers. Years are Actual/365, rounded to the day.
    strikeUnit : {"price", "spot", "forward"}, optional
        Whether strikes are prices, or a moneyness against the spot or the forward.
    priceUnit : {"cash", "underlying"}, optional
        Whether prices are in the currency of the strike, or in units of the underlying.
    exercise : {"american", "european"}, optional
        By default what the sheet says, and else European. If the sheet has options of both styles, this chooses one.
    dividends : ql.DividendSchedule or sequence of ql.Dividend, optional
        As for :class:`MCHestonEngine`: on top of any ``dividendYield`` given, which is then the borrow cost. The quotes
        keep them for :func:`calibrateHeston`, :func:`fitLocalVol` and :class:`HestonSLVModel`. Without them, American
        prices are read as if the dividends were a continuous yield.
    strikeScale : float, optional
        Multiplies the sheet's strikes: 0.001 for strikes in thousandths.
    monthlyExpiry : str, optional
        The day on which an expiry such as ``June-2025`` falls: ``"third-friday"``, ``"last-thursday"``, and so on.
    callCode : str or int, optional
        Which of two codes, such as 0 and 1, marks the calls, in a sheet with no prices to show it.

    Returns
    -------
    Quotes

    Raises
    ------
    qlext.Error
        If the sheet is wrong or ambiguous. The message names the rows, the causes and the arguments that settle them.

    Warns
    -----
    qlext.AccuracyWarning
        If the forwards or rates in use disagree with the sheet's or with put-call parity, or if a column that may
        bear on them is not read. Also if hidden cells are read, or a term's cell holds an error or a formula with no
        stored value; if prices of no stated style look American; or if most of the priced quotes are lost.

    Examples
    --------
    >>> quotes = readQuotes("samples/data/synthetic-quotes.csv")
    >>> ql.Settings.instance().evaluationDate = quotes.referenceDate
    >>> len(quotes.hestonHelpers())
    54
    """
    given = frozenset(name for name, value in locals().items() if value is not None and name != "path")
    if not is_source(path):
        raise Error(f"path must be the name of a file, an open file or a DataFrame, got {type(path).__name__}")
    if not isinstance(columns, Mapping | None) or any(
        not isinstance(heading, str) or term not in (*TERMS, None) for heading, term in (columns or {}).items()
    ):
        raise Error(f"columns must map headings to {', '.join(map(repr, TERMS))} or None; got {columns!r}")
    if isinstance(sheet, bool) or not isinstance(sheet, str | int | None):
        raise Error(f"sheet must be a worksheet's name or position, got {sheet!r}")
    if not isinstance(underlying, str | None):
        raise Error(f"underlying must be a name in the sheet, got {underlying!r}")
    request = Request(
        given=given,
        columns=columns or {},
        reference_date=_plain_date("referenceDate", referenceDate),
        spot=None if spot is None else positive("spot", spot),
        expiry=_plain_date("expiry", expiry),
        underlying=underlying,
        option_type=_constant("optionType", optionType, ql.Option, ("Call", "Put")),
        worksheet=sheet,
        date_order=_optional_choice("dateOrder", dateOrder, ORDERS),
        decimal_mark=_optional_choice("decimalMark", decimalMark, (".", ",")),
        volatility_unit=_optional_choice("volatilityUnit", volatilityUnit, _UNITS),
        rate_unit=_optional_choice("rateUnit", rateUnit, _UNITS),
        expiry_unit=_optional_choice("expiryUnit", expiryUnit, DAYS_IN),
        strike_unit=_optional_choice("strikeUnit", strikeUnit, STRIKE_UNITS),
        price_unit=_optional_choice("priceUnit", priceUnit, ("cash", "underlying")),
        duplicates=_optional_choice("duplicates", duplicates, DUPLICATES),
        exercise=_optional_choice("exercise", exercise, STYLES),
        strike_scale=None if strikeScale is None else positive("strikeScale", strikeScale),
        monthly_expiry=None if monthlyExpiry is None else monthly_rule(monthlyExpiry),
        call_code=None if callCode is None else str(callCode),
    )
    dividends = None if dividends is None else tuple(listed("dividends", dividends, "ql.Dividend"))
    Schedule.of(dividends)
    rates = checked_rate("rate", rate), checked_rate("dividendYield", dividendYield)
    conventions = (
        _constant("deltaType", deltaType, ql.DeltaVolQuote, _DELTA_TYPES),
        _constant("atmType", atmType, ql.DeltaVolQuote, _ATM_TYPES),
    )
    name = printable(name_of(path))
    try:
        contents = read_sheet(path, request)
        quotes = _quotes(contents, *rates, dividends, *conventions)
    except Error as error:
        raise Error("\n".join(map(printable, f"{name}: {error}".split("\n")))) from None
    for message in contents.warnings:
        warnings.warn(f"{name}: {printable(message)}", AccuracyWarning, stacklevel=2)
    return quotes


def as_quotes(quotes: Any) -> Quotes:
    """Return the quotes, or those of a sheet that `readQuotes` reads without further arguments."""
    if not (isinstance(quotes, Quotes) or is_source(quotes)):
        raise Error(f"quotes must come from readQuotes or be the path of a sheet, got {type(quotes).__name__}")
    return quotes if isinstance(quotes, Quotes) else readQuotes(quotes)


def _quotes(
    sheet: Sheet,
    rate: Rate | None,
    dividend_yield: Rate | None,
    dividends: tuple[ql.Dividend, ...] | None,
    delta_type: int | None,
    atm_type: int | None,
) -> Quotes:
    if sheet.strike_unit != "delta" and (delta_type, atm_type) != (None, None):
        raise Error("deltaType and atmType are for a sheet quoted by delta, but this one has strikes")
    table, today = sheet.table, checked_date("the date of the quotes", sheet.reference_date)
    forwards = Forwards(sheet, today, rate, dividend_yield, Schedule.if_given(dividends))
    carries, american = carries_of(forwards)
    read_smiles(sheet, carries, american, forwards.are_the_sheets(carries), delta_type, atm_type)
    sheet.warnings.extend(table.skipped.about_losses(len(table)))
    whole_yield = None if forwards.dividends.payments else dividend_yield

    all_days = table["expiry"].astype(int).tolist()
    dates = {days: today + days for days in sorted(set(all_days))}
    return Quotes(
        today,
        ql.QuoteHandle(ql.SimpleQuote(sheet.spot)),
        curve_through({days: carries[days].discount for days in dates}, today, rate),
        curve_through({days: carries[days].dividend_discount for days in dates}, today, whole_yield),
        tuple(dates[days] for days in all_days),
        table["strike"],
        table["volatility"],
        bidVolatilities=table["bidVolatility"],
        askVolatilities=table["askVolatility"],
        skipped=dict(table.skipped.counts.most_common()),
        exercise=sheet.exercise or "european",
        dividends=dividends or (),
        _notes=tuple(map(printable, sheet.notes)),
    )


def _optional_choice(name: str, value: Any, options: Collection[str]) -> str | None:
    return None if value is None else choice(name, value, options)


def _constant(name: str, value: Any, owner: Any, options: tuple[str, ...]) -> int | None:
    """Return one of a QuantLib class's constants, given as itself or by its name."""
    constants = {option: getattr(owner, option) for option in options}
    if value is None or (isinstance(value, str) and value in constants):
        return constants.get(value or "")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value not in constants.values():
        raise Error(f"{name} must be one of ql.{owner.__name__}.{', .'.join(options)}; got {value!r}")
    return int(value)


def _plain_date(name: str, date: Any) -> datetime.date | None:
    return None if date is None else checked_date(name, date).to_date()
