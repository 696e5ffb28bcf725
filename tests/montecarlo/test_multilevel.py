import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from markets import PUT, TODAY, analytic, assert_close, european, heston, npv, plain, run, vanilla

import qlext
from qlext.montecarlo.multilevel import _weights

DAX = (0.1912, 15.56, 0.0746, 3.295, -0.512)
variances = st.floats(1e-6, 1e3)


@given(coarse=variances, fine=variances, difference=variances, correlation=st.floats(-1, 1))
def test_the_weight_is_the_best_between_none_and_all(coarse, fine, difference, correlation):
    spreads = [(coarse, coarse, coarse), (fine, difference, correlation * np.sqrt(fine * difference))]
    (weight,), least = _weights(spreads)
    assert 0 <= weight <= 1
    assert least <= _weights(spreads, [np.linspace(0, 1, 101)])[1].min() * (1 + 1e-9) + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: vanilla(PUT, 90), {"scheme": qlext.Euler()}),
        (lambda: ql.BarrierOption(ql.Barrier.UpOut, 120, 0, plain(), european(60)), {}),
    ],
)
def test_the_error_of_several_levels_matches_the_spread_over_seeds(build, options):
    runs = [run(build(), heston(), requiredTolerance=0.02, seed=seed, **options) for seed in range(1, 81)]
    ratio = np.std([each.value for each in runs], ddof=1) / np.sqrt(np.mean([each.errorEstimate**2 for each in runs]))
    assert ratio == pytest.approx(1, abs=4 / np.sqrt(160))


def test_a_control_that_is_biased_on_the_coarse_levels_leaves_no_bias():
    process, option = heston((0.114, 5.724, 0.169, 1.939, -0.927)), vanilla(PUT, 234, 3650)
    result = run(option, process, requiredTolerance=0.02)
    assert_close(result, npv(option, analytic(process)), bias=0.01)
    assert result.samples < 2**18


def test_the_steps_are_not_much_finer_than_the_tolerance_needs():
    option = ql.BarrierOption(ql.Barrier.DownOut, 85, 0, plain(), european())
    result = run(option, heston(DAX), requiredTolerance=0.01)
    assert result.timeSteps <= 300
    assert_close(result, npv(option, ql.FdHestonBarrierEngine(ql.HestonModel(heston(DAX)), 100, 300, 50)), bias=0.008)


def test_a_bias_that_cannot_be_reached_is_an_error():
    class Stuck(qlext.Scheme):
        """Its variance grows with the number of steps, so the price never settles."""

        def step(self, parameters, dt, variance, normal, rng):
            return variance, -0.01 * dt * np.log(dt) + 0 * variance, 0 * variance

    option = qlext.PathDependentOption(lambda spots: np.log(spots[:, 0]), [TODAY + 30])
    with pytest.raises(qlext.Error, match=r"maxWork|bias"):
        run(option, heston((0.04, 1, 0.04, 0.1, 0)), scheme=Stuck(), requiredTolerance=1e-4, maxWork=2e7)
