"""Each expiry's forward F and discount factors, D at the rate and Q at the dividend yield, with F = spot Q / D.

Any two of the three give the third. The user's rates come first, then the sheet's, then put-call parity.
Q holds any discrete dividends too, which come on top of a yield that the user gives.
Whatever is overruled is compared with what is used, and a large disagreement is reported.
"""

import math
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from qlext.errors import Error
from qlext.marketdata.curves import Rate, discount_at
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.parity import Parity, fit_parity
from qlext_adapters.sheets.cells.entries import members
from qlext_adapters.sheets.quotes.carry import REPLACED
from qlext_adapters.sheets.quotes.screening import pairs
from qlext_adapters.sheets.quotes.sheet import Sheet
from qlext_adapters.sheets.quotes.units import MAX_RATE

_SAME_FORWARD = 1e-4  # A stated forward this near to that of the stated rates is that forward, rounded.
_FORWARD_DISAGREEMENT = 5e-4  # Day counts and settlement lags explain less.
_PARITY_DISAGREEMENT = 1e-3  # The options and the spot are seldom recorded at one moment.
_RATE_DISAGREEMENT = 0.005  # Options' own financing rate is within this of the usual curves.
_NOISY_PARITY = 0.005  # As a share of the spot. Live quotes keep to parity ten times as well.
_STANDARD_ERRORS = 3.0
_PRECISE_RATE = 0.005  # The standard error up to which an expiry's own rate is used.
_USABLE_DISCOUNT = 0.005  # Likewise of the discount factor, if no expiry's rate is precise.
_LOWEST_RATE = -0.05
_SPOT_MISMATCH = 0.1  # How far a forward may be from the spot, beyond what the largest rate explains.


class Carry(NamedTuple):
    """The forward and discount factors of one expiry."""

    forward: float
    discount: float
    dividend_discount: float


class Forwards:
    """Finds the `Carry` of each expiry. ``parities`` take the prices for European, until they are replaced."""

    def __init__(
        self, sheet: Sheet, today: ql.Date, rate: Rate | None, dividend_yield: Rate | None, dividends: Schedule | None
    ) -> None:
        self.sheet, self.today, self.rate, self.dividend_yield = sheet, today, rate, dividend_yield
        self.dividends = dividends or Schedule()
        self.knows_dividends = dividends is not None or dividend_yield is not None
        self._all_days = [int(days) for days in np.unique(sheet.table["expiry"])]
        self.parities = self._fit_parities()
        if dividends is not None and dividend_yield is None and not (self.parities or self._sheet_has_forwards()):
            self.dividend_yield = 0.0
            sheet.notes.append("no borrow cost, as nothing shows one")
        self._rates_suffice = self._stated_rates_give_stated_forwards()
        self._sources: dict[str, dict[str, None]] = {"forwards": {}, "discounts": {}}
        self._complaints: dict[str, tuple[float, str]] = {}

    def by_expiry(self) -> dict[int, Carry]:
        """Return the carry by days to expiry. An expiry that has no forward is left out."""
        self._complaints.clear()
        return {days: carry for days in self._all_days if (carry := self._carry(days))}

    def report(self, carries: dict[int, Carry], trust_parity: bool) -> None:
        """Add to the sheet's notes where the carries came from, and to its warnings what disagrees with them."""
        for days, carry in carries.items():
            parity = self.parities.get(days) if trust_parity else None
            self._compare_forwards(days, carry.forward, carry.discount, parity)
            self._compare_rates(days, carry, parity)
        self.sheet.notes.extend(f"{what} from {' and '.join(how)}" for what, how in self._sources.items() if how)
        self.sheet.warnings.extend(message for _, message in self._complaints.values())

    def has_rate(self) -> bool:
        """Tell whether the user or the sheet states the discounts."""
        return self.rate is not None or bool(self.sheet.stated["rate"] or self.sheet.stated["discount"])

    def are_the_sheets(self, carries: dict[int, Carry]) -> bool:
        """Tell whether the forwards are those that the sheet itself states, and so those of its volatilities."""
        stated = self.sheet.stated
        if stated["forward"]:
            return all(_gap(stated["forward"].get(d, math.inf), c.forward) <= _SAME_FORWARD for d, c in carries.items())
        return bool(stated["rate"] and stated["dividendYield"] and "spot" in self.sheet.table)

    def _sheet_has_forwards(self) -> bool:
        return bool(self.sheet.stated["forward"] or self.sheet.stated["dividendYield"])

    def _fit_parities(self) -> dict[int, Parity]:
        table = self.sheet.table
        if self.sheet.strike_unit != "price":
            return {}
        calls, puts = pairs(table, table["price"])
        spreads = table["ask"] - table["bid"]
        columns = table["strike"][calls], table["price"][calls] - table["price"][puts], spreads[calls] + spreads[puts]
        by_expiry = members(table["expiry"][calls])
        return {int(days): fit_parity(*(column[each] for column in columns)) for days, each in by_expiry.items()}

    def _stated(self, days: int) -> tuple[float | None, float | None]:
        """Return D and Q as the user or the sheet states them."""

        def factor(given: Rate | None, term: str) -> float | None:
            rate = self.sheet.stated[term].get(days) if given is None else given
            return None if rate is None else discount_at(rate, term, self.today, days)

        discount = factor(self.rate, "rate") or self.sheet.stated["discount"].get(days)
        dividend = factor(self.dividend_yield, "dividendYield")
        if dividend and self.dividend_yield is not None and self.dividends.payments:
            dividend *= self._left_by_dividends(days, discount, self.dividend_yield)
        return discount, dividend

    def _left_by_dividends(self, days: int, discount: float | None, dividend_yield: Rate) -> float:
        """Return the share of the forward that is left when the dividends are paid on top of the user's yield."""
        expiry, rate = self.today + days, self.rate
        if rate is None:  # It only carries the dividends to the expiry, so a rough rate will do.
            if not discount and days in self.parities and self.parities[days].discount > 0:
                discount = self.parities[days].discount
            rate = -math.log(discount or 1.0) * 365 / days
        paid = self.dividends.between(self.today, expiry)
        growths = [
            discount_at(dividend_yield, "dividendYield", self.today, each) / discount_at(rate, "rate", self.today, each)
            for each in (date - self.today for date in paid.dates)
        ]
        if (left := paid.levels(self.sheet.spot, np.array(growths))[-1] / self.sheet.spot) <= 0:
            raise Error(f"the dividends up to {expiry.ISO()} take all of the spot's forward, or more")
        return float(left)

    def _stated_rates_give_stated_forwards(self) -> bool:
        for days in self._all_days:
            (discount, dividend), forward = self._stated(days), self.sheet.stated["forward"].get(days)
            implied = discount and dividend and self.sheet.spot * dividend / discount
            if implied and forward and _gap(implied, forward) > _SAME_FORWARD:
                return False
        return True

    def _carry(self, days: int) -> Carry | None:
        spot, (discount, dividend) = self.sheet.spot, self._stated(days)
        forward, parity = self.sheet.stated["forward"].get(days), self.parities.get(days)
        and_dividends = ", less the dividends" * bool(self.dividends.payments and self.dividend_yield is not None)
        if discount:
            self._sources["discounts"]["the rate"] = None
        if discount and dividend and (forward is None or self.dividend_yield is not None or self._rates_suffice):
            self._sources["forwards"]["the rate and the dividend yield" + and_dividends] = None
            return Carry(spot * dividend / discount, discount, dividend)
        if forward is None and parity is None:
            return None
        self._sources["forwards"]["put-call parity" if forward is None else "the sheet"] = None
        if not discount and not dividend:
            self._sources["discounts"]["put-call parity"] = None
            discount = self._implied_discount(days)
        if forward is None:
            assert parity is not None
            forward = self._implied_forward(parity, discount, dividend)
            if (noise := self._relative_noise(parity)) > _NOISY_PARITY:
                message = f"calls and puts for {self._expiry(days)} miss parity by {noise:.1%} of the spot"
                self._complain("noise", noise, f"{message}, so the forward is rough; are the prices stale?")
        if not discount:
            assert dividend is not None
            self._sources["discounts"]["the forward and the dividend yield"] = None
            discount = spot * dividend / forward
        if not forward > 0 or _gap(forward, spot) > _SPOT_MISMATCH + MAX_RATE * days / 365:
            raise Error(
                f"the forward for {self._expiry(days)} comes to {forward:g}, far from the spot of {spot:g}; check"
                " the spot, and that forwards are outright and prices are in the units of the strikes"
            )
        return Carry(forward, discount, forward * discount / spot)

    def _implied_forward(self, parity: Parity, discount: float | None, dividend: float | None) -> float:
        if self.sheet.in_underlying:  # call - put = 1 - K / F
            return float(np.average(parity.strikes / (1 - parity.differences), weights=parity.weights))
        if not discount:  # call - put = spot Q - K D
            assert dividend is not None
            discounts = (self.sheet.spot * dividend - parity.differences) / parity.strikes
            discount = float(np.average(discounts, weights=parity.weights))
        return parity.forward(discount)

    def _implied_discount(self, days: int) -> float:
        """Return parity's discount. A slope says little of a short expiry's rate, so that comes from the others."""
        lines = {
            each: (-math.log(parity.discount) * 365 / each, parity.discount_error)
            for each, parity in self.parities.items()
            if parity.discount > 0 and parity.discount_error < _USABLE_DISCOUNT
        }
        rates = {
            each: rate
            for each, (rate, error) in lines.items()
            if error * 365 / each < _PRECISE_RATE and _LOWEST_RATE < rate < MAX_RATE
        }
        if not rates:
            best = min(lines, key=lambda each: lines[each][1] / each, default=None)
            if best is None or not _LOWEST_RATE < lines[best][0] < MAX_RATE:
                raise Error("put-call parity gives no plausible discount factor from these prices; pass rate=...")
            rates = {best: lines[best][0]}
            rough = f"{rates[best]:.2%} +/- {lines[best][1] * 365 / best:.2%}"
            self._complain("rough", 0, f"put-call parity gives the rate only roughly, as {rough}; better pass rate=...")
        return math.exp(-np.interp(days, list(rates), list(rates.values())) * days / 365)

    def _compare_forwards(self, days: int, used: float, discount_used: float, parity: Parity | None) -> None:
        """Compare the forward with each source that it did not come from."""

        def compare(other: float, source: str, tolerance: float, remedy: str) -> None:
            if other > 0 and (gap := _gap(used, other)) > tolerance:
                message = f"the forward used for {self._expiry(days)} is {used:.6g}, but {source} {other:.6g}"
                self._complain(source, gap, f"{message}, {1e4 * gap:.0f} bp away; {remedy}")

        discount, dividend = self._stated(days)
        if stated := self.sheet.stated["forward"].get(days):
            compare(stated, "the sheet says", _FORWARD_DISAGREEMENT, "leave out dividendYield to use the sheet's")
        if discount and dividend:
            remedy = "the sheet's forward is used, and not its dividend yield"
            compare(self.sheet.spot * dividend / discount, "the rates give", _FORWARD_DISAGREEMENT, remedy)
        if parity:
            implied = self._implied_forward(parity, discount_used, None)
            tolerance = _PARITY_DISAGREEMENT + _STANDARD_ERRORS * self._relative_noise(parity)
            compare(implied, "put-call parity gives", tolerance, "check the spot and the dividend yield")

    def _compare_rates(self, days: int, carry: Carry, parity: Parity | None) -> None:
        """Compare the rate and the dividend yield with each source that they did not come from."""
        time, expiry = days / 365, self._expiry(days)
        rate, dividend_yield = (-math.log(factor) / time for factor in (carry.discount, carry.dividend_discount))

        def compare(discount: float, source: str, error: float) -> None:
            if discount > 0 and (gap := _gap(carry.discount, discount)) > _RATE_DISAGREEMENT * time + error:
                message = f"the rate used for {expiry} is {rate:z.2%}, but {source} {-math.log(discount) / time:z.2%}"
                self._complain(f"{source} a rate", gap, message)

        if stated := self.sheet.stated["discount"].get(days):
            compare(stated, "the sheet's discount factor gives", _SAME_FORWARD)
        if parity and any(self._stated(days)) and not self.sheet.in_underlying:
            error = _STANDARD_ERRORS * parity.discount_error + _FORWARD_DISAGREEMENT
            compare(parity.discount, "put-call parity gives", error)
        for term, used in (("rate", rate), ("dividendYield", dividend_yield)):
            figure = self.sheet.stated[REPLACED[term]].get(days)
            # The unit of a column that is replaced is never asked for, so either may agree.
            if figure is not None and (gap := min(abs(figure - used), abs(figure / 100 - used))) > _RATE_DISAGREEMENT:
                message = f"the {term} given is {used:z.2%} for {expiry}, but the sheet says {figure:g}"
                self._complain(term, gap, f"{message}; if that is meant, leave its column out with columns")

    def _relative_noise(self, parity: Parity) -> float:
        return parity.noise / (1 if self.sheet.in_underlying else self.sheet.spot)

    def _complain(self, subject: str, size: float, message: str) -> None:
        """Keep the largest complaint on each subject."""
        self._complaints[subject] = max(self._complaints.get(subject, (-1, "")), (size, message))

    def _expiry(self, days: int) -> str:
        return (self.sheet.reference_date + timedelta(days)).isoformat()


def _gap(one: float, other: float) -> float:
    return abs(math.log(one / other))
