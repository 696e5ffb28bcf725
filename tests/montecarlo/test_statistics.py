import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from qlext.montecarlo.grid import Grid
from qlext.montecarlo.statistics import Statistics


def samples(size, offset=0.0):
    noise, control = np.random.default_rng(1).normal(size=(2, size))
    return np.array([1e6 + noise + 3 * control, control + offset])


@given(blocks=st.integers(1, 4), last=st.integers(1, 256))
def test_merged_summaries_give_the_regression_on_all_samples(blocks, last):
    data, cut = samples(256 * (blocks + 1)), 256 * blocks
    summary = Statistics.of(data[:, :cut].copy(), 1, cut).merged(Statistics.of(data[:, cut:].copy(), 1, last))
    fit = stats.linregress(*data[::-1, : cut + last])
    (value,), (error,), *_ = summary.estimate(replicated=False)
    assert (value, error) == (pytest.approx(fit.intercept, abs=1e-8), pytest.approx(fit.intercept_stderr))


def test_replicated_errors_come_from_the_replicates_means():
    data = samples(4096)
    fit = stats.linregress(*data.reshape(2, -1, 32).mean(axis=1)[::-1])
    (value,), (error,), *_ = Statistics.of(data, 1, 4096).estimate(replicated=True)
    assert (value, error) == (pytest.approx(fit.intercept, abs=1e-8), pytest.approx(fit.intercept_stderr))


def test_a_biased_control_does_not_put_a_floor_under_the_error():
    _, (error,), *_ = Statistics.of(samples(2**16, offset=1.0), 1, 2**16).estimate(replicated=True)
    assert error == pytest.approx(2**-8, rel=0.4)


@given(days=st.lists(st.integers(0, 4000), min_size=1, max_size=8), steps=st.integers(1, 300))
def test_fixings_lie_exactly_on_the_grid(days, steps):
    fixings = np.unique([0, *days]) / 365
    grid = Grid.through(fixings).with_steps(steps).with_nodes(np.linspace(0, 5, 11)).split(2)
    assert grid.times[grid.observed].tolist() == fixings.tolist()
    assert (grid.steps > 0).all()
