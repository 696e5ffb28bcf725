"""The time to a tolerance of 0.01 where there is no formula, against QuantLib's PDE and an earlier qlext."""

import json
import statistics
from collections.abc import Iterator

import harness

import QuantLib as ql
from common import TODAY, flat, npv, quote, timed

import qlext

MODELS = {"equity": (0.04, 1.5, 0.05, 0.6, -0.7), "DAX": (0.1912, 15.56, 0.0746, 3.295, -0.512)}
FAST_REVERSION = (0.114, 5.724, 0.169, 1.939, -0.927)
#: In time, spot and variance; and the damping steps.
GRIDS = [(t, 2 * t, 2 * t // 5, damping) for t in (25, 50, 100, 200) for damping in (0, t // 20)]
USUAL_GRID = (200, 400, 80, 0)
#: Where the payoff jumps at the barrier, the PDE's error is of first order in the time step.
REFERENCE_GRID = (1000, 800, 160, 0)
SEEDS = range(1, 17)


def jobs() -> Iterator[tuple[str, ql.Instrument, ql.HestonProcess]]:
    def process(parameters: tuple[float, ...]) -> ql.HestonProcess:
        return ql.HestonProcess(flat(0.03), flat(0.01), quote(100.0), *parameters)

    year, (call, put) = ql.EuropeanExercise(TODAY + 365), (ql.Option.Call, ql.Option.Put)
    for model, parameters in MODELS.items():
        for name, kind, level, side in [
            ("down-and-out call", ql.Barrier.DownOut, 85, call),
            ("up-and-out call", ql.Barrier.UpOut, 125, call),
            ("down-and-in put", ql.Barrier.DownIn, 70, put),
        ]:
            yield (
                f"{model} {name}",
                ql.BarrierOption(kind, level, 0, ql.PlainVanillaPayoff(side, 100), year),
                process(parameters),
            )
        yield (
            f"{model} lookback",
            ql.ContinuousFloatingLookbackOption(100, ql.FloatingTypePayoff(call), year),
            process(parameters),
        )
    long_put = ql.VanillaOption(ql.PlainVanillaPayoff(put, 234), ql.EuropeanExercise(TODAY + 3650))
    yield "ten-year put", long_put, process(FAST_REVERSION)


def ours(option: ql.Instrument, process: ql.HestonProcess, tolerance: float, seed: int) -> tuple[float, float]:
    return timed(npv, option, qlext.MCHestonEngine(process, requiredTolerance=tolerance, seed=seed))


def against_the_pde(option: ql.Instrument, process: ql.HestonProcess, values: list[float], tolerance: float) -> str:
    """The RMS error, and the PDE's time on the usual grid and on the quickest that is within the tolerance."""
    grids = [*GRIDS, REFERENCE_GRID] if tolerance <= 0.01 else GRIDS[:2]
    runs = [timed(npv, option, ql.FdHestonBarrierEngine(ql.HestonModel(process), *grid)) for grid in grids]
    exact = runs[-1][0]
    quickest = min(seconds for value, seconds in runs if abs(value - exact) <= tolerance)
    usual = runs[grids.index(USUAL_GRID)][1] if USUAL_GRID in grids else float("nan")
    return f"{statistics.fmean((value - exact) ** 2 for value in values) ** 0.5:10.4f}{usual:10.2f}{quickest:12.2f}"


def main() -> None:
    options = harness.comparing_parser(__doc__).parse_args()
    tolerance = 0.01 / options.scale**0.5
    for _, option, process in jobs():
        ours(option, process, 1.0, 1)  # This compiles.
    if options.times_only:
        print(json.dumps([ours(option, process, tolerance, 1)[1] for _, option, process in jobs()]))
        return

    print(f"{'':26}{'price':>9}{'qlext s':>9}{'RMS error':>10}{'PDE s':>10}{'best PDE s':>12}")
    times, seeds = [], SEEDS if options.scale >= 1 else SEEDS[:2]
    for name, option, process in jobs():
        values, seconds = zip(*(ours(option, process, tolerance, seed) for seed in seeds), strict=True)
        times.append(statistics.fmean(seconds))
        pde = against_the_pde(option, process, list(values), tolerance) if isinstance(option, ql.BarrierOption) else ""
        print(f"{name:26}{statistics.fmean(values):9.3f}{times[-1]:9.3f}{pde}", flush=True)
    if options.earlier:
        ratios = [old / new for old, new in zip(harness.earlier_figures(__file__, options), times, strict=True)]
        print("Against the earlier qlext:", *(f"{ratio:.0f}x" for ratio in ratios))
        print(f"Geometric mean {statistics.geometric_mean(ratios):.0f}x")


if __name__ == "__main__":
    main()
