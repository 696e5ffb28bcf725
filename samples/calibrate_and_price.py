"""Calibrate a Heston model to a sheet, and reprice its quotes by QuantLib's formula and by qlext's Monte Carlo."""

import QuantLib as ql
from common import add_sheet, arguments, calibrate_heston, npv, results, thinned, timed

import qlext


def main() -> None:
    parser = add_sheet(arguments(__doc__))
    parser.add_argument("--tolerance", type=float, default=5e-5, help="standard error over spot (default: %(default)s)")
    options = parser.parse_args()
    quotes, model = calibrate_heston(options)
    quotes, spot = thinned(quotes), quotes.spot.value()

    book = []
    for expiry, strike in zip(quotes.expiries, quotes.strikes, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if strike >= spot else ql.Option.Put, strike)
        book.append(ql.VanillaOption(payoff, ql.EuropeanExercise(expiry)))
    formula = ql.AnalyticHestonEngine(model)
    engine = qlext.MCHestonEngine(model, requiredTolerance=options.tolerance * spot, seed=1)
    print("The first price after an install compiles the kernels, which takes some seconds.", flush=True)
    npv(book[0], engine)

    print("\nexpiry       strike   analytic      qlext    error gap/error    paths     ms")
    scores, formula_time, engine_time = [], 0.0, 0.0
    for option, expiry, strike in zip(book, quotes.expiries, quotes.strikes, strict=True):
        exact, seconds = timed(npv, option, formula)
        formula_time += seconds
        ours, seconds = timed(results, option, engine)
        engine_time += seconds
        scores.append((ours.value - exact) / ours.errorEstimate)
        print(
            f"{expiry.ISO()} {strike:8g} {exact:10.4f} {ours.value:10.4f} {ours.errorEstimate:8.4f}"
            f" {scores[-1]:9.1f} {ours.samples:8} {1e3 * seconds:6.1f}"
        )
    rms = (sum(score**2 for score in scores) / len(scores)) ** 0.5
    print(f"\nGap over error estimate: RMS {rms:.2f}, largest {max(map(abs, scores)):.1f}; all share one seed")
    print(f"AnalyticHestonEngine {formula_time:.3f} s; MCHestonEngine {engine_time:.3f} s")


if __name__ == "__main__":
    main()
