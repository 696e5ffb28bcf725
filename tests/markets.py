"""Markets, instruments and assertions that the tests share."""

import math

import numpy as np
import QuantLib as ql

import qlext

TODAY = ql.Date(15, 1, 2025)
DAYS = ql.Actual365Fixed()
CALL, PUT = ql.Option.Call, ql.Option.Put

# Choi and Kwok's cases: (v0, kappa, theta, sigma, rho), years, rate, price of the call struck at the spot of 100.
CASES = {
    "A1": ((0.04, 0.5, 0.04, 1.0, -0.9), 10, 0.0, 13.08467014),
    "A2": ((0.04, 0.3, 0.04, 0.9, -0.5), 15, 0.0, 16.64922292),
    "B1": ((0.010201, 6.21, 0.019, 0.61, -0.7), 1, 0.0319, 6.80611331),
    "B2": ((0.09, 2.0, 0.09, 1.0, -0.3), 5, 0.05, 34.99975835),
}
EQUITY = (0.05, 2.0, 0.04, 0.5, -0.7)
# kappa, theta, sigma and rho of each piece.
PIECES, BREAKS = [(3.0, 0.02, 0.2, -0.2), (1.0, 0.12, 0.5, -0.8), (2.0, 0.05, 0.3, 0.3)], [0.2, 0.6]


def flat(rate, days=DAYS):
    quote = rate if isinstance(rate, ql.Quote) else ql.SimpleQuote(rate)
    return ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), ql.QuoteHandle(quote), days))


def sloped(short, long, days=DAYS):
    dates = [TODAY, TODAY + 200, TODAY + 1000, TODAY + 15000]
    return ql.YieldTermStructureHandle(ql.ZeroCurve(dates, [short, (short + long) / 2, long, long], days))


def stepped(*ends_and_rates):
    """A forward rate that is constant up to each of some days, and stays at the last after them."""
    days, rates = zip(*ends_and_rates, (20_000, ends_and_rates[-1][1]), strict=True)
    return ql.YieldTermStructureHandle(ql.ForwardCurve([TODAY + day for day in (0, *days)], [rates[0], *rates], DAYS))


def heston(parameters=EQUITY, rate=0.03, dividend=0.01, spot=100.0):
    curves = (c if isinstance(c, ql.YieldTermStructureHandle) else flat(c) for c in (rate, dividend))
    quote = spot if isinstance(spot, ql.Quote) else ql.SimpleQuote(spot)
    return ql.HestonProcess(*curves, ql.QuoteHandle(quote), *parameters)


def bates(jumps=(0.8, -0.12, 0.15), parameters=EQUITY, **market):
    """``jumps`` are lambda, nu and delta."""
    process = heston(parameters, **market)
    return ql.BatesProcess(process.riskFreeRate(), process.dividendYield(), process.s0(), *parameters, *jumps)


def piecewise(pieces=PIECES, breaks=BREAKS, v0=0.04, spot=100.0, grid=None):
    def parameter(values):
        result = ql.PiecewiseConstantParameter(list(breaks), ql.NoConstraint())
        for index, value in enumerate(values):
            result.setParam(index, value)
        return result

    kappa, theta, sigma, rho = map(parameter, zip(*pieces, strict=True))
    market = flat(0.03), flat(0.01), ql.QuoteHandle(spot if isinstance(spot, ql.Quote) else ql.SimpleQuote(spot))
    return ql.PiecewiseTimeDependentHestonModel(
        *market, v0, theta, kappa, sigma, rho, ql.TimeGrid(grid or [*breaks, 20])
    )


def black_scholes(process, volatility):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(0, ql.NullCalendar(), volatility, DAYS))
    return ql.BlackScholesMertonProcess(process.s0(), process.dividendYield(), process.riskFreeRate(), surface)


def plain(kind=CALL, strike=100.0):
    return ql.PlainVanillaPayoff(kind, strike)


def european(days=365):
    return ql.EuropeanExercise(TODAY + days)


def vanilla(kind=CALL, strike=100.0, days=365):
    return ql.VanillaOption(plain(kind, strike), european(days))


def case(name):
    parameters, years, rate, price = CASES[name]
    return heston(parameters, rate, 0.0), vanilla(days=365 * years), price


def random_cases(count, longest=15):
    """A seed, parameters, days, an option type and a log-moneyness, from mild to extreme."""
    rng = np.random.default_rng(2)
    for seed in range(1, count + 1):
        days = int(np.exp(rng.uniform(np.log(7), np.log(longest * 365))))
        v0, theta = rng.uniform(0.01, 0.2, 2)
        parameters = v0, np.exp(rng.uniform(-2, 2)), theta, rng.uniform(0.1, 2), rng.uniform(-0.95, 0.5)
        deviation = np.sqrt((v0 + theta) / 2 * days / 365)
        yield seed, parameters, days, (CALL, PUT)[seed % 2], rng.uniform(-2.5, 2.5) * deviation


def analytic(process):
    return ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-10, 1_000_000)


def quick(process):
    """A cheap engine that gives the same bits for the same market."""
    return qlext.MCHestonEngine(process, timeSteps=4, requiredSamples=512, seed=1)


def npv(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument.NPV()


def run(instrument, process, engine=qlext.MCHestonEngine, **options):
    """Price with a fixed seed, and return the results."""
    instrument.setPricingEngine(engine(process, **{"seed": 1, **options}))
    return qlext.results(instrument)


def bumped(price, inputs, share=1e-3):
    """The central difference of ``price(inputs)`` by each of them, which is moved by a share of its size."""
    bumps = {name: share * max(abs(x), 0.01) for name, x in inputs.items()}
    return {
        name: (price(inputs | {name: inputs[name] + h}) - price(inputs | {name: inputs[name] - h})) / (2 * h)
        for name, h in bumps.items()
    }


def assert_close(estimate, expected, bias=0.0, max_error=None):
    """Within four standard errors and a stated bias.

    A large error would let any value pass, so it may be at most ``max_error``: by default, 1% of the expected value.
    """
    max_error = 0.01 * abs(expected) if max_error is None else max_error
    assert estimate.errorEstimate <= max_error, f"{estimate} is too noisy: its error may be at most {max_error:.3g}"
    allowed = 4 * estimate.errorEstimate + bias
    assert abs(estimate.value - expected) <= allowed, f"{estimate} is not within {allowed:.3g} of {expected}"


def assert_agree(estimate, other, bias=0.0, max_error=None):
    """`assert_close` for two independent estimates. The error is that of their difference."""
    error = math.hypot(estimate.errorEstimate, other.errorEstimate)
    assert_close(qlext.Estimate(estimate.value, error), other.value, bias, max_error)


def assert_mean(samples, expected, bias=0.0, max_error=None):
    """`assert_close` for the mean of independent samples."""
    assert_close(qlext.Estimate(samples.mean(), samples.std() / math.sqrt(len(samples))), expected, bias, max_error)


def american(kind=PUT, strike=100.0, days=365, first=0, at_expiry=False):
    return ql.VanillaOption(plain(kind, strike), ql.AmericanExercise(TODAY + first, TODAY + days, at_expiry))


def bermudan(days, kind=PUT, strike=100.0, at_expiry=False):
    return ql.VanillaOption(plain(kind, strike), ql.BermudanExercise([TODAY + day for day in days], at_expiry))


def cash(*days_and_amounts):
    return [ql.FixedDividend(amount, TODAY + days) for days, amount in days_and_amounts]


def heston_pde(option, process, dividends=(), fineness=1):
    """QuantLib's finite differences, extrapolated in the time step, and in the mesh, from coarse grids."""
    model = ql.HestonModel(process)

    def solved(in_time, in_space):
        grid = (round(fineness * n) for n in (40 * in_time, 80 * in_space, 20 * in_space))
        return npv(option, ql.FdHestonVanillaEngine(model, list(dividends), *grid))

    base = solved(1, 1)
    order = 1 if option.exercise().type() == ql.Exercise.American else 2
    in_space = solved(1, 2) - base
    return base + (solved(2, 1) - base) / (1 - 0.5**order) + in_space / 0.75


def black_scholes_pde(option, process, volatility, dividends=()):
    """Likewise with a constant volatility, which is far quicker."""
    market = black_scholes(process, volatility)
    coarse, fine = (npv(option, ql.FdBlackScholesVanillaEngine(market, list(dividends), n, 800, 2)) for n in (400, 800))
    return 2 * fine - coarse
