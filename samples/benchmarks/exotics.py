"""Time to the same standard error against QuantLib's Monte Carlo engines with their controls; and a book's time."""

import statistics

import harness

import QuantLib as ql
from common import TODAY, call, heston, npv, timed

import qlext


def main() -> None:
    paths = int(200_000 * harness.arguments(__doc__).scale)
    process, payoff = heston(harness.EQUITY, 0.03), ql.PlainVanillaPayoff(ql.Option.Call, 100)
    expiry, fixings = ql.EuropeanExercise(TODAY + 360), [TODAY + 30 * month for month in range(1, 13)]
    asian = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, payoff, expiry)
    for name, option, peer in [
        ("Asian", asian, ql.MCDiscreteArithmeticAPHestonEngine),
        ("Forward start", ql.ForwardVanillaOption(1.0, TODAY + 180, payoff, expiry), ql.MCForwardEuropeanHestonEngine),
    ]:
        theirs, seconds = timed(
            npv, option, peer(process, "pr", timeSteps=24, requiredSamples=paths, seed=1, controlVariate=True)
        )
        error = option.errorEstimate()
        print(f"{name}: QuantLib {theirs:.4f} ({error:.4f}) in {seconds:.2f} s")
        for label, steps in (("the same steps", 24), ("its own steps", None)):
            engines = [qlext.MCHestonEngine(process, None, steps, requiredTolerance=error, seed=s) for s in range(1, 6)]
            mine = statistics.median(timed(npv, option, engine)[1] for engine in engines)
            print(
                f"  {label}: {option.NPV():.4f} ({option.errorEstimate():.4f}) in {mine:.4f} s; {seconds / mine:.0f}x"
            )

    book = [call(strike, 1) for strike in range(50, 150)]
    for steps in (None, 100):
        engine = qlext.MCHestonEngine(process, timeSteps=steps, requiredSamples=paths, seed=1)
        one, hundred = (harness.best_time(qlext.priceAll, options, engine) for options in (book[50:51], book))
        print(f"priceAll with timeSteps={steps}: 100 strikes take {hundred / one:.1f} times as long as one")


if __name__ == "__main__":
    main()
