"""The closed-form engine for variance swaps."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from qlext.engines.contracts import Conventions, read
from qlext.engines.outcomes import Expired, Priced
from qlext.engines.results import Results
from qlext.errors import Error
from qlext.models.heston import HestonFamily
from qlext.montecarlo.market import Market
from qlext.payoffs.realized import ContinuousVarianceSwap, RealizedVariance, Swap
from qlext_adapters.quantlib.binding import Engine
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.terms import Terms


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
        self._model = HestonFamily(process)

    def _observables(self) -> Iterable[Any]:
        return [self._model.observable]

    def _calculate(self, instrument: Any) -> Expired | Priced:
        if not isinstance(instrument, Terms) and instrument.isExpired():
            return Expired()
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
        market, model = Market(*curves.snapshot(False)), self._model.dynamics(swap.fixings.max(initial=0.0))
        if isinstance(swap, RealizedVariance):
            variance = swap.mean(model, market)
        else:
            variation = model.mean_quadratic_variation(swap.fixings)
            variance = None if variation is None else (np.diff(variation) / np.diff(swap.fixings))[0]
        if variance is None:
            kind = type(self._model.observable).__name__
            raise Error(f"a ql.{kind} has no closed form for discretely realised variance; use MCHestonEngine")
        if not math.isfinite(variance):
            raise Error("the second moment of a simple return is infinite for these parameters and dates")
        return Priced(
            Results(float(market.discount(swap.payment) * swap.function(np.array(variance))), 0.0), swap, market
        )
