from dataclasses import dataclass

import numpy as np
import pytest
from markets import CALL, EQUITY, TODAY, analytic, assert_close, assert_mean, case, heston, npv, run, vanilla
from scipy import integrate, stats

import qlext

EXACT = [
    qlext.BroadieKaya(),
    qlext.BroadieKaya(poissonConditioned=False),
    qlext.GammaExpansion(),
    qlext.InverseGaussian(),
    qlext.PoissonGammaExpansion(),
    qlext.PoissonGammaExpansion(0),
    qlext.PoissonGammaExpansion(2, "gamma"),
]
STEPPED = [
    qlext.Euler(),
    qlext.Euler("reflection", logSpot=False),
    qlext.Milstein(),
    qlext.Milstein("reflection", logSpot=False),
    qlext.QuadraticExponential(),
    qlext.QuadraticExponential(False, criticalPsi=1.0, gamma1=0.3),
    qlext.AlmostExact(),
    qlext.PoissonTrapezoid(),
    qlext.PoissonQuadrature(),
    qlext.PoissonQuadrature(False),
]


def moments(parameters, t):
    """The means and the variances of V(t) and of its integral."""
    v0, kappa, theta, sigma, _ = parameters

    def mean(s):
        return theta + (v0 - theta) * np.exp(-kappa * s)

    def total(f):
        return integrate.quad(f, 0, t, epsabs=0)[0]

    return [
        (mean(t), sigma**2 * total(lambda s: mean(s) * np.exp(-2 * kappa * (t - s)))),
        (total(mean), sigma**2 * total(lambda s: mean(s) * (np.expm1(-kappa * (t - s)) / kappa) ** 2)),
    ]


def assert_moments(parameters, times, scheme, bias, **options):
    n = 12_000 if isinstance(scheme, qlext.BroadieKaya) else 100_000
    paths = qlext.HestonPathGenerator(heston(parameters), times, scheme=scheme, seed=1, **options).paths(n)
    ends = paths.variance[:, -1], paths.integratedVariance[:, -1]
    for samples, (mean, variance) in zip(ends, moments(parameters, times[-1]), strict=True):
        assert_mean(samples, mean, bias * mean, max_error=3 * mean / n**0.5)
        assert_mean((samples - mean) ** 2, variance, 2 * bias * variance, max_error=8 * variance / n**0.5)
    forward = 100 * np.exp(0.02 * times[-1])
    assert_mean(paths.spot[:, -1], forward, bias / 10 * forward)


@pytest.mark.parametrize("scheme", EXACT, ids=repr)
def test_exact_schemes_have_the_true_moments_on_an_uneven_grid(scheme):
    assert_moments((0.06, 1.5, 0.03, 0.6, -0.5), [0, 0.001, 0.4, 2.0], scheme, bias=0.0)


@pytest.mark.parametrize("scheme", STEPPED, ids=repr)
def test_stepped_schemes_approach_the_true_moments(scheme):
    assert_moments((0.09, 2.0, 0.06, 0.3, -0.5), [0, 0.013, 0.4, 1.0], scheme, bias=0.01, timeStepsPerYear=100)


@pytest.mark.parametrize("scheme", [qlext.AlmostExact(), qlext.PoissonGammaExpansion(0)], ids=repr)
@pytest.mark.parametrize("sigma", [0.1, 0.5, 1.2])
def test_next_variance_is_noncentral_chi_square(scheme, sigma):
    scale = sigma**2 * -np.expm1(-0.5) / 8
    law = stats.ncx2(4 * 2 * 0.04 / sigma**2, 0.04 * np.exp(-0.5) / scale, scale=scale)
    paths = qlext.HestonPathGenerator(heston((0.04, 2, 0.04, sigma, 0)), [0, 0.25], scheme=scheme, seed=1).paths(
        100_000
    )
    assert stats.kstest(paths.variance[:, 1], law.cdf).pvalue > 6e-5


@pytest.mark.parametrize("scheme", EXACT[:2], ids=repr)
def test_broadie_kaya_has_no_bias_where_a_two_moment_fit_has(scheme):
    process, option, price = case("A1")
    result = run(option, process, scheme=scheme, requiredSamples=2**15)
    assert result.errorEstimate < 0.02  # The inverse Gaussian is off by 0.15.
    assert_close(result, price)


@pytest.mark.parametrize(
    ("name", "scheme", "steps", "printed"),
    [
        ("B1", qlext.QuadraticExponential(False), 2, 1.11),
        ("B1", qlext.PoissonTrapezoid(), 2, 1.02),
        ("B1", qlext.PoissonQuadrature(False), 2, -0.56),
        ("A1", qlext.QuadraticExponential(False), 20, 0.33),
        ("A2", qlext.GammaExpansion(1), 1, -0.823),
        ("A2", qlext.PoissonGammaExpansion(1, "gamma"), 1, -0.914),
        ("A2", qlext.PoissonGammaExpansion(0), 1, -0.108),
    ],
)
def test_bias_is_that_of_choi_and_kwoks_tables(name, scheme, steps, printed):
    process, option, price = case(name)
    result = run(option, process, scheme=scheme, timeSteps=steps, requiredSamples=2**18, controlVariate=False)
    assert_close(result, price + printed, bias=0.006)  # The table's rounding and noise.


@pytest.mark.parametrize("scheme", [qlext.QuadraticExponential(), qlext.PoissonQuadrature()], ids=repr)
@pytest.mark.parametrize("name", ["A1", "B1"])
def test_martingale_correction_holds_on_long_steps(scheme, name):
    process, option, _ = case(name)
    spot = vanilla(CALL, 0.0, option.exercise().dates()[0] - TODAY)
    steps = {"A1": 10, "B1": 2}[name]
    assert_close(run(spot, process, scheme=scheme, timeSteps=steps, requiredSamples=2**19, controlVariate=False), 100)


@pytest.mark.parametrize(("steps", "printed"), [(2, 0.4699), (8, 0.0438)])
def test_missing_variance_is_that_which_the_paper_simulated(steps, printed):
    parameters = qlext.HestonParameters(0.010201, 6.21, 0.019, 0.61, -0.7)
    assert qlext.PoissonQuadrature().missingVariance(parameters, 1.0, steps) == pytest.approx(printed, abs=5e-4)


@pytest.mark.parametrize("scheme", [EXACT[0], EXACT[2], EXACT[4]], ids=repr)
@pytest.mark.parametrize(
    ("parameters", "days"),
    [
        ((0.04, 0.0625, 0.04, 1.0, -0.5), 365),  # 4 kappa theta / sigma**2 = 0.01
        ((0.09, 1.0, 0.04, 1e-6, -0.5), 365),
        ((0.3, 8.0, 0.3, 5.0, -0.5), 91),
        ((0.04, 1e-7, 0.04, 0.2, 0.3), 365),
        ((1e-10, 2.0, 0.04, 0.4, -0.5), 365),
        ((0.04, 2.0, 0.04, 0.2, -1.0), 365),
        ((0.04, 2.0, 0.04, 0.2, 1.0), 365),
        ((0.04, 0.3, 0.04, 0.2, -0.5), 30 * 365),
    ],
)
def test_exact_schemes_at_the_edges(scheme, parameters, days):
    v0, kappa, theta, sigma, rho = parameters
    reference = heston((v0, max(kappa, 1e-4), theta, max(sigma, 1e-4), float(np.clip(rho, -0.9999, 0.9999))))
    option = vanilla(days=days)
    expected = npv(option, analytic(reference))
    assert_close(run(option, heston(parameters), scheme=scheme, requiredSamples=2**13), expected, bias=0.005)


@pytest.mark.parametrize("scheme", [*EXACT[::2], qlext.QuadraticExponential(), qlext.PoissonQuadrature()], ids=repr)
def test_steps_of_an_hour_with_huge_poisson_rates(scheme):
    assert_moments((0.04, 1.0, 0.04, 0.001, -0.5), np.arange(4) / 8760, scheme, bias=0.02)


@pytest.mark.parametrize(
    ("scheme", "parameters", "cause"),
    [
        (qlext.QuadraticExponential(), (0.04, 0.5, 0.04, 3.0, 0.9), "martingale correction"),
        (qlext.PoissonTrapezoid(), (0.04, 20.0, 0.04, 0.5, -0.5), "kappa times the step"),
        (qlext.AlmostExact(), (0.09, 1.0, 0.04, 1e-6, -0.5), "sigma = 1e-06"),
    ],
)
def test_a_real_limit_is_named_with_a_scheme_that_works(scheme, parameters, cause):
    with pytest.raises(qlext.Error, match=f"{cause}.*PoissonGammaExpansion"):
        run(vanilla(), heston(parameters), scheme=scheme, timeSteps=1, requiredSamples=100)


def test_a_plainly_bad_step_gives_a_warning():
    with pytest.warns(qlext.AccuracyWarning, match="unstable"):
        run(vanilla(), heston((0.04, 3, 0.04, 0.1, 0)), scheme=qlext.Euler(), timeSteps=1, requiredSamples=100)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: qlext.Euler("absorption"), "boundary"),
        (lambda: qlext.Milstein(logSpot="no"), "logSpot"),
        (lambda: qlext.QuadraticExponential(criticalPsi=3), "criticalPsi"),
        (lambda: qlext.GammaExpansion(-1), "terms"),
        (lambda: qlext.PoissonGammaExpansion(tail="normal"), "tail"),
    ],
)
def test_bad_options(build, name):
    with pytest.raises(qlext.Error, match=name):
        build()


@dataclass
class NumPyEuler(qlext.Scheme):
    spoil: object = None

    def step(self, p, dt, variance, normal, rng):
        integrated = np.maximum(variance, 0) * dt
        shock = np.sqrt(integrated) * normal
        parts = variance + p.kappa * (p.theta * dt - integrated) + p.sigma * shock, integrated, shock
        return self.spoil(parts) if self.spoil else parts


@pytest.mark.parametrize("spoil", [None, lambda parts: parts[:2]])
def test_a_users_scheme_matches_the_compiled_one(spoil):
    options = {"timeSteps": 10, "requiredSamples": 5000}
    ours, theirs = (run(vanilla(), heston(), scheme=s, **options).value for s in (qlext.Euler(), NumPyEuler(spoil)))
    assert theirs == pytest.approx(ours, rel=1e-10)
    paths = (
        qlext.HestonPathGenerator(heston(), [0, 0.1, 0.3], scheme=s, seed=1) for s in (qlext.Euler(), NumPyEuler())
    )
    np.testing.assert_allclose(*(generator.paths(10).spot for generator in paths))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda parts: 1 / 0, "ZeroDivisionError"),
        (lambda parts: (parts[0][:3], parts[1]), "shape"),
        (lambda parts: (parts[0] * np.nan, parts[1]), "NaN"),
        (lambda parts: (parts[0], -parts[1]), "negative"),
    ],
)
def test_a_users_faulty_scheme_is_reported(spoil, cause):
    with pytest.raises(qlext.Error, match=f"NumPyEuler.step.*{cause}"):
        run(vanilla(), heston(EQUITY), scheme=NumPyEuler(spoil), timeSteps=2, requiredSamples=100)
