"""What the risk of a down-and-in put costs: against its price, bumping by hand, and an earlier qlext."""

import json
import statistics

import harness

import QuantLib as ql
from common import TODAY, heston, npv, timed

import qlext

NAMES, PARAMETERS, SPOT = ("v0", "kappa", "theta", "sigma", "rho"), (0.04, 1.5, 0.05, 0.6, -0.7), 100.0
STEPS, SEEDS = 64, range(1, 9)
BY_HAND = 0.01  # The share of an input by which it is moved up and down.
ADJOINT = 2.5  # The published cost of DAL's adjoint Greeks, in prices.
PUT = ql.BarrierOption(
    ql.Barrier.DownIn, 80.0, 0.0, ql.PlainVanillaPayoff(ql.Option.Put, 100.0), ql.EuropeanExercise(TODAY + 365)
)


def price(samples: int, seed: int, inputs: tuple[float, ...] = (SPOT, *PARAMETERS)) -> float:
    process = heston(inputs[1:], 0.03, inputs[0])
    return npv(PUT, qlext.MCHestonEngine(process, timeSteps=STEPS, requiredSamples=samples, seed=seed, threads=1))


def by_hand(samples: int, seed: int) -> list[float]:
    """Central differences of prices with the same steps and seed."""
    inputs = (SPOT, *PARAMETERS)

    def moved(index: int, sign: int) -> float:
        return price(samples, seed, tuple(x * (1 + sign * BY_HAND * (k == index)) for k, x in enumerate(inputs)))

    return [(moved(k, 1) - moved(k, -1)) / (2 * BY_HAND * x) for k, x in enumerate(inputs)]


def gamma_figures(samples: int) -> tuple[float, float, float]:
    """Gamma, its variance and its seconds."""
    runs = []
    for seed in SEEDS:
        price(samples, seed)
        runs.append((*timed(PUT.gamma), qlext.results(PUT).greeks["gamma"].errorEstimate ** 2))
    values, seconds, variances = zip(*runs, strict=True)
    return statistics.fmean(values), statistics.fmean(variances), min(seconds)


def main() -> None:
    options = harness.comparing_parser(__doc__).parse_args()
    samples = max(int(2**16 * options.scale), 256)
    gamma, variance, seconds = gamma_figures(samples)
    if options.times_only:
        print(json.dumps([variance * seconds]))
        return
    print(f"Gamma {gamma:.5f} with an error of {variance**0.5 / gamma:.1%}, and delta with it, in {seconds:.3f} s")
    if options.earlier:
        (earlier,) = harness.earlier_figures(__file__, options)
        print(f"Its variance times its time is {earlier / (variance * seconds):.0f}x better than the earlier qlext's")

    runs = [
        (timed(price, samples, seed)[1], *timed(qlext.sensitivities, PUT), *timed(by_hand, samples, seed))
        for seed in SEEDS
    ]
    price_seconds, ours, our_seconds, theirs, their_seconds = zip(*runs, strict=True)
    cost, hand_cost = (min(each) / min(price_seconds) for each in (our_seconds, their_seconds))
    print(f"\n{'':8}{'figure':>10}{'error':>10}{'spread':>10}{'by hand':>10}{'spread':>10}")
    for name, manual in zip(("spot", *NAMES), zip(*theirs, strict=True), strict=True):
        values, errors = zip(*(each[name] for each in ours), strict=True)
        row = statistics.fmean(values), statistics.fmean(errors), statistics.stdev(values)
        print(f"{name:8}", *(f"{x:9.4f}" for x in (*row, statistics.fmean(manual), statistics.stdev(manual))))
    print(f"\nThe price takes {min(price_seconds):.3f} s. The spot and five parameters take {cost:.1f} prices:")
    print(
        f"{hand_cost / cost:.1f}x sooner than by hand, and {cost / ADJOINT:.1f}x the {ADJOINT} prices of DAL's adjoints"
    )


if __name__ == "__main__":
    main()
