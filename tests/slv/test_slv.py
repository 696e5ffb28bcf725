import functools
import warnings

import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    DAYS,
    EQUITY,
    PUT,
    TODAY,
    assert_close,
    black_scholes,
    european,
    heston,
    npv,
    plain,
    run,
    sloped,
    vanilla,
)

import qlext

ENGINE = qlext.MCHestonSLVEngine
NOT_FELLER = (0.09, 1.0, 0.06, 0.4, -0.75)
PREMIA = (0.0945, 1.05, 0.0855, 0.95, -0.315)
QUICK = {"timeStepsPerYear": 30, "calibrationPaths": 4096, "seed": 1}


def skewed(t, spots):
    return 0.22 * (100 / spots) ** 0.4 * (1 + 0.1 * t)


def as_surface(function):
    times, spots = np.linspace(0, 2.1, 22), np.geomspace(5, 1000, 400)
    table = ql.Matrix(function(times, spots[:, None]).tolist())
    return ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), table, DAYS)


def curved(parameters=NOT_FELLER):
    return heston(parameters, sloped(0.01, 0.05), sloped(0.03, 0.01))


def local_vol_process(process, surface):
    black = black_scholes(process, 0.25).blackVolatility()
    handles = process.s0(), process.dividendYield(), process.riskFreeRate(), black
    return ql.GeneralizedBlackScholesProcess(*handles, ql.LocalVolTermStructureHandle(surface))


def local_vol_price(option, process):
    return npv(
        option,
        ql.FdBlackScholesVanillaEngine(
            local_vol_process(process, as_surface(skewed)), 200, 400, 0, ql.FdmSchemeDesc.Douglas(), True
        ),
    )


@functools.cache
def calibrated():
    return qlext.HestonSLVModel(
        as_surface(skewed), ql.HestonModel(curved()), TODAY + 730, calibrationPaths=2**18, seed=1
    )


def smile():
    """Options within 1.5 standard deviations, with the price of a basis point of volatility."""
    for days in (91, 730):
        for z in (-1.5, 0, 1.5):
            root = (days / 365) ** 0.5
            yield (
                vanilla(CALL if z > 0 else PUT, 100 * np.exp(0.22 * root * z), days),
                0.004 * root * np.exp(-z * z / 2),
            )


def test_vanillas_reprice_within_five_basis_points():
    options, points = zip(*smile(), strict=True)
    prices = qlext.priceAll(options, ENGINE(calibrated(), requiredSamples=2**18, seed=1))
    for option, point, price in zip(options, points, prices, strict=True):
        assert_close(price, local_vol_price(option, curved()), bias=5 * point)


def test_quantlibs_pde_engines_take_the_leverage():
    model, leverage = ql.HestonModel(curved()), calibrated().leverageFunction()
    assert isinstance(leverage, ql.LocalVolTermStructure)
    grid = 100, 200, 50, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage
    for option, point in smile():
        expected = local_vol_price(option, curved())
        assert npv(option, ql.FdHestonVanillaEngine(model, *grid)) == pytest.approx(expected, abs=10 * point)
    for option, engine in [
        (ql.BarrierOption(ql.Barrier.DownOut, 85, 1, plain(), european()), ql.FdHestonBarrierEngine),
        (
            ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 75, 130, 0, plain(PUT), european()),
            ql.FdHestonDoubleBarrierEngine,
        ),
    ]:
        assert_close(
            run(option, calibrated(), ENGINE, requiredSamples=2**16), npv(option, engine(model, *grid)), bias=0.015
        )


def test_the_generator_gives_a_martingale_with_hestons_variance():
    paths = qlext.HestonSLVPathGenerator(calibrated(), [0, 0.37, 2.0], traits="ld", seed=1).paths(2**16)
    process = curved()
    for samples, expected in [
        (paths.spot[:, 2], 100 * process.dividendYield().discount(2.0) / process.riskFreeRate().discount(2.0)),
        (paths.variance[:, 1], 0.06 + 0.03 * np.exp(-0.37)),
        (paths.integratedVariance[:, 2], 0.12 - 0.03 * np.expm1(-2)),
    ]:
        means = samples.reshape(-1, 32).mean(axis=0)
        assert means.mean() == pytest.approx(expected, abs=4 * means.std(ddof=1) / 32**0.5)


def test_the_fit_report_and_the_plots():
    report = calibrated().fitReport(expiries=[TODAY + 180], strikes=[85, 100, 115], samples=2**16)
    assert (abs(report.errorsBp) < 4 * report.noiseBp + 5).all()
    option = vanilla(days=180)
    implied = option.impliedVolatility(local_vol_price(option, curved()), black_scholes(curved(), 0.2), 1e-8)
    assert report.targetVolatilities[1] == pytest.approx(implied, abs=1e-4)
    assert "2025-07-14" in str(report)
    left, right = pytest.importorskip("matplotlib.figure").Figure().subplots(2)
    assert report.plot(left).containers
    assert calibrated().plotLeverage(right).collections


def premia_prices(years, samples, **options):
    process = heston(PREMIA, 0.0, 0.0, 1.0)
    model = qlext.HestonSLVModel(
        lambda t, s: 0.01 + 0.1 * np.exp(-s) + 0.01 * t, process, TODAY + 365 * years, seed=1, **options
    )
    book = [vanilla(CALL, strike, 365 * years) for strike in (0.7, 0.9, 1.1, 1.3, 1.5)]
    return qlext.priceAll(book, ENGINE(model, requiredSamples=samples, seed=1))


def test_the_papers_method_has_the_papers_bias():
    options = {"estimator": "bins", "scheme": qlext.AlmostExact(), "timeStepsPerYear": 12.5, "calibrationPaths": 2**16}
    for price, printed in zip(
        premia_prices(8, 2**17, **options), (0.309048, 0.154880, 0.059615, 0.019109, 0.005046), strict=True
    ):
        assert price.timeSteps == 100
        # The bias is the noise of both calibrations; the true price at 1.1 is 0.0618.
        assert_close(price, printed, bias=6e-4, max_error=3e-4)


@pytest.mark.parametrize(
    ("years", "options", "targets"),
    [
        (2, {"calibrationPaths": 2**16}, (0.300001, 0.103866, 0.004459, 0.000004, 0)),
        pytest.param(8, {}, (0.309624, 0.155628, 0.061825, 0.019574, 0.005068), marks=pytest.mark.slow),
    ],
)
def test_the_premia_example(years, options, targets):
    prices = premia_prices(years, 2**16 if options else 2**20, **options)
    assert [price.value for price in prices] == pytest.approx(targets, abs=2e-4)


def test_hestons_own_local_volatility_gives_a_leverage_near_one():
    model = ql.HestonModel(heston((0.06, 2.0, 0.05, 0.3, -0.5)))
    black = ql.BlackVolTermStructureHandle(ql.HestonBlackVolSurface(ql.HestonModelHandle(model)))
    process = model.process()
    dupire = ql.LocalVolSurface(black, process.riskFreeRate(), process.dividendYield(), process.s0())

    times = np.geomspace(0.004, 1.01, 24)
    spots = 100 * np.exp(0.24 * np.outer(times**0.5, np.linspace(-3.5, 3, 14)))
    table = np.array([[dupire.localVol(t, s, True) for s in row] for t, row in zip(times, spots, strict=True)])
    local_vol = ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), ql.Matrix(table.T.tolist()), DAYS)
    slv = qlext.HestonSLVModel(local_vol, model, TODAY + 365, timeStepsPerYear=40, calibrationPaths=2**17, seed=1)
    values = [slv.leverageFunction().localVol(t, s) for t in (0.3, 0.9) for s in (85, 100, 115)]
    assert values == pytest.approx([1] * 6, abs=0.015)


def test_a_tolerance_that_the_calibrations_steps_cannot_bear_is_told():
    def model(**options):
        return qlext.HestonSLVModel(skewed, heston(EQUITY), TODAY + 365, calibrationPaths=2**14, seed=1, **options)

    coarse = model(timeStepsPerYear=2)
    with pytest.warns(qlext.AccuracyWarning, match="calibrated on 18, .* raise the model's timeStepsPerYear"):
        run(vanilla(), coarse, ENGINE, requiredTolerance=0.002)
    with warnings.catch_warnings(action="error"):
        run(vanilla(), model(), ENGINE, requiredTolerance=0.003)
        run(vanilla(), coarse, ENGINE, requiredTolerance=0.1, timeSteps=500)


def test_no_mixing_gives_local_volatility_even_for_exotics():
    model = qlext.HestonSLVModel(skewed, curved(), TODAY + 365, mixingFactor=0.0, calibrationPaths=2000, seed=1)
    option = ql.BarrierOption(ql.Barrier.DownOut, 85, 0, plain(), european())
    pde = ql.FdBlackScholesBarrierEngine(
        local_vol_process(curved(), as_surface(skewed)), 200, 800, 0, ql.FdmSchemeDesc.Douglas(), True
    )
    assert_close(run(option, model, ENGINE, requiredTolerance=0.01), npv(option, pde), bias=0.01)


def test_flat_local_volatility_fixes_the_variance_swap_and_greeks_keep_the_leverage():
    process = heston(NOT_FELLER, 0.0, 0.0)
    model = qlext.HestonSLVModel(
        ql.LocalConstantVol(TODAY, 0.25, DAYS), process, TODAY + 91, calibrationPaths=2**17, seed=1
    )
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0, 1, [TODAY + day for day in range(92)], annualization=365)
    assert_close(run(swap, model, ENGINE, requiredSamples=2**16), 0.0625, bias=2e-4)
    option, grid = vanilla(days=91), (50, 200, 50, 0, ql.FdmSchemeDesc.Hundsdorfer(), model.leverageFunction())
    npv(option, ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid))
    expected = option.delta()
    run(option, model, ENGINE, requiredSamples=2**16), option.delta()
    assert_close(qlext.results(option).greeks["delta"], expected, bias=0.003)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_leverage_from_quantlib_with_its_mixing_factor(wrapped):
    model, surface = ql.HestonModel(heston(NOT_FELLER)), as_surface(skewed)
    theirs = ql.HestonSLVMCModel(surface, model, ql.MTBrownianGeneratorFactory(1), TODAY + 200, 50, 20, 5000, [], 0.5)
    option, leverage = vanilla(PUT, 88, 182), theirs.leverageFunction()
    expected = npv(
        option, ql.FdHestonVanillaEngine(model, 100, 400, 50, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage, 0.5)
    )
    given = ql.HestonSLVProcess(model.process(), leverage, 0.5) if wrapped else theirs
    assert_close(run(option, given, ENGINE, requiredSamples=2**17), expected, bias=0.004)
    with pytest.raises(qlext.Error, match=r"endDate|ends at"):
        run(vanilla(), given, ENGINE, requiredSamples=100)


def test_the_model_is_lazy_and_follows_its_inputs():
    spot, level, work = ql.SimpleQuote(100.0), ql.SimpleQuote(0.2), []
    handle = ql.RelinkableLocalVolTermStructureHandle(ql.LocalConstantVol(TODAY, ql.QuoteHandle(level), DAYS))
    model = qlext.HestonSLVModel(
        handle, heston(spot=spot), TODAY + 365, progress=lambda *call: work.append(call), **QUICK
    )
    option, prices = vanilla(), []
    option.setPricingEngine(ENGINE(model, requiredSamples=4096, seed=1))
    assert not work
    for change in (
        lambda: None,
        lambda: level.setValue(0.3),
        lambda: spot.setValue(110.0),
        lambda: handle.linkTo(ql.LocalConstantVol(TODAY, 0.5, DAYS)),
    ):
        change()
        prices.append(option.NPV())
        model.leverageFunction()
    assert (np.diff(prices) > 3).all()
    assert sum(done == total for done, total in work) == 4


@pytest.mark.parametrize("paths", [20_001, 70_001])
def test_threads_change_no_bit_and_mandatory_dates_are_nodes(paths):
    options = {**QUICK, "calibrationPaths": paths, "mandatoryDates": [TODAY + 100]}
    models = [qlext.HestonSLVModel(skewed, heston(), TODAY + 200, threads=n, **options) for n in (1, 3)]
    one, three = (model._calibrated().dynamics.leverage for model in models)
    np.testing.assert_array_equal(one.values, three.values)
    assert 100 / 365 in one.grid.times


@pytest.mark.filterwarnings("ignore:.*badly biased")
def test_a_variance_that_cannot_carry_the_local_volatility_is_reported():
    model = qlext.HestonSLVModel(skewed, heston((1e-10, 50, 1e-8, 5, 1)), TODAY + 1, **QUICK)
    with pytest.warns(qlext.AccuracyWarning, match="did not calibrate"):
        model.leverageFunction()


def rough_surface():
    volatilities = ql.Matrix([[0.25, 0.25], [0.22, 0.22], [0.23, 0.23], [0.19, 0.19], [0.2, 0.2]])
    surface = ql.BlackVarianceSurface(
        TODAY, ql.NullCalendar(), [TODAY + 99, TODAY + 400], [60, 90, 100, 110, 160], volatilities, DAYS
    )
    surface.setInterpolation("bicubic")
    surface.enableExtrapolation()
    process = heston()
    return ql.LocalVolSurface(
        ql.BlackVolTermStructureHandle(surface), process.riskFreeRate(), process.dividendYield(), process.s0()
    )


def test_a_surface_with_holes_prices_as_the_whole_surface():
    def with_holes(t, spots):
        return np.where((abs(spots - 104) < 2) | ((abs(spots - 90) < 3) & (t > 0.3)), np.nan, skewed(t, spots))

    model = qlext.HestonSLVModel(with_holes, heston(), TODAY + 365, calibrationPaths=2**17, seed=1)
    with pytest.warns(qlext.AccuracyWarning, match="points, between times"):
        model.leverageFunction()
    for option in (vanilla(PUT, 90), vanilla(CALL, 104), vanilla(CALL, 120)):
        # The bias is five basis points of volatility, for the calibration.
        assert_close(run(option, model, ENGINE, requiredSamples=2**16), local_vol_price(option, heston()), bias=0.02)


def test_failing_points_are_filled_with_one_warning_or_refused():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = qlext.HestonSLVModel(rough_surface(), heston(), TODAY + 365, **QUICK)
        run(vanilla(), model, ENGINE, requiredSamples=4096)
        model.leverageFunction()
    assert len(model._calibrated().dynamics.leverage.breaks) < 30  # The noise at its poles makes few.
    (warning,) = caught
    assert all(part in str(warning.message) for part in ("points, between times", "spots", "negative local vol^2"))
    with pytest.raises(qlext.Error, match=r"at time .* spot .*negative local vol"):
        qlext.HestonSLVModel(rough_surface(), heston(), TODAY + 365, strict=True, **QUICK).leverageFunction()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"localVol": 0.2}, "localVol must be"),
        ({"localVol": lambda t, s: s.missing}, "AttributeError"),
        ({"localVol": lambda t, s: -s}, "fails at time"),
        ({"localVol": ql.LocalVolTermStructureHandle()}, "empty"),
        ({"endDate": TODAY - 1}, "endDate"),
        ({"endDate": TODAY + 100}, "past the SLV model's endDate"),
        ({"nBins": 10**6}, "limit"),
        ({"calibrationPaths": 10**10}, "limit"),
        ({"timeStepsPerYear": 10**5}, "limit"),
        ({"mixingFactor": -1}, "mixingFactor"),
        ({"estimator": "kernel"}, "estimator"),
        ({"scheme": qlext.Euler(logSpot=False)}, "logSpot"),
    ],
)
def test_bad_input(options, cause):
    options = {"localVol": skewed, "hestonModel": heston(EQUITY), "endDate": TODAY + 365, **QUICK, **options}
    with pytest.raises(qlext.Error, match=cause):
        run(vanilla(), qlext.HestonSLVModel(**options), ENGINE, requiredSamples=100)
