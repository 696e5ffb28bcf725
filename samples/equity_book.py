"""An ordinary QuantLib script for a small book, run twice: only its engine lines differ."""

import QuantLib as ql
from common import TODAY, arguments, flat, quote, timed

import qlext


def main() -> None:
    samples = arguments(__doc__, samples=50_000).parse_args().samples
    process = ql.HestonProcess(flat(0.03), flat(0.01), quote(100.0), 0.05, 2.0, 0.04, 0.5, -0.7)
    model, expiry = ql.HestonModel(process), ql.EuropeanExercise(TODAY + 360)
    call, put = (ql.PlainVanillaPayoff(kind, 100.0) for kind in (ql.Option.Call, ql.Option.Put))
    fixings = [TODAY + 30 * month for month in range(1, 13)]
    book = {
        "call": ql.VanillaOption(call, expiry),
        "Asian put": ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, fixings, put, expiry),
        "forward-start call": ql.ForwardVanillaOption(1.0, TODAY + 180, call, expiry),
        "down-and-out call": ql.BarrierOption(ql.Barrier.DownOut, 85.0, 1.0, call, expiry),
    }
    portfolio = ql.CompositeInstrument()
    for instrument in book.values():
        portfolio.add(instrument, 1000.0)

    theirs = [
        ql.MCEuropeanHestonEngine(process, "pr", timeSteps=48, requiredSamples=samples, seed=1),
        ql.MCDiscreteArithmeticAPHestonEngine(process, "pr", timeSteps=48, requiredSamples=samples, seed=1),
        ql.MCForwardEuropeanHestonEngine(process, "pr", timeSteps=48, requiredSamples=samples, seed=1),
        ql.FdHestonBarrierEngine(model, 100, 400, 100),
    ]
    ours = [qlext.MCHestonEngine(process, requiredSamples=samples, seed=1)] * len(book)

    for title, engines in [("QuantLib", theirs), ("qlext, compiling if it must", ours), ("qlext", ours)]:
        print(f"\n{title}")
        for (name, instrument), engine in zip(book.items(), engines, strict=True):
            instrument.setPricingEngine(engine)
            value, seconds = timed(instrument.NPV)
            error = "  PDE " if isinstance(engine, ql.FdHestonBarrierEngine) else f"{instrument.errorEstimate():.4f}"
            print(f"  {name:20} {value:8.4f} ({error}) {seconds:7.3f} s")
        print(f"  {'portfolio':20} {portfolio.NPV():8.1f}")


if __name__ == "__main__":
    main()
