"""Several assets, each under the Heston model or with a leverage L. With ``X = log(S / F)``, asset i has

    dX_i = -L_i**2 V_i / 2 dt + L_i sqrt(V_i) dY_i,
    dV_i = kappa_i (theta_i - V_i) dt + sigma_i sqrt(V_i) (rho_i dY_i + sqrt(1 - rho_i**2) dZ_i),

where ``dY_i dY_j = R_ij dt`` and the Z are independent of all else. So the matrix R correlates the spots' own Brownian
motions, a variance is tied to the other assets only through its spot, and each asset keeps its own law.

Dimitroff, Lorenz and Szimayer (2011), "A parsimonious multi-asset Heston model: calibration and derivative pricing",
International Journal of Theoretical and Applied Finance 14.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard, cast

import numpy as np

from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.dynamics.heston.steps import Period
from qlext.dynamics.multi_asset.correlation import entries, square_root
from qlext.dynamics.multi_asset.paths import OWN_SEGMENT_NODES, CorrelatedPathGenerator
from qlext.dynamics.multi_asset.step_bias import kept_shares, loading_share
from qlext.dynamics.slv.dynamics import SLVDynamics, SLVPathGenerator
from qlext.montecarlo.dynamics import Ageing, Bumpable, Correlated, Dynamics, Parameter
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs, PathGenerator
from qlext.sampling.jit import Array

Asset = HestonDynamics | SLVDynamics

_NAME = re.compile(r"^\w+")  # That of a parameter, without the index of its piece.


def periods_of(asset: Asset, grid: Grid) -> list[Period]:
    """The steps of a grid, in runs over which an asset's variance has the same parameters."""
    return asset.periods(grid) if isinstance(asset, HestonDynamics) else [(asset.parameters, grid.steps)]


def _corrected_by_path(asset: Asset) -> TypeGuard[SLVDynamics]:
    return isinstance(asset, SLVDynamics) and isinstance(asset.scheme, QuadraticExponential)


def _own_paths(asset: Asset, grid: Grid, market: Market, needs: Needs) -> PathGenerator:
    if grid.maturity == 0 or not _corrected_by_path(asset):
        return asset.path_generator(grid, [market], needs)
    p, kept = asset.parameters, kept_shares(asset.parameters, asset.scheme, float(np.median(grid.steps)))
    return SLVPathGenerator(p, asset.scheme, asset.leverage.on(grid), market, asset.parts or 1, kept)


@dataclass(frozen=True, eq=False)
class MultiAssetDynamics(Bumpable, Correlated, Ageing):
    """The model. Each asset's scheme must drive its variance by one normal a step."""

    members: tuple[Asset, ...]
    correlation: Array
    #: Whether steps 0 and 1 exchange their normals, as do 2 and 3, and so on.
    swapped: bool = False

    @property
    def assets(self) -> Sequence[Dynamics]:
        return self.members

    @cached_property
    def correlation_root(self) -> Array:
        return square_root(self.correlation)

    @property
    def scheme(self) -> Any:
        return self.members[0].scheme

    @property
    def homogeneous(self) -> bool:  # type: ignore[override]
        return all(asset.homogeneous for asset in self.members)

    def with_assets(self, assets: Sequence[Dynamics]) -> Bumpable:
        return replace(self, members=cast(tuple[Asset, ...], tuple(assets)))

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        every_node, own_needs = grid.all_observed(), Needs(conditional=needs.factor, segment_nodes=OWN_SEGMENT_NODES)
        pairs = zip(self.members, markets, strict=True)
        generators = [_own_paths(asset, every_node, market, own_needs) for asset, market in pairs]
        periods = [periods_of(asset, grid) for asset in self.members]
        rho = np.column_stack([np.concatenate([np.full(len(h), p.rho) for p, h in own]) for own in periods])
        shares = [
            loading_share(own)
            if isinstance(asset, HestonDynamics) and isinstance(asset.scheme, QuadraticExponential)
            else 1.0
            for asset, own in zip(self.members, periods, strict=True)
        ]
        correlation = self.correlation * np.outer(shares, shares)
        np.fill_diagonal(correlation, 1.0)
        return CorrelatedPathGenerator(grid, generators, square_root(correlation), rho, needs, self.swapped)

    def antithetic_level(self) -> Dynamics | None:
        """Two levels differ mostly by the Levy areas of the coarse steps, whose signs the exchange turns.

        Giles and Szpruch (2014), "Antithetic multilevel Monte Carlo estimation for multi-dimensional SDEs without Levy
        area simulation", Annals of Applied Probability 24. Under a leverage that wiggles within a step they differ by
        much else, and the exchange gains less than it costs.
        """
        wiggles = any(isinstance(asset, SLVDynamics) and (asset.parts or 1) > 1 for asset in self.members)
        return None if wiggles else replace(self, swapped=True)

    @property
    def corrected_by_path(self) -> bool:
        """Whether every asset's bias in the correlations is taken out path by path."""
        return all(map(_corrected_by_path, self.members))

    def deviation(self, time: float) -> float:
        return self.members[0].deviation(time)

    @property
    def volatility(self) -> float:
        return self.members[0].volatility

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        """An asset's index comes before a piece's. A correlation that cannot move alone is left out."""
        parameters = {
            _NAME.sub(rf"\g<0>[{index}]", name): x
            for index, asset in enumerate(self.members)
            for name, x in asset.named_parameters(horizon).items()
        }
        return parameters | {f"correlation[{i},{j}]": x for (i, j), x in entries(self.correlation).items()}

    def with_parameters(self, values: Mapping[str, float]) -> Dynamics:
        correlation, own = self.correlation.copy(), [dict[str, float]() for _ in self.members]
        for name, value in values.items():
            stem, index, piece = re.split(r"[][]", name, maxsplit=2)
            if stem == "correlation":
                i, j = map(int, index.split(","))
                correlation[i, j] = correlation[j, i] = value
            else:
                own[int(index)][stem + piece] = value
        members = [
            asset.with_parameters(each) if each else asset for asset, each in zip(self.members, own, strict=True)
        ]
        return replace(self, correlation=correlation).with_assets(members)

    def for_bumps(self, grid: Grid) -> tuple[Bumpable, Grid]:
        members, fine = [], grid
        for asset in self.members:
            member, fine = asset.for_bumps(fine)
            members.append(member)
        return (self, grid) if tuple(members) == self.members else (self.with_assets(members), fine)

    @property
    def steady_time(self) -> float:
        return min(asset.steady_time for asset in self.members)

    def aged(self, dt: float) -> Dynamics:
        return self.with_assets([asset.aged(dt) for asset in self.members])
