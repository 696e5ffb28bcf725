"""Dupire's forward equation, with the derivatives of its prices by the local volatility's parameters.

With k = strike / forward, the undiscounted out-of-the-money price u on a forward of 1 solves

    du/dt = sigma(t, k)^2 k^2 / 2 x (d2u/dk2 + delta(k - 1)),    u(0, k) = 0.

Solving for u, rather than for the call, keeps the digits of small prices in both wings. On nodes that are h apart, a
step with the implicit weight theta is

    (m + A) x = (m u + delta) / theta,    u' = x - (1 / theta - 1) u,    m = 2 h / (theta sigma^2 k^2 dt),

where delta is 1 at the money, and A u is the fall in the slope of u at a node. So the matrix is symmetric and positive.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_DAMPED_STEPS = 3  # Implicit steps, which smooth the delta function before Crank-Nicolson starts.
_DEVIATIONS_TO_BOUNDARY = 6.0
_SHORTEST_STEP = 1e-30  # Two stops may differ by rounding alone.


class Resolution(NamedTuple):
    """The sizes of the grids. A stop is an expiry or a corner of the local volatility."""

    nodes: int = 401
    steps_to_first_stop: int = 48
    min_steps_between_stops: int = 3
    steps_per_log_time: int = 24


_DEFAULT = Resolution()


class Tangents(NamedTuple):
    """The derivatives of the prices of some expiries in a row, by the parameters p that have had an effect by then.

    The earliest parameters act on these prices only through u at an earlier time, whose derivatives by them are
    ``past``. So the variables are that u and then the other parameters, which is far fewer than a chain's p.
    """

    past: np.ndarray
    #: For each expiry: its options, a sparse R and a dense T, where ``R @ T`` has their derivatives by the variables.
    expiries: list[tuple[np.ndarray, Any, np.ndarray]]

    def by_parameters(self, by_variables: np.ndarray) -> np.ndarray:
        """Apply the chain rule along the first axis."""
        return np.concatenate([self.past.T @ by_variables[: len(self.past)], by_variables[len(self.past) :]])


class ForwardEquation:
    """Crank-Nicolson on grids that are finest at the money and near t = 0, for a fixed set of options.

    Attributes
    ----------
    times : the time grid, which holds every expiry and the ``corners`` of the local volatility.
    midpoints, log_moneyness : the times and the log(k) at which a step needs the local volatility.
    """

    def __init__(
        self,
        expiries: np.ndarray,
        log_moneyness: np.ndarray,
        deviations: np.ndarray,
        corners: np.ndarray,
        resolution: Resolution = _DEFAULT,
    ) -> None:
        self.times = _time_grid(np.union1d(expiries, corners[corners > 0]), resolution)
        self.midpoints = (self.times[1:] + self.times[:-1]) / 2
        nodes = _space_grid(log_moneyness, deviations, resolution.nodes)
        self.log_moneyness = nodes[1:-1]

        k = np.exp(nodes)
        gaps = np.diff(k)
        self._diagonal, self._beside = 1 / gaps[:-1] + 1 / gaps[1:], -1 / gaps[1:-1]
        self._source = np.where(self.log_moneyness == 0, 1.0, 0.0)
        self._thetas = np.where(np.arange(len(self.midpoints)) < _DAMPED_STEPS, 1.0, 0.5)
        lengths = self._thetas * np.maximum(np.diff(self.times), _SHORTEST_STEP)
        self._unit_masses = np.outer(1 / lengths, (gaps[1:] + gaps[:-1]) / k[1:-1] ** 2)

        self._count = len(expiries)
        self._drops: dict[float, Any] = {}
        steps = np.searchsorted(self.times, expiries) - 1
        readout = _interpolation(self.log_moneyness, log_moneyness)
        self._expiring = {}
        for step in np.unique(steps).tolist():
            options = np.flatnonzero(steps == step)
            rows = readout[options]
            used = slice(rows.indices.min(), rows.indices.max() + 1)
            self._expiring[step] = options, rows[:, used], used

    def prices(self, variance: np.ndarray, drops: np.ndarray) -> np.ndarray:
        """Return the options' prices, given the local variance by step and node.

        A step may end with a cash dividend that is the share c of the forward, which ``drops`` gives for each step.
        Then u(k) becomes u(c + (1 - c) k) / (1 - c).
        """
        prices = np.empty(self._count)
        for step, *_, u in self._march(variance, drops):
            if step in self._expiring:
                options, readout, used = self._expiring[step]
                prices[options] = readout @ u[used]
        return prices

    def tangents(
        self, variance: np.ndarray, drops: np.ndarray, blocks: Sequence[tuple[int, np.ndarray]]
    ) -> list[Tangents]:
        """Return the exact derivatives of the discrete scheme's prices.

        With ``first, block = blocks[step]``, log(sigma[step]) = block @ p[first:first + block.shape[1]].
        """
        nodes = len(self.log_moneyness)
        tangent, runs = np.zeros((nodes, 0)), [Tangents(np.zeros((0, 0)), [])]
        for step, theta, mass, change, drop, _ in self._march(variance, drops):
            first, block = blocks[step]
            first += len(runs[-1].past) - runs[-1].past.shape[1]
            if first > 2 * nodes:
                runs.append(Tangents(runs[-1].by_parameters(tangent[:, :first].T).T, []))
                tangent, first = np.hstack([np.eye(nodes), tangent[:, first:]]), nodes
            known, last = tangent.shape[1], first + block.shape[1]
            right = np.empty((len(tangent), max(known, last)), order="F")
            np.multiply(tangent, (mass / theta)[:, None], out=right[:, :known])
            right[:, known:] = 0.0
            right[:, first:last] += (2 * mass * change)[:, None] * block
            new = self._solve(mass, right)
            if theta < 1:
                new[:, :known] -= tangent
            tangent = new if drop is None else drop @ new
            if step in self._expiring:
                options, readout, used = self._expiring[step]
                runs[-1].expiries.append((options, readout, tangent[used].copy("F")))
        return [run for run in runs if run.expiries]

    def _march(
        self, variance: np.ndarray, drops: np.ndarray
    ) -> Iterator[tuple[int, float, np.ndarray, np.ndarray, Any, np.ndarray]]:
        """Yield each step's index, theta, m, diffusion of u, matrix of its drop or None, and u."""
        u = np.zeros(len(self.log_moneyness))
        for step, (theta, mass) in enumerate(zip(self._thetas.tolist(), self._unit_masses / variance, strict=True)):
            change = self._solve(mass, (mass * u + self._source) / theta) - u / theta
            drop = self._drop(drops[step]) if drops[step] > 0 else None
            u = u + change if drop is None else drop @ (u + change)
            yield step, theta, mass, change, drop, u

    def _drop(self, c: float) -> Any:
        if c not in self._drops:
            before = np.log1p((1 - c) * np.expm1(self.log_moneyness))
            self._drops[c] = _interpolation(self.log_moneyness, before) / (1 - c)
        return self._drops[c]

    def _solve(self, mass: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve (m + A) x = right, with x = 0 at both boundaries."""
        from scipy.linalg.lapack import dptsv

        return dptsv(mass + self._diagonal, self._beside, right, overwrite_d=True, overwrite_b=True)[2]


def _time_grid(stops: np.ndarray, resolution: Resolution) -> np.ndarray:
    pieces = [stops[0] * np.linspace(0, 1, resolution.steps_to_first_stop + 1) ** 2]
    for start, end in itertools.pairwise(stops):
        steps = math.ceil(resolution.steps_per_log_time * math.log(end / start))
        pieces.append(np.geomspace(start, end, max(steps, resolution.min_steps_between_stops) + 1)[1:])
    return np.concatenate(pieces)


def _space_grid(log_moneyness: np.ndarray, deviations: np.ndarray, nodes: int) -> np.ndarray:
    """Return log(k) at the nodes, with one of them at the money."""
    reach = np.abs(log_moneyness).max() + _DEVIATIONS_TO_BOUNDARY * deviations.max()
    core = deviations.min()
    half = nodes // 2
    return core * np.sinh(np.arange(-half, half + 1) / half * np.arcsinh(reach / core))


def _interpolation(nodes: np.ndarray, points: np.ndarray) -> Any:
    """Return the sparse matrix of cubic interpolation, with stencils that do not cross the kink of u at k = 1."""
    from scipy.sparse import csr_array

    money = len(nodes) // 2
    first = np.searchsorted(nodes, points) - 2
    first = np.where(points >= 0, np.clip(first, money, len(nodes) - 4), np.clip(first, 0, money - 3))
    weights = np.empty((len(points), 4))
    for i in range(4):
        factors = [(points - nodes[first + j]) / (nodes[first + i] - nodes[first + j]) for j in range(4) if j != i]
        weights[:, i] = np.prod(factors, axis=0)
    stencils = first[:, None] + np.arange(4)
    return csr_array((weights.ravel(), stencils.ravel(), 4 * np.arange(len(points) + 1)), (len(points), len(nodes)))
