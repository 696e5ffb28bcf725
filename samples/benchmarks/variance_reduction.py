"""The conditional estimator against plain Monte Carlo, for a three-month call on Heston variance at rho = -0.7."""

import harness

import QuantLib as ql
from common import TODAY
from merener_vicchi_tables import market, measure

import qlext


def main() -> None:
    paths = int(2**19 * harness.arguments(__doc__).scale)
    process = ql.HestonProcess(*market(), *harness.EQUITY)
    option = qlext.VarianceOption(ql.Option.Call, 0.04, 1e4, [TODAY + day for day in range(64)])
    for model, scheme in (("continuous", None), ("Euler", qlext.Euler())):
        runs = {
            c: measure(option, process, paths, scheme=scheme, conditioning=c)
            for c in ("none", "merener-vicchi", "correlated")
        }
        _, plain, plain_time = runs["none"]
        for conditioning, (value, variance, seconds) in runs.items():
            print(
                f"{model:11}{conditioning:15}{value:8.3f} ({variance**0.5:.4f}) in {seconds:.2f} s;"
                f" reduction {plain / variance:5.1f} a path, {plain * plain_time / (variance * seconds):5.1f} a second"
            )


if __name__ == "__main__":
    main()
