"""Volatility that jumps in time. With no smile, Black's formula on the integrated variance is exact."""

import math
import warnings

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, DAYS, PUT, TODAY, assert_close, flat, heston, npv, run, vanilla

import qlext
from qlext.montecarlo.grid import Grid
from qlext_adapters.quantlib.local_vol import SurfaceReader

ENGINE = qlext.MCHestonSLVEngine
MILD, BLACK = (0.04, 1.5, 0.04, 0.3, -0.6), (0.04, 1.0, 0.04, 1e-4, 0.0)
END, HOUR, JUMP = 91, 1 / 24, 1e-5


def process(parameters=MILD):
    return heston(parameters, 0.0, 0.0)


def black(variance):
    return ql.blackFormula(CALL, 100.0, 100.0, math.sqrt(variance))


def dupire(moves, strikes=(1.0, 1000.0), smile=(0.25, 0.25), interpolation="bilinear"):
    """A Black surface with a move of the given size on each of some days, and Dupire's formula on it."""
    days = sorted({10, END, 200, *moves, *(day - 1 for day in moves)} - {0})
    added = [sum(move**2 for day, move in moves.items() if day <= each) * 365 / each for each in days]
    table = ql.Matrix([[math.sqrt(volatility**2 + each) for each in added] for volatility in smile])
    surface = ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), [TODAY + d for d in days], strikes, table, DAYS)
    surface.setInterpolation(interpolation)
    return ql.LocalVolSurface(ql.BlackVolTermStructureHandle(surface), flat(0.0), flat(0.0), 100.0), surface


def table(days, values):
    return ql.FixedLocalVolSurface(TODAY, [day / 365 for day in days], [1.0, 1e4], ql.Matrix([values] * 2), DAYS)


def anonymous(surface):
    """The same C++ object, with nothing known of it."""
    return ql.LocalVolTermStructureHandle(surface).currentLink()


def integral(days, values, until):
    """Of the square of a piecewise linear function, by brute force."""
    nodes = np.union1d(np.linspace(0, until, 200_001), [day for day in days if day < until])
    return float(np.interp(0.5 * (nodes[1:] + nodes[:-1]), days, values) ** 2 @ np.diff(nodes)) / 365


def variance_by(leverage, day):
    """What a leverage table gives the spot up to a day, if the variance is not random."""
    rows = leverage.on(Grid.through([day / 365]))
    return float(rows.values[0, 64] ** 2 * rows.mean_variances[0] * day / 365)


def without_mixing(local_vol, **options):
    return qlext.HestonSLVModel(
        local_vol, process(), TODAY + END, mixingFactor=0.0, calibrationPaths=512, timeStepsPerYear=50, **options
    )


SHAPES = {
    "a day": ([0, 40, 40 + JUMP, 41, 41 + JUMP, 200], [1, 1, 5, 5, 1, 1]),
    "the first day": ([0, 1, 1 + JUMP, 200], [6, 6, 1, 1]),
    "the last day": ([0, END - 1, END - 1 + JUMP, END, END + JUMP, 200], [1, 1, 5, 5, 1, 1]),
    "seven hours": ([0, 17.4, 17.4 + JUMP, 17.4 + 7 * HOUR, 17.4 + 7 * HOUR + JUMP, 200], [1, 1, 9, 9, 1, 1]),
    "a tent": ([0, 52, 53, 54, 200], [1, 1, 7, 1, 1]),
    "a narrow tent": ([0, 52, 52.25, 52.5, 200], [1, 1, 12, 1, 1]),
    "a wide tent": ([0, 30, 40, 45, 200], [1, 1, 3, 1.5, 1]),
    "a holiday": ([0, 20, 20 + JUMP, 23, 23 + JUMP, 200], [1, 1, 0, 0, 1, 1]),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", ["table", "anonymous", "function"])
def test_the_steps_carry_the_integrated_variance(shape, form):
    days, values = SHAPES[shape][0], [0.2 * value for value in SHAPES[shape][1]]
    local_vol = {
        "table": table(days, values),
        "anonymous": anonymous(table(days, values)),
        "function": lambda t, spots: np.interp(365 * t, days, values),
    }[form]
    leverage = without_mixing(local_vol)._calibrated().dynamics.leverage
    for day in (60, END):
        assert variance_by(leverage, day) == pytest.approx(integral(days, values, day), rel=1e-3)
    assert len(leverage.grid.steps) < 130


@pytest.mark.parametrize("estimator", ["smooth", "bins"])
@pytest.mark.parametrize("moves", [{33: 0.08}, {1: 0.05, 45: 0.2, 46: 0.03, END: 0.1}])
def test_dupires_smeared_jumps_are_breaks_on_their_dates(moves, estimator):
    local_vol, surface = dupire(moves)
    leverage = without_mixing(local_vol, estimator=estimator)._calibrated().dynamics.leverage
    days = sorted({*moves, *(day - 1 for day in moves)} - {0, END})
    assert leverage.breaks.tolist() == [day / 365 for day in days]
    for day in (*days, END):
        assert variance_by(leverage, day) == pytest.approx(surface.blackVariance(TODAY + day, 100.0), rel=1e-4)


def test_a_table_gives_up_an_event_of_a_minute_even_through_a_handle():
    days, values = [0, 9.3, 9.3 + 1e-7, 9.3007, 9.3007 + 1e-7, 200], [0.2, 0.2, 50, 50, 0.2, 0.2]
    handle = ql.RelinkableLocalVolTermStructureHandle(table([0, 200], [0.2, 0.2]))
    handle.linkTo(table(days, values))
    leverage = without_mixing(handle)._calibrated().dynamics.leverage
    assert variance_by(leverage, END) == pytest.approx(integral(days, values, END), rel=1e-3)


@pytest.mark.parametrize("kind", ["times", "dates", "cubic", "sloping wings", "moving strikes"])
def test_a_table_is_read_as_quantlib_reads_it(kind):
    strikes, values = [60.0, 90.0, 100.0, 150.0], ql.Matrix(np.random.default_rng(1).uniform(1, 2, (4, 3)).tolist())
    times = [TODAY + 30, TODAY + 31, TODAY + 300] if kind == "dates" else [0.1, 0.2, 0.9]
    strikes = [[k + shift for k in strikes] for shift in (0, 5, 10)] if kind == "moving strikes" else strikes
    wings = [ql.FixedLocalVolSurface.InterpolatorDefaultExtrapolation] * 2 * (kind == "sloping wings")
    surface = ql.FixedLocalVolSurface(TODAY, times, strikes, values, DAYS, *wings)
    if kind == "cubic":
        surface.setInterpolation("cubic")
    read, spots = SurfaceReader(surface, "it", 0.5), np.linspace(40, 170, 14)
    for time in (0.0, 0.083, 0.21, 0.55, 1.5):
        assert read(time, spots)[0] == pytest.approx([surface.localVol(time, spot, True) for spot in spots], rel=1e-12)


def test_a_smooth_surface_has_no_breaks_and_a_noisy_one_ends_the_search():
    smooth = without_mixing(lambda t, spots: (0.2 + 0.2 * np.exp(-8 * t)) * (100 / spots) ** 0.5)
    assert len(smooth._calibrated().dynamics.leverage.breaks) == 0
    rng, calls = np.random.default_rng(1), []
    without_mixing(lambda t, spots: calls.append(t) or 0.2 * rng.uniform(0.9, 1.1)).leverageFunction()
    assert len(calls) < 400 * END


@pytest.fixture(scope="module")
def earnings():
    ql.Settings.instance().evaluationDate = TODAY
    local_vol, surface = dupire({30: 0.1, 62: 0.06})
    model = qlext.HestonSLVModel(local_vol, process(), TODAY + END, calibrationPaths=2**16, seed=1)
    return model, lambda day: black(surface.blackVariance(TODAY + day, 100.0))


@pytest.mark.parametrize(
    "options", [{"requiredTolerance": 0.005}, {"requiredSamples": 2**16}, {"requiredSamples": 2**16, "timeSteps": 12}]
)
@pytest.mark.parametrize("day", [30, *(pytest.param(day, marks=pytest.mark.slow) for day in (29, 70))])
def test_prices_keep_the_events(earnings, options, day):
    model, exact = earnings
    result = run(vanilla(days=day), model, ENGINE, **options)
    assert result.errorEstimate < 0.015
    assert_close(result, exact(day), bias=0.015)  # The calibration's noise. The smaller event is worth 0.4.


def test_the_generator_the_report_and_the_export_keep_the_events(earnings):
    model, exact = earnings
    paths = qlext.HestonSLVPathGenerator(model, [70 / 365], timeStepsPerYear=24, traits="ld", seed=1).paths(2**16)
    assert np.maximum(paths.spot[:, 1] - 100, 0).mean() == pytest.approx(exact(70), abs=0.04)
    report = model.fitReport(expiries=[TODAY + 30, TODAY + 70], strikes=[90, 100, 110], samples=2**16)
    assert (abs(report.errorsBp) < 4 * report.noiseBp + 12).all() and (report.noiseBp < 12).all()
    grid = 280, 150, 30, 0, ql.FdmSchemeDesc.Hundsdorfer(), model.leverageFunction()
    pde = ql.FdHestonVanillaEngine(ql.HestonModel(process()), *grid)
    assert npv(vanilla(days=70), pde) == pytest.approx(exact(70), abs=0.02)


@pytest.mark.parametrize("shape", ["a day", "seven hours", "a tent"])
@pytest.mark.parametrize("options", [{"requiredTolerance": 0.003}, {"requiredSamples": 2**15, "timeSteps": 2}])
def test_a_given_leverage_keeps_its_event(shape, options):
    given = ql.HestonSLVProcess(process(BLACK), table(*SHAPES[shape]))
    result = run(vanilla(days=END), given, ENGINE, **options)
    assert result.errorEstimate < 0.005
    assert_close(result, black(0.04 * integral(*SHAPES[shape], END)), bias=0.002)


@pytest.mark.parametrize("wing_only", [False, True])
def test_an_event_with_skew_agrees_with_quantlibs_local_volatility_pde(wing_only):
    spots = np.geomspace(20, 400, 301)
    usual = 0.22 * (100 / spots) ** 0.7
    event = usual * (1 + 5 * np.clip((94 - spots) / 8, 0, 1)) if wing_only else 5 * usual
    times = [day / 365 for day in SHAPES["a day"][0]]
    values = ql.Matrix(np.column_stack([usual, usual, event, event, usual, usual]).tolist())
    surface, market = ql.FixedLocalVolSurface(TODAY, times, spots.tolist(), values, DAYS), process()
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.4, DAYS))
    handles = market.s0(), flat(0.0), flat(0.0), volatility, ql.LocalVolTermStructureHandle(surface)
    pde = ql.FdBlackScholesVanillaEngine(
        ql.GeneralizedBlackScholesProcess(*handles), 600, 400, 2, ql.FdmSchemeDesc.Douglas(), True
    )
    model = qlext.HestonSLVModel(anonymous(surface), market, TODAY + 60, calibrationPaths=2**16, seed=1)
    option = vanilla(PUT, 85.0, 60)
    expected, result = npv(option, pde), run(option, model, ENGINE, requiredSamples=2**17)
    assert result.errorEstimate < 0.005
    assert_close(result, expected, bias=0.006)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        target = model.fitReport(expiries=[TODAY + 60], strikes=[85.0], samples=256).targetVolatilities[0]
    assert ql.blackFormula(PUT, 85.0, 100.0, target * math.sqrt(60 / 365)) == pytest.approx(expected, abs=0.001)


STRIKES = np.arange(40.0, 221.0, 20.0)
SMILE = 0.18 + 0.2 * np.hypot(np.log(STRIKES / 105), 0.2)
SMALL = {"calibrationPaths": 2**14, "timeStepsPerYear": 100, "seed": 1}


@pytest.mark.parametrize("wrap", [lambda surface: surface, ql.LocalVolTermStructureHandle])
def test_a_bilinear_black_surface_is_the_target_and_the_miss_is_told(wrap):
    local_vol, surface = dupire({}, STRIKES.tolist(), SMILE)
    model = qlext.HestonSLVModel(wrap(local_vol), process(), TODAY + END, **SMALL)
    with pytest.warns(qlext.AccuracyWarning, match=r"misses its own Black surface by \+\d+ bp.*bilinear"):
        report = model.fitReport(expiries=[TODAY + END], strikes=[100.0], samples=2**15)
    assert report.targetVolatilities[0] == surface.blackVol(TODAY + END, 100.0)
    assert report.errorsBp[0] > 20


def test_a_bilinear_surface_that_is_not_seen_is_suspected_and_a_bicubic_one_is_not():
    kinked = qlext.HestonSLVModel(anonymous(dupire({}, STRIKES.tolist(), SMILE)[0]), process(), TODAY + END, **SMALL)
    with pytest.warns(qlext.AccuracyWarning, match="jumps in the spot"):
        kinked.fitReport(samples=256)
    smooth, surface = dupire({}, STRIKES.tolist(), SMILE, "bicubic")
    for local_vol in (smooth, anonymous(smooth)):
        report = qlext.HestonSLVModel(local_vol, process(), TODAY + END, **SMALL).fitReport(samples=256)
        quoted = [surface.blackVol(date, strike) for date, strike in zip(report.expiries, report.strikes, strict=True)]
        assert report.targetVolatilities == pytest.approx(quoted, abs=3e-4)


def test_a_target_with_filled_points_is_in_doubt():
    model = qlext.HestonSLVModel(lambda t, s: np.where(abs(s - 90) < 1, np.nan, 0.2), process(), TODAY + END, **SMALL)
    with pytest.warns(qlext.AccuracyWarning, match="filled"):
        model.leverageFunction()
    with pytest.warns(qlext.AccuracyWarning, match="target is in doubt"):
        model.fitReport(samples=256)
