"""One day's implied volatilities as QuantLib objects."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_date, checked_dates, listed
from qlext.errors import Error, count, positive, real
from qlext.marketdata import display
from qlext_adapters.sheets.cells.entries import members

_PER_QUOTE = ("strikes", "volatilities", "bidVolatilities", "askVolatilities")


def _unknown() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class Quotes:
    """One day's implied volatilities of European options on one underlying, as `readQuotes` returns them.

    Print it for a summary.

    Attributes
    ----------
    referenceDate : ql.Date
        The date of the quotes. Make it QuantLib's evaluation date before pricing.
    spot : ql.QuoteHandle
    riskFreeRate, dividendYield : ql.YieldTermStructureHandle
        Actual/365 curves from ``referenceDate``. They are exact at each quoted expiry, with flat forward rates
        between expiries and after the last. A curve given to `readQuotes` is itself, if it counts time so too.
        The two curves alone give the forwards, so ``dividendYield`` holds the ``dividends`` as well.
    expiries : tuple of ql.Date
    strikes, volatilities : numpy.ndarray
        Like ``expiries``, one entry a quote, sorted by expiry and then by strike.
    bidVolatilities, askVolatilities : numpy.ndarray
        Likewise; NaN where the spread is not known.
    skipped : dict
        How many quotes of the sheet were left out, by reason.
    exercise : {"european", "american"}
        The style of the options that were quoted. The volatilities are those of European options in either case.
    dividends : tuple of ql.Dividend
        Those given to `readQuotes`. The fits take them from here.
    """

    referenceDate: ql.Date
    spot: ql.QuoteHandle
    riskFreeRate: ql.YieldTermStructureHandle
    dividendYield: ql.YieldTermStructureHandle
    expiries: tuple[ql.Date, ...]
    strikes: np.ndarray
    volatilities: np.ndarray
    _: KW_ONLY
    bidVolatilities: np.ndarray = field(default_factory=_unknown)
    askVolatilities: np.ndarray = field(default_factory=_unknown)
    skipped: Mapping[str, int] = field(default_factory=dict)
    exercise: str = "european"
    dividends: tuple[ql.Dividend, ...] = ()
    _notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in _PER_QUOTE:
            values = np.array(getattr(self, name), float)
            if name in _PER_QUOTE[2:] and len(values) != len(self):
                values = np.full(len(self), np.nan)
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    def __len__(self) -> int:
        return len(self.expiries)

    def __repr__(self) -> str:
        return f"<Quotes of {self.referenceDate.ISO()}: {len(self)} volatilities, spot {self.spot.value():g}>"

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> display.Summary:
        market = self.referenceDate, self.spot.value(), self.exercise
        return display.Summary(self._smiles(), *market, self._notes, self.skipped)

    @property
    def forwards(self) -> np.ndarray:
        """The forward of each quote's expiry."""
        times, positions = np.unique(self._times, return_inverse=True)
        return np.array([self._forward(time) for time in times.tolist()])[positions]

    def select(
        self,
        *,
        expiries: Iterable[ql.Date | datetime.date] | None = None,
        minExpiry: ql.Date | datetime.date | ql.Period | None = None,
        maxExpiry: ql.Date | datetime.date | ql.Period | None = None,
        moneyness: tuple[float, float] | None = None,
        maxDeviations: float | None = None,
        maxStrikes: int | None = None,
    ) -> "Quotes":
        """Return the quotes that meet every condition given, on the same spot and curves.

        Parameters
        ----------
        expiries : sequence of dates, optional
            The expiries to keep. Each must be quoted.
        minExpiry, maxExpiry : date or ql.Period, optional
            The first and the last expiry to keep. A period counts from the reference date.
        moneyness : (float, float), optional
            The least and the greatest strike / forward.
        maxDeviations : float, optional
            The greatest ``|log(strike / forward)| / (volatility sqrt(time))``.
        maxStrikes : int, optional
            Thin each smile to this many quotes, evenly by rank, with its two ends. A single one is at the money.
        """
        serials = np.array([expiry.serialNumber() for expiry in self.expiries])
        ratios, kept = self.strikes / self.forwards, np.ones(len(self), bool)
        if expiries is not None:
            dates = checked_dates("expiries", expiries, 1, increasing=False)
            if absent := [date.ISO() for date in dates if date.serialNumber() not in serials]:
                raise Error(f"expiries has dates that are not quoted: {', '.join(absent)}")
            kept &= np.isin(serials, [date.serialNumber() for date in dates])
        if minExpiry is not None:
            kept &= serials >= self._serial("minExpiry", minExpiry)
        if maxExpiry is not None:
            kept &= serials <= self._serial("maxExpiry", maxExpiry)
        if moneyness is not None:
            bounds = [real("each of moneyness", bound, 0) for bound in listed("moneyness", moneyness, "two numbers")]
            if len(bounds) != 2:
                raise Error(f"moneyness must be the least and the greatest strike / forward, got {moneyness!r}")
            kept &= (bounds[0] <= ratios) & (ratios <= bounds[1])
        if maxDeviations is not None:
            kept &= np.abs(self._deviations_from_the_money) <= positive("maxDeviations", maxDeviations)
        if not kept.any():
            raise Error(f"none of the {len(self):,} quotes meets the conditions given to select")
        positions = np.flatnonzero(kept)
        if maxStrikes is not None:
            most = count("maxStrikes", maxStrikes, 1, 2**31)
            smiles = (positions[each] for each in members(serials[positions]).values())
            positions = np.concatenate([smile[_thinned(ratios[smile], most)] for smile in smiles])
        return self._at(positions)

    def plot(self, ax: Any = None) -> Any:
        """Draw each expiry's smile and spreads, and return the Matplotlib axes. It needs the ``plot`` extra."""
        return display.plot(self._smiles(), self.referenceDate, ax)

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

    @property
    def _times(self) -> np.ndarray:
        return (np.array([expiry.serialNumber() for expiry in self.expiries]) - self.referenceDate.serialNumber()) / 365

    @property
    def _deviations_from_the_money(self) -> np.ndarray:
        return np.log(self.strikes / self.forwards) / (self.volatilities * np.sqrt(self._times))

    def _forward(self, time: float) -> float:
        return self.spot.value() * self.dividendYield.discount(time) / self.riskFreeRate.discount(time)

    def _serial(self, name: str, expiry: Any) -> int:
        date = self.referenceDate + expiry if isinstance(expiry, ql.Period) else checked_date(name, expiry)
        return date.serialNumber()

    def _at(self, positions: np.ndarray) -> "Quotes":
        skipped = dict(self.skipped)
        if left_out := len(self) - len(positions):
            skipped["not selected"] = skipped.get("not selected", 0) + left_out
        arrays = {name: getattr(self, name)[positions] for name in _PER_QUOTE}
        return dataclasses.replace(self, expiries=tuple(self.expiries[i] for i in positions), skipped=skipped, **arrays)

    def _smiles(self) -> list[display.Smile]:
        return [
            display.Smile(
                self.expiries[each[0]],
                self._forward(time),
                -np.log(self.riskFreeRate.discount(time)) / time,
                *(getattr(self, name)[each] for name in _PER_QUOTE),
            )
            for time, each in members(self._times).items()
        ]


def _thinned(moneyness: np.ndarray, most: int) -> np.ndarray:
    if most == 1:
        return np.array([np.argmin(np.abs(np.log(moneyness)))])
    return np.linspace(0, len(moneyness) - 1, min(most, len(moneyness))).round().astype(int)
