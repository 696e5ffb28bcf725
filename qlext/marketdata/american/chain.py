"""The forwards of an American chain, solved for together with its volatilities.

The premiums depend on the forward, and put-call parity gives the forward only once they are taken out. So Gauss-Newton
steps go from a first guess, on a sample of each expiry's strikes near the money.
"""

import math

import numpy as np

from qlext.errors import Error
from qlext.marketdata.american.lattice import Lattice, Options
from qlext.marketdata.american.market import Market
from qlext.marketdata.american.pairs import USUAL_WEIGHT, Pairs, fit_pairs
from qlext.marketdata.american.premiums import matched, premiums, skewed_lattice
from qlext.marketdata.forwards import Forwards
from qlext.marketdata.parity import Parity
from qlext.sampling.jit import Array
from qlext_adapters.sheets.cells.entries import Table, members
from qlext_adapters.sheets.quotes.screening import pairs

#: At a rate of zero a put has no premium, and the prices would not show which way the rate should go.
_FIRST_RATE = 0.04
_MOST_STRIKES, _FEWEST_STRIKES = 16, 8  # In the sample of an expiry.
_NEAR = 1.5  # The sample's reach, in standard deviations.
#: The forward and the discount are bumped by this share of a standard deviation. A step within it is the last.
_BUMP = 0.003
_MAX_STEPS = 10
#: The errors of a discount factor: as a share of what the premiums do to it, as neither lattice is the market's model;
#: and as a share of a yield that may stand for cash dividends on unknown dates.
_PREMIUM_ERROR, _UNPLACED_ERROR = 0.05, 0.25


class AmericanChain:
    """Solves for ``carries``, by days to expiry, and leaves the European parities in ``forwards``."""

    def __init__(self, forwards: Forwards) -> None:
        self._forwards, self._table = forwards, forwards.sheet.table
        if forwards.sheet.in_underlying:
            raise Error("American prices must be in cash, and these are in units of the underlying; see priceUnit")
        if forwards.sheet.strike_unit != "price":
            raise Error("American prices need their strikes, and not a moneyness against the forward; see strikeUnit")
        self._raw = forwards.parities
        forwards.parities = {days: _first_guess(parity, days) for days, parity in self._raw.items()}
        self.carries = forwards.by_expiry()
        if not self.carries:
            return
        market = self._market()
        self._weights = np.full((len(market.days), 2), USUAL_WEIGHT)
        self._entries, self._twins, self._bumps = self._sample(market)
        self._options = self._options_at(self._table, self._entries)
        self._deviations = matched(market, market.lattice(), self._options).deviations
        for _ in range(_MAX_STEPS if self._raw else 0):
            self._step(market)
            before, market = market, self._market()
            moves = np.abs(np.log([market.forwards / before.forwards, market.discounts / before.discounts]))
            if (moves < self._bumps).all():
                break
        else:
            if self._raw:
                forwards.sheet.warnings.append(
                    f"the forwards and discounts of these American prices do not settle within {1e4 * moves.max():.0f}"
                    " bp; check the spot and the dividends, and "
                    + ("the rate" if forwards.has_rate() else "pass rate=...")
                )

    def premiums(self, table: Table) -> Array:
        """Return the premium in the price of each entry, or NaN if no volatility gives that price."""
        market, options = self._market(), self._options_at(table, np.arange(len(table)))
        lattices = market.lattice(), skewed_lattice(market, self._options, self._deviations)
        flat, skewed = (premiums(market, lattice, options) for lattice in lattices)
        weights = self._weights[options.expiries, (options.sides < 0).astype(int)]
        return np.maximum(flat + weights * np.nan_to_num(skewed - flat), 0)

    def _market(self) -> Market:
        forwards = self._forwards
        return Market.of(forwards.today, forwards.sheet.spot, forwards.dividends, self.carries, forwards.has_rate())

    def _options_at(self, table: Table, entries: np.ndarray) -> Options:
        expiries = np.searchsorted(list(self.carries), table["expiry"][entries])
        return Options(expiries, *(table[term][entries] for term in ("type", "strike", "price")))

    def _sample(self, market: Market) -> tuple[np.ndarray, np.ndarray, Array]:
        """Return the entries that set the volatilities, the twin of each or -1, and each expiry's bump."""
        table = self._table
        calls, puts = pairs(table, table["price"])
        twins = np.full(len(table), -1)
        twins[calls], twins[puts] = puts, calls
        is_out = (table["type"] > 0) == (table["strike"] >= market.spot)
        usable = np.where(np.isin(table["expiry"], list(self._raw)), (twins >= 0) & is_out, table["price"] > 0)
        entries = np.flatnonzero(usable & (table["type"] != 0) & np.isin(table["expiry"], market.days))
        options = self._options_at(table, entries)
        deviations = market.black_deviations(options, options.prices)
        chosen, bumps = [entries[:0]], np.full(len(market.days), _BUMP)
        for index, own in members(options.expiries).items():
            distances = np.abs(np.log(options.strikes[own] / market.forwards[int(index)]))
            nearest = np.argsort(distances, kind="stable")
            deviation = np.median(deviations[own[nearest[:3]]])
            near = np.sort(own[nearest[: max(np.sum(distances < _NEAR * deviation), _FEWEST_STRIKES)]])
            ranks = np.linspace(0, len(near) - 1, min(len(near), _MOST_STRIKES)).round().astype(int)
            chosen.append(entries[near[ranks]])
            bumps[int(index)] *= deviation
        return np.concatenate(chosen), twins[np.concatenate(chosen)], bumps

    def _step(self, market: Market) -> None:
        """Replace the parities and the carries by those that the pairs give, to first order about ``market``."""
        paired = self._twins >= 0
        options, twins = self._options.at(paired), self._options_at(self._table, self._twins[paired])
        flat = market.lattice()
        self._deviations = matched(market, flat, self._options, self._deviations).deviations

        def priced(market: Market, lattice: Lattice, both_ways: bool = False) -> Array:
            """Return the calls and the puts at the volatility of each strike; or their premiums."""
            deviations = matched(market, lattice, options, self._deviations[paired]).deviations
            known, prices = deviations > 0, np.full((2, len(deviations)), np.nan)
            for row, side in enumerate((1.0, -1.0)):
                some = options._replace(sides=np.full(len(known), side)).at(known)
                prices[row, known] = lattice.prices(some, deviations[known])
                if both_ways:
                    prices[row, known] -= lattice.prices(some, deviations[known], early=False)
            return prices

        def differences(market: Market) -> Array:
            return np.subtract(*priced(market, market.lattice()))

        present, bumps = np.subtract(*priced(market, flat)), self._bumps[options.expiries]
        by_forward = (differences(market.bumped(log_forwards=self._bumps)) - present) / bumps
        by_discount = (differences(market.bumped(log_discounts=self._bumps)) - present) / bumps
        skewed = skewed_lattice(market, self._options, self._deviations)
        calls, puts = priced(market, skewed, True) - priced(market, flat, True)
        slopes = np.column_stack([by_forward, by_discount, calls, -puts])
        misses = options.sides * (options.prices - twins.prices) - present
        widths = self._table["ask"] - self._table["bid"]
        spreads = widths[self._entries[paired]] + widths[self._twins[paired]]

        for days, parity in self._forwards.parities.items():  # A guess must not pass for a rate that the prices show.
            self._forwards.parities[days] = parity._replace(discount=math.nan, discount_error=math.inf)
        usable = np.flatnonzero(np.isfinite(slopes).all(axis=1) & (by_forward > 0))
        for index, positions in members(options.expiries[usable]).items():
            days, own = int(market.days[int(index)]), usable[positions]
            found = Pairs(options.strikes[own], misses[own], slopes[own], spreads[own])
            fitted = fit_pairs(found, self.carries[days], days / 365, self._doubt(days))
            self._forwards.parities[days], self._weights[int(index)] = fitted
        self.carries = self._forwards.by_expiry()

    def _doubt(self, days: int) -> float:
        """Return the error of a discount factor that comes from the model of the premiums, and not from noise."""
        carry = self.carries[days]
        effect = np.nan_to_num(self._raw[days].discount - carry.discount)
        unplaced = 0.0 if self._forwards.knows_dividends else 1 - carry.dividend_discount
        return math.hypot(_PREMIUM_ERROR * effect, _UNPLACED_ERROR * unplaced)


def _first_guess(raw: Parity, days: int) -> Parity:
    """Return the line of a usual rate through the strike at which a call and a put cost the same."""
    discount = math.exp(-_FIRST_RATE * days / 365)
    return Parity(np.array([raw.forward(discount)]), np.zeros(1), np.ones(1), raw.noise, discount, 0.0)
