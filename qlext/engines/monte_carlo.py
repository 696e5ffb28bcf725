"""What the Monte Carlo engines share."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_dates, checked_scheme, checked_seed, checked_threads, checked_traits, listed
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.engines.contracts import Conventions, read
from qlext.engines.controls import with_dividend_controls
from qlext.engines.dividend_nodes import with_dividend_nodes
from qlext.engines.results import Estimate, Results, labelled
from qlext.engines.risk.greeks import Risk
from qlext.engines.risk.inputs import Inputs
from qlext.engines.risk.outcomes import Expired, Priced
from qlext.errors import Error, count, flag, positive
from qlext.marketdata.dividends import Schedule, markets_of
from qlext.montecarlo import progress as progress_bar
from qlext.montecarlo.exercise.planning import Planner
from qlext.montecarlo.exercise.pricing import price_with_exercise
from qlext.montecarlo.grid import MAX_STEPS
from qlext.montecarlo.kinks import through_kinks
from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.pricing import Pricing
from qlext.montecarlo.refinement import Refinement, Stepping
from qlext.montecarlo.run import Workers
from qlext.montecarlo.samplers import MAX_SAMPLES, Sampler
from qlext.montecarlo.simulation import Estimator
from qlext.montecarlo.target import MAX_WORK, Target
from qlext.payoffs.vanilla import Vanillas
from qlext.risk.biases import Measurement, Sized, measure
from qlext.risk.bumps import Bumps
from qlext.sampling.jit import Array
from qlext.sampling.sobol import REPLICATES
from qlext_adapters.executors import as_executor
from qlext_adapters.quantlib.binding import Engine
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.terms import Terms

_FEWEST_FOR_SOBOL_BY_DEFAULT = 8 * REPLICATES

#: From some payoffs to the ways to simulate them.
Choose = Callable[[Sequence[Payoff]], Sequence[Refinement]]


class MonteCarloEngine(Engine):
    """Reads instruments and the market, simulates, and keeps what Greeks need. A subclass supplies the model."""

    #: Whether the paths depend on the curves between the fixings, even for a payoff that does not watch them there.
    _needs_whole_curves = False

    def __init__(
        self,
        process: Any,
        traits: str | None = None,
        timeSteps: int | None = None,
        timeStepsPerYear: int | None = None,
        antitheticVariate: bool = False,
        requiredSamples: int | None = None,
        requiredTolerance: float | None = None,
        maxSamples: int | None = None,
        seed: int = 0,
        *,
        scheme: Scheme | None = None,
        conditional: bool = True,
        controlVariate: bool = True,
        threads: int | None = None,
        executor: Any = None,
        progress: progress_bar.Progress = None,
        monitoringDates: Iterable[ql.Date] | None = None,
        maxWork: float = MAX_WORK,
        averageStrike: bool = False,
        dividends: Any = None,
    ) -> None:
        _refuse_asian_order(timeSteps, timeStepsPerYear, antitheticVariate)
        if timeSteps is not None and timeStepsPerYear is not None:
            raise Error("both timeSteps and timeStepsPerYear were given; give one at most")
        self._scheme = checked_scheme(scheme)
        self._stepping = Stepping(
            None if timeSteps is None else count("timeSteps", timeSteps, 1, MAX_STEPS),
            None if timeStepsPerYear is None else count("timeStepsPerYear", timeStepsPerYear, 1, MAX_STEPS),
        )
        self._target = target = Target(
            None if requiredSamples is None else count("requiredSamples", requiredSamples, 2, MAX_SAMPLES),
            None if requiredTolerance is None else positive("requiredTolerance", requiredTolerance),
            None if maxSamples is None else count("maxSamples", maxSamples, 2, MAX_SAMPLES),
            positive("maxWork", maxWork),
        )
        if (target.samples or 0) > (target.max_samples or MAX_SAMPLES):
            raise Error(f"requiredSamples ({target.samples}) is more than maxSamples ({target.max_samples})")
        conditional, controlled = flag("conditional", conditional), flag("controlVariate", controlVariate)
        few = target.tolerance is None and (target.samples or 0) < _FEWEST_FOR_SOBOL_BY_DEFAULT
        if traits is None and (few or not (conditional or controlled)):
            traits = "pseudorandom"
        antithetic = flag("antitheticVariate", antitheticVariate)
        sampler = Sampler(checked_traits(traits))
        self._estimator = Estimator(sampler, checked_seed(seed), antithetic, conditional, controlled)
        self._threads, self._executor = checked_threads(threads), as_executor(executor)
        self._progress = progress_bar.checked(progress)
        monitoring = (
            None if monitoringDates is None else checked_dates("monitoringDates", monitoringDates, 1, increasing=False)
        )
        self._set_model(process)
        self._schedules = self._schedules_of(dividends)
        ex_dates = [date for schedule in self._schedules for date in schedule.dates]
        self._conventions = Conventions(monitoring, flag("averageStrike", averageStrike), ex_dates)

    @property
    def seed(self) -> int:
        """The seed, which is the one drawn at construction if zero was given."""
        return self._estimator.seed

    def _set_model(self, process: Any) -> None:
        raise NotImplementedError

    def _schedules_of(self, dividends: Any) -> Sequence[Schedule]:
        """The dividends of each asset."""
        return [Schedule.of(dividends)]

    def _curves(self, reference: ql.Date | None) -> Curves:
        """The market, with time zero at ``reference``; or, for None, at the usual date."""
        raise NotImplementedError

    def _refinements(self, payoffs: Sequence[Payoff], bumpable: bool, reference: ql.Date) -> Sequence[Refinement]:
        """The ways to simulate. With ``bumpable``, a price should move continuously with the model's parameters."""
        raise NotImplementedError

    def _estimator_for(self, payoffs: Sequence[Payoff], market: Market) -> Estimator:
        return self._estimator

    @contextmanager
    def _workers(self) -> Iterator[Workers]:
        with progress_bar.reporting(self._progress, "Paths") as report:
            yield Workers(self._threads, self._executor, report)

    def _calculate(self, instrument: Any) -> Expired | Priced:
        is_helper = isinstance(instrument, Terms)
        if not is_helper and instrument.isExpired():
            return Expired(self.seed, self._input_names)
        payoff, curves = read(instrument, self._curves, self._conventions)
        pricing = self._simulate([payoff], curves, bumpable=is_helper)
        return Priced(self._records(pricing)[0], payoff, pricing.simulation.markets[0], self._risk(pricing, curves))

    def _simulate(self, payoffs: Sequence[Payoff], curves: Curves, bumpable: bool = False) -> Pricing:
        choose = partial(self._refinements, bumpable=bumpable, reference=curves.reference)
        markets = self._markets(payoffs, curves)
        if self._estimator.controlled and not self._needs_whole_curves and not bumpable:
            payoffs = [with_dividend_controls(payoff, markets) for payoff in payoffs]
        return self._price(payoffs, markets, choose, self._target)

    def _price(self, payoffs: Sequence[Payoff], markets: Sequence[Market], choose: Choose, target: Target) -> Pricing:
        if target.samples is None and target.tolerance is None:
            raise Error("neither tolerance nor number of samples set: give requiredTolerance or requiredSamples")
        estimator, refinements = self._estimator_for(payoffs, markets[0]), partial(self._with_nodes, choose, markets)
        with self._workers() as workers:
            planner = Planner(refinements, self._stepping, markets, target, self.seed, workers)
            return price_with_exercise(planner, payoffs, estimator)

    def _with_nodes(self, choose: Choose, markets: Sequence[Market], payoffs: Sequence[Payoff]) -> Sequence[Refinement]:
        """The ways to simulate, with the nodes that the dividends and the curves need."""
        choices = choose(with_dividend_nodes(payoffs, markets, self._needs_whole_curves))
        watched = self._needs_whole_curves or any(payoff.traits.monitors for payoff in payoffs)
        return [through_kinks(choice, markets) for choice in choices] if watched else choices

    def _markets(self, payoffs: Sequence[Payoff], curves: Curves) -> list[Market]:
        dense = self._needs_whole_curves or any(payoff.traits.reads_whole_curves for payoff in payoffs)
        return markets_of(curves, self._schedules, dense)

    def _records(self, pricing: Pricing) -> list[Results]:
        """One for each price of each payoff."""
        simulation, records, end = pricing.simulation, [], 0
        estimates = list(map(Estimate, pricing.values.tolist(), pricing.errors.tolist()))
        for payoff in simulation.payoffs:
            start, end = end, end + payoff.width
            additional = labelled(payoff.labels, estimates[end - len(payoff.labels) : end])
            records += [
                Results(
                    value=max(estimates[row].value, 0.0) if payoff.traits.never_negative else estimates[row].value,
                    errorEstimate=estimates[row].errorEstimate,
                    samples=pricing.samples,
                    timeSteps=len(simulation.grid.steps),
                    scheme=simulation.dynamics.scheme,
                    seed=self.seed,
                    traits="lowdiscrepancy" if simulation.source.replicated else "pseudorandom",
                    biasEstimate=_known(pricing.biases, row),
                    lowerValue=_known(pricing.bounds, (0, row)),
                    upperValue=_known(pricing.bounds, (1, row)),
                    additionalResults=additional,
                    calibrationError=_known(pricing.calibration_errors, row),
                )
                for row in range(start, start + payoff.prices)
            ]
        return records

    def _input_names(self) -> list[str]:
        """Those of the spots and of the model's parameters."""
        return ["spot"]

    def _with_models(self, inputs: Inputs) -> Inputs:
        """The same with what else, beside the markets, a quote may move."""
        return inputs

    def _risk(self, pricing: Pricing, curves: Curves) -> Risk:
        def markets_now() -> list[Market]:
            now = self._curves(curves.reference)
            now.join(curves)
            return self._markets(pricing.simulation.payoffs, now)

        def evaluate(figures: Sequence[Sized], how: Measurement) -> tuple[Array, Array]:
            with self._workers() as workers:
                return measure(figures, how, pricing.values[0], workers)

        inputs = self._with_models(Inputs(pricing.simulation, curves.reference, markets_now))
        return Risk(lambda: Bumps.of(pricing), evaluate, inputs)


def _known(figures: Any, index: Any) -> float | None:
    return None if figures is None or np.isnan(figures[index]) else float(figures[index])


def _refuse_asian_order(third: Any, fourth: Any, fifth: Any) -> None:
    """QuantLib's Asian engines have a flag where ours has the steps, and a tolerance or a flag further on."""
    is_flag = isinstance(third, bool | np.bool_) or (third in (0, 1) and fourth is not None)
    if is_flag or (isinstance(fifth, float) and fifth not in (0, 1)):
        raise Error(
            "these positional arguments are in the order of QuantLib's Asian engines, but qlext's engines have the"
            " order of ql.MCEuropeanHestonEngine: process, traits, timeSteps, timeStepsPerYear, antitheticVariate,"
            " requiredSamples, requiredTolerance, maxSamples, seed. Give them by keyword"
        )


def priceAll(instruments: Iterable[ql.Instrument], engine: MonteCarloEngine) -> list[Results]:
    """Price a book on one set of paths, and return each instrument's results in order.

    The instruments keep their own engines. A tolerance holds for each of them, and ``timeSteps`` spans the longest.
    """
    if not isinstance(engine, MonteCarloEngine):
        raise Error(f"engine must be one of qlext's Monte Carlo engines, got {type(engine).__name__}")
    book = listed("instruments", instruments, "instruments")
    # Contracts whose time starts on the same date share their paths, and vanillas with one expiry most of their work.
    markets: dict[ql.Date, Curves] = {}
    groups: dict[ql.Date, dict[Any, dict[int, Any]]] = defaultdict(lambda: defaultdict(dict))
    for position, instrument in enumerate(book):
        try:
            if not isinstance(instrument, ql.Instrument):
                raise Error(f"a {type(instrument).__name__} is not a ql.Instrument")
            if not instrument.isExpired():
                payoff, curves = read(instrument, engine._curves, engine._conventions)
                markets.setdefault(curves.reference, curves).join(curves)
                groups[curves.reference][payoff.expiry if isinstance(payoff, Vanillas) else payoff][position] = payoff
        except Error as cause:
            raise Error(f"instruments[{position}]: {cause}") from cause

    records = [Expired(engine.seed).record] * len(book)
    for reference, curves in markets.items():
        payoffs = [
            key if isinstance(key, Payoff) else Vanillas(key, tuple(each.payoffs[0] for each in group.values()))
            for key, group in groups[reference].items()
        ]
        positions = (position for group in groups[reference].values() for position in group)
        for position, record in zip(positions, engine._records(engine._simulate(payoffs, curves)), strict=True):
            records[position] = record
    return records
