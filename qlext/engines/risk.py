"""The derivatives of one price, by the names that a user asks for them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from qlext.engines.inputs import Inputs
from qlext.engines.quote_risk import by_quotes
from qlext.engines.results import Estimate
from qlext.errors import Error
from qlext.montecarlo.differences import Derivative
from qlext.montecarlo.greeks import Bumps
from qlext.montecarlo.simulation import Simulation
from qlext.sampling.jit import Array

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "dividendRho")
#: What `sensitivities` takes beside the spots and the parameters, and the Greek that each is.
_OF_ALL = {"time": "theta", "rate": "rho"}
_OF_EACH = {"dividendYield": "dividendRho", "gamma": "gamma", "vega": "vega"}

#: From some derivatives, their samples and whether their controls are combined, their values and errors.
Evaluate = Callable[[Sequence[Derivative], int, bool], tuple[Array, Array]]


class Risk:
    """``bumps()`` sets up the price's own plan."""

    def __init__(self, bumps: Callable[[], Bumps], evaluate: Evaluate, inputs: Inputs) -> None:
        self._bumps, self._evaluate, self._inputs = bumps, evaluate, inputs

    @property
    def simulation(self) -> Simulation:
        """The finest one of the price."""
        return self._bumps().base

    def greeks(self, name: str, asset: int | None = None) -> dict[str, Estimate]:
        """The one of `GREEKS` with that name, and any that come with it. All assets move, unless one is given."""
        bumps = self._bumps()
        assets = range(len(bumps.base.markets)) if asset is None else [asset]
        if name in ("delta", "gamma"):
            return self._estimates(dict(zip(("delta", "gamma"), bumps.delta_and_gamma(assets), strict=True)), bumps)
        if name in ("rho", "dividendRho"):
            return self._estimates({name: bumps.by_rates(assets, name == "rho")}, bumps, False)
        bumps = bumps.smooth
        return self._estimates({name: bumps.vega(assets) if name == "vega" else bumps.theta()}, bumps)

    def by_names(self, names: Sequence[str] | None) -> dict[str, Estimate]:
        """By the spots and the model's parameters; or by some of those, and of the inputs of the Greeks."""
        bumps = self._bumps().smooth
        suffixes, parameters = bumps.base.dynamics.suffixes, bumps.parameters()
        spots = {f"spot{suffix}": asset for asset, suffix in enumerate(suffixes)}
        greeks: dict[str, tuple[str, int | None]] = {name: (greek, None) for name, greek in _OF_ALL.items()}
        greeks |= {name + end: (greek, k) for name, greek in _OF_EACH.items() for k, end in enumerate(suffixes)}
        for name in (names := [*spots, *parameters] if names is None else names):
            if not (name in spots or name in parameters or name in greeks):
                raise Error(f"this price has no input {name!r}; it has {', '.join([*spots, *parameters, *greeks])}")
        derivatives = {name: bumps.by_spot(spots[name]) for name in names if name in spots}
        derivatives |= {name: bumps.by_parameter(name, parameters[name]) for name in names if name in parameters}
        found = self._estimates(derivatives, bumps)
        found |= {name: self.greeks(*greeks[name])[greeks[name][0]] for name in names if name in greeks}
        return {name: found[name] for name in names}

    def by_quotes(
        self, quotes: Mapping[Any, Any], kept: Callable[[Callable[[], object]], AbstractContextManager[None]]
    ) -> dict[Any, Estimate]:
        """By some ``ql.SimpleQuote``s, which are moved within ``kept(read)``."""
        bumps = self._bumps()
        with kept(self._inputs.read_all):
            derivatives = by_quotes(bumps, quotes, self._inputs)
        return self._estimates(derivatives, bumps)

    def _estimates(
        self, derivatives: Mapping[Any, Derivative], bumps: Bumps, combines_controls: bool = True
    ) -> dict[Any, Estimate]:
        values, errors = self._evaluate(list(derivatives.values()), bumps.samples, combines_controls)
        return dict(zip(derivatives, map(Estimate, values.tolist(), errors.tolist()), strict=True))
