"""A worst-of autocallable on three assets, to an error of 0.01, against ORE and DAL; and the cost of twenty assets.

The note has 12 dates 91 days apart. It pays a coupon of 2 at or above 70%, is called at 100%, and is knocked in under
60% at expiry. The peers are no dependencies: install open-source-risk-engine and dal-python in an environment of their
own, and name its Python with --peers.
"""

import statistics
import tracemalloc

import harness

import QuantLib as ql
from common import TODAY, flat, quote, results, timed

import qlext

HESTON, BLACK_SCHOLES = (0.04, 1.5, 0.05, 0.6, -0.7), (0.04, 1.0, 0.04, 1e-8, 0.0)
TOLERANCE = 0.01
ORE_STEPS, ORE_PATHS, ORE_RUNS = 72, 2**14, 32
#: DAL gives no error. Sobol's points need about so many paths for 0.01 on this note, if its steps are not smoothed.
DAL_PATHS = 2**18


def price(parameters: tuple[float, ...], assets: int = 3, **options: float | None) -> tuple[qlext.Results, float]:
    """The results, and their seconds."""
    model = qlext.MultiAssetModel([ql.HestonProcess(flat(0.03), flat(0.01), quote(100.0), *parameters)] * assets, 0.6)
    dates = [TODAY + 91 * k for k in range(1, 13)]
    note = qlext.Autocallable(100.0, 100.0, dates, coupon=0.02, couponLevels=0.7, knockInLevel=0.6)
    return timed(results, note, qlext.MCMultiAssetEngine(model, progress=False, **options))


def by_peer(python: str, peer: str, paths: int, seed: int, threads: int) -> tuple[float, float]:
    """The value, and its seconds."""
    return harness.by_peer(python, "note_by_peers.py", peer, paths, seed, threads=threads)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--peers", metavar="PYTHON", help="a Python that has ORE and DAL (default: leave them out)")
    parser.add_argument("--threads", type=int, default=2, help="for qlext and DAL; ORE has one (default: 2)")
    options = parser.parse_args()
    scale, threads, tolerance = options.scale, options.threads, TOLERANCE / options.scale**0.5
    price(HESTON, requiredTolerance=1.0, seed=1)  # It loads the kernels.

    ours = {}
    for label, parameters, steps in [
        ("Heston", HESTON, None),
        ("Heston on ORE's steps", HESTON, ORE_STEPS),
        ("Black-Scholes", BLACK_SCHOLES, None),
    ]:
        how = {"requiredTolerance": tolerance, "timeSteps": steps, "threads": threads}
        runs = [price(parameters, seed=seed, **how) for seed in range(1, 6)]
        record, ours[label] = sorted(runs, key=lambda run: run[1])[len(runs) // 2]
        bias = "unknown" if steps else f"estimated at {record.biasEstimate:.3f}"
        print(
            f"{label}: {record.value:.3f} ({record.errorEstimate:.3f}), bias {bias},"
            f" in {ours[label]:.2f} s, the median of {len(runs)} seeds"
        )

    if options.peers:
        paths = max(int(ORE_PATHS * scale), 256)
        values, times = zip(*(by_peer(options.peers, "ORE", paths, 1 + k, 1) for k in range(ORE_RUNS)), strict=True)
        error = statistics.stdev(values) / ORE_RUNS**0.5
        seconds = sum(times) * (error / tolerance) ** 2
        print(
            f"ORE, Heston: {statistics.mean(values):.3f} ({error:.3f}) in {sum(times):.1f} s, so about {seconds:.0f} s"
            f" to {tolerance:.2g} with its bias unknown"
        )
        print(*(f"  {label}: {seconds / ours[label]:.0f}x" for label in ours if label.startswith("Heston")), sep="\n")
        runs = [by_peer(options.peers, "DAL", max(int(DAL_PATHS * scale), 256), 0, threads) for _ in range(3)]
        value, seconds = min(runs, key=lambda run: run[1])
        print(f"DAL, Black-Scholes: {value:.3f} in {seconds:.2f} s; {seconds / ours['Black-Scholes']:.1f}x")

    fixed = {"timeSteps": ORE_STEPS, "seed": 1, "threads": 1}
    samples, peaks = max(int(2**15 * scale), 512), []
    three, twenty = (min(price(HESTON, n, requiredSamples=samples, **fixed)[1] for _ in range(3)) for n in (3, 20))
    for count in (samples, 4 * samples):
        tracemalloc.start()
        price(HESTON, 20, requiredSamples=count, **fixed)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(
        f"Twenty assets take {1e6 * twenty / samples:.1f} us a path of {ORE_STEPS} steps, {twenty / three:.1f} times"
        f" what three do; and {peaks[0]:.0f} MB for {samples:,} paths, {peaks[1]:.0f} MB for {4 * samples:,}"
    )


if __name__ == "__main__":
    main()
