import numpy as np
from scipy import stats

from qlext.sampling.jit import TILE
from qlext.sampling.sobol import DIMENSIONS, REPLICATES, Bridge, directions, sobol_uniforms


def points(dimension, count, key=3):
    out = np.empty((count * REPLICATES // TILE, TILE))
    for tile, row in enumerate(out):
        sobol_uniforms(directions()[dimension], key, dimension, tile * TILE, row)
    return out.reshape(count, REPLICATES)


def test_direction_numbers_are_scipys():
    reference = stats.qmc.Sobol(DIMENSIONS, scramble=False, bits=32).random_base2(14)
    digits = directions()[:, :, None] >> np.arange(32, dtype=np.uint32) & 1
    ours = digits @ 0.5 ** np.arange(1, 33)
    for bit in range(14):  # SciPy walks in Gray-code order.
        np.testing.assert_array_equal(ours[:, bit], reference[2 ** (bit + 1) - 1])


def test_every_scrambling_is_a_net():
    cells = np.floor(32 * points(0, 1024)) * 32 + np.floor(32 * points(1, 1024))
    np.testing.assert_array_equal(np.sort(cells, axis=0), np.tile(np.arange(1024)[:, None], REPLICATES))


def test_a_point_is_uniform_over_scramblings():
    values = np.concatenate([points(5, 8, key)[3] for key in range(500)])
    assert stats.kstest(values, "uniform").pvalue > 6e-5


def test_bridge_gives_independent_normals_with_an_even_total():
    steps = np.random.default_rng(0).uniform(0.1, 2, 11)
    table = np.empty((11, 1, 2**15))
    Bridge.over(steps).fill(9, 0, 1 + 50 * np.arange(11), table, 0)  # Past the sixth split it is pseudorandom.
    z = table[:, 0]
    np.testing.assert_allclose(np.cov(z), np.eye(11), atol=4 * np.sqrt(2 / 2**15))
    total = np.sqrt(steps / steps.sum()) @ z
    assert stats.kstest(total, "norm").statistic < 1 / 1024
