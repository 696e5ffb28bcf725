"""The conditional Monte Carlo engine for realised variance."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.dynamics.discrete.dynamics import DiscreteModel, EulerModel
from qlext.dynamics.discrete.general import GeneralModel
from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.planning import refinement_of_steps, refinements
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.heston.schemes.euler import Euler
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.engines.contracts import read
from qlext.engines.monte_carlo import MonteCarloEngine
from qlext.errors import Error, choice, count
from qlext.models.heston import refuse_dividends
from qlext.models.processes import DiscreteProcess
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.progress import Progress
from qlext.montecarlo.refinement import Refinement, Stepping, fixing_grid
from qlext.montecarlo.samplers import MAX_SAMPLES
from qlext.montecarlo.simulation import Estimator
from qlext.montecarlo.target import MAX_WORK
from qlext.payoffs.realized import ContinuousVarianceSwap, RealizedVariance
from qlext.variance.conditioning import ConditioningSampler
from qlext.variance.diagnostics import ResidualVariance, residual_variance
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.heston import HestonSource

_TRADING_DAY = 1 / 252
_FINER = 12.0  # Realised variance feels a scheme's errors at the scale of one step, which a vanilla averages away.


class ConditionalMCVarianceEngine(MonteCarloEngine):
    """Prices contracts on realised variance, integrating over the few variables that nearly decide it.

    Parameters
    ----------
    process : ql.HestonProcess, ql.HestonModel, HullWhiteSVProcess, SabrProcess or DiscreteSVProcess
    scheme : Scheme, optional
        ``Euler()`` gives the papers' discrete model, with one step an observation. Otherwise a Heston process means
        the continuous model, and the engine takes sub-steps until their bias is small. The other processes are
        discrete in any case.
    conditioning : {"correlated", "merener-vicchi", "none"}
        The paper's method integrates over the norm of the spot's shocks, and over the variance's own shocks along
        one direction; it gains little once they are correlated. The default also integrates over the spot's shocks
        along that direction, for each of up to four stretches, and uses the known mean of realised variance.
        ``"none"`` is plain Monte Carlo.
    direction : {"gradient", "second-order"}
        The gradient of the integrated variance, or the direction of the paper's Proposition 5.1.

    The other parameters are those of :class:`MCHestonEngine`.

    Notes
    -----
    It is tested against the paper's tables, the chi-square closed form, and plain Monte Carlo.

    References
    ----------
    Merener and Vicchi (2015), "Efficient Monte Carlo for discrete variance contracts", Journal of Computational
    Finance 18.
    """

    def __init__(
        self,
        process: Any,
        *,
        requiredSamples: int | None = None,
        requiredTolerance: float | None = None,
        maxSamples: int | None = None,
        seed: int = 0,
        scheme: Scheme | None = None,
        conditioning: str = "correlated",
        direction: str = "gradient",
        threads: int | None = None,
        executor: Any = None,
        progress: Progress = None,
        maxWork: float = MAX_WORK,
    ) -> None:
        refuse_dividends(self, process)
        self._conditioning = choice("conditioning", conditioning, ("correlated", "merener-vicchi", "none"))
        self._second_order = choice("direction", direction, ("gradient", "second-order")) == "second-order"
        super().__init__(
            process,
            requiredSamples=requiredSamples,
            requiredTolerance=requiredTolerance,
            maxSamples=maxSamples,
            seed=seed,
            scheme=scheme,
            conditional=self._conditioning != "none",
            controlVariate=self._conditioning == "correlated",
            threads=threads,
            executor=executor,
            progress=progress,
            maxWork=maxWork,
        )

    def residualVariance(self, contract: Any, samples: int = 100_000) -> ResidualVariance:
        """The paper's Theorems 5.1 and 5.2 for a contract's remaining returns, beside the simulated figure.

        They assume that ``rho`` is zero and that returns do not depend on the spot's level.
        """
        payoff, curves = read(contract, self._curves, self._conventions)
        payoffs = [payoff]
        model = self._discrete_model() or _euler_model(self._parameters(), Euler())
        linear = model.diffusion is None if isinstance(model, GeneralModel) else model.beta == 1
        if model.rho != 0 or not linear:
            raise Error("the theorems assume that rho is 0, and that the spot's diffusion is proportional to it")
        if not isinstance(payoffs[0], RealizedVariance) or not payoffs[0].times.any():
            raise Error("residualVariance takes a contract on discretely realised variance with returns to come")
        generator = model.path_generator(_discrete_grid(payoffs), [Market(*curves.snapshot(False))], Needs())
        kurtosis = self._process._kurtosis if self._heston is None else 3.0
        return residual_variance(
            generator, _opening(payoffs), kurtosis, count("samples", samples, 2, MAX_SAMPLES), self.seed
        )

    def _set_model(self, process: Any) -> None:
        scheme = self._scheme
        self._euler = scheme if isinstance(scheme, Euler) and type(scheme) is Euler else None
        self._heston = None if isinstance(process, DiscreteProcess) else HestonSource(process)
        self._process = process if self._heston is None else self._heston.process
        if self._heston is not None:
            self._parameters()
        elif scheme is not self._euler:
            raise Error(f"a {type(process).__name__} is stepped by Euler's scheme only, not {type(scheme).__name__}")

    def _parameters(self) -> HestonParameters:
        assert self._heston is not None
        return HestonParameters(*self._heston.parameters())

    def _discrete_model(self) -> EulerModel | GeneralModel | None:
        if self._heston is None:
            return self._process._stepped_by(self._euler)
        return None if self._euler is None else _euler_model(self._parameters(), self._euler)

    def _observables(self) -> Iterable[Any]:
        return self._process._handles if self._heston is None else [self._heston.observable]

    def _input_names(self) -> list[str]:
        return ["spot", *(self._discrete_model() or HestonDynamics(self._parameters())).named_parameters(0.0)]

    def _curves(self, reference: ql.Date | None) -> Curves:
        return Curves(self._process, reference)

    def _refinements(self, payoffs: Sequence[Payoff], bumpable: bool, reference: ql.Date) -> Sequence[Refinement]:
        if not all(isinstance(payoff, RealizedVariance | ContinuousVarianceSwap) for payoff in payoffs):
            raise Error("ConditionalMCVarianceEngine prices only contracts on realised variance; use MCHestonEngine")
        if (model := self._discrete_model()) is not None:
            return [Refinement.fixed(model, _discrete_grid(payoffs))]
        heston, fixings = HestonDynamics(self._parameters()), fixing_grid(payoffs)
        scheme = self._scheme or QuadraticExponential()
        if scheme.longSteps or fixings.maturity == 0:
            return refinements(heston, scheme, Stepping(), payoffs, bumpable)
        return [refinement_of_steps(heston, scheme, fixings, False, _FINER)]

    def _estimator_for(self, payoffs: Sequence[Payoff], market: Market) -> Estimator:
        if self._conditioning == "none" or not any(isinstance(payoff, RealizedVariance) for payoff in payoffs):
            return self._estimator
        guide: DiscreteModel | None = self._discrete_model()
        if guide is None:  # Any direction is valid. This one need only be stable on the usual step.
            p, usual = self._parameters(), np.median(np.append(fixing_grid(payoffs).steps, _TRADING_DAY))
            guide = _euler_model(replace(p, kappa=min(p.kappa, 1 / float(usual))), Euler())
        correlated = self._conditioning == "correlated"
        sampler = ConditioningSampler(None, guide, market, _opening(payoffs), correlated, self._second_order)
        return replace(self._estimator, sampler=sampler)


def _euler_model(p: HestonParameters, scheme: Euler) -> EulerModel:
    return EulerModel(p.v0, p.kappa * p.theta, -p.kappa, p.sigma, p.rho, lognormal=False, scheme=scheme)


def _opening(payoffs: Sequence[Payoff]) -> int:
    """1 if no return runs from today or before."""
    return int(all(isinstance(p, RealizedVariance) and len(p.past) == 0 and p.times[0] > 0 for p in payoffs))


def _discrete_grid(payoffs: Sequence[Payoff]) -> Grid:
    """One step an observation, with steps of their usual length before a forward start; daily if there are none."""
    grid = fixing_grid(payoffs)
    if any(isinstance(payoff, ContinuousVarianceSwap) for payoff in payoffs):
        if any(isinstance(payoff, RealizedVariance) for payoff in payoffs):
            raise Error("under a discrete model, price a ql.VarianceSwap apart from the contracts with dates")
        return grid.with_longest(_TRADING_DAY)
    if _opening(payoffs) and len(grid.steps) > 1:
        return grid.split(np.append(round(grid.steps[0] / grid.steps[1:].mean()), np.ones(len(grid.steps) - 1)))
    return grid
