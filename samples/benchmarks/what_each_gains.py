"""What each control, smoother and planning rule gains, by turning it off on a case that it is meant for.

The gain is the factor by which work times variance grows without it; or, for a rule against a bias, the RMS error with
it and without. Work is counted as the engines count it, so no figure depends on the speed of the machine.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple
from unittest.mock import patch

import harness
from harness import EQUITY

import numpy as np
import QuantLib as ql
from common import CASES, TODAY, call, heston, npv

import qlext
from qlext.dynamics.heston import dynamics as heston_dynamics
from qlext.dynamics.multi_asset import dynamics as multi_asset
from qlext.montecarlo import pricing
from qlext.montecarlo.payoff import Context
from qlext.montecarlo.rare_outcomes import RareOutcomes
from qlext.montecarlo.run import Run
from qlext.payoffs import asian, barrier
from qlext.payoffs.american import EarlyVanilla
from qlext.payoffs.autocallable import AutocallableNote
from qlext.payoffs.controls.powers import PowerControls
from qlext.payoffs.lookback import Lookback
from qlext.risk import bumps
from qlext.risk.probing import Probe

INDEX = (0.025, 2.6, 0.068, 1.47, -0.67)
YEAR = ql.EuropeanExercise(TODAY + 365)
CALL, PUT = (ql.PlainVanillaPayoff(kind, 100.0) for kind in (ql.Option.Call, ql.Option.Put))
WEEKS, MONTHS, QUARTERS = ([TODAY + day for day in range(step, 366, step)] for step in (7, 30, 91))
STEPS = {"timeSteps": 24}


class Case(NamedTuple):
    """An instrument, its model, the engine's arguments, the figure that is wanted, and perhaps its true value."""

    instrument: Any
    model: Any
    options: dict[str, Any]
    figure: str = "NPV"
    exact: float | None = None

    def run(self, seed: int, scale: float) -> tuple[qlext.Estimate, float]:
        """The figure, and the work that it took. That of a Greek leaves out the price's."""
        options, work, extend = dict(self.options), [], Run.extend
        if "requiredTolerance" in options:
            options["requiredTolerance"] /= math.sqrt(scale)
        else:
            options["requiredSamples"] = max(round(2**14 * scale), 1024)
        engine = qlext.MCMultiAssetEngine if isinstance(self.model, qlext.MultiAssetModel) else qlext.MCHestonEngine
        self.instrument.setPricingEngine(engine(self.model, seed=seed, threads=1, **options))

        def counted(run: Run, samples: int) -> None:
            work.append((samples - run.samples) * run.job.cost)
            extend(run, samples)

        with patch.object(Run, "extend", counted):
            price = qlext.results(self.instrument)
            if self.figure == "NPV":
                return qlext.Estimate(price.value, price.errorEstimate), sum(work)
            work.clear()
            getattr(self.instrument, self.figure)()
            return qlext.results(self.instrument).greeks[self.figure], sum(work)


#: What it is and what it is tried on, the patch that turns it off, and the case.
Rule = tuple[str, AbstractContextManager[Any], Case]


def returning(owner: Any, name: str, value: Any) -> AbstractContextManager[Any]:
    return patch.object(owner, name, lambda *_: value)


def knock_in() -> ql.BarrierOption:
    return ql.BarrierOption(ql.Barrier.DownIn, 80.0, 0.0, PUT, YEAR)


def knock_out(level: float) -> ql.BarrierOption:
    return ql.BarrierOption(ql.Barrier.DownOut, level, 0.0, CALL, YEAR)


def note(dates: list[ql.Date]) -> qlext.Autocallable:
    return qlext.Autocallable(100, 100.0, dates, autocallLevels=1.0, coupon=0.02, knockInLevel=0.7)


def formula(option: ql.VanillaOption, process: ql.HestonProcess) -> float:
    return npv(option, ql.AnalyticHestonEngine(ql.HestonModel(process)))


def controls(equity: ql.HestonProcess) -> Iterator[Rule]:
    yield "the spot, for a call", patch.object(Context, "spot_controls", False), Case(call(100, 1), equity, {})
    case = Case(CASES["A1"].option(), CASES["A1"].process(), {"requiredTolerance": 0.005})
    yield "powers of the spot, for a ten-year call", returning(PowerControls, "at", None), case
    average = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, MONTHS, PUT, YEAR)
    yield "the geometric average, for an Asian", returning(asian, "_geometric_control", None), Case(average, equity, {})
    case = Case(knock_in(), equity, STEPS)
    yield "the static hedge, for a barrier", returning(barrier.Barrier, "prepared", None), case
    case = Case(ql.ContinuousFloatingLookbackOption(100.0, ql.FloatingTypePayoff(ql.Option.Put), YEAR), equity, STEPS)
    yield "the static hedge, for a lookback", returning(Lookback, "prepared", None), case
    case = Case(ql.VanillaOption(PUT, ql.AmericanExercise(TODAY, TODAY + 365)), equity, {})
    yield "the European option, for an American put", returning(EarlyVanilla, "control", None), case


def smoothers(equity: ql.HestonProcess) -> Iterator[Rule]:
    case = Case(knock_in(), equity, {"monitoringDates": MONTHS}, "gamma")
    yield "preintegration, for a monthly barrier's gamma", returning(barrier.Barrier, "preintegrated", None), case
    one_run = returning(barrier, "ends_of_runs", np.ones(1))
    case = Case(knock_out(95), equity, {"monitoringDates": WEEKS}, "gamma")
    yield "its runs of dates, for a near weekly barrier's gamma", one_run, case
    case = Case(note([TODAY + 1, *QUARTERS]), equity, {}, "gamma")
    yield "splitting the first date, for a note's gamma", returning(AutocallableNote, "preintegrated", None), case


def bump_rules(equity: ql.HestonProcess) -> Iterator[Rule]:
    dates = [TODAY + 1, *QUARTERS]
    watched = qlext.PathDependentOption(lambda s: (s.min(axis=1) <= 80) * np.maximum(100 - s[:, -1], 0), dates)
    case = Case(knock_in(), equity, {"monitoringDates": dates}, "gamma")
    yield "a wide bump far from a level, for a barrier's gamma", patch.object(bumps, "_DISTANCE_SHARE", 0.0), case
    case = Case(watched, equity, {}, "gamma")
    yield "probing a function's early fixings, for gamma", returning(Probe, "first_felt", 1 / 365), case
    gated = qlext.PathDependentOption(lambda s: (s[:, 0] >= 100) * np.maximum(s[:, 1] - 100, 0), [TODAY, TODAY + 365])
    up, down = (formula(call(100, 1), heston(EQUITY, 0.03, spot)) for spot in (100.1, 99.9))
    case = Case(gated, equity, {}, "delta", (up - down) / 0.2)
    yield "probing its jump at today's fixing, for delta", returning(Probe, "smooth_range", (0.0, math.inf)), case
    npv(near := knock_out(99), ql.FdHestonBarrierEngine(ql.HestonModel(equity), 60, 300, 60, 2))
    case = Case(near, equity, STEPS, "delta", near.delta())
    yield "graded steps, for delta beside a barrier", patch.object(bumps, "_NEAR", 0.0), case
    case = Case(knock_in(), equity, STEPS, "vega")
    yield "a wide bump where samples jump, for vega", patch.object(bumps, "WIDE_BUMP", bumps._BUMP), case
    case = case._replace(figure="gamma")
    yield "a wider one for a continuous barrier's gamma", patch.object(bumps, "_WATCHED_SPOT_BUMP", 0.6), case
    case = Case(knock_out(95), equity, STEPS, "gamma")
    yield "closing the spots up beside a barrier, for gamma", patch.object(bumps, "_NARROWEST_SHARE", 1.0), case
    case = Case(qlext.PathDependentOption(lambda s: np.maximum(s[:, 0] - 104, 0), [TODAY + 365]), heston(INDEX), {})
    off = returning(heston_dynamics, "sharpness", 1.0)
    yield "the density's sharpest feature, for gamma on an index", off, case._replace(figure="gamma")


def planning_rules(equity: ql.HestonProcess) -> Iterator[Rule]:
    case = Case(note(QUARTERS), equity, {"requiredTolerance": 0.005})
    yield "trying a second refinement, for a note", patch.object(pricing, "_WORTH_A_TRIAL", math.inf), case
    three = qlext.MultiAssetModel([equity] * 3, 0.6)
    off = returning(multi_asset.MultiAssetDynamics, "antithetic_level", None)
    yield "the antithetic level, for a worst-of note", off, Case(note(QUARTERS), three, {"requiredTolerance": 0.02})
    worst = ql.BasketOption(ql.MinBasketPayoff(PUT), YEAR)
    exact = Case(worst, three, {"timeSteps": 64}).run(99, 4.0)[0].value
    case = Case(worst, three, {"timeSteps": 4}, exact=exact)
    yield "correcting the correlations, for a put on 4 steps", returning(multi_asset, "loading_share", 1.0), case
    calm = heston((0.01, 1.0, 0.01, 1e-6, 0.0))
    digital = qlext.PathDependentOption(lambda s: 500.0 * (s[:, 0] > 148), [TODAY + 365])
    exact = 250 * math.erfc((math.log(1.48) / 0.1 + 0.05) / math.sqrt(2))
    blind = patch.object(RareOutcomes, "unseen", lambda self, deviations, samples: 0 * deviations)
    yield (
        "rare outcomes, for a far digital to 0.004",
        blind,
        Case(digital, calm, {"requiredTolerance": 0.004}, exact=exact),
    )


def loss(case: Case, scale: float) -> float:
    """The RMS error over some seeds, if the true value is known; and else work times variance."""
    runs = [case.run(seed, scale) for seed in range(1, 1 + math.ceil(4 * min(scale, 1.0)))]
    if case.exact is not None:
        return math.sqrt(np.mean([(estimate.value - case.exact) ** 2 for estimate, _ in runs]))
    return float(np.mean([work for _, work in runs]) * np.mean([estimate.errorEstimate**2 for estimate, _ in runs]))


def main() -> None:
    scale, equity = harness.arguments(__doc__).scale, heston(EQUITY, 0.03)
    for rules in (controls, smoothers, bump_rules, planning_rules):
        for name, turned_off, case in rules(equity):
            with_it = loss(case, scale)
            with turned_off, warnings.catch_warnings(action="ignore", category=qlext.AccuracyWarning):
                without = loss(case, scale)
            gain = f"{without / with_it:.3g}" if case.exact is None else f"error {with_it:.2g}; without, {without:.2g}"
            print(f"{name:58}{gain}", flush=True)


if __name__ == "__main__":
    main()
