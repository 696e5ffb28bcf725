"""Every sample and benchmark runs, at a small size."""

import runpy
import sys
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parents[1] / "samples"
RUNS = {
    "autocallable.py": ("--tolerance 0.1", "price 98."),
    "calibrate_and_price.py": ("", "Gap over error estimate"),
    "choi_kwok_tables.py": ("--samples 1024", "[  1.11]"),
    "equity_book.py": ("--samples 1000", "portfolio"),
    "make_synthetic_quotes.py": ("", (SAMPLES / "data" / "synthetic-quotes.csv").read_text()),
    "mekrami_plots.py": ("--samples 1024", "greeks.png"),
    "merener_vicchi_tables.py": ("--samples 512", "Table 4"),
    "premia_slv.py": ("--samples 1024", "0.061825"),
    "slv_from_quotes.py": ("--samples 4096", "RMS error"),
    "benchmarks/exotics.py": ("--scale 0.01", "Forward start"),
    "benchmarks/footprint.py": ("--scale 0.001", "SLV calibration"),
    "benchmarks/market_data.py": ("--scale 0.04", "inside their spreads"),
    "benchmarks/scheme_bias.py": ("--scale 0.001", "scheme-bias.png"),
    "benchmarks/scheme_speed.py": ("--scale 0.005", "HestonPathGenerator"),
    "benchmarks/slv_calibration.py": ("--scale 0.004", "largest"),
    "benchmarks/step_speed.py": ("--scale 0.002", "Ten times"),
    "benchmarks/time_to_tolerance.py": ("--scale 0.002", "Geometric mean"),
    "benchmarks/variance_reduction.py": ("--scale 0.002", "correlated"),
}


def test_no_script_is_left_out():
    scripts = {path.relative_to(SAMPLES).as_posix() for path in SAMPLES.rglob("*.py")}
    assert scripts == {*RUNS, "common.py", "benchmarks/harness.py"}


@pytest.mark.parametrize("script", RUNS)
def test_it_has_help_and_runs(script, tmp_path, monkeypatch, capsys):
    def run(arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
        runpy.run_path(str(SAMPLES / script), run_name="__main__")

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(SAMPLES)
    monkeypatch.syspath_prepend((SAMPLES / script).parent)
    with pytest.raises(SystemExit, match="0"):
        run("--help")
    assert "usage:" in capsys.readouterr().out
    arguments, expected = RUNS[script]
    run(arguments)
    assert expected in capsys.readouterr().out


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
