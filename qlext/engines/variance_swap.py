"""The closed-form engine for variance swaps."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from qlext.engines.contracts import Conventions, read
from qlext.engines.results import Results
from qlext.engines.risk.greeks import Risk
from qlext.engines.risk.inputs import Inputs
from qlext.engines.risk.outcomes import Expired, Priced
from qlext.errors import Error
from qlext.models.heston import HestonFamily, refuse_dividends
from qlext.montecarlo.dynamics import MeanVariance
from qlext.montecarlo.market import Market
from qlext.montecarlo.refinement import fixing_grid
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.simulation import Estimator, Simulation
from qlext.payoffs.realized import ContinuousVarianceSwap, RealizedVariance, Swap
from qlext.risk.biases import Measurement, Sized
from qlext.risk.bumps import Bumps
from qlext.risk.differences import Difference
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.binding import Engine
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.terms import Terms

_BUMP_SIZE = 2.0**-5  # Of a bump that suits a simulation. With no noise to fear, this leaves a bias of under 1e-6.


class AnalyticHestonVarianceSwapEngine(Engine):
    """The exact Heston price of an uncapped :class:`DiscreteVarianceSwap`, or of a ``ql.VarianceSwap``.

    The first may have any dates, past fixings and either kind of return. The second is monitored continuously.

    Parameters
    ----------
    process : ql.HestonProcess, HestonModel, BatesProcess, BatesModel or PiecewiseTimeDependentHestonModel

    Notes
    -----
    It is tested against simulation, and against derivatives of the model's transform.

    References
    ----------
    Broadie and Jain (2008), "The effect of jumps and discrete sampling on volatility and variance swaps",
    International Journal of Theoretical and Applied Finance 11.
    """

    def __init__(self, process: Any) -> None:
        refuse_dividends(self, process)
        self._model = HestonFamily(process)

    def _observables(self) -> Iterable[Any]:
        return [self._model.observable]

    def _calculate(self, instrument: Any) -> Expired | Priced:
        if not isinstance(instrument, Terms) and instrument.isExpired():
            return Expired(None, lambda: ["spot", *self._model.dynamics(0.0).named_parameters(0.0)])
        swap, curves = read(instrument, partial(Curves, self._model.process), Conventions())
        if not (
            isinstance(swap, RealizedVariance | ContinuousVarianceSwap)
            and isinstance(swap.function, Swap)
            and swap.function.linear
        ):
            raise Error(
                f"AnalyticHestonVarianceSwapEngine prices only variance swaps with no cap, and not this"
                f" {type(instrument).__name__}; use a Monte Carlo engine"
            )
        market, grid = Market(*curves.snapshot(False)), fixing_grid([swap])
        model = self._model.dynamics(grid.maturity)
        terms = Simulation(model, grid, (market,), (swap,), Estimator(Sampler(None), 0))  # It never makes a path.

        def markets_now() -> list[Market]:
            now = Curves(self._model.process, curves.reference)
            now.join(curves)
            return [Market(*now.snapshot(False))]

        risk = Risk(lambda: Bumps(terms, 1, swap), self._evaluate, Inputs(terms, curves.reference, markets_now))
        return Priced(Results(self._value(terms), 0.0), swap, market, risk)

    def _value(self, terms: Simulation) -> float:
        (swap,), (market,) = terms.payoffs, terms.markets
        assert isinstance(swap, RealizedVariance | ContinuousVarianceSwap) and isinstance(swap.function, Swap)
        if isinstance(swap, RealizedVariance):
            variance = swap.mean(terms.dynamics, market)
        else:
            variation = MeanVariance.of(terms.dynamics).mean_quadratic_variation(swap.fixings)
            variance = None if variation is None else (np.diff(variation) / np.diff(swap.fixings))[0]
        if variance is None:
            kind = type(self._model.observable).__name__
            raise Error(f"a ql.{kind} has no closed form for discretely realised variance; use MCHestonEngine")
        if not math.isfinite(variance):
            raise Error("the second moment of a simple return is infinite for these parameters and dates")
        return float(market.discount(swap.payment) * swap.function(np.array(variance)))

    def _evaluate(self, figures: Sequence[Sized], how: Measurement) -> tuple[Array, Array]:
        def total(difference: Difference) -> float:
            return sum(weight * self._value(terms) for weight, terms in zip(*difference, strict=True))

        derivatives = [figure(_BUMP_SIZE).derivative for figure in figures]
        return np.array([np.mean(list(map(total, each))) for each in derivatives]), np.zeros(len(derivatives))
