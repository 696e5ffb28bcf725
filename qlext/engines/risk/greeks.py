"""The derivatives of one price, by the names that a user asks for them."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.engines.results import Estimate
from qlext.engines.risk.inputs import Inputs, Reader
from qlext.engines.risk.leverage import PARAMETERS, LeverageBumps
from qlext.engines.risk.quotes import by_quotes
from qlext.errors import Error
from qlext.montecarlo.payoff import Edged
from qlext.montecarlo.simulation import Simulation
from qlext.risk.biases import Measurement, Sized
from qlext.risk.bumps import Bumps
from qlext.sampling.jit import Array

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "dividendRho")
#: What `sensitivities` takes beside the spots and the parameters, and the Greek that each is.
_OF_ALL = {"time": "theta", "rate": "rho"}
_OF_EACH = {"dividendYield": "dividendRho", "gamma": "gamma", "vega": "vega"}
_EXPIRY, _STICKY_STRIKE = "expiry", "stickyStrike"

#: The values of some figures, and their errors.
Evaluate = Callable[[Sequence[Sized], Measurement], tuple[Array, Array]]


class Risk:
    """``bumps()`` sets up the price's own plan. The ``known`` Greeks came with the price."""

    def __init__(
        self,
        bumps: Callable[[], Bumps],
        evaluate: Evaluate,
        inputs: Inputs,
        known: Mapping[str, Estimate] | None = None,
    ) -> None:
        self._bumps, self._evaluate, self._inputs, self._known = bumps, evaluate, inputs, known or {}

    @property
    def simulation(self) -> Simulation:
        """The finest one of the price."""
        return self._bumps().base

    def greeks(self, name: str, asset: int | None = None) -> dict[str, Estimate]:
        """The one of `GREEKS` with that name, and any that come with it. All assets move, unless one is given."""
        if name in self._known:
            return {key: self._known[key] for key in (("delta", "gamma") if name in ("delta", "gamma") else [name])}
        bumps = self._bumps()
        assets = range(len(bumps.base.markets)) if asset is None else [asset]
        if name in ("delta", "gamma"):
            figures = dict(zip(("delta", "gamma"), bumps.delta_and_gamma(assets), strict=True))
            found = self._estimates(figures, bumps, together=True)
            return {
                key: _widened(found[key], x) for key, x in zip(figures, Edged.of(bumps.terms).spot_errors, strict=True)
            }
        if name in ("rho", "dividendRho"):
            return self._estimates({name: bumps.by_rates(assets, name == "rho")}, bumps, False)
        bumps = bumps.of_model
        return self._estimates({name: bumps.vega(assets) if name == "vega" else bumps.theta()}, bumps)

    def by_names(self, names: Sequence[str] | None) -> dict[str, Estimate]:
        """By the spots and the model's parameters; or by some of those, and of the other inputs that have names."""
        bumps = self._bumps().of_model
        suffixes = _suffixes(bumps)
        usual = {f"spot{end}": partial(bumps.by_spot, asset) for asset, end in enumerate(suffixes)}
        usual |= {name: partial(bumps.by_parameter, name, x) for name, x in bumps.parameters().items()}
        greeks: dict[str, tuple[str, int | None]] = {name: (greek, None) for name, greek in _OF_ALL.items()}
        greeks |= {name + end: (greek, k) for name, greek in _OF_EACH.items() for k, end in enumerate(suffixes)}
        leverages = {} if names is not None and set(names) <= {*usual, *greeks} else self._leverages(bumps)
        usual |= {
            name + end: partial(each.by_parameter, name) for end, each in leverages.items() for name in PARAMETERS
        }
        makers = usual | {_STICKY_STRIKE + end: partial(each.sticky_strike) for end, each in leverages.items()}
        known = [*makers, *greeks, *([_EXPIRY] if leverages else [])]
        for name in (names := list(usual) if names is None else names):
            if name in (_EXPIRY, _STICKY_STRIKE) and not leverages:
                raise Error(f"by={name!r} needs a HestonSLVModel, whose prices follow quoted volatilities")
            if name not in known:
                raise Error(f"this price has no input {name!r}; it has {', '.join(known)}")

        greeks |= {"spot": ("delta", None)} if "delta" in self._known else {}
        derivatives = {name: makers[name]() for name in names if name in makers and name not in greeks}
        by_expiry = {
            day + end: x for end, each in leverages.items() if _EXPIRY in names for day, x in each.by_expiry().items()
        }
        found = self._estimates(derivatives | by_expiry, bumps)
        spots = found.keys() & {f"spot{end}" for end in suffixes}
        found |= {name: _widened(found[name], Edged.of(bumps.terms).spot_errors[0]) for name in spots}
        found |= {name: self.greeks(*greeks[name])[greeks[name][0]] for name in names if name in greeks}
        return {key: found[key] for name in names for key in (by_expiry if name == _EXPIRY else [name])}

    def _leverages(self, bumps: Bumps) -> dict[str, LeverageBumps]:
        """By the suffix of each asset that has one."""
        if not any(isinstance(asset, SLVDynamics) for asset in bumps.base.dynamics.assets):
            return {}
        self._inputs.check()
        suffixes = _suffixes(bumps)
        return {suffixes[k]: LeverageBumps(bumps, k, each) for k, each in self._inputs.variants().items()}

    def by_quotes(
        self, quotes: Mapping[Any, Any], kept: Callable[[Callable[[], object]], AbstractContextManager[None]]
    ) -> dict[Any, Estimate]:
        """By some ``ql.SimpleQuote``s, which are moved within ``kept(read)``."""
        bumps, reader = self._bumps(), Reader(self._inputs)
        with kept(reader.read):
            derivatives = by_quotes(bumps, quotes, reader)
        return self._estimates(derivatives, bumps)

    def _estimates(
        self, derivatives: Mapping[Any, Sized], bumps: Bumps, combines_controls: bool = True, together: bool = False
    ) -> dict[Any, Estimate]:
        how = Measurement(bumps.samples, bumps.bias_ratio, combines_controls, together)
        values, errors = self._evaluate(list(derivatives.values()), how)
        return dict(zip(derivatives, map(Estimate, values.tolist(), errors.tolist()), strict=True))


def _widened(estimate: Estimate, error: float) -> Estimate:
    return Estimate(estimate.value, math.hypot(estimate.errorEstimate, error))


def _suffixes(bumps: Bumps) -> list[str]:
    """What a user adds to the name of an input, for each asset."""
    dynamics = bumps.base.dynamics
    return [""] if dynamics.assets[0] is dynamics else [f"[{index}]" for index in range(len(dynamics.assets))]
