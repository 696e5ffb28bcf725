"""Paths that drop by cash dividends, and the controls that still hold on them.

A model's paths are stopped at each ex-dividend time, and started again from the spots after the drop. So no model has
to know of dividends, and one whose volatility depends on the spot sees the spot as it is.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qlext.montecarlo.dividends import dropped
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market, pays_cash
from qlext.montecarlo.paths import SEGMENT_NODES, Factor, Needs, PathGenerator, Segment, Shocks, State
from qlext.montecarlo.payoff import Context, PathPricer, Payoff
from qlext.sampling.jit import Array

_WORK_A_NODE, _WORK_A_DROP = 0.5, 3.0
_TOTALS = ("integrated_variance", "quadratic_variation", "log_spot", "log_mean", "log_variance")


def path_generator(dynamics: Dynamics, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
    """A model's, with the markets' cash dividends. The grid must observe the ex-dividend time of each."""
    times = grid.times[grid.observed]
    drops = [market.dividends.drops(times, market.log_forward) for market in markets]
    if not (nodes := sorted(set().union(*drops))):
        return dynamics.path_generator(grid, markets, needs)
    stopping = grid.stopping_at(np.flatnonzero(grid.observed)[nodes])
    own = dynamics.path_generator(
        stopping, markets, needs._replace(spots=True, factor=needs.factor and needs.undropped)
    )
    cash = {node: [each.get(node, 0.0) for each in drops] for node in nodes}
    return _PayingPathGenerator(own, grid, cash, needs.undropped)


def pricer_of(payoff: Payoff, context: Context) -> PathPricer:
    """A payoff's own, with controls in place of those that cash dividends take from it."""
    pricer = payoff.pricer(context)
    replaced = pays_cash(context.markets) and context.allows_controls and context.light_tailed
    replaced = replaced and not payoff.traits.undropped
    return _TotalReturnControls(pricer, payoff, context) if replaced else pricer


class _PayingPathGenerator(PathGenerator):
    """Its conditional law is given the variance path, and the spots' own paths up to the last drop.

    ``drops`` has each asset's cash over its forward, for each observed node at which any pays.
    """

    def __init__(self, own: PathGenerator, grid: Grid, drops: dict[int, list[float]], undropped: bool) -> None:
        super().__init__(grid)
        self._own, self._drops, self._last_drop, self._undropped = own, drops, max(drops), undropped
        self._assets, self._last = len(drops[self._last_drop]), int(grid.observed.sum()) - 1
        work = self._assets * (_WORK_A_NODE * self._last + _WORK_A_DROP * len(drops))
        self.drivers, self.cost = own.drivers, own.cost + work / len(grid.steps)
        self.stored = own.stored + 3 * SEGMENT_NODES * self._assets

    def smooths(self, undropped: bool) -> bool:
        return undropped and self._own.smooths(False)

    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        totals = np.zeros((self._assets, 3, size))
        ends: Sequence[Segment | None] = [None] * self._assets
        while True:
            for own in self._own.segments(shocks, size, start):
                node = own[0].span.stop - 1
                parts = zip(own, totals, self._drops.get(node, [0.0] * self._assets), strict=True)
                segments = [self._continued(*part) for part in parts]
                if self._undropped:
                    whole = list(map(_joined, own, ends))
                    segments = [each._replace(undropped=one) for each, one in zip(segments, whole, strict=True)]
                yield segments
            if node == self._last or node not in self._drops:
                return
            start = State(node, *np.array([[each.log_spot[-1], each.variance[-1]] for each in segments]).swapaxes(0, 1))
            ends = list(map(_offsets, segments)) if self._undropped else ends
            rows = [(each.integrated_variance, each.quadratic_variation, each.paid) for each in segments]
            totals = np.array([[row[-1] for row in each if row is not None] for each in rows])

    def _continued(self, own: Segment, totals: Array, cash: float) -> Segment:
        """With the running totals of the stretches before, and with a drop in its last row."""
        integrated, quadratic, paid = totals
        log_spot, paid = own.log_spot, np.broadcast_to(paid, own.log_spot.shape)
        if cash:
            log_spot, paid = log_spot.copy(), paid.copy()
            log_spot[-1] = dropped(own.log_spot[-1], cash)
            paid[-1] += np.minimum(np.exp(own.log_spot[-1]), cash)
        if own.first < self._last_drop:
            own = own._replace(log_mean=log_spot, log_variance=np.zeros(log_spot.shape))
        return own._replace(
            integrated_variance=own.integrated_variance + integrated,
            quadratic_variation=own.quadratic_variation + quadratic,
            log_spot=log_spot,
            paid=paid,
            factor=None,
        )


def _offsets(last: Segment) -> Segment:
    """What must be added to the next stretch's own rows, for it to carry on the path that has not dropped."""
    whole = last.undropped
    assert whole is not None
    rows = {name: getattr(whole, name)[-1].copy() for name in _TOTALS}
    rows |= {name: rows[name] - last.log_spot[-1] for name in ("log_spot", "log_mean")}
    return whole._replace(**rows, factor=whole.factor and Factor(*(each[-1].copy() for each in whole.factor)))


def _joined(own: Segment, offsets: Segment | None) -> Segment:
    if offsets is None:
        return own
    rows = {name: getattr(own, name) + getattr(offsets, name) for name in _TOTALS}
    factor = own.factor and offsets.factor and Factor(*map(np.add, own.factor, offsets.factor))
    pieces = own.pieces and own.pieces._replace(log_spots=own.pieces.log_spots + offsets.log_spot[own.pieces.paths])
    return own._replace(**rows, factor=factor, pieces=pieces)


class _TotalReturnControls(PathPricer):
    """Another pricer with two more controls: the spot plus the cash paid, at the last fixing and on average over all.

    With several assets each is the mean over them.
    """

    def __init__(self, pricer: PathPricer, payoff: Payoff, context: Context) -> None:
        self._pricer, self._conditional = pricer, not payoff.traits.spots
        self._nodes = np.unique(context.nodes(payoff.fixings))
        self.rows, self.tail_time, self.power = pricer.rows + 2, pricer.tail_time, pricer.power
        self.cost_by_node = pricer.cost_by_node + _WORK_A_NODE * len(context.markets)
        self.cost_by_path, self.smallest_block = pricer.cost_by_path, pricer.smallest_block

    def start(self, size: int) -> Array:
        return np.vstack([self._pricer.start(size), np.zeros((2, size))])

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        self._pricer.observe(state[:-2], segments)
        if rows := [row for _, row in segments[0].rows_at(self._nodes)]:
            gains = sum(self._total_return(each, rows) for each in segments) / len(segments) - np.ones((1, 1))
            state[-2] = gains[-1]
            state[-1] += gains.sum(axis=0) / len(self._nodes)

    def _total_return(self, segment: Segment, rows: list[int]) -> Array:
        logs = (
            segment.log_mean[rows] + 0.5 * segment.log_variance[rows] if self._conditional else segment.log_spot[rows]
        )
        return np.exp(logs) + (0.0 if segment.paid is None else segment.paid[rows])

    def finish(self, state: Array) -> Array:
        return np.vstack([self._pricer.finish(state[:-2]), state[-2:]])
