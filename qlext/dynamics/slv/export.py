"""From a leverage table to the rows of a surface that is linear in time, on the clock of whoever will read it."""

from dataclasses import replace

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.slv.leverage import Leverage, step_means
from qlext.montecarlo.grid import Grid
from qlext.sampling.jit import Array

_CORE = 1.0  # Within so many widths of the forward are 95% of the paths.
_FARTHEST, _WIDEST = 8.0, 32.0  # From the forward, in widths and in the log of the spot. No PDE's mesh goes further.
_SHARP_CHANGE = 0.05  # Interpolating between rows that differ by less moves about 1% of a step's variance at most.
_SHORTEST_STEP = 1e-8  # Shorter ones only keep two dates apart, and carry no variance.
_JUMP_TIME = 1e-9  # From a break to the row on either side of it.
_CATCHING_UP = 7  # The days over which to spread the variance from before a clock's start, for a PDE to see it.
_SAME_SPEED = 1e-4  # Two clocks' days are in one ratio if it changes by less; rounding changes it by 1e-6.


def on_another_clock(leverage: Leverage, p: HestonParameters, dates: Array, new_dates: Array) -> Leverage:
    """The leverage that gives the same variance by each date, if the times of all the days are ``new_dates``."""
    if np.allclose(dates, new_dates, rtol=0, atol=_SHORTEST_STEP):
        return leverage
    # A day that takes no time on one of the clocks joins the day before it; at the start, the week after it.
    kept = np.append((np.diff(dates) > _SHORTEST_STEP) & (np.diff(new_dates) > _SHORTEST_STEP), True)
    first = int(kept.argmax())
    kept[: min(first + _CATCHING_UP, len(kept) - 1) if first or new_dates[0] > 0 else 1] = False
    old, new = np.append(0.0, dates[kept]), np.append(0.0, new_dates[kept])
    speeds = np.diff(new) / np.diff(old)
    turns = old[1:-1][abs(np.diff(speeds)) > _SAME_SPEED * speeds[1:]]
    grid = Grid.through([*turns, old[-1]]).with_nodes(leverage.grid.times)
    table, new_grid = leverage.on(grid), Grid.through(np.interp(grid.times, old, new))
    means = step_means(p, new_grid)
    scales = np.sqrt(step_means(p, grid) * grid.steps / (means * new_grid.steps))
    breaks = np.interp(np.union1d(leverage.breaks, turns), old, new)
    return replace(table, grid=new_grid, values=table.values * scales[:, None], mean_variances=means, breaks=breaks)


def linear_in_time(leverage: Leverage) -> tuple[Array, Array, Array]:
    """Times, and a row of spots and one of values for each, to be interpolated linearly.

    Each step's row is at its middle. At a break, or any sharp change, the rows on both sides are repeated.
    """
    grid, distances, breaks = leverage.grid, abs(leverage.offsets), leverage.breaks
    rows = np.flatnonzero(grid.steps >= min(_SHORTEST_STEP, grid.steps.max()))
    ends, starts = grid.times[rows[:-1] + 1], grid.times[rows[1:]]
    changes = abs(np.diff(np.log(leverage.values[rows][:, distances <= _CORE]), axis=0)).max(axis=1)
    broken = breaks.searchsorted(starts + _SHORTEST_STEP) > breaks.searchsorted(ends - _SHORTEST_STEP)
    sharp = broken | (changes > _SHARP_CHANGE)
    before = ends[sharp] - _JUMP_TIME
    # A frozen step's row is at its start already.
    after = np.empty(0) if leverage.frozen else starts[sharp] + _JUMP_TIME
    times = np.concatenate([leverage.times[rows], before, after, grid.times[-1:]])
    order = times.argsort()
    rows = np.concatenate([rows, rows[:-1][sharp], rows[1:][sharp][: len(after)], rows[-1:]])[order, None]
    nodes = np.flatnonzero(distances <= min(_FARTHEST, _WIDEST / leverage.widths.max()))[1:-1]
    return times[order], leverage.spots()[rows, nodes], leverage.values[rows, nodes]
