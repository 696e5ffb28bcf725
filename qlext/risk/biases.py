"""Measuring the two biases of a derivative, that of its bump and that of the time steps, and lowering them.

A difference D(h) of order p has the bias ``c h**p``. So on the same paths

    (D(2 h) - D(h)) / (2**p - 1)

estimates the bias of D(h), and the estimate is less noisy than D(h) itself. If the price has a feature that is narrower
than the bump, the bias does not yet fall at that rate; but the two differences then disagree plainly, and go on
disagreeing until the bump is narrow enough.

A pilot run on a share of the samples shrinks each bump until its bias is lost in the noise. If the price was refined
by halving its steps, each derivative is also taken on steps twice as long, and its own are halved while that shows a
bias. What is left of both biases counts in the stated error.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.grid import Grid
from qlext.montecarlo.run import Workers
from qlext.montecarlo.simulation import Simulation
from qlext.risk.differences import ZERO, Derivative, Difference, combined, estimate
from qlext.sampling.jit import Array

_PILOT_SHARE, _FEWEST_PILOT_SAMPLES = 8, 2048
#: The standard errors by which a bias must stand out of its own noise to shrink a bump, and to count in an error.
_PROOF, _DOUBT = 3.0, 1.5
_ALLOWED_SHARE = 0.5  # Of a figure's standard error, that its bias may be. A price's bias has the same share.
_NEGLIGIBLE = 1e-5  # Of a figure. A figure with no noise is not refined past this.
_ROUNDING = 1e-11  # Of a price.
_SMALLEST_SIZE, _MOST_HALVINGS = 2.0**-16, 3


class Figure(NamedTuple):
    """A derivative, and a combination of prices whose mean is the bias of its bump."""

    derivative: Derivative
    bias: Derivative = ZERO


#: A figure whose bump is some multiple, at most one, of the bump that was first thought to suit it.
Sized = Callable[[float], Figure]


def against_wider(derivative: Callable[[float], Derivative], order: float = 2.0) -> Sized:
    """``derivative(size)`` is a difference of that order. It must hold up to a size of two."""
    at, share = cache(derivative), 1 / (2**order - 1)
    return lambda size: Figure(at(size), combined((share, at(2 * size)), (-share, at(size))))


def against_narrower(derivative: Callable[[float], Derivative], order: float) -> Sized:
    """Likewise if there is no room for a wider bump. This estimate of the bias is noisier than the figure."""
    at, share = cache(derivative), 1 / (1 - 0.5**order)
    return lambda size: Figure(at(size), combined((share, at(size)), (-share, at(size / 2))))


def unmeasured(derivative: Derivative) -> Sized:
    """A derivative that has no bump, or whose bump cannot be taken again at another size."""
    return lambda size: Figure(derivative)


class Measurement(NamedTuple):
    """How some figures are to be estimated."""

    samples: int
    #: If the figures' steps are to be halved, the most that halving them keeps of their bias.
    bias_ratio: float | None = None
    #: Whether the controls are combined as the prices are.
    combines_controls: bool = True
    #: Whether the figures share their bump, so that it shrinks if it is too wide for any of them.
    together: bool = False


def measure(figures: Sequence[Sized], how: Measurement, price: float, workers: Workers) -> tuple[Array, Array]:
    """The figures' values, and errors that hold both their noise and their biases."""
    trials, halved = [_Trial(figure, price) for figure in figures], _Halved()
    pilot, halvings = max(how.samples // _PILOT_SHARE, _FEWEST_PILOT_SAMPLES), int(how.bias_ratio is not None)

    def settle(due: list[_Trial], samples: int, piloting: bool) -> None:
        """Estimate some figures, and again each whose bump has had to shrink."""
        while due:
            wanted = {(each, "value"): halved(each.figure.derivative, halvings) for each in due}
            needed = _simulations(list(wanted.values()))
            for each in due:
                # All the samples measure a bump's bias again only if that takes no more simulations.
                bias = halved(each.figure.bias, halvings)
                if piloting or samples <= pilot or _simulations([bias]) <= needed:
                    wanted[each, "bump_bias"] = bias
                if how.bias_ratio is not None and not piloting:
                    share, coarser = how.bias_ratio / (1 - how.bias_ratio), halved(each.figure.derivative, halvings - 1)
                    wanted[each, "step_bias"] = combined((-share, wanted[each, "value"]), (share, coarser))
            results = estimate(list(wanted.values()), samples, workers, how.combines_controls)
            for (each, name), *result in zip(wanted, *results, strict=True):
                setattr(each, name, _Estimate(*result))
            noise_share = math.sqrt(samples / how.samples) if piloting else 1.0
            sizes = [each.next_size(noise_share) if (each, "bump_bias") in wanted else each.size for each in trials]
            sizes = [min(sizes)] * len(sizes) if how.together else sizes
            due = [each for each, size in zip(trials, sizes, strict=True) if each.shrinks_to(size)]

    if pilot < how.samples:
        settle([each for each in trials if each.figure.bias is not ZERO], pilot, piloting=True)
    settle(trials, how.samples, piloting=False)
    while halvings < _MOST_HALVINGS and (due := [each for each in trials if each.wants_shorter_steps]):
        halvings += 1
        settle(due, how.samples, piloting=False)
    return np.array([each.value.mean for each in trials]), np.array([each.error for each in trials])


class _Estimate(NamedTuple):
    mean: float = 0.0
    noise: float = 0.0

    @property
    def beyond_doubt(self) -> float:
        """The size of the mean, less what its noise could well have given it."""
        return math.sqrt(max(self.mean**2 - (_DOUBT * self.noise) ** 2, 0.0))


class _Trial:
    """A figure at the present size of its bump, and the latest estimates of it and of its biases."""

    def __init__(self, sized: Sized, price: float) -> None:
        self._sized, self._price, self.size, self.figure = sized, price, 1.0, sized(1.0)
        self.value = self.bump_bias = self.step_bias = _Estimate()

    @property
    def error(self) -> float:
        return math.hypot(self.value.noise, self.bump_bias.beyond_doubt, self.step_bias.beyond_doubt)

    @property
    def wants_shorter_steps(self) -> bool:
        return self._excess(self.step_bias, self.value.noise) > 1

    def next_size(self, noise_share: float) -> float:
        """The size to try next, if all the samples will leave that share of the present noise."""
        excess = self._excess(self.bump_bias, _ALLOWED_SHARE * noise_share * self.value.noise)
        return max(self.size * (0.25 if excess > 16 else 0.5 if excess > 1 else 1.0), _SMALLEST_SIZE)

    def shrinks_to(self, size: float) -> bool:
        """Take that size, and tell whether it is a new one."""
        if smaller := size < self.size:
            self.size, self.figure = size, self._sized(size)
        return smaller

    def _excess(self, bias: _Estimate, allowed: float) -> float:
        rounding = _ROUNDING * abs(self._price) * sum(map(abs, self.figure.derivative[0].weights)) + 1e-300
        return abs(bias.mean) / max(allowed, _PROOF * bias.noise, _NEGLIGIBLE * abs(self.value.mean), rounding)


class _Halved:
    """Derivatives on steps that have been halved some times. Each grid and each simulation is set up only once."""

    def __init__(self) -> None:
        grid = cache(lambda coarse, watched, times: _split(coarse, watched, 2**times))
        self._simulation = cache(
            lambda each, times: (
                replace(each, grid=grid(each.grid, each.payoffs[0].traits.monitors, times)) if times else each
            )
        )

    def __call__(self, derivative: Derivative, times: int) -> Derivative:
        return [Difference(weights, [self._simulation(each, times) for each in own]) for weights, own in derivative]


def _split(grid: Grid, watched: bool, parts: int) -> Grid:
    return grid.split(parts).all_observed() if watched else grid.split(parts)


def _simulations(derivatives: Sequence[Derivative]) -> set[Simulation]:
    return {simulation for derivative in derivatives for each in derivative for simulation in each.simulations}
