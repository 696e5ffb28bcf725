"""Dupire's forward equation, with the derivatives of its prices by the local volatility's parameters.

With k = strike / forward, the undiscounted out-of-the-money price u on a forward of 1 solves

    du/dt = sigma(t, k)^2 k^2 / 2 x (d2u/dk2 + delta(k - 1)),    u(0, k) = 0.

Solving for u, rather than for the call, keeps the digits of small prices in both wings.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

_NODES = 401
_STEPS_TO_FIRST_STOP = 48
_MIN_STEPS_BETWEEN_STOPS = 3
_STEPS_PER_LOG_TIME = 24
_DAMPED_STEPS = 3
_DEVIATIONS_TO_BOUNDARY = 6.0


class ForwardEquation:
    """Crank-Nicolson on grids that are finest at the money and near t = 0, for a fixed set of options.

    Attributes
    ----------
    times : the time grid, which holds every expiry and the ``corners`` of the local volatility.
    midpoints, log_moneyness : the times and the log(k) at which a step needs the local volatility.
    """

    def __init__(
        self, expiries: np.ndarray, log_moneyness: np.ndarray, deviations: np.ndarray, corners: np.ndarray
    ) -> None:
        self.times = _time_grid(np.union1d(expiries, corners[corners > 0]))
        self.midpoints = (self.times[1:] + self.times[:-1]) / 2
        nodes = _space_grid(log_moneyness, deviations)
        self.log_moneyness = nodes[1:-1]

        k = np.exp(nodes)
        gaps = np.diff(k)
        scale = k[1:-1] ** 2 / (gaps[1:] + gaps[:-1])
        self._below, self._above = scale / gaps[:-1], scale / gaps[1:]
        self._source = np.where(self.log_moneyness == 0, scale, 0.0)

        self._count = len(expiries)
        steps = np.searchsorted(self.times, expiries) - 1
        self._expiring = {int(step): np.flatnonzero(steps == step) for step in np.unique(steps)}
        self._readout = _interpolation(self.log_moneyness, log_moneyness)

    def prices(self, variance: np.ndarray) -> np.ndarray:
        """Return the options' prices, given the local variance by step and node."""
        prices = np.empty(self._count)
        for step, _, _, _, u in self._march(variance):
            if (options := self._expiring.get(step)) is not None:
                prices[options] = self._readout[options] @ u
        return prices

    def jacobian(self, variance: np.ndarray, in_time: np.ndarray, in_space: np.ndarray) -> np.ndarray:
        """Return d prices / d p, where log(sigma[step, node]) = in_time[step] @ p @ in_space[step, node].

        This is the exact derivative of the discrete scheme. All parameters share each step's matrix.
        """
        width = in_space.shape[-1]
        jacobian = np.zeros((self._count, in_time.shape[1] * width))
        tangent = np.zeros((len(self.log_moneyness), jacobian.shape[1]), order="F")
        reached = 0  # parameters of later times have had no effect yet
        for step, theta, diffusion, change, _ in self._march(variance):
            active = np.flatnonzero(in_time[step])
            reached = max(reached, (active[-1] + 1) * width)
            right = tangent[:, :reached] / theta
            source = 2 * change[:, None] * in_space[step]
            for i in active:
                right[:, i * width : (i + 1) * width] += in_time[step, i] * source
            tangent[:, :reached] = self._solve(theta * diffusion, right) - (1 / theta - 1) * tangent[:, :reached]
            if (options := self._expiring.get(step)) is not None:
                jacobian[options] = self._readout[options] @ tangent
        return jacobian

    def _march(self, variance: np.ndarray) -> Iterator[tuple[int, float, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each step's index, implicit weight, sigma^2 dt, change of u, and new u."""
        u = np.zeros(len(self.log_moneyness))
        for step, diffusion in enumerate(variance * np.diff(self.times)[:, None]):
            theta = 1.0 if step < _DAMPED_STEPS else 0.5
            new = self._solve(theta * diffusion, u / theta + diffusion * self._source) - (1 / theta - 1) * u
            yield step, theta, diffusion, new - u, new
            u = new

    def _solve(self, diffusion: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve (1 - diffusion x k^2 / 2 x d2/dk2) u = right, with u = 0 at both boundaries."""
        from scipy.linalg.lapack import dgtsv

        below, above = diffusion * self._below, diffusion * self._above
        return dgtsv(-below[1:], 1 + below + above, -above[:-1], right, overwrite_b=True)[3]


def _time_grid(stops: np.ndarray) -> np.ndarray:
    pieces = [stops[0] * np.linspace(0, 1, _STEPS_TO_FIRST_STOP + 1) ** 2]
    for start, end in itertools.pairwise(stops):
        steps = max(_MIN_STEPS_BETWEEN_STOPS, math.ceil(_STEPS_PER_LOG_TIME * math.log(end / start)))
        pieces.append(np.geomspace(start, end, steps + 1)[1:])
    return np.concatenate(pieces)


def _space_grid(log_moneyness: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return log(k) at the nodes, with one of them at the money."""
    reach = np.abs(log_moneyness).max() + _DEVIATIONS_TO_BOUNDARY * deviations.max()
    core = deviations.min()
    half = _NODES // 2
    return core * np.sinh(np.arange(-half, half + 1) / half * np.arcsinh(reach / core))


def _interpolation(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix of cubic interpolation, with stencils that do not cross the kink of u at k = 1."""
    money = len(nodes) // 2
    first = np.searchsorted(nodes, points) - 2
    first = np.where(points >= 0, np.clip(first, money, len(nodes) - 4), np.clip(first, 0, money - 3))
    matrix = np.zeros((len(points), len(nodes)))
    for i in range(4):
        factors = [(points - nodes[first + j]) / (nodes[first + i] - nodes[first + j]) for j in range(4) if j != i]
        matrix[np.arange(len(points)), first + i] = np.prod(factors, axis=0)
    return matrix
