"""The price of payoffs among which some may be exercised early."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qlext.errors import AccuracyWarning
from qlext.montecarlo.exercise.payoff import EarlyExercise
from qlext.montecarlo.exercise.planning import EXERCISE_SHARE, Planner
from qlext.montecarlo.multilevel import FIRST_SAMPLES
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.pricing import Pricing, price
from qlext.montecarlo.simulation import Estimator
from qlext.montecarlo.target import BIAS_SHARE

#: With a hedge and a European control, a sample has about a thousandth of the variance of a plain one.
_FIRST_SHARE = 0.25


def price_with_exercise(planner: Planner, payoffs: Sequence[Payoff], estimator: Estimator) -> Pricing:
    """Fit and bound a policy for each payoff that needs one; then price all of them on other paths."""
    fitted = [planner.fit(each, estimator) if isinstance(each, EarlyExercise) else (each, None) for each in payoffs]
    payoffs = [payoff for payoff, _ in fitted]
    rows = [bounds if bounds and row == 0 else (np.nan,) * 4 for each, bounds in fitted for row in range(each.width)]
    below, above, least, excused = np.array(rows).T
    own, target = np.nan_to_num(np.maximum(below, above)), planner.target
    excused, for_greeks = np.nan_to_num(excused), 0
    if target.tolerance is not None:
        target = replace(
            target, reserved_bias=min(target.reserved_bias + (own - excused).max(), EXERCISE_SHARE * target.tolerance)
        )
        if estimator.controlled and all(map(_has_european_control, payoffs)):
            target, for_greeks = replace(target, first_share=_FIRST_SHARE), min(FIRST_SAMPLES, target.most_samples)
    pricing = price(planner.refinements(payoffs), planner.markets, payoffs, estimator, target, planner.workers)
    if np.isnan(least).all():
        return pricing

    biases = own if pricing.biases is None else own + pricing.biases
    if target.tolerance is not None and (biases - excused).max() > BIAS_SHARE * target.tolerance:
        warnings.warn(
            f"the best exercise policy that was found may leave a bias of {biases.max():.2g}, which is more than half"
            f" the tolerance of {target.tolerance:g}; the results' lowerValue and upperValue bound the price",
            AccuracyWarning,
            stacklevel=2,
        )
    if pricing.biases is None:  # What was not measured for the other payoffs is not known to be zero.
        biases = np.where(np.isnan(least), np.nan, biases)
    bounds = np.maximum([pricing.values - below, pricing.values + above], least)
    return replace(
        pricing, values=np.fmax(pricing.values, least), biases=biases, bounds=bounds, fewest_for_greeks=for_greeks
    )


def _has_european_control(payoff: Payoff) -> bool:
    return isinstance(payoff, EarlyExercise) and payoff.policy is not None and payoff.policy.controlled
