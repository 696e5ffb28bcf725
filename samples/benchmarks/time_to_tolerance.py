"""The time to a standard error of 0.01 against QuantLib's, and a plot of RMS error against time."""

import statistics
from collections.abc import Callable
from functools import partial

import harness

import QuantLib as ql
from common import CASES, Case, new_figure, npv, results, save, timed

import qlext

TOLERANCE, STEPS_A_YEAR = 0.01, 8
Pricer = Callable[[Case, float, int], float]


def quantlib(traits: str, case: Case, paths: float, seed: int) -> float:
    paths = (
        int(paths * (0.5 + seed / 5)) + 2
    )  # QuantLib's Sobol points hardly depend on the seed, so vary their number.
    engine = ql.MCEuropeanHestonEngine(
        case.process(), traits, timeStepsPerYear=STEPS_A_YEAR, requiredSamples=paths, seed=seed
    )
    return npv(case.option(), engine)


def ours(case: Case, tolerance: float, seed: int) -> float:
    return npv(case.option(), qlext.MCHestonEngine(case.process(), requiredTolerance=tolerance, seed=seed))


def pyfeng(case: Case, paths: float, seed: int) -> float:
    return harness.pyfeng_price("HestonMcChoiKwok2023PoisGe", case, 1, int(paths), seed, kk=8)


def table(scale: float) -> None:
    print(f"{'':4}{'QuantLib s':>11}{'qlext ms':>10}{'ratio':>9}{'gap':>9}  chosen")
    ratios = []
    for name, case in CASES.items():
        option, paths = case.option(), int(40_000 * scale) + 2
        peer = ql.MCEuropeanHestonEngine(
            case.process(), "pr", timeStepsPerYear=STEPS_A_YEAR, requiredSamples=paths, seed=1
        )
        theirs = timed(npv, option, peer)[1] * (option.errorEstimate() / TOLERANCE) ** 2
        run = results(option, qlext.MCHestonEngine(case.process(), requiredTolerance=TOLERANCE, seed=1))
        mine = statistics.fmean(timed(ours, case, TOLERANCE, seed)[1] for seed in range(1, 9))
        ratios.append(theirs / mine)
        print(
            f"{name:4}{theirs:11.1f}{1e3 * mine:10.1f}{ratios[-1]:8.0f}x{run.value - case.price:9.4f}"
            f"  {run.scheme}, {run.samples:,} paths"
        )
    print(f"Geometric mean {statistics.geometric_mean(ratios):.0f}x. QuantLib's time is scaled from a shorter run.")


def main() -> None:
    options = harness.arguments(__doc__, figures=True)
    table(options.scale)
    sizes = [max(options.scale * 4**k, 2) for k in range(4, 10)]
    curves: dict[str, tuple[Pricer, list[float], int]] = {
        "QuantLib, pseudorandom": (partial(quantlib, "pr"), sizes[:4], 4),
        "QuantLib, Sobol": (partial(quantlib, "ld"), sizes[:5], 4),
        "qlext, by tolerance": (ours, [x / options.scale**0.5 for x in (0.03, 0.01, 0.003)], 8),
    }
    if harness.has_pyfeng():
        curves["PyFENG, Poisson gamma expansion"] = pyfeng, sizes[2:], 6
    figure, axes = new_figure(2, 2, (10, 7), sharex=True, sharey=True)
    for ax, (name, case) in zip(axes.flat, CASES.items(), strict=True):
        for label, (price, settings, seeds) in curves.items():
            runs = [[timed(price, case, setting, seed + 1) for seed in range(seeds)] for setting in settings]
            errors = [statistics.fmean((value - case.price) ** 2 for value, _ in row) ** 0.5 for row in runs]
            ax.loglog([statistics.median(t for _, t in row) for row in runs], errors, "o-", markersize=4, label=label)
        ax.set(title=f"Case {name}", xlabel="seconds", ylabel="RMS error")
        ax.label_outer()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, options.figures, "error-against-time.png")


if __name__ == "__main__":
    main()
