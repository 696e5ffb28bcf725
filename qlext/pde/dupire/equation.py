"""Dupire's forward equation, with the derivatives of its prices by the local volatility's parameters.

With k = strike / forward, the undiscounted out-of-the-money price u on a forward of 1 solves

    du/dt = sigma(t, k)^2 k^2 / 2 x (d2u/dk2 + delta(k - 1)),    u(0, k) = 0.

Solving for u, rather than for the call, keeps the digits of small prices in both wings.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_DAMPED_STEPS = 3  # Implicit steps, which smooth the delta function before Crank-Nicolson starts.
_DEVIATIONS_TO_BOUNDARY = 6.0


class Resolution(NamedTuple):
    """The sizes of the grids. A stop is an expiry or a corner of the local volatility."""

    nodes: int = 401
    steps_to_first_stop: int = 48
    min_steps_between_stops: int = 3
    steps_per_log_time: int = 24


_DEFAULT = Resolution()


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
        scale = k[1:-1] ** 2 / (gaps[1:] + gaps[:-1])
        self._below, self._above = scale / gaps[:-1], scale / gaps[1:]
        self._source = np.where(self.log_moneyness == 0, scale, 0.0)

        self._count = len(expiries)
        self._drops: dict[float, Any] = {}
        steps = np.searchsorted(self.times, expiries) - 1
        readout = _interpolation(self.log_moneyness, log_moneyness)
        options = {int(step): np.flatnonzero(steps == step) for step in np.unique(steps)}
        self._expiring = {step: (each, readout[each]) for step, each in options.items()}

    def prices(self, variance: np.ndarray, drops: np.ndarray) -> np.ndarray:
        """Return the options' prices, given the local variance by step and node.

        A step may end with a cash dividend that is the share c of the forward, which ``drops`` gives for each step.
        Then u(k) becomes u(c + (1 - c) k) / (1 - c).
        """
        prices = np.empty(self._count)
        for step, *_, u in self._march(variance, drops):
            if step in self._expiring:
                options, readout = self._expiring[step]
                prices[options] = readout @ u
        return prices

    def tangents(
        self, variance: np.ndarray, drops: np.ndarray, blocks: Sequence[tuple[int, np.ndarray]]
    ) -> Iterator[tuple[np.ndarray, Any, np.ndarray]]:
        """Yield for each expiry its options, a sparse R and a dense T, such that d prices[options] / d p = R @ T.

        With ``first, block = blocks[step]``, log(sigma[step]) = block @ p[first:first + block.shape[1]]. T is du / dp,
        the exact derivative of the discrete scheme. It stops short of the parameters that have had no effect yet.
        """
        tangent = np.zeros((len(self.log_moneyness), 0))
        for step, theta, diffusion, change, drop, _ in self._march(variance, drops):
            first, block = blocks[step]
            known, last = tangent.shape[1], first + block.shape[1]
            right = np.zeros((len(tangent), max(known, last)), order="F")
            np.divide(tangent, theta, out=right[:, :known])
            right[:, first:last] += 2 * change[:, None] * block
            new = self._solve(theta * diffusion, right)
            if theta < 1:
                new[:, :known] -= tangent
            tangent = new if drop is None else drop @ new
            if step in self._expiring:
                yield *self._expiring[step], tangent

    def _march(
        self, variance: np.ndarray, drops: np.ndarray
    ) -> Iterator[tuple[int, float, np.ndarray, np.ndarray, Any, np.ndarray]]:
        """Yield each step's index, implicit weight, sigma^2 dt, diffusion of u, matrix of its drop or None, and u."""
        u = np.zeros(len(self.log_moneyness))
        for step, diffusion in enumerate(variance * np.diff(self.times)[:, None]):
            theta = 1.0 if step < _DAMPED_STEPS else 0.5
            new = self._solve(theta * diffusion, u / theta + diffusion * self._source) - (1 / theta - 1) * u
            change, drop = new - u, self._drop(drops[step]) if drops[step] > 0 else None
            u = new if drop is None else drop @ new
            yield step, theta, diffusion, change, drop, u

    def _drop(self, c: float) -> Any:
        if c not in self._drops:
            before = np.log1p((1 - c) * np.expm1(self.log_moneyness))
            self._drops[c] = _interpolation(self.log_moneyness, before) / (1 - c)
        return self._drops[c]

    def _solve(self, diffusion: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve (1 - diffusion x k^2 / 2 x d2/dk2) u = right, with u = 0 at both boundaries."""
        from scipy.linalg.lapack import dgtsv

        below, above = diffusion * self._below, diffusion * self._above
        return dgtsv(-below[1:], 1 + below + above, -above[:-1], right, overwrite_b=True)[3]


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
