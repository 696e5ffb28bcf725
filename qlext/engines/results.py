"""The record of a calculation."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, NamedTuple

import QuantLib as ql

from qlext.dynamics.heston.schemes.base import Scheme
from qlext.errors import Error
from qlext.montecarlo.payoff import Label
from qlext.payoffs.cash_flows import CASH_FLOWS
from qlext.tables import html_table, rounded
from qlext_adapters.quantlib.binding import outcome_of


class Estimate(NamedTuple):
    """A value and its standard error."""

    value: float
    errorEstimate: float


@dataclass(frozen=True)
class Results:
    """What an engine calculated, and how.

    Attributes
    ----------
    value, errorEstimate : float
        The price and its standard error; or, by finite differences, the error of the meshes.
    samples : int
        How many paths, or antithetic pairs, the price comes from. A tolerance takes several levels of steps or terms,
        and these are those of the level that has the most.
    timeSteps : int
    scheme : Scheme or None
        Those of the finest level.
    seed : int or None
    traits : {"pseudorandom", "lowdiscrepancy"} or None
    biasEstimate : float or None
        The size of the discretisation bias, if the engine chose the steps or the terms. With a tolerance it is an
        estimate with some margin; with a number of samples, what a short pilot run could see.
    greeks : mapping of str to Estimate
        Those that have been asked of the instrument since it was last priced, by the name of their method.
    lowerValue, upperValue : float or None
        With early exercise, between which values the price is, but for ``errorEstimate`` and the scheme's bias. They
        allow for what the fitted policy may lose, and for the extrapolation to an American right; and so does
        ``biasEstimate``.
    additionalResults : mapping of str to Estimate, or to a mapping of ql.Date to Estimate
        Other means over the paths of the price, such as an autocallable's probabilities. The tolerance and the bound
        on the bias are those of the price alone.
    calibrationError : float or None
        Under a :class:`HestonSLVModel`, what its calibration adds to the price's error. It is not in ``errorEstimate``.
        By the forward equation it is a bias, which ``biasEstimate`` holds too. With particles it is the standard
        deviation over their seeds, known to about a third of itself, and falls with the root of ``calibrationPaths``.
    cashFlows : mapping of ql.Date to Estimate
        The expected amount at each payment date to come, not discounted, for a `CashFlowContract` or an `Autocallable`.
    """

    value: float
    errorEstimate: float
    samples: int = 0
    timeSteps: int = 0
    scheme: Scheme | None = None
    seed: int | None = None
    traits: str | None = None
    biasEstimate: float | None = None
    greeks: Mapping[str, Estimate] = field(default_factory=dict, hash=False)
    lowerValue: float | None = None
    upperValue: float | None = None
    additionalResults: Mapping[str, Any] = field(default_factory=dict, hash=False)
    calibrationError: float | None = None

    @property
    def cashFlows(self) -> Mapping[ql.Date, Estimate]:
        return self.additionalResults.get(CASH_FLOWS, {})

    def __float__(self) -> float:
        return self.value

    def _repr_html_(self) -> str:
        figures = {"value": Estimate(self.value, self.errorEstimate), **self.greeks}
        for name, each in self.additionalResults.items():
            dated = isinstance(each, Mapping)
            figures |= {f"{name} {date.ISO()}": one for date, one in each.items()} if dated else {name: each}
        rows = [(name, *rounded(*estimate)) for name, estimate in figures.items() if isinstance(estimate, Estimate)]
        others = {each.name: getattr(self, each.name) for each in fields(self)[2:]}
        for name, value in others.items():
            if value is not None and not isinstance(value, Mapping):
                rows.append((name, f"{value:.6g}" if isinstance(value, float) else str(value), ""))
        return html_table(("result", "value", "error"), rows)


class _ByDate(Mapping[ql.Date, Estimate]):
    """It keeps the dates' serial numbers, since a ``ql.Date`` cannot be pickled."""

    def __init__(self, estimates: dict[int, Estimate]) -> None:
        self._estimates = estimates

    def __getitem__(self, date: ql.Date) -> Estimate:
        if not isinstance(date, ql.Date) or date.serialNumber() not in self._estimates:
            raise KeyError(date)
        return self._estimates[date.serialNumber()]

    def __iter__(self) -> Iterator[ql.Date]:
        return map(ql.Date, self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def __repr__(self) -> str:
        return repr(dict(self))


class Deferred(Mapping[str, Any]):
    """Additional results that are worked out when they are first read."""

    def __init__(self, work: Callable[[], Mapping[str, Any]]) -> None:
        self._work = cache(work)

    def __getitem__(self, name: str) -> Any:
        return self._work()[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._work())

    def __len__(self) -> int:
        return len(self._work())

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def labelled(labels: Iterable[Label], estimates: Iterable[Estimate]) -> dict[str, Any]:
    """The `Results.additionalResults` that have these labels."""
    named: dict[str, Any] = {}
    for (name, day), estimate in zip(labels, estimates, strict=True):
        if day is None:
            named[name] = estimate
        else:
            named.setdefault(name, {})[day] = estimate
    return {name: _ByDate(each) if isinstance(each, dict) else each for name, each in named.items()}


def results(instrument: Any) -> Results:
    """Return the record of an instrument's price, calculating it first if it is out of date."""
    record = getattr(outcome_of(instrument), "record", None)
    if record is None:
        raise Error(f"this {type(instrument).__name__} is not priced by a qlext engine, so it has no qlext results")
    return record
