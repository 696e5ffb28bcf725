"""Discrete-time stochastic-volatility processes, for the conditional variance engine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import QuantLib as ql
from numpy.typing import ArrayLike

from qlext.arguments import listed
from qlext.dynamics.discrete.dynamics import EulerModel
from qlext.dynamics.discrete.general import GeneralModel, laplace_shocks
from qlext.dynamics.heston.schemes.euler import Euler
from qlext.errors import Error, choice, positive, real
from qlext.payoffs.custom import UserFunction
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.copying import copied

_KURTOSES = {"gaussian": 3.0, "laplace": 6.0}
_SHOCK_TOLERANCE = 0.01


class DiscreteProcess:
    """The market of a discrete-time process. It takes one step an observation, of the length that the curve gives."""

    _model: EulerModel | GeneralModel
    _kurtosis: float

    def __init__(self, riskFreeTS: Any, dividendTS: Any, s0: Any) -> None:
        for name, handle, kind in [
            ("riskFreeTS", riskFreeTS, ql.YieldTermStructureHandle),
            ("dividendTS", dividendTS, ql.YieldTermStructureHandle),
            ("s0", s0, ql.QuoteHandle),
        ]:
            if not isinstance(handle, kind):
                raise Error(f"{name} must be a ql.{kind.__name__}, got {type(handle).__name__}")
        self._handles = riskFreeTS, dividendTS, copied(s0)

    def riskFreeRate(self) -> ql.YieldTermStructureHandle:
        return self._handles[0]

    def dividendYield(self) -> ql.YieldTermStructureHandle:
        return self._handles[1]

    def s0(self) -> ql.QuoteHandle:
        return self._handles[2]

    def _stepped_by(self, scheme: Euler | None) -> EulerModel | GeneralModel:
        return self._model if scheme is None else replace(self._model, scheme=scheme)

    def _set_lognormal(self, v0: float, growth: float, sigma: float, rho: float, beta: float, shocks: str) -> None:
        shocks = choice("shocks", shocks, _KURTOSES)
        self._kurtosis = _KURTOSES[shocks]
        rho, sabr = real("rho", rho, -1, 1), isinstance(self, SabrProcess)
        self._model = EulerModel(v0, 0.0, growth, sigma, rho, True, beta, shocks == "laplace", sabr=sabr)


class HullWhiteSVProcess(DiscreteProcess):
    """``dS = (r - q) S dt + sqrt(V) S dZ`` and ``dV = mu V dt + sigma V dB``, stepped in their logarithms.

    ``rho`` correlates Z with B. With ``shocks="laplace"``, the spot's shocks are double exponential.
    """

    def __init__(
        self,
        riskFreeTS: ql.YieldTermStructureHandle,
        dividendTS: ql.YieldTermStructureHandle,
        s0: ql.QuoteHandle,
        v0: float,
        mu: float,
        sigma: float,
        rho: float,
        *,
        shocks: str = "gaussian",
    ) -> None:
        super().__init__(riskFreeTS, dividendTS, s0)
        self._set_lognormal(positive("v0", v0), real("mu", mu), real("sigma", sigma, 0.0), rho, 1.0, shocks)


class SabrProcess(DiscreteProcess):
    """``dS = (r - q) S dt + a S**beta dZ`` and ``da = nu a dB`` from ``a = alpha``, stepped in their logarithms.

    ``rho`` correlates Z with B. With ``shocks="laplace"``, the spot's shocks are double exponential.
    Below ``beta = 1`` the spot can reach zero; a path that does is an error, since its returns are not defined.
    """

    def __init__(
        self,
        riskFreeTS: ql.YieldTermStructureHandle,
        dividendTS: ql.YieldTermStructureHandle,
        s0: ql.QuoteHandle,
        alpha: float,
        beta: float,
        nu: float,
        rho: float,
        *,
        shocks: str = "gaussian",
    ) -> None:
        super().__init__(riskFreeTS, dividendTS, s0)
        nu = real("nu", nu, 0.0)
        self._set_lognormal(positive("alpha", alpha) ** 2, nu**2, 2 * nu, rho, real("beta", beta, 0, 1), shocks)


class DiscreteSVProcess(DiscreteProcess):
    """Merener and Vicchi's general class, with independent standard normals Z and W::

        S' = S + (r - q) S dt + diffusion(S) sqrt(V dt) h(Z)
        V' = expectedVariance(history, dt) + volOfVariance(V) sqrt(dt) (rho h(Z) + sqrt(1 - rho**2) W)

    Parameters
    ----------
    riskFreeTS, dividendTS : ql.YieldTermStructureHandle
    s0 : ql.QuoteHandle
    v0 : float or sequence of float
        Today's variance, or the variances up to it, oldest first.
    expectedVariance : callable
        ``history`` has a row for each path, and ends with the present variance. Only there is a negative variance
        left as it is; elsewhere it reads as zero.
    volOfVariance : callable
    rho : float
    diffusion : callable, optional
        The spot itself by default.
    shocks : {"gaussian", "laplace"} or callable
        The function h. It must give mean zero and variance one.

    All functions take and return NumPy arrays, and must keep no state.
    """

    def __init__(
        self,
        riskFreeTS: ql.YieldTermStructureHandle,
        dividendTS: ql.YieldTermStructureHandle,
        s0: ql.QuoteHandle,
        v0: float | Sequence[float],
        expectedVariance: Callable[[Array, float], ArrayLike],
        volOfVariance: Callable[[Array], ArrayLike],
        rho: float,
        *,
        diffusion: Callable[[Array], ArrayLike] | None = None,
        shocks: str | Callable[[Array], ArrayLike] = "gaussian",
    ) -> None:
        super().__init__(riskFreeTS, dividendTS, s0)
        history = tuple(real("v0", v, 0.0) for v in ([v0] if np.ndim(v0) == 0 else listed("v0", v0, "variances")))
        if not history:
            raise Error("v0 must hold at least today's variance")
        if callable(shocks):
            shock: UserFunction | None = UserFunction(shocks, "shocks")
            self._kurtosis = _kurtosis(UserFunction(shocks, "shocks"))
        else:
            shocks = choice("shocks", shocks, _KURTOSES)
            shock = UserFunction(laplace_shocks, "shocks") if shocks == "laplace" else None
            self._kurtosis = _KURTOSES[shocks]
        self._model = GeneralModel(
            history,
            UserFunction(expectedVariance, "expectedVariance"),
            UserFunction(volOfVariance, "volOfVariance"),
            real("rho", rho, -1, 1),
            None if diffusion is None else UserFunction(diffusion, "diffusion"),
            shock,
        )


def _kurtosis(shock: UserFunction) -> float:
    """Check that ``shock`` keeps a standard normal's mean and variance, and return the fourth moment that it gives."""
    z = np.linspace(-7.5, 7.5, 6000)
    weights, values = np.exp(-(z**2) / 2), shock(len(z), z.copy())
    mean, square, fourth = (np.average(values**power, weights=weights) for power in (1, 2, 4))
    if max(abs(mean), abs(square - 1)) > _SHOCK_TOLERANCE:
        raise Error(f"shocks must give mean 0 and variance 1, but gives {mean:.3g} and {square - mean**2:.3g}")
    return float(fourth)
