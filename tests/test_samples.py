"""Every sample and benchmark runs at a small size, and what a sample computes is checked against another source."""

import csv
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    DAYS,
    TODAY,
    analytic,
    assert_agree,
    assert_close,
    black_scholes,
    european,
    heston,
    npv,
    plain,
    vanilla,
)
from matplotlib.figure import Figure
from reference import Asset, estimate, simulate
from scipy import stats

import qlext

SAMPLES = Path(__file__).parents[1] / "samples"
SHEET = SAMPLES / "data" / "synthetic-quotes.csv"
# A benchmark prints timings, so all that is asked of it is to reach its last line.
BENCHMARKS = {
    "benchmarks/several_assets.py": ("--scale 0.01", "Twenty assets"),
    "benchmarks/barriers.py": ("--scale 0.001", "ten-year put"),
    "benchmarks/desk_job.py": ("--scale 0.02", "HestonSLVMCModel"),
    "benchmarks/dividends.py": ("--scale 0.02", "Worst-of"),
    "benchmarks/early_exercise.py": ("--scale 0.002", "coarsest PDE"),
    "benchmarks/exotics.py": ("--scale 0.01", "Forward start"),
    "benchmarks/footprint.py": ("--scale 0.001", "SLV calibration"),
    "benchmarks/market_data.py": ("--scale 0.04", "inside their spreads"),
    "benchmarks/risk.py": ("--scale 0.004", "sooner than by hand"),
    "benchmarks/scheme_bias.py": ("--scale 0.001", "scheme-bias.png"),
    "benchmarks/scheme_speed.py": ("--scale 0.005", "HestonPathGenerator"),
    "benchmarks/slv_calibration.py": ("--scale 0.004", "largest"),
    "benchmarks/step_speed.py": ("--scale 0.002", "Ten times"),
    "benchmarks/time_to_tolerance.py": ("--scale 0.002", "Geometric mean"),
    "benchmarks/variance_reduction.py": ("--scale 0.002", "correlated"),
    "benchmarks/what_each_gains.py": ("--scale 0.002", "rare outcomes"),
}


@pytest.fixture
def output_of(tmp_path, monkeypatch, capsys):
    """Check that a script has help, run it, and return what it printed."""

    def run(script, arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
        runpy.run_path(str(SAMPLES / script), run_name="__main__")

    def output(script, arguments=""):
        monkeypatch.syspath_prepend(SAMPLES)
        monkeypatch.syspath_prepend((SAMPLES / script).parent)
        with pytest.raises(SystemExit, match="0"):
            run(script, "--help")
        assert "usage:" in capsys.readouterr().out
        run(script, arguments)
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return output


def rows(output, label):
    """The numbers on each line that starts with the pattern ``label``, but for those quoted in square brackets."""
    lines = re.findall(rf"^ *{label} (.*)", re.sub(r"\[ *[-\d.]+\]", "", output), re.MULTILINE)
    assert lines, f"no line starts with {label}"
    return [[float(number) for number in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line)] for line in lines]


def sheet():
    return list(csv.DictReader(line for line in SHEET.read_text().splitlines() if not line.startswith("#")))


def test_no_script_is_left_out():
    scripts = {path.relative_to(SAMPLES).as_posix() for path in SAMPLES.rglob("*.py")}
    tested = {f"{name.removeprefix('test_')}.py" for name in globals() if name.startswith("test_")}
    assert scripts - tested == {
        *BENCHMARKS,
        "common.py",
        "benchmarks/harness.py",
        "benchmarks/note_by_peers.py",
        "benchmarks/note_by_quantark.py",
        "benchmarks/put_by_dal.py",
    }


@pytest.mark.parametrize("script", BENCHMARKS)
def test_a_benchmark_runs(script, output_of):
    arguments, expected = BENCHMARKS[script]
    assert expected in output_of(script, arguments)


def test_make_synthetic_quotes(output_of):
    assert output_of("make_synthetic_quotes.py") == SHEET.read_text()
    american = SHEET.with_name("synthetic-american-chain.csv")
    assert output_of("make_synthetic_quotes.py", "--american") == american.read_text()


def test_the_index_chain_is_what_its_script_writes(output_of):
    stored = SHEET.with_name("synthetic-index-chain.csv").read_text()
    assert output_of("make_synthetic_quotes.py", "--index") == stored


def test_american_chain(output_of):
    output = output_of("american_chain.py", "--tolerance 0.02 --months 4 --strikes 100")
    for _, _, value, error, lower, upper, solved, as_european in rows(output, "(?:call|put)"):
        assert_close(qlext.Estimate(value, error), solved, bias=upper - lower + 0.01, max_error=0.02)
        assert as_european - 0.08 < value < as_european + 0.3


def test_autocallable(output_of):
    output = output_of("autocallable.py", "--tolerance 0.02")
    times = [(ql.TARGET().advance(TODAY, 6 * k, ql.Months) - TODAY) / 365 for k in range(1, 7)]
    spots = simulate(Asset(0.04, 1.5, 0.05, 0.6, -0.7, dividend=0.0), times, 2**15, 100).spot

    def values(spots):
        value = np.where(spots[:, -1] < 70, spots[:, -1], 100) * np.exp(-0.03 * times[-1])
        for k in reversed(range(6)):
            value = np.where(spots[:, k] >= 100, (104 + 4 * k) * np.exp(-0.03 * times[k]), value)
        return value

    price, delta = (qlext.Estimate(*rows(output, name)[0][:2]) for name in ("price", "delta"))
    assert_agree(price, estimate(values(spots)), bias=0.05, max_error=0.1)  # The bias is for the reference's steps.
    assert_agree(qlext.Estimate(*rows(output, "in NumPy")[0]), price, bias=0.02, max_error=0.03)
    assert_agree(delta, estimate((values(1.02 * spots) - values(0.98 * spots)) / 4), bias=0.005, max_error=0.015)


@pytest.mark.slow
def test_worst_of(output_of):
    output = output_of("worst_of.py", "--samples 8192")
    price, in_numpy = (qlext.Estimate(*rows(output, name)[0][:2]) for name in ("Price under SLV", "The same in NumPy"))
    assert_agree(price, in_numpy, max_error=0.3)
    assert sum(row[0] for row in rows(output, r"\d{4}-\d\d-\d\d  redeemed")) == pytest.approx(100, abs=0.5)
    for name in ("spot", r"correlation\[\d,\d\]"):  # The holder is long both.
        values, errors = np.array(rows(output, name)).T
        assert values.sum() > np.hypot.reduce(errors)
    assert Path("figures/worst-of.png").exists()


def test_calibrate_and_price(output_of):
    output = output_of("calibrate_and_price.py")
    assert len(output.splitlines()) <= 24 and max(map(len, output.splitlines())) <= 120
    theirs, ours, price = (qlext.Estimate(*rows(output, name)[0][:2]) for name in ("QuantLib", "qlext", "price"))
    assert_agree(ours, theirs, bias=0.01)  # The bias is for QuantLib's steps.

    parameters = [float(value) for value in re.findall(r"(?:v0|kappa|theta|sigma|rho) ([-\d.]+)[,;]", output)]
    dates, (rate, dividend) = [91, 182, 273, 365], (0.03, float(sheet()[0]["dividend_yield"]))
    levels = simulate(Asset(*parameters, rate, dividend), [day / 365 for day in dates], 2**15, 200).spot / 100
    value = 100 * np.where(levels[:, -1] < 0.7, levels[:, -1], 1.0) * np.exp(-rate)
    for level, day in zip(levels.T[::-1], dates[::-1], strict=True):
        discount = np.exp(-rate * day / 365)
        value = np.where(level >= 1, 100 * discount, value) + 2 * discount * (level >= 0.8)
    assert_agree(price, estimate(value), bias=0.1, max_error=0.05)  # The bias is for the sheet's sloped curve.


def test_equity_book(output_of):
    output, process, terms = output_of("equity_book.py", "--samples 4096"), heston(), (plain(), european(360))
    spots = simulate(Asset(0.05, 2.0, 0.04, 0.5, -0.7), [30 * k / 365 for k in range(1, 13)], 2**16, 100).spot
    forward_start = ql.ForwardVanillaOption(1.0, TODAY + 180, *terms)
    expected = {
        "call": qlext.Estimate(npv(vanilla(days=360), analytic(process)), 0.0),
        "Asian put": estimate(np.exp(-0.03 * 360 / 365) * np.maximum(100 - spots.mean(axis=1), 0)),
        "forward-start call": qlext.Estimate(npv(forward_start, ql.AnalyticHestonForwardEuropeanEngine(process)), 0.0),
        "down-and-out call": qlext.Estimate(rows(output, "down-and-out call")[0][0], 0.0),  # By QuantLib's PDE.
    }
    ours = {name: qlext.Estimate(*rows(output, name)[-1][:2]) for name in expected}
    for name in expected:
        assert_agree(ours[name], expected[name], bias=0.01)
    assert rows(output, "portfolio")[-1] == pytest.approx([1000 * sum(each.value for each in ours.values())], abs=0.3)


def test_risk_report(output_of):
    output = output_of("risk_report.py", "--samples 2048")
    legs = np.array([rows(output, name)[0] for name in ("call", "American put", "down-and-in put", "autocallable")])
    delta = qlext.Estimate(legs[:, 0] @ legs[:, 3], abs(legs[:, 0]) @ legs[:, 4])
    assert_agree(qlext.Estimate(*rows(output.replace(",", ""), "spot")[0]), delta, max_error=0.1 * abs(delta.value))
    vegas = [row[0] for row in rows(output, r"\d{4}-\d\d-\d\d")]
    assert np.argmax(vegas) == 3 and vegas[-1] == 0  # That is the put's own expiry.
    assert Path("figures/vega-by-expiry.png").exists()


def test_choi_kwok_tables(output_of):
    """Case B1, where the biases are largest and the noise least. The values are the paper's."""
    output = output_of("choi_kwok_tables.py", "--samples 4096")
    # The sample prints no errors. They are at most 0.01 in the first row, and 0.025 for the options of the second.
    stepped, exact = rows(output, "B1 h=1/2")[0], rows(output, "B1 K=10")[0]
    assert stepped == pytest.approx([1.11, 0.91, 1.02, 0.91, -0.56, -0.15], abs=4 * 0.01 + 0.01)  # And the rounding.
    assert exact[::2] == pytest.approx([0.0, 0.0, 0.0], abs=4 * 0.025)


def test_mekrami_plots(output_of, monkeypatch):
    figures, save = {}, Figure.savefig

    def savefig(figure, path, **options):
        figures[path.name] = figure
        save(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", savefig)
    output_of("mekrami_plots.py", "--samples 4096")
    for ax in figures["greeks.png"].axes:  # Each curve is within 2% of its height from QuantLib's.
        formula, simulated = (line.get_ydata() for line in ax.lines)
        assert simulated == pytest.approx(formula, abs=0.02 * formula.max())
    for ax in figures["weak-error.png"].axes:  # With the most steps, each scheme's gap to QuantLib's price is noise.
        assert len(ax.containers) == 4
        for _, _, (bars,) in ax.containers:
            low, high = bars.get_segments()[-1][:, 1]
            assert_close(qlext.Estimate((low + high) / 2, (high - low) / 4), 0.0, bias=0.05, max_error=0.5)


def test_merener_vicchi_tables(output_of):
    output, daily = output_of("merener_vicchi_tables.py", "--samples 1024"), 400 / 252
    expected = {
        # With a constant variance, the sum of N squared returns is chi-square with N degrees of freedom.
        r"N=10, sigma=0.001 +Var\[RV\]": stats.chi2(10, scale=daily).var(),
        r"N=50, sigma=0.001 +Var\[RV\]": stats.chi2(50, scale=daily).var(),
        r"N=10, sigma=1 +E\[RV\]": 10 * daily,
        r"N=50, sigma=1 +E\[RV\]": 50 * daily,
        r"kappa=10, sigma=0.2 +E\[RV\]": sum(daily * (1 + 0.5 * (1 - 10 / 252) ** day) for day in range(20)),
        # The paper's values.
        "N=10, rho=0.0 +ATM call": 2.85,
        "kappa=10, sigma=0.2 +ATM call": 5.68,
        "N=20, sigma=1 +ATM put": 6.30,
    }
    for label, value in expected.items():
        row = rows(output, label)[0]
        for result in (qlext.Estimate(*row[-8:-6]), qlext.Estimate(*row[-4:-2])):  # Both kinds of conditioning.
            assert_close(result, value, bias=0.01, max_error=0.03 * value)


def test_premia_slv(output_of):
    output, process = output_of("premia_slv.py", "--samples 8192"), heston(rate=0.0, dividend=0.0, spot=1.0)
    times, spots = np.linspace(0, 8, 9), np.geomspace(0.05, 20, 400)
    table = ql.Matrix((0.01 + 0.1 * np.exp(-spots[:, None]) + 0.01 * times).tolist())
    local = ql.LocalVolTermStructureHandle(ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), table, DAYS))
    handles = process.s0(), process.dividendYield(), process.riskFreeRate()
    market = ql.GeneralizedBlackScholesProcess(*handles, black_scholes(process, 0.1).blackVolatility(), local)
    pde = ql.FdBlackScholesVanillaEngine(market, 200, 400, 0, ql.FdmSchemeDesc.Douglas(), True)
    for strike in (0.9, 1.1):
        for years, row in zip((2, 8), rows(output, strike), strict=True):
            # The calibration has as many paths as the price, and is allowed as much noise.
            exact, result = npv(vanilla(CALL, strike, 365 * years), pde), qlext.Estimate(*row[-2:])
            assert_agree(result, qlext.Estimate(exact, result.errorEstimate), max_error=1.5e-4 * years)


@pytest.mark.parametrize("samples", [2**12, pytest.param(2**16, marks=pytest.mark.slow)])
def test_slv_from_quotes(output_of, samples):
    table = rows(output_of("slv_from_quotes.py", f"--samples {samples}").partition("Leverage")[2], r"\d{4}-\d\d-\d\d")
    for (strike, target, gap, noise), quote in zip(table, sheet(), strict=True):
        assert (strike, target / 100) == pytest.approx((float(quote["strike"]), float(quote["implied_vol"])))
        # In basis points. The calibration has as many paths as the report, and is allowed as much noise.
        assert_agree(qlext.Estimate(gap, noise), qlext.Estimate(0.0, noise), bias=5, max_error=5000 / samples**0.5)
    assert np.sqrt(np.mean([gap**2 for _, _, gap, _ in table])) < 2000 / samples**0.5  # Heston alone misses by 28.


def test_a_sample_takes_the_readers_arguments_and_runs_without_matplotlib(tmp_path, monkeypatch, capsys):
    sheet = Path(__file__).parent / "marketdata" / "layouts" / "bid-ask-vols-forward.csv"
    flags = "--referenceDate 2025-03-12 --spot 5000 --rate 0.04 --columns Bid=bidVolatility Ask=askVolatility"
    monkeypatch.setattr(sys, "argv", ["slv_from_quotes.py", str(sheet), "--samples", "4096", *flags.split()])
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SAMPLES)
    runpy.run_path(str(SAMPLES / "slv_from_quotes.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "100.0% of the quotes inside" in printed and "slv.png is left out" in printed
