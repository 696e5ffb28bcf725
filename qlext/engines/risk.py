"""The derivatives of one price, by the names that a user asks for them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

from qlext.engines.quote_risk import QuoteReader, by_quotes
from qlext.engines.results import Estimate
from qlext.errors import Error
from qlext.montecarlo.differences import Derivative
from qlext.montecarlo.greeks import Bumps
from qlext.sampling.jit import Array

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "dividendRho")
#: Names that `sensitivities` takes beside the model's, and the Greek that each is.
_OF_GREEKS = {"time": "theta", "rate": "rho", "dividendYield": "dividendRho"}


class Evaluate(Protocol):
    """Gives the values and the errors of some derivatives."""

    def __call__(
        self, derivatives: Sequence[Derivative], samples: int, combines_controls: bool = True
    ) -> tuple[Array, Array]: ...


class Risk:
    """``bumps()`` sets up the price's own plan, and ``reader`` reads its inputs again after a quote has moved."""

    def __init__(self, bumps: Callable[[], Bumps], evaluate: Evaluate, reader: QuoteReader) -> None:
        self._bumps, self._evaluate, self._reader = bumps, evaluate, reader

    def greeks(self, name: str) -> dict[str, Estimate]:
        """The one of `GREEKS` with that name, and any that come with it."""
        bumps = self._bumps()
        if name in ("delta", "gamma"):
            return self._estimates(dict(zip(("delta", "gamma"), bumps.delta_and_gamma(0), strict=True)), bumps)
        if name in ("rho", "dividendRho"):
            return self._estimates({name: bumps.by_rates(name == "rho", name != "rho")}, bumps, False)
        bumps = bumps.smooth
        return self._estimates({name: bumps.vega() if name == "vega" else bumps.theta()}, bumps)

    def by_names(self, names: Sequence[str] | None) -> dict[str, Estimate]:
        """By the spot and the model's parameters; or by some of those, the time or the curves."""
        bumps = self._bumps().smooth
        spots, parameters = {"spot": 0}, bumps.parameters()
        known = [*spots, *parameters]
        for name in (names := known if names is None else names):
            if name not in known and name not in _OF_GREEKS:
                raise Error(f"this price has no input {name!r}; it has {', '.join([*known, *_OF_GREEKS])}")
        derivatives = {name: bumps.by_spot(spots[name]) for name in names if name in spots}
        derivatives |= {name: bumps.by_parameter(name, parameters[name]) for name in names if name in parameters}
        found = self._estimates(derivatives, bumps)
        found |= {name: self.greeks(greek)[greek] for name, greek in _OF_GREEKS.items() if name in names}
        return {name: found[name] for name in names}

    def by_quotes(
        self, quotes: Mapping[Any, Any], kept: Callable[[Callable[[], object]], AbstractContextManager[None]]
    ) -> dict[Any, Estimate]:
        """By some ``ql.SimpleQuote``s, which are moved within ``kept(read)``."""
        bumps = self._bumps()
        with kept(self._reader):
            derivatives = by_quotes(bumps, quotes, self._reader)
        return self._estimates(derivatives, bumps)

    def _estimates(
        self, derivatives: Mapping[Any, Derivative], bumps: Bumps, combines_controls: bool = True
    ) -> dict[Any, Estimate]:
        values, errors = self._evaluate(list(derivatives.values()), bumps.samples, combines_controls)
        return dict(zip(derivatives, map(Estimate, values.tolist(), errors.tolist()), strict=True))
