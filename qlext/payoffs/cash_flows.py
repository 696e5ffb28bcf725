"""Contracts with several payments. Each is discounted from its own date, and its mean is reported."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.market import TODAY, Market
from qlext.montecarlo.payoff import Context, Label, PathPricer
from qlext.payoffs.custom import FunctionOfFixings, FunctionPricer
from qlext.sampling.jit import Array, Integers

#: The name under which the expected amounts are reported.
CASH_FLOWS = "cashFlows"


class Payments(NamedTuple):
    """When a contract's amounts are paid."""

    #: The serial numbers of the payment dates to come, in order and without repeats; and their times.
    days: Integers
    times: Array
    #: For each amount, the position of its date among those; or -1, if it has been paid.
    positions: Integers

    @property
    def labels(self) -> list[Label]:
        """Those of the expected amounts."""
        return [Label(CASH_FLOWS, day) for day in self.days.tolist()]

    @property
    def first_date(self) -> float:
        """The time of the first one after today."""
        return float(self.times[self.times > TODAY].min(initial=np.inf))

    def discounts(self, market: Market) -> Array:
        """The discount factor of each amount, which is zero once it has been paid."""
        return np.append(market.discount(self.times), 0.0)[self.positions]

    def by_date(self, amounts: Array) -> Array:
        """From a row for each amount, a row for each date to come."""
        if len(self.days) == len(amounts) and (np.diff(self.positions) > 0).all():
            return amounts
        totals = np.zeros((len(self.days) + 1, amounts.shape[1]))
        for position, amount in zip(self.positions, amounts, strict=True):
            totals[position] += amount
        return totals[:-1]


@dataclass(frozen=True, eq=False)
class CashFlows(FunctionOfFixings):
    """A user's function that gives an amount for each payment."""

    payments: Payments

    @cached_property
    def labels(self) -> Sequence[Label]:
        return self.payments.labels

    @property
    def first_date(self) -> float:
        return min(super().first_date, self.payments.first_date)

    @property
    def columns(self) -> int:
        return len(self.payments.positions)

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(FunctionPricer):
    def __init__(self, terms: CashFlows, context: Context) -> None:
        super().__init__(terms, context)
        self._terms, self._discounts = terms, context.market.discount(terms.payments.times)[:, None]
        self.cost_by_path = 1.0 + len(terms.payments.positions)

    def finish(self, state: Array) -> Array:
        growth, payments = self.growth(state), self._terms.payments
        flows = payments.by_date(self.amounts(growth).T)
        return np.array([(self._discounts * flows).sum(axis=0), *flows, *self.controls(growth)])
