"""The schemes and the steps for several assets."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.dynamics.heston.planning import scheme_for
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.heston.schemes.euler import Euler
from qlext.dynamics.heston.schemes.limits import step_diffusion
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.dynamics.heston.steps import Period, first_grid
from qlext.dynamics.multi_asset.dynamics import Asset, MultiAssetDynamics, periods_of
from qlext.dynamics.multi_asset.paths import MAX_ASSET_STEPS
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.steps import coarsest_grid, with_parts
from qlext.errors import Error
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.refinement import Refinement

#: A variance whose squared relative move up to maturity is under this leaves no bias in the correlations to speak of.
_SURE_VARIANCE = 1e-3


def can_correlate(scheme: Scheme) -> bool:
    """Whether the scheme's next variance rises with one normal, which stands for its Brownian motion's step."""
    compiled = type(scheme)._stepper is not Scheme._stepper
    return compiled and (isinstance(scheme, QuadraticExponential) or (isinstance(scheme, Euler) and scheme.logSpot))


def check_scheme(scheme: Scheme | None) -> None:
    """Refuse a scheme under which the assets would not have their correlations."""
    if scheme is not None and not can_correlate(scheme):
        raise Error(
            f"{scheme!r} cannot simulate several assets: to correlate them, each variance must be driven by one normal"
            " a step and each spot by one more. Use QuadraticExponential, or Euler or Milstein with logSpot=True"
        )


def with_breaks(model: MultiAssetDynamics, grid: Grid) -> Grid:
    """Add the nodes at which an asset's parameters change, or its leverage jumps."""
    for asset in model.members:
        grid = grid.with_nodes(asset.breaks if isinstance(asset, HestonDynamics) else asset.leverage.breaks)
    return grid


def first_steps(
    model: MultiAssetDynamics, fixings: Grid, scheme: Scheme | None, finer: float = 1.0, coarse: bool = False
) -> Grid:
    """Steps as short as any asset would take alone, at the first level of a refinement; or so much finer.

    A leverage takes its own steps, or if ``coarse`` those from which it would start towards a tolerance.
    """
    if fixings.maturity == 0:
        return fixings
    hestons, own = [asset for asset in model.members if isinstance(asset, HestonDynamics)], []
    for each in model.members:
        if isinstance(each, SLVDynamics):
            grid = fixings.with_nodes(each.own_times)
            levered = replace(each, scheme=_scheme_of(each, scheme))
            own.append(coarsest_grid(fixings, levered, grid) if coarse and not each.leverage.frozen else grid)
    if own:  # The densest gives its nodes, and the others cut those steps that are long for them.
        fixings = max(own, key=lambda grid: len(grid.steps))
    for asset in hestons:
        fewest = {"fewest": 1} if _is_sure(asset.periods(fixings)) else {}
        own.append(first_grid(asset.periods, fixings, _scheme_of(asset, scheme), finer, **fewest))
    parts = [np.diff(np.interp(fixings.times, grid.times, np.arange(len(grid.times)))) for grid in own]
    return fixings.split(np.round(np.max(parts, axis=0)))


def stepped(model: MultiAssetDynamics, grid: Grid, scheme: Scheme | None) -> MultiAssetDynamics:
    """The model with each asset's scheme, once that is known to be able to take the steps."""
    members = []
    for index, asset in enumerate(model.members):
        try:
            chosen = scheme_for(periods_of(asset, grid), _scheme_of(asset, scheme), advice="take more time steps")
        except Error as cause:
            raise Error(f"assets[{index}]: {cause}") from cause
        members.append(replace(with_parts(asset, grid) if isinstance(asset, SLVDynamics) else asset, scheme=chosen))
    return replace(model, members=tuple(members))


def refinement_of_steps(model: MultiAssetDynamics, grid: Grid) -> Refinement:
    """Halve the steps at each level."""
    periods = [period for asset in model.members for period in periods_of(asset, grid)]
    order = min(1.0, *(asset.scheme._weak_order for asset in model.members))
    if len(model.members) == 1 or _is_sure(periods) or model.corrected_by_path:
        refinement = Refinement.of_steps(model, grid, order)
    else:
        # The bias of the correlations is about the step times the mean of 1 / sqrt(V), which is infinite if the
        # Feller ratio is under a half. On coarse steps its correction may cancel it in the first difference.
        feller = min(2 * p.kappa * p.theta / p.sigma**2 for p, _ in periods)
        refinement = Refinement.of_steps(model, grid, min(order, 0.5 + feller))._replace(trusted=2)
    room = max(int(math.log2(MAX_ASSET_STEPS / (len(grid.steps) * len(model.members)))), 0)
    finest = min(refinement.finest, room)
    return refinement._replace(finest=finest, trusted=max(min(refinement.trusted, finest), 1))


def _is_sure(periods: Sequence[Period]) -> bool:
    return all(step_diffusion(p, np.array([h.sum()])) < _SURE_VARIANCE for p, h in periods)


def _scheme_of(asset: Asset, given: Scheme | None) -> Scheme:
    return given or (asset.scheme if can_correlate(asset.scheme) else QuadraticExponential())
