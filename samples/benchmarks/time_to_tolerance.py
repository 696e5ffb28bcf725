"""The time to an RMS error of 0.01 for vanillas, bias included, against each peer; and a plot of error against time."""

import statistics
from collections.abc import Callable
from functools import partial

import harness

import QuantLib as ql
from common import CASES, Case, new_figure, npv, save, timed

import qlext

TOLERANCE, STEPS_A_YEAR = 0.01, 8
#: PyFENG's schemes, all with its conditional estimator: the class, its steps a year or None for one, and its options.
PYFENG = [("HestonMcChoiKwok2023PoisGe", None, {"kk": terms}) for terms in (2, 8)]
PYFENG += [(name, STEPS_A_YEAR, {}) for name in ("HestonMcChoiKwok2023PoisTd", "HestonMcAndersen2008")]
PDE_GRIDS = [(10, 25, 10), (15, 35, 15), (20, 50, 20), (35, 70, 30), (50, 100, 40), (100, 200, 60), (200, 400, 100)]
Pricer = Callable[[Case, float, int], float]


def quantlib(traits: str, case: Case, paths: float, seed: int, steps_a_year: int = STEPS_A_YEAR) -> float:
    # QuantLib's Sobol points hardly depend on the seed, so vary their number.
    paths = int(paths * (0.5 + seed / 5)) + 2
    engine = ql.MCEuropeanHestonEngine(
        case.process(), traits, timeStepsPerYear=steps_a_year, requiredSamples=paths, seed=seed
    )
    return npv(case.option(), engine)


def ours(case: Case, tolerance: float, seed: int) -> float:
    return npv(case.option(), qlext.MCHestonEngine(case.process(), requiredTolerance=tolerance, seed=seed))


def pyfeng(case: Case, paths: float, seed: int, setting: int = 1) -> float:
    name, steps_a_year, options = PYFENG[setting]
    return harness.pyfeng_price(
        name, case, steps_a_year * case.years if steps_a_year else 1, int(paths), seed, **options
    )


def error_and_seconds(price: Pricer, case: Case, setting: float, seeds: int) -> tuple[float, float]:
    """The RMS error against the exact price, and the mean time."""
    runs = [timed(price, case, setting, seed + 1) for seed in range(seeds)]
    return statistics.fmean((value - case.price) ** 2 for value, _ in runs) ** 0.5, statistics.fmean(t for _, t in runs)


def scaled_seconds(price: Pricer, case: Case, setting: float, seeds: int, power: float = 2.0) -> float:
    """The time to the tolerance, if it grows with that power of the accuracy. That takes a bias for noise, which
    flatters a peer whose bias is near the tolerance."""
    error, seconds = error_and_seconds(price, case, setting, seeds)
    return seconds * (error / TOLERANCE) ** power


def pde_seconds(case: Case, grids: list[tuple[int, int, int]]) -> float:
    """On the coarsest grid from which on the error is within the tolerance; or on the finest, if none is."""
    runs = [
        timed(npv, case.option(), ql.FdHestonVanillaEngine(ql.HestonModel(case.process()), *grid)) for grid in grids
    ]
    misses = [k for k, (value, _) in enumerate(runs) if abs(value - case.price) > TOLERANCE]
    return runs[min(max(misses, default=-1) + 1, len(runs) - 1)][1]


def table(scale: float) -> None:
    paths, rows = 2**14 * scale + 2, []
    peers: dict[str, Callable[[Case], float]] = {
        "QuantLib": lambda case: scaled_seconds(partial(quantlib, "pr"), case, paths / 4, 6),
        "its Sobol": lambda case: min(  # At the best rate that Sobol points can have.
            scaled_seconds(partial(quantlib, "ld", steps_a_year=steps), case, paths, 3, 1.0) for steps in (8, 24)
        ),
        "its PDE": lambda case: pde_seconds(case, PDE_GRIDS if scale >= 1 else PDE_GRIDS[:2]),
    }
    if harness.has_pyfeng():
        settings = [partial(pyfeng, setting=k) for k in range(len(PYFENG))]
        peers["PyFENG"] = lambda case: min(scaled_seconds(each, case, 2 * paths, 8) for each in settings)
    print(f"{'':4}{'qlext ms':>9}{'RMS error':>10}" + "".join(f"{name:>11}" for name in [*peers, "best"]))
    for name, case in CASES.items():
        ours(case, 1.0, 1)  # This compiles.
        error, seconds = error_and_seconds(ours, case, TOLERANCE, max(int(32 * scale), 2))
        ratios = [peer(case) / seconds for peer in peers.values()]
        rows.append([*ratios, min(ratios)])
        print(f"{name:4}{1e3 * seconds:9.1f}{error:10.4f}" + "".join(f"{ratio:10.1f}x" for ratio in rows[-1]))
    print(
        f"{'Geometric mean':23}"
        + "".join(f"{statistics.geometric_mean(each):10.1f}x" for each in zip(*rows, strict=True))
    )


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
            errors, seconds = zip(*(error_and_seconds(price, case, each, seeds) for each in settings), strict=True)
            ax.loglog(seconds, errors, "o-", markersize=4, label=label)
        ax.set(title=f"Case {name}", xlabel="seconds", ylabel="RMS error")
        ax.label_outer()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, options.figures, "error-against-time.png")


if __name__ == "__main__":
    main()
