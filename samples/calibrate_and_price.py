"""Fit Heston's model to a sheet, swap QuantLib's Monte Carlo engine for qlext's, and price a note with its risk."""

import QuantLib as ql
from common import add_sheet, arguments, calibrate_heston, npv, timed

import qlext

QUANTLIB_STEPS, QUANTLIB_PATHS = 24, 50_000


def main() -> None:
    parser = add_sheet(arguments(__doc__))
    parser.add_argument("--tolerance", type=float, default=5e-5, help="standard error over spot (default: %(default)s)")
    options = parser.parse_args()
    quotes, model = calibrate_heston(options, brief=True)
    today, spot = quotes.referenceDate, quotes.spot.value()
    days = min(max(max(quotes.expiries) - today, 12), 365)

    fixings = [today + days * month // 12 for month in range(1, 13)]
    call, exercise = ql.PlainVanillaPayoff(ql.Option.Call, spot), ql.EuropeanExercise(fixings[-1])
    asian = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, call, exercise)
    theirs = ql.MCDiscreteArithmeticAPHestonEngine(
        model.process(), "pr", timeSteps=QUANTLIB_STEPS, requiredSamples=QUANTLIB_PATHS, seed=1, controlVariate=True
    )
    print("The first price after an install compiles the kernels, which takes some seconds.", flush=True)
    npv(asian, theirs)
    ours = qlext.MCHestonEngine(model, requiredTolerance=min(options.tolerance * spot, asian.errorEstimate()), seed=1)
    npv(asian, ours)
    print(f"\nAn Asian call at the money, to {fixings[-1].ISO()}. Only the engine's line differs.")
    for name, engine in (("QuantLib", theirs), ("qlext", ours)):
        value, seconds = timed(npv, asian, engine)
        bias = f"bias about {qlext.results(asian).biasEstimate:.4f}" if engine is ours else "bias unknown"
        print(f"  {name:9}{value:10.4f} ({asian.errorEstimate():.4f}) in {seconds:.3f} s; {bias}", flush=True)

    note = qlext.Autocallable(100.0, spot, fixings[2::3], coupon=0.02, couponLevels=0.8, knockInLevel=0.7)
    note.setPricingEngine(qlext.MCHestonEngine(model, requiredTolerance=100 * options.tolerance, seed=1))
    print("\nA note of 100 with four coupons of 2 above 80%, called above 100%, knocked in under 70%.")
    chance = note.knockInProbability()
    print(f"  price {note.NPV():.3f} ({note.errorEstimate():.3f}); knocked in with a chance of {chance:.1%}")
    print("  " + str(qlext.sensitivities(note)).replace("\n", "\n  "))


if __name__ == "__main__":
    main()
