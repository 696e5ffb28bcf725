"""Reading a ``ql.PiecewiseTimeDependentHestonModel``."""

import itertools
import warnings
from typing import Any

import QuantLib as ql

from qlext_adapters.errors import AccuracyWarning, Error
from qlext_adapters.quantlib.curves import reading

_JUST_INSIDE = 1e-7  # Of an interval, in years. A parameter that changes nearer than this to its end changes there.
_OTHER_VALUES = 4  # Beside any one parameter's, the model has at least v0 and one for each of the other three.


class PiecewiseSource:
    """The model, followed through recalibration. It also gives the market as a process does."""

    def __init__(self, model: Any) -> None:
        self.observable = self._model = model

    def riskFreeRate(self) -> Any:
        return self._model.riskFreeRate()

    def dividendYield(self) -> Any:
        return self._model.dividendYield()

    def s0(self) -> Any:
        with reading("the spot"):
            return ql.QuoteHandle(ql.SimpleQuote(self._model.s0()))

    def pieces(self, horizon: float) -> list[tuple[float, tuple[float, ...]]]:
        """The start of each piece before ``horizon``, and its v0, kappa, theta, sigma and rho.

        As in ``ql.AnalyticPTDHestonEngine``, they are those at the middle of each interval of the model's time grid.
        """
        times, pieces = list(self._model.timeGrid()), list[tuple[float, tuple[float, ...]]]()
        if horizon > times[-1] + _JUST_INSIDE:
            raise Error(
                f"the maturity, at time {horizon:.4g}, is past the end of the model's timeGrid, {times[-1]:.4g}"
            )
        edges = [0.0, *(time for time in times if 0 < time < horizon - _JUST_INSIDE), horizon]
        for start, end in itertools.pairwise(edges):
            middle, inside = self._at(0.5 * (start + end)), min(_JUST_INSIDE, 0.5 * (end - start))
            if not self._at(start + inside) == middle == self._at(end - inside):
                message = (
                    f"the model's parameters change between the times {start:.4g} and {end:.4g} of its timeGrid, and"
                    " are taken as they are half way, as QuantLib takes them; put their times in the timeGrid"
                )
                warnings.warn(message, AccuracyWarning, stacklevel=2)
            if not pieces or pieces[-1][1] != middle:
                pieces.append((start, middle))
        return pieces

    def numbered_pieces(self) -> list[tuple[float, tuple[float, ...]]]:
        """Likewise for all the pieces that a user counts: the intervals of the time grid, even if they are alike.

        But if the grid has more intervals than any parameter has values, a piece is a run of them that are alike.
        """
        edges = [0.0, *(time for time in self._model.timeGrid() if time > 0)]
        pieces = [(start, self._at(0.5 * (start + end))) for start, end in itertools.pairwise(edges)]
        if len(pieces) > len(self._model.params()) - _OTHER_VALUES:
            return [next(run) for _, run in itertools.groupby(pieces, key=lambda piece: piece[1])]
        return pieces

    def _at(self, time: float) -> tuple[float, ...]:
        model = self._model
        return model.v0(), model.kappa(time), model.theta(time), model.sigma(time), model.rho(time)
