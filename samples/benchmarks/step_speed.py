"""The quadratic-exponential step against QuantLib's, and how time grows with threads, paths and steps."""

import harness

import QuantLib as ql
from common import CASES, call, heston, npv

import qlext


def main() -> None:
    paths, steps = int(2**19 * harness.arguments(__doc__).scale), 100
    option = call(100, 1)

    def ours(process: ql.HestonProcess, threads: int, paths: int = paths, steps: int = steps) -> float:
        scheme = qlext.QuadraticExponential()
        engine = qlext.MCHestonEngine(
            process, "pr", steps, requiredSamples=paths, seed=1, scheme=scheme, threads=threads
        )
        return 1e9 * harness.best_time(npv, option, engine) / (paths * steps)

    print(f"ns a path-step\n{'':8}{'QuantLib':>9}{'1 thread':>16}{'2 threads':>16}{'2 over 1':>10}")
    for name, parameters in {
        "equity": harness.EQUITY,
        "A1": CASES["A1"].parameters,
        "B1": CASES["B1"].parameters,
    }.items():
        process, fewer = heston(parameters), max(paths // 32, 2)
        peer = ql.MCEuropeanHestonEngine(process, "pr", timeSteps=steps, requiredSamples=fewer, seed=1)
        theirs, one, two = (
            1e9 * harness.best_time(npv, option, peer) / (fewer * steps),
            ours(process, 1),
            ours(process, 2),
        )
        print(
            f"{name:8}{theirs:9.0f}{one:9.1f} ({theirs / one:3.0f}x){two:9.1f} ({theirs / two:3.0f}x){one / two:10.2f}"
        )

    process = heston(harness.EQUITY)
    usual = ours(process, 2)
    print(f"Ten times the paths take {10 * ours(process, 2, paths=10 * paths) / usual:.1f} times as long,")
    print(f"ten times the steps {10 * ours(process, 2, steps=10 * steps) / usual:.1f} times.")


if __name__ == "__main__":
    main()
