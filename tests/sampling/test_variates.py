import numba
import numpy as np
import pytest
from scipy import special, stats

from qlext.sampling import bessel, variates
from qlext.sampling.draws import Draws, block_normals, normals, uniforms
from qlext.sampling.jit import TILE
from qlext.sampling.philox import philox

FOUR_SIGMA = 6e-5


def sample(function, *parameters, tiles=800, **address):
    out = np.empty((tiles, TILE))
    columns = [np.resize(np.asarray(p, float), TILE) for p in parameters]
    for tile in range(tiles):
        function(Draws(7, tile * TILE, **address), 0, *columns, out[tile])
    return out.ravel()


def test_philox_gives_the_published_answers():
    bits = numba.njit(lambda word: philox(word, word, word, word))
    assert bits(0) == (0xE169C58D_6627E8D5, 0x9B00DBD8_BC57AC4C)
    assert bits(-1) == (0x41C83B0E_408F276D, 0x6D5451FD_A20BC7C6)


@pytest.mark.parametrize("merge", [1, 3])
def test_uniforms_and_normals(merge):
    assert stats.kstest(sample(uniforms, merge=merge), "uniform").pvalue > FOUR_SIGMA
    z = sample(normals, tiles=4000, merge=merge)
    assert stats.kstest(z, "norm").pvalue > FOUR_SIGMA
    assert stats.binomtest(np.count_nonzero(abs(z) > 3.5), z.size, 2 * special.ndtr(-3.5)).pvalue > FOUR_SIGMA
    left, right = z.reshape(-1, 2, TILE // 2).transpose(1, 0, 2).reshape(2, -1)
    assert stats.kstest(np.arctan2(left, right), "uniform", (-np.pi, 2 * np.pi)).pvalue > FOUR_SIGMA


def test_mirrored_and_merged_draws_share_their_numbers():
    first, second, merged, mirrored = out = np.empty((4, 2 * TILE))
    for row, (step, address) in zip(out, [(2, {}), (3, {}), (1, {"merge": 2}), (2, {"scale": -1.0})], strict=True):
        block_normals(Draws(7, 0, **address), step, 0, row)
    np.testing.assert_allclose(merged, (first + second) / np.sqrt(2), atol=1e-14)
    np.testing.assert_array_equal(mirrored, -first)


@pytest.mark.parametrize("rates", [[0, 1e-9, 0.3, 2, 8], np.geomspace(0.01, 40, 256), np.geomspace(8, 1e5, 256)])
def test_poissons_are_the_exact_quantiles(rates):
    counts, levels = sample(variates.poissons, rates), sample(uniforms)
    rate = np.tile(np.resize(rates, TILE), len(counts) // TILE)
    assert (stats.poisson.cdf(counts - 1, rate) < levels).all()
    assert (stats.poisson.cdf(counts, rate) >= levels).all()


@pytest.mark.parametrize("z", [-7.0, -5.0, -3.5, 3.5, 5.0, 7.0])
def test_poissons_in_the_far_tails(z):
    rate, out = np.geomspace(0.1, 1e5, TILE), np.empty(TILE)
    variates.poissons(Draws(0, 0, np.full((1, 1, TILE), z)), 0, rate, out)
    np.testing.assert_array_equal(out, stats.poisson.ppf(special.ndtr(z), rate))


@pytest.mark.parametrize("rate", [1e9, 1e16])
def test_huge_poisson_rates(rate):
    assert stats.kstest((sample(variates.poissons, rate) - rate) / np.sqrt(rate), "norm").pvalue > FOUR_SIGMA


@pytest.mark.parametrize("shape", [0.02, 0.5, 0.999, 1, 1.7, 30, 1e5])
def test_gammas(shape):
    assert stats.kstest(sample(variates.gammas, shape, tiles=2000), "gamma", (shape,)).pvalue > FOUR_SIGMA


def test_gammas_of_extreme_shape():
    assert not sample(variates.gammas, 0.0, tiles=4).any()
    assert stats.kstest((sample(variates.gammas, 1e16) - 1e16) / 1e8, "norm").pvalue > FOUR_SIGMA
    assert stats.kstest(sample(variates.matched_gammas, 6, 12), "gamma", (3, 0, 2)).pvalue > FOUR_SIGMA


@pytest.mark.parametrize(("mean", "variance"), [(1, 1e-4), (0.3, 0.2), (1e-3, 1)])
def test_inverse_gaussians(mean, variance):
    scale = mean**3 / variance
    x = sample(variates.inverse_gaussians, mean, variance)
    assert stats.kstest(x, "invgauss", (mean / scale, 0, scale)).pvalue > FOUR_SIGMA


def bessel_pmf(a, z):
    k = np.arange(int(z + 60))
    return k, special.softmax(2 * k * np.log(z / 2) - special.gammaln(k + 1) - special.gammaln(k + a))


@pytest.mark.parametrize("a", [0.005, 0.6, 3.0, 150.0])
@pytest.mark.parametrize("z", [1e-6, 0.4, 9.0, 40.0, 130.0, 3000.0, 4e4])
def test_bessel_distribution(a, z):
    k, pmf = bessel_pmf(a, z)
    mean, variance, quantiles = np.empty((3, TILE))
    bessel.bessel_moments(a, np.full(TILE, z), mean, variance)
    assert mean[0] == pytest.approx(pmf @ k, rel=1e-6)
    assert variance[0] == pytest.approx(pmf @ (k - pmf @ k) ** 2, rel=2e-5)

    levels = (np.arange(TILE) + 0.5) / TILE
    bessel.bessel_quantiles(a, np.full(TILE, z), levels, quantiles)
    cdf = np.r_[0, pmf.cumsum()]
    assert (cdf[quantiles.astype(int)] < levels + 1e-5).all()
    assert (cdf[quantiles.astype(int) + 1] > levels - 1e-5).all()

    exponent = (-0.1 + 0.8j) / (1 + np.sqrt(z)) - 1 / (1 + z)
    assert np.exp(bessel.bessel_transform(a, z, exponent)) == pytest.approx(pmf @ np.exp(exponent * k), rel=1e-5)
