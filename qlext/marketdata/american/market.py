"""The rates, dividends and borrow cost between today and each expiry, on a lattice's steps.

Each expiry has one flat borrow cost, which together with the rates and the dividends gives its forward. A curve through
all the forwards would turn the noise between two near expiries into a large yield, and so into early exercise.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import QuantLib as ql

from qlext.errors import Error
from qlext.marketdata.american.lattice import STEPS, Lattice, Options, Steps
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.forwards import Carry
from qlext.marketdata.net_forward import LARGEST_LOG_DROP
from qlext.pde.dupire import black
from qlext.sampling.jit import Array


@dataclass(frozen=True)
class Market:
    """The arrays have an entry for each expiry.

    ``log_discounts`` are those of a known curve. Without one, each expiry's own rate holds all the way to it.
    """

    today: ql.Date
    spot: float
    dividends: Schedule
    days: np.ndarray
    forwards: Array
    discounts: Array
    log_discounts: Array

    @classmethod
    def of(
        cls, today: ql.Date, spot: float, dividends: Schedule, carries: Mapping[int, Carry], has_curve: bool
    ) -> "Market":
        """From the carries by days to expiry."""
        forwards, discounts, _ = np.array(list(carries.values())).T
        return cls(today, spot, dividends, np.array(list(carries)), forwards, discounts, np.log(discounts) * has_curve)

    def bumped(self, log_forwards: Array | float = 0.0, log_discounts: Array | float = 0.0) -> "Market":
        """Return the market with other forwards, or other rates."""
        forwards, discounts = self.forwards * np.exp(log_forwards), self.discounts * np.exp(log_discounts)
        return replace(self, forwards=forwards, discounts=discounts)

    def black_deviations(self, options: Options, prices: Array, guess: Array | None = None) -> Array:
        """Return volatility x sqrt(time) by Black's formula, as if the prices were European."""
        forwards = self.forwards[options.expiries]
        intrinsic = np.maximum(options.sides * (forwards - options.strikes), 0)
        terms = np.log(options.strikes / forwards), (prices / self.discounts[options.expiries] - intrinsic) / forwards
        return black.implied_deviation(*terms) if guess is None else black.implied_deviation_near(*terms, guess)

    def lattice(self, skews: Array | None = None, variances: Array | None = None) -> Lattice:
        """Return the lattice of a constant volatility; or of these skews, on the clock of these total variances."""
        clock = np.append(0.0, self.days if variances is None else variances)
        steps = [self._steps(index, clock[: index + 2] / clock[index + 1]) for index in range(len(self.days))]
        return Lattice(steps, np.zeros(len(steps)) if skews is None else skews)

    def _steps(self, index: int, clock: Array) -> Steps:
        """Here time, and the variance ``clock``, run from 0 today to 1 at the expiry."""
        days = int(self.days[index])
        paid = self.dividends.between(self.today, self.today + days)
        pillars = np.append(0, self.days[: index + 1]) / days
        ex_times = paid.times_from(self.today) * 365 / days
        # Steps are even in the mean of the time and the clock, so that none is long in either.
        paces = (pillars + clock) / 2
        stops = np.interp([0, *ex_times, 1], pillars, paces).tolist()
        pieces = [np.linspace(a, b, math.ceil(STEPS * (b - a) - 1e-9) + 1) for a, b in itertools.pairwise(stops)]
        times, counts = np.interp(np.concatenate(pieces), paces, pillars), [len(piece) for piece in pieces]
        after_drops = np.cumsum(counts)[:-1]

        log_discounts = np.interp(times, pillars, np.append(0.0, self.log_discounts[: index + 1]))
        log_discounts += times * (math.log(self.discounts[index]) - log_discounts[-1])
        borrow = self._borrow(index, paid, ex_times, log_discounts[after_drops])
        levels = paid.levels(self.spot, np.exp(-borrow * ex_times - log_discounts[after_drops]))
        drops = np.zeros(len(times))
        drops[after_drops] = 1 - levels[1:] / (levels[:-1] * [1 - share for _, _, share in paid.payments])
        variances = np.diff(np.interp(times, pillars, clock), prepend=0.0)
        return Steps(variances, drops, np.repeat(levels, counts) * np.exp(-borrow * times), np.exp(log_discounts))

    def _borrow(self, index: int, paid: Schedule, ex_times: Array, log_discounts: Array) -> float:
        """Return the borrow cost times the time to an expiry."""
        from scipy.optimize import brentq

        asset = self.forwards[index] * self.discounts[index]

        def excess(borrow: float) -> float:
            return math.exp(-borrow) * paid.levels(self.spot, np.exp(-borrow * ex_times - log_discounts))[-1] - asset

        whole = math.log(self.spot / asset)
        if not paid.payments:
            return whole
        if not excess(whole - LARGEST_LOG_DROP) > 0:
            expiry = self.today + int(self.days[index])
            raise Error(f"the dividends up to {expiry.ISO()} take nearly all of the spot's forward, or more")
        return float(brentq(excess, whole - LARGEST_LOG_DROP, whole + LARGEST_LOG_DROP, xtol=1e-10))
