import numpy as np
import pytest
import QuantLib as ql
from markets import EQUITY, analytic, heston, npv, sloped, vanilla

import qlext

GRID = ql.TimeGrid(1.0, 12)


def generator(process=None, times=GRID, **options):
    return qlext.HestonPathGenerator(process or heston(), times, **{"seed": 1, **options})


def shape_of(sample):
    paths = sample.value()
    spot, variance = paths[0], paths.at(1)
    times = [spot.time(i) for i in range(len(spot))]
    ends = spot.back() == spot[-1] == spot.value(12) == list(spot)[-1]
    return sample.weight(), paths.assetNumber(), len(paths), spot.front(), variance[0], ends, times


def test_samples_read_as_quantlibs_do():
    uniforms = ql.UniformRandomSequenceGenerator(24, ql.UniformRandomGenerator(1))
    theirs = ql.GaussianMultiPathGenerator(heston(), list(GRID), ql.GaussianRandomSequenceGenerator(uniforms))
    ours = generator()
    assert shape_of(ours.next()) == shape_of(theirs.next())
    assert shape_of(ours.antithetic()) == shape_of(theirs.antithetic())


def test_antithetic_paths_mirror_the_last():
    paths = generator(heston((0.04, 1.0, 0.04, 1e-6, -0.5), 0.02, 0.0))
    with pytest.raises(qlext.Error, match="call next"):
        paths.antithetic()
    for _ in range(3):
        assert paths.next().value()[0].back() * paths.antithetic().value()[0].back() == pytest.approx(1e4, rel=1e-5)


@pytest.mark.parametrize("traits", ["pr", "ld"])
def test_the_stream_is_the_same_however_it_is_drawn(traits):
    whole, parts = generator(traits=traits, threads=1).paths(10_000), generator(traits=traits, threads=3)
    pieces = [parts.paths(300).spot, [list(parts.next().value()[0])], parts.paths(0).spot, parts.paths(9699).spot]
    np.testing.assert_array_equal(np.concatenate(pieces), whole.spot)
    assert whole.variance.shape == whole.integratedVariance.shape == (10_000, 13)
    assert len(np.unique(whole.spot[:, -1])) == 10_000


@pytest.mark.parametrize("options", [{}, {"scheme": qlext.QuadraticExponential(), "timeStepsPerYear": 40}])
def test_paths_price_a_call_on_sloped_curves(options):
    process = heston(EQUITY, sloped(0.01, 0.06), sloped(0.03, 0.0))
    paths = generator(process, [0, 0.3, 2.0], **options).paths(300_000)
    payoffs = np.maximum(paths.spot[:, -1] - 100, 0) * process.riskFreeRate().discount(2.0)
    exact = npv(vanilla(days=730), analytic(process))
    assert payoffs.mean() == pytest.approx(exact, abs=4 * payoffs.std() / len(payoffs) ** 0.5 + 0.005)


def test_later_paths_follow_the_market():
    spot = ql.SimpleQuote(100.0)
    paths = generator(heston(spot=spot))
    paths.next()
    spot.setValue(50.0)
    assert paths.next().value()[0][0] == paths.paths(1).spot[0, 0] == 50


@pytest.mark.parametrize("times", [[0.5, 1], [0, 1, 0.5, 1], (0.5, 1.0)])
def test_times_are_read_as_a_time_grid_reads_them(times):
    paths = generator(times=iter(times)).paths(4)
    assert paths.times.tolist() == list(ql.TimeGrid(list(times)))
    np.testing.assert_array_equal(paths.spot, generator(times=[0, 0.5, 1]).paths(4).spot)


@pytest.mark.parametrize("times", [[-0.5, 1], [], [0], [0, float("nan")], 5])
def test_bad_times(times):
    with pytest.raises(qlext.Error, match="times"):
        generator(times=times)


def test_too_many_paths_are_refused_and_the_stream_is_kept():
    paths = generator()
    with pytest.raises(qlext.Error, match="batches"):
        paths.paths(10**11)
    np.testing.assert_array_equal(paths.paths(2).spot, generator().paths(2).spot)
