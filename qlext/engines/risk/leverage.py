"""Derivatives by the inputs of a leverage function, which follows them if it is calibrated here."""

from collections.abc import Sequence

from qlext.dynamics.heston.parameters import named
from qlext.engines.risk.inputs import leveraged, with_variants
from qlext.engines.risk.recalibration import Change, Variants
from qlext.montecarlo.simulation import Simulation
from qlext.risk.biases import Sized, unmeasured
from qlext.risk.bumps import WIDE_BUMP, Bumps
from qlext.risk.differences import ZERO, Derivative, combined, in_rounds, offsets_within

PARAMETERS = ("v0", "kappa", "theta", "sigma", "rho", "mixingFactor")


class LeverageBumps:
    """Those of one asset."""

    def __init__(self, bumps: Bumps, asset: int, variants: Variants) -> None:
        self._bumps, self._asset, self._variants, self._model = bumps, asset, variants, leveraged(bumps.base, asset)
        self._by_heston: dict[str, Derivative] = {}

    def by_parameter(self, name: str) -> Sized:
        """By one of `PARAMETERS`. The model depends on sigma and the mixing factor only through their product."""
        factor = {"sigma": self._variants.mixing, "mixingFactor": self._variants.sigma}.get(name, 1.0)
        if factor == 0:
            return unmeasured(ZERO)
        if (name := name.replace("mixingFactor", "sigma")) not in self._by_heston:
            x = named(self._model.parameters, self._bumps.base.grid.maturity)[name]
            offsets = offsets_within(x, WIDE_BUMP * x.scale)
            self._by_heston[name] = self._by_changes([(h, Change({name: x.value + h})) for h in offsets])
        return unmeasured(combined((factor, self._by_heston[name])))

    def by_expiry(self) -> dict[str, Sized]:
        """By the quoted volatilities of each expiry."""
        expiries = self._variants.expiries().items()
        return {name: unmeasured(self._by_changes(moves) if moves else ZERO) for name, moves in expiries}

    def sticky_strike(self) -> Sized:
        """By the spot, while each strike keeps its implied volatility."""
        x = self._bumps.spots([self._asset])
        offsets = offsets_within(x, WIDE_BUMP * x.scale)
        return unmeasured(self._by_changes([(h, self._variants.sticky_strike(h)) for h in offsets]))

    def _by_changes(self, moves: Sequence[tuple[float, Change]]) -> Derivative:
        """By an input that makes those changes at those offsets."""

        def simulations(change: Change) -> list[Simulation]:
            base = self._bumps.with_spots([self._asset], change.spot)
            return with_variants(base, {self._asset: self._variants.changed(self._model, change)})

        return in_rounds([h for h, _ in moves], [simulations(change) for _, change in moves])
