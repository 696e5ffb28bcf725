"""The closed-form engine for variance swaps."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.dynamics.heston.parameters import HestonParameters
from qlext.engines.contracts import Conventions, read
from qlext.engines.outcomes import Expired, Priced
from qlext.engines.results import Results
from qlext.errors import Error
from qlext.montecarlo.market import Market
from qlext.payoffs.realized import ContinuousVarianceSwap, RealizedVariance, Swap
from qlext_adapters.quantlib.binding import Engine
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.heston import HestonSource
from qlext_adapters.quantlib.terms import Terms


class AnalyticHestonVarianceSwapEngine(Engine):
    """The exact Heston price of an uncapped :class:`DiscreteVarianceSwap`, or of a ``ql.VarianceSwap``.

    The first may have any dates, past fixings and either kind of return. The second is monitored continuously.

    Parameters
    ----------
    process : ql.HestonProcess or ql.HestonModel

    Notes
    -----
    It is tested against simulation, and against derivatives of the model's transform.

    References
    ----------
    Broadie and Jain (2008), "The effect of jumps and discrete sampling on volatility and variance swaps",
    International Journal of Theoretical and Applied Finance 11.
    """

    def __init__(self, process: Any) -> None:
        self._source = HestonSource(process)
        HestonParameters(*self._source.parameters())

    def _observables(self) -> Iterable[Any]:
        return [self._source.observable]

    def _calculate(self, instrument: Any) -> Expired | Priced:
        if not isinstance(instrument, Terms) and instrument.isExpired():
            return Expired()
        model = HestonDynamics(HestonParameters(*self._source.parameters()))
        swap, curves = read(instrument, partial(Curves, self._source.process), Conventions())
        if not (
            isinstance(swap, RealizedVariance | ContinuousVarianceSwap)
            and isinstance(swap.function, Swap)
            and swap.function.linear
        ):
            raise Error(
                f"AnalyticHestonVarianceSwapEngine prices only variance swaps with no cap, and not this"
                f" {type(instrument).__name__}; use a Monte Carlo engine"
            )
        market = Market(*curves.snapshot(False))
        if isinstance(swap, RealizedVariance):
            variance = swap.mean(model, market)
        else:
            variance = (np.diff(model.mean_quadratic_variation(swap.fixings)) / np.diff(swap.fixings))[0]
        if variance is None or not math.isfinite(variance):
            raise Error("the second moment of a simple return is infinite for these parameters and dates")
        return Priced(
            Results(float(market.discount(swap.payment) * swap.function(np.array(variance))), 0.0), swap, market
        )
