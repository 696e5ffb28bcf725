"""The autocallable note."""

import math
import numbers
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_date, checked_dates, listed
from qlext.errors import AccuracyWarning, Error, choice, flag, positive, real
from qlext.instruments.base import Contract, has_occurred
from qlext.instruments.cash_flows import checked_payment_dates, payments_at
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.autocallable import ANNUITY, CALLS, COUPON_LEG, KNOCK_IN, AutocallableNote, reaches
from qlext.plotting import new_axes
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves

_MOST_TICKS = 12  # More dates than this would overlap on the axis.
# A fair coupon is a price over the annuity. That must be so many standard errors, and this share of the notional.
_SURE_ANNUITY, _LEAST_ANNUITY = 4.0, 1e-6
_AT_INITIAL_LEVEL = 1e-4  # A close that is this near it, relatively, may be the one that fixed it.


class Autocallable(Contract):
    """A note on one asset, or on the worst of several, that ends early if they stand high enough.

    The *performance* is the least of spot over initial level, and all other levels are shares of that. At each
    observation date while the note is alive:

    - at or above the coupon level it pays ``notional * coupon``, and with ``memory`` all missed coupons too;
    - at or above the autocall level it repays the notional and ends.

    If it outlives the last date it repays the notional, times ``min(1, performance / strike)`` if it is knocked in.

    Parameters
    ----------
    notional : float
    initialLevels : float, or one for each asset
    observationDates : sequence of ql.Date, or ql.Schedule
    autocallLevels : float, None, or one of those for each date
        None means that it cannot be called at that date.
    coupon : float, or a float or None for each date
        A share of the notional for that date, and not a yearly rate. At a date with None no coupon is paid or missed.
    couponLevels : float, or a float or None for each date, optional
        The autocall levels by default. Zero makes a coupon sure. At a date without a level, the coupon is missed.
    memory : bool
    knockInLevel : float, optional
        The note is knocked in if the performance is under this when watched. By default it never is.
    knockInDates : sequence of ql.Date, or "continuous", optional
        When it is watched; the last observation date by default.
    strike : float
    paymentDates : sequence of ql.Date, optional
        One for each observation date, and none before it. The observation dates by default.
    pastFixings : sequence, mapping from dates, ql.RealTimeSeries or ql.Index
        The closes at the observation dates before today, or up to the one at which the note was called. They are
        given as for :class:`CashFlowContract`. Today's fixing is the live spot.
    knockedIn : bool
        Whether the note was knocked in before today. It need not be set if the closes of ``pastFixings`` show that:
        at one of ``knockInDates`` or, if the watch is continuous, at any date from ``strikeDate`` on.
    strikeDate : ql.Date, optional
        When the initial levels were fixed, and a continuous watch began. By default it is one period before the first
        observation date, or a year before a single one; and an earlier close under the level gives a warning.

    Notes
    -----
    The jumps of the payoff are integrated out, which keeps Greeks steady. That needs returns that do not depend on the
    spot, so it is not done under stochastic-local volatility, nor before a cash dividend.
    ``results(note)`` has the standard errors of the probabilities, and the expected cash flows.
    """

    def __init__(
        self,
        notional: float,
        initialLevels: float | Iterable[float],
        observationDates: Iterable[ql.Date],
        *,
        autocallLevels: float | Iterable[float | None] | None = 1.0,
        coupon: float | Iterable[float | None] | None = 0.0,
        couponLevels: float | Iterable[float | None] | None = None,
        memory: bool = False,
        knockInLevel: float | None = None,
        knockInDates: Iterable[ql.Date] | str | None = None,
        strike: float = 1.0,
        paymentDates: Iterable[ql.Date] | None = None,
        pastFixings: Any = (),
        knockedIn: bool = False,
        strikeDate: ql.Date | None = None,
    ) -> None:
        dates = checked_dates("observationDates", observationDates, 1)
        self._notional, self._strike = positive("notional", notional), positive("strike", strike)
        self._initial = _initial_levels(initialLevels)
        level = partial(real, low=0.0)
        self._call_levels = _by_date("autocallLevels", autocallLevels, dates, level, math.inf)
        self._coupons = _by_date("coupon", coupon, dates, real, math.nan)
        levels = self._call_levels
        if couponLevels is not None:
            levels = _by_date("couponLevels", couponLevels, dates, level, math.inf)
        self._coupon_levels = np.where(np.isnan(self._coupons), math.inf, levels)
        if np.isinf(self._coupon_levels).all() and np.nan_to_num(self._coupons).any():
            raise Error("the coupon would never be paid, as no date has a level for it; give couponLevels (0 is sure)")
        self._memory, self._knocked_in = flag("memory", memory), flag("knockedIn", knockedIn)
        self._knock_in_level = 0.0 if knockInLevel is None else level("knockInLevel", knockInLevel)
        if knockInLevel is None and knockInDates is not None:
            raise Error("knockInDates were given, but no knockInLevel")
        self._knock_in_dates = _knock_in_dates(knockInDates, dates[-1])
        self._strike_date = None if strikeDate is None else checked_date("strikeDate", strikeDate)
        first = min(dates + (self._knock_in_dates or ()))
        if self._strike_date is not None and self._strike_date > first:
            raise Error(f"strikeDate {self._strike_date.ISO()} is after {first.ISO()}, at which the note is watched")
        self._payments = dates if paymentDates is None else _payment_dates(paymentDates, dates)
        super().__init__(dates, pastFixings, max(self._payments))

    def isExpired(self) -> bool:
        """Whether the note has been called or has matured, and has made its last payment."""
        if super().isExpired():
            return True
        if self._initial.size not in (1, assets := len(self._past)):
            return False
        called = self._called_at(ql.Settings.instance().evaluationDate, assets)
        return called is not None and has_occurred(max(self._payments[: called + 1]))

    def callProbabilities(self) -> Array:
        """For each observation date, past ones too, the probability that the note is called at it."""
        calls = self._additional(CALLS, {})
        return np.array([np.clip(calls[date].value, 0.0, 1.0) if date in calls else 0.0 for date in self._dates])

    def redemptionProbabilities(self) -> Array:
        """The same, but the last also holds the note's running to maturity. They add up to one until it has expired."""
        probabilities = self.callProbabilities()
        if self._additional(CALLS, {}):
            probabilities[-1] = max(1 - probabilities[:-1].sum(), 0.0)
        return probabilities

    def knockInProbability(self) -> float:
        """The probability that the note is never called, and is knocked in."""
        return float(np.clip(self._additional(KNOCK_IN, (0.0,))[0], 0.0, 1.0))

    def expectedLife(self) -> float:
        """The mean time until the notional is repaid, in years by the risk-free curve's day counter."""
        if not (probabilities := self.redemptionProbabilities()).any():
            return 0.0
        payments = self._qlext_binding.outcome(self).payoff.payments
        times = np.append(payments.times, 0.0)[payments.positions]
        return float(probabilities[: len(times)] @ times)

    def fairCoupon(self, price: float | None = None) -> float:
        """The one coupon, for all the dates that have one, at which the note is worth ``price``: by default, par."""
        price = self._notional if price is None else real("price", price)
        if (annuity := self._annuity()) is None:
            raise Error(
                "there is no fair coupon, since the note has no coupon left that it could pay, or so small a chance of"
                " one that the samples cannot tell it from none"
            )
        return (price - self.NPV() + self._additional(COUPON_LEG, None).value) / annuity

    def plot(self, ax: Any = None) -> Any:
        """Draw how and when the note ends, and return the Matplotlib axes. It needs the ``plot`` extra."""
        calls, knock_in, life = self.callProbabilities(), self.knockInProbability(), self.expectedLife()
        matures = max(self.redemptionProbabilities()[-1] - calls[-1] - knock_in, 0.0)
        ax, last = ax or new_axes(), len(calls) - 1
        ax.bar(range(len(calls)), calls, color="tab:blue", label=f"called: {calls.sum():.1%}")
        ax.bar(last, matures, bottom=calls[-1], color="tab:gray", label=f"matures, not knocked in: {matures:.1%}")
        ax.bar(last, knock_in, bottom=calls[-1] + matures, color="tab:red", label=f"matures knocked in: {knock_in:.1%}")
        ticks = range(last, -1, -math.ceil(len(calls) / _MOST_TICKS))
        ax.set_xticks(ticks, [self._dates[k].ISO() for k in ticks], rotation=45, ha="right")
        ax.yaxis.set_major_formatter("{x:.0%}")
        title = f"Expected life {life:.2f} years"
        if self._annuity() is not None:
            title += f"; coupon at par {self.fairCoupon():.2%} a date"
        ax.set(xlabel="observation date", ylabel="probability of redemption", title=title)
        ax.legend(loc="upper center", fontsize="small")
        return ax

    def _additional(self, name: str, once_expired: Any) -> Any:
        return self._qlext_binding.outcome(self).record.additionalResults.get(name, once_expired)

    def _annuity(self) -> float | None:
        """The value of a coupon of one at every date; None if it cannot be told from zero."""
        value, error = self._additional(ANNUITY, (0.0, 0.0))
        return value if value > max(_SURE_ANNUITY * error, _LEAST_ANNUITY * self._notional) else None

    def _performances(self, closes: Array) -> Array:
        return (closes / self._initial).min(axis=1)

    def _closes_knock_in(self, today: ql.Date, assets: int) -> bool:
        """Whether any asset has closed under the level while it was watched."""
        watched = self._past.dates_before(today) if self._knock_in_dates is None else self._knock_in_dates
        dates = [date for date in watched if date < today]
        performances = self._past.known(dates, assets) / self._initial
        under = (~np.isnan(performances) & ~reaches(performances, self._knock_in_level)).any(axis=1)
        if not under.any() or self._knock_in_dates is not None:
            return bool(under.any())
        last, first = int(np.flatnonzero(under)[-1]), self._dates[0]
        start = self._strike_date or first - (self._dates[1] - first if len(self._dates) > 1 else 365)
        struck_since = (abs(performances[last:] - 1) < _AT_INITIAL_LEVEL).all(axis=1).any()
        if dates[last] < start and self._strike_date is None and not struck_since:
            warnings.warn(
                f"the close of {dates[last].ISO()} is under the knock-in level, but is taken to be from before the note"
                f" began, on {start.ISO()}; give strikeDate",
                AccuracyWarning,
                stacklevel=2,
            )
        return dates[last] >= start

    def _called_at(self, today: ql.Date, assets: int) -> int | None:
        """The position of the date before ``today`` at which the closes show a call, if they do."""
        past = [date for date in self._dates if date < today] if assets else []
        performances = self._performances(self._past.known(past, assets)) if past else np.empty(0)
        for position, performance in enumerate(performances):
            if np.isnan(performance):
                break
            if reaches(performance, self._call_levels[position]):
                return position
        return None

    def _payoff(self, curves: Curves) -> Payoff:
        today, assets = curves.today, len(curves.assets)
        if self._initial.ndim and len(self._initial) != assets:
            raise Error(f"initialLevels has {len(self._initial)} levels, but the model has {assets} asset(s)")
        if self._strike_date is not None and self._strike_date > today:
            raise Error(f"strikeDate {self._strike_date.ISO()} is after today, so the initial levels are not yet known")
        called = self._called_at(today, assets)
        dates = self._dates if called is None else self._dates[: called + 1]
        past = self._performances(
            self._past.before(today, assets) if called is None else self._past.known(dates, assets)
        )

        watched, knocked_in = self._knock_in_dates, self._knocked_in or self._closes_knock_in(today, assets)
        if knocked_in or self._knock_in_level == 0 or len(past) == len(dates):
            watch_times: Array | None = np.empty(0)
        else:
            watch_times = None if watched is None else curves.times(d for d in watched if d >= today)
        return AutocallableNote(
            notional=self._notional,
            initial_levels=np.broadcast_to(self._initial, assets),
            days=np.array([date.serialNumber() for date in dates]),
            past=past,
            times=curves.times(dates[len(past) :]),
            call_levels=self._call_levels[: len(dates)],
            coupon_levels=self._coupon_levels[: len(dates)],
            coupons=self._coupons[: len(dates)],
            memory=self._memory,
            payments=payments_at(self._payments[: len(dates)], curves),
            knocked_in=knocked_in,
            knock_in_level=self._knock_in_level,
            knock_in_times=watch_times,
            strike=self._strike,
        )


def _initial_levels(given: Any) -> Array:
    if isinstance(given, numbers.Real):
        return np.array(positive("initialLevels", given))
    if not (levels := listed("initialLevels", given, "numbers, one for each asset")):
        raise Error("initialLevels must hold a level for each asset, but is empty")
    return np.array([positive("each of initialLevels", level) for level in levels])


def _by_date(
    name: str, given: Any, dates: tuple[ql.Date, ...], check: Callable[[str, Any], float], absent: float
) -> Array:
    """One number for each date, with ``absent`` for None."""
    is_one = given is None or isinstance(given, numbers.Number)
    values = [given] * len(dates) if is_one else listed(name, given, "numbers")
    if len(values) != len(dates):
        raise Error(f"{name} must be one number, or one for each of the {len(dates)} dates; got {len(values)}")
    return np.array([absent if value is None else check(name, value) for value in values])


def _knock_in_dates(given: Any, last: ql.Date) -> tuple[ql.Date, ...] | None:
    """The dates; None if the watch is continuous."""
    if isinstance(given, str):
        choice("knockInDates, if not dates,", given, ["continuous"])
        return None
    dates = (last,) if given is None else checked_dates("knockInDates", given, 1, increasing=False)
    if dates[-1] > last:
        raise Error(f"knockInDates has {dates[-1].ISO()}, which is after the last observation date {last.ISO()}")
    return dates


def _payment_dates(given: Any, observed: tuple[ql.Date, ...]) -> tuple[ql.Date, ...]:
    dates = checked_payment_dates(given)
    if len(dates) != len(observed):
        raise Error(f"paymentDates must have one for each of the {len(observed)} observation dates; got {len(dates)}")
    for payment, observation in zip(dates, observed, strict=True):
        if payment < observation:
            raise Error(f"paymentDates has {payment.ISO()}, which is before its observation date {observation.ISO()}")
    return dates
