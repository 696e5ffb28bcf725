"""American and Bermudan puts to an error of 0.01, against QuantLib's Monte Carlo and PDE engines, and against DAL.

The puts are at the money and last a year, at a rate of 5%. DAL is no dependency: install dal-python in an environment
of its own, and name its Python with --peers.
"""

import statistics

import harness

import QuantLib as ql
from common import DAYS, TODAY, heston, npv, results, timed

import qlext

BLACK_SCHOLES = (0.04, 1.0, 0.04, 1e-4, 0.0)
SEEDS = range(1, 6)
#: In time, spot and variance. Each has half the error of the one before, or less.
GRIDS = [(25, 50, 10), (50, 100, 20), (100, 200, 40), (200, 300, 50), (400, 400, 60), (800, 400, 60)]
DAL_PATHS = [2**14, 2**15, 2**16, 2**17, 2**18]


def put(exercise: ql.Exercise) -> ql.VanillaOption:
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100.0), exercise)


def summary(runs: list[tuple[float, float]], exact: float) -> tuple[float, float, float]:
    """The mean value, the RMS error and the median seconds."""
    values, seconds = zip(*runs, strict=True)
    return (
        statistics.fmean(values),
        statistics.fmean((x - exact) ** 2 for x in values) ** 0.5,
        statistics.median(seconds),
    )


def ours(option: ql.VanillaOption, process: ql.HestonProcess, exact: float, **options: float) -> float:
    """Print how it went, and return the seconds."""
    runs = [timed(results, option, qlext.MCHestonEngine(process, seed=seed, **options)) for seed in SEEDS]
    value, error, seconds = summary([(record.value, seconds) for record, seconds in runs], exact)
    bias = max(record.biasEstimate for record, _ in runs)
    print(f"  qlext: {value:.4f}, RMS error {error:.4f}, estimated bias {bias:.4f}, in {seconds:.2f} s")
    return seconds


def by_dal(python: str, paths: int, seed: int, threads: int) -> tuple[float, float]:
    return harness.by_peer(python, "put_by_dal.py", paths, seed, threads=threads)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--peers", metavar="PYTHON", help="a Python that has DAL (default: leave it out)")
    parser.add_argument("--threads", type=int, default=1, help="for qlext and DAL; QuantLib has one (default: 1)")
    options = parser.parse_args()
    tolerance, process = 0.01 / options.scale**0.5, heston(BLACK_SCHOLES, 0.05)
    how = {"requiredTolerance": tolerance, "threads": options.threads}
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, DAYS))
    black_scholes = ql.BlackScholesProcess(process.s0(), process.riskFreeRate(), volatility)
    american = put(ql.AmericanExercise(TODAY, TODAY + 365))
    npv(american, qlext.MCHestonEngine(process, requiredTolerance=1.0, seed=1))  # This compiles.

    exact = npv(american, ql.QdFpAmericanEngine(black_scholes, ql.QdFpAmericanEngine.highPrecisionScheme()))
    print(f"American at a volatility of 20%: {exact:.4f}")
    mine = ours(american, process, exact, **how)
    for antithetic in (False, True):
        settings = {"timeSteps": 52, "antitheticVariate": antithetic, "requiredTolerance": tolerance, "seed": 1}
        value, seconds = timed(npv, american, ql.MCAmericanEngine(black_scholes, "pr", **settings))
        name = "ql.MCAmericanEngine" + ", antithetic" * antithetic
        print(f"  {name}: {value:.4f}, off by {value - exact:+.3f}, in {seconds:.2f} s; {seconds / mine:.0f}x as long")

    weekly = put(ql.BermudanExercise([TODAY + day for day in range(7, 365, 7)]))
    exact = npv(weekly, ql.FdBlackScholesVanillaEngine(black_scholes, 1456, 1000))
    print(f"Bermudan on 52 weeks: {exact:.4f}")
    mine = ours(weekly, process, exact, **how)
    for paths in DAL_PATHS if options.peers else ():
        value, error, seconds = summary([by_dal(options.peers, paths, seed, options.threads) for seed in SEEDS], exact)
        print(f"  DAL, {paths:,} paths: {value:.4f}, RMS error {error:.4f}, in {seconds:.2f} s; {seconds / mine:.1f}x")
        if error <= tolerance:
            break

    process, grids = heston(harness.EQUITY, 0.05), GRIDS if options.scale >= 1 else GRIDS[:2]
    runs = [timed(npv, american, ql.FdHestonVanillaEngine(ql.HestonModel(process), *grid)) for grid in grids]
    exact = 2 * runs[-1][0] - runs[-2][0]
    print(f"American under Heston: {exact:.4f}")
    mine = ours(american, process, exact, **how)
    grid, (value, seconds) = next(
        (each for each in zip(grids, runs, strict=True) if abs(each[1][0] - exact) <= tolerance), (grids[-1], runs[-1])
    )
    print(f"  The coarsest PDE within the tolerance, {grid}: {value:.4f}, in {seconds:.2f} s; {seconds / mine:.2f}x")


if __name__ == "__main__":
    main()
