"""Reading again what a price was made from, on the plan of that price."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.dynamics.multi_asset.dynamics import MultiAssetDynamics
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.engines.risk.recalibration import Variants, variants_of
from qlext.errors import Error
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.market import Market
from qlext.montecarlo.simulation import Simulation
from qlext.sampling.jit import Array

#: QuantLib solves for a curve to 1e-12, from wherever it was. Smaller changes than this are none.
NOISE = 1e-10


class Reading(NamedTuple):
    """All that a quote can move."""

    markets: Sequence[Market]
    correlation: Array
    #: For each asset with a leverage, a number that changes when an input of its model does.
    versions: dict[int, float]


@dataclass(frozen=True, eq=False)
class Inputs:
    """Those of the simulation ``priced``, whose time is zero at ``reference``. The functions read them as they are."""

    priced: Simulation
    reference: ql.Date
    markets: Callable[[], Sequence[Market]]
    #: Each asset's model, of which only those with a leverage matter here.
    models: Sequence[Any] = ()
    correlation: Callable[[], Array] = lambda: np.ones((1, 1))

    def check(self) -> None:
        """Refuse to go on if they are no longer those of the price."""
        for now, then in zip(self.markets(), self.priced.markets, strict=True):
            rows = [(getattr(now, name), getattr(then, name)) for name in ("spot", "log_discounts", "log_dividends")]
            if any(np.shape(a) != np.shape(b) or np.max(abs(a - b)) > NOISE for a, b in rows):
                raise Error("the market has moved since this instrument was priced; if it is frozen, unfreeze it")

    def variants(self) -> dict[int, Variants]:
        """Those of each asset that has a leverage. Ask for them before any quote is moved."""
        how = self.reference, self.priced.grid.maturity, isinstance(self.priced.dynamics, MultiAssetDynamics)
        found = {asset: variants_of(model, *how) for asset, model in enumerate(self.models)}
        return {asset: each for asset, each in found.items() if each is not None}


class Reader:
    """Reads the inputs while quotes are moved."""

    def __init__(self, inputs: Inputs) -> None:
        inputs.check()
        self._inputs, self._variants = inputs, inputs.variants()

    def read(self) -> Reading:
        """It calibrates nothing, and leaves every lazy input calculated."""
        for each in self._variants.values():
            each.read_inputs()
        versions = {asset: each.version() for asset, each in self._variants.items()}
        return Reading(self._inputs.markets(), self._inputs.correlation(), versions)

    def simulations(self, base: Simulation, notified: Sequence[int]) -> list[Simulation]:
        """``base`` as it would be now, with the leverages of some assets made again; once for each round."""
        dynamics = base.dynamics
        if isinstance(dynamics, MultiAssetDynamics):
            dynamics = replace(dynamics, correlation=self._inputs.correlation())
        base = replace(base, dynamics=dynamics, markets=tuple(self._inputs.markets()))
        return with_variants(base, {k: self._variants[k].as_now(leveraged(base, k)) for k in notified})


def leveraged(simulation: Simulation, asset: int) -> SLVDynamics:
    """The model of an asset that has a leverage."""
    model = simulation.dynamics.assets[asset]
    assert isinstance(model, SLVDynamics)
    return model


def with_variants(base: Simulation, models: Mapping[int, Sequence[Dynamics]]) -> list[Simulation]:
    """A simulation for each round, in which some assets have that round's model."""

    def of_round(index: int) -> Simulation:
        own = enumerate(base.dynamics.assets)
        assets = [models[k][index % len(models[k])] if k in models else model for k, model in own]
        return replace(base, dynamics=base.dynamics.with_assets(assets))

    return list(map(of_round, range(max(map(len, models.values()), default=1))))
