"""The steps and the scheme of a model with a leverage, for the engines and the generators."""

from dataclasses import replace

from qlext.dynamics.heston.planning import scheme_for
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.montecarlo.grid import Grid


def on_steps(model: SLVDynamics, grid: Grid, given: bool, scheme: Scheme | None) -> tuple[SLVDynamics, Grid]:
    """With the breaks added to steps that are ``given``, or else with the model's own; and a scheme that takes them."""
    grid = grid.with_nodes(model.leverage.breaks if given else model.own_times)
    return replace(model, scheme=scheme_for([(model.parameters, grid.steps)], scheme or model.scheme)), grid
