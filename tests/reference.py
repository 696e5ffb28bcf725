"""A plain NumPy simulation of Heston's model, which shares no code with qlext.

    d log S = (r - q - v / 2) dt + sqrt(v) dZ
    dv = kappa (theta - v) dt + sigma sqrt(v) (rho dZ + sqrt(1 - rho**2) dW)

It takes short Euler steps with full truncation, so its bias is of the order of a step, and each test states what it
allows for that. Paths come in antithetic pairs. One seed gives the same draws for any parameters, so the difference
between two runs is a Greek with little noise.

`State` moves one asset by the draws that it is given, and `simulate` owns the clock and the draws. A jump or a dividend
is a call of `State.move_to` between two steps, and several assets are several states with correlated draws.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import qlext


@dataclass(frozen=True)
class Asset:
    """The parameters come in the order of ``ql.HestonProcess``, and the market is that of ``markets.heston``."""

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float
    rate: float = 0.03
    dividend: float = 0.01
    spot: float = 100.0
    #: Bates's lambda, nu and delta.
    jumps: tuple[float, float, float] | None = None


class Paths(NamedTuple):
    """Arrays of shape (paths, times). The extremes are those of the continuous path, from today to each time."""

    spot: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


class Draws:
    """Random numbers whose second half mirrors the first."""

    def __init__(self, pairs: int, seed: int) -> None:
        self.pairs, self.generator = pairs, np.random.default_rng(seed)

    def normal(self) -> np.ndarray:
        half = self.generator.standard_normal(self.pairs)
        return np.concatenate([half, -half])

    def exponential(self) -> np.ndarray:
        """These have no mirror image, so a pair shares them."""
        return np.tile(self.generator.standard_exponential(self.pairs), 2)


class State:
    """One asset on every path, at one time."""

    def __init__(self, asset: Asset, paths: int) -> None:
        self.asset, self.variance = asset, np.full(paths, asset.v0)
        self.log_spot = self.log_lowest = self.log_highest = np.full(paths, math.log(asset.spot))

    def diffuse(self, dt: float, z: np.ndarray, w: np.ndarray, exponential: np.ndarray) -> None:
        """Take an Euler step by two independent normals. Each extreme within it is that of a Brownian bridge.

        The two extremes share a draw: each has its right law, but their joint law within one step is not right.
        """
        a, v = self.asset, np.maximum(self.variance, 0.0)
        deviation = np.sqrt(v * dt)
        change = (a.rate - a.dividend - v / 2) * dt + deviation * z
        reach = np.sqrt(change**2 + 2 * deviation**2 * exponential)
        self.log_lowest = np.minimum(self.log_lowest, self.log_spot + (change - reach) / 2)
        self.log_highest = np.maximum(self.log_highest, self.log_spot + (change + reach) / 2)
        self.variance += a.kappa * (a.theta - v) * dt + a.sigma * deviation * (a.rho * z + math.sqrt(1 - a.rho**2) * w)
        self.move_to(self.log_spot + change)

    def jump(self, dt: float, generator: np.random.Generator) -> None:
        """Take all the jumps of a step at once, with their compensator."""
        intensity, nu, delta = self.asset.jumps
        counts = generator.poisson(intensity * dt, len(self.log_spot))
        self.log_spot = self.log_spot - intensity * dt * math.expm1(nu + delta**2 / 2)
        self.log_spot[counts > 0] += generator.normal(nu * counts[counts > 0], delta * np.sqrt(counts[counts > 0]))
        self.move_to(self.log_spot)

    def move_to(self, log_spot: np.ndarray) -> None:
        """Put the spot at a new level, in no time."""
        self.log_spot = log_spot
        self.log_lowest = np.minimum(self.log_lowest, log_spot)
        self.log_highest = np.maximum(self.log_highest, log_spot)


def simulate(asset: Asset, times: list[float], pairs: int, steps_a_year: int, seed: int = 1) -> Paths:
    """The paths at ``times``, which increase."""
    draws, state, rows = Draws(pairs, seed), State(asset, 2 * pairs), []
    for length in np.diff([0.0, *times]):
        steps = math.ceil(length * steps_a_year)
        for _ in range(steps):
            state.diffuse(length / steps, draws.normal(), draws.normal(), draws.exponential())
            if asset.jumps:
                state.jump(length / steps, draws.generator)
        rows.append((state.log_spot, state.log_lowest, state.log_highest))
    return Paths(*np.exp(rows).transpose(1, 2, 0))


def estimate(values: np.ndarray) -> qlext.Estimate:
    """The mean of one value a path, and its standard error, which comes from the antithetic pairs."""
    pairs = values.reshape(2, -1).mean(axis=0)
    return qlext.Estimate(pairs.mean(), pairs.std(ddof=1) / math.sqrt(len(pairs)))


def simulate_together(
    assets: list[Asset], correlation: np.ndarray, times: list[float], pairs: int, steps_a_year: int, seed: int = 1
) -> Paths:
    """`simulate` for several assets, whose spots' draws are correlated. The arrays have a last axis for the assets."""
    draws, states, rows = Draws(pairs, seed), [State(asset, 2 * pairs) for asset in assets], []
    root = np.linalg.cholesky(correlation)
    for length in np.diff([0.0, *times]):
        steps = math.ceil(length * steps_a_year)
        for _ in range(steps):
            for state, z in zip(states, root @ np.array([draws.normal() for _ in assets]), strict=True):
                state.diffuse(length / steps, z, draws.normal(), draws.exponential())
        rows.append([(state.log_spot, state.log_lowest, state.log_highest) for state in states])
    return Paths(*np.exp(rows).transpose(2, 3, 0, 1))
