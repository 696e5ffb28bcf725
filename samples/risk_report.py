"""The risk report of a small book: its Greeks, its model risk, its curve's pillars and, under SLV, vega by expiry."""

import QuantLib as ql
from common import DAYS, SYNTHETIC_QUOTES, arguments, can_plot, new_figure, save

import qlext

PILLARS = {"3M": 0.030, "6M": 0.031, "1Y": 0.033, "2Y": 0.035, "3Y": 0.036}
GREEKS = ("delta", "gamma", "vega", "theta")
POINT, BASIS_POINT = 0.01, 0.0001


def bootstrapped(today: ql.Date, pillars: dict[str, ql.SimpleQuote]) -> ql.YieldTermStructureHandle:
    terms = 0, ql.NullCalendar(), ql.Following, False, DAYS
    helpers = [ql.DepositRateHelper(ql.QuoteHandle(rate), ql.Period(tenor), *terms) for tenor, rate in pillars.items()]
    return ql.YieldTermStructureHandle(ql.PiecewiseLogLinearDiscount(today, helpers, DAYS))


def positions(today: ql.Date, spot: float) -> dict[str, tuple[ql.Instrument, float]]:
    call, put = (ql.PlainVanillaPayoff(kind, spot) for kind in (ql.Option.Call, ql.Option.Put))
    half, year = ql.EuropeanExercise(today + 182), ql.EuropeanExercise(today + 365)
    quarters = [today + 365 * k // 4 for k in range(1, 5)]
    return {
        "call": (ql.VanillaOption(call, half), 1000.0),
        "American put": (ql.VanillaOption(put, ql.AmericanExercise(today, today + 182)), 500.0),
        "down-and-in put": (ql.BarrierOption(ql.Barrier.DownIn, 0.8 * spot, 0.0, put, year), -2000.0),
        "autocallable": (qlext.Autocallable(100.0, spot, quarters, coupon=0.02, knockInLevel=0.7), -1000.0),
    }


def scaled(figures: qlext.Sensitivities, unit: float) -> qlext.Sensitivities:
    return qlext.Sensitivities({name: qlext.Estimate(unit * x, unit * error) for name, (x, error) in figures.items()})


def main() -> None:
    options = arguments(__doc__, samples=2**15, figures=True).parse_args()
    pillars = {tenor: ql.SimpleQuote(rate) for tenor, rate in PILLARS.items()}
    today = ql.Settings.instance().evaluationDate
    quotes = qlext.readQuotes(SYNTHETIC_QUOTES, rate=bootstrapped(today, pillars))
    heston, book, total = qlext.calibrateHeston(quotes), positions(today, quotes.spot.value()), ql.CompositeInstrument()

    print("Under Heston, on synthetic quotes: one of each, with standard errors in brackets")
    print(f"{'':16}{'quantity':>9}", *(f"{name:>17}" for name in ("price", *GREEKS)))
    engine = qlext.MCHestonEngine(heston, requiredSamples=options.samples, seed=1)
    for name, (instrument, quantity) in book.items():
        instrument.setPricingEngine(engine)
        total.add(instrument, quantity)
        for greek in GREEKS:
            getattr(instrument, greek)()
        record = qlext.results(instrument)
        figures = [(record.value, record.errorEstimate), *(record.greeks[greek] for greek in GREEKS)]
        print(f"{name:16}{quantity:9.0f}", *(f"{value:8.4f} ({error:.4f})" for value, error in figures))

    print(f"\nThe book is worth {total.NPV():,.0f}. By the spot and the model:\n{qlext.sensitivities(total)}")
    print(f"\nFor a basis point of each pillar:\n{scaled(qlext.sensitivities(total, pillars), BASIS_POINT)}")

    local_vol, barrier = qlext.fitLocalVol(quotes), book["down-and-in put"][0]
    slv = qlext.HestonSLVModel(local_vol, heston, today + 365, mixingFactor=0.6, seed=1)
    barrier.setPricingEngine(qlext.MCHestonSLVEngine(slv, requiredSamples=options.samples, seed=1))
    print(f"\nUnder SLV the down-and-in put is worth {barrier.NPV():.3f}:")
    print(qlext.sensitivities(barrier, ["spot", "stickyStrike", "mixingFactor"]))
    vegas = scaled(qlext.sensitivities(barrier, by="expiry"), POINT)
    print(f"\nFor a point of each expiry's volatilities:\n{vegas}")

    figure, axes = new_figure()
    if can_plot():
        vegas.plot(axes).set(title="A one-year down-and-in put under SLV", xlabel="expiry", ylabel="vega, for a point")
    save(figure, options.figures, "vega-by-expiry.png")


if __name__ == "__main__":
    main()
