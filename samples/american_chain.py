"""A single stock's chain of American options with quarterly cash dividends, beside QuantLib's finite differences."""

import QuantLib as ql
from common import TODAY, arguments, heston, new_figure, npv, save, timed

import qlext

KINDS = {"call": ql.Option.Call, "put": ql.Option.Put}


def main() -> None:
    parser = arguments(__doc__, figures=True)
    parser.add_argument("--tolerance", type=float, default=0.01, help="of each price (default: %(default)s)")
    parser.add_argument("--months", type=int, nargs="+", default=[4, 12], help="to each expiry (default: 4 12)")
    parser.add_argument("--strikes", type=float, nargs="+", default=[90, 100, 110], help="(default: 90 100 110)")
    options = parser.parse_args()
    process = heston((0.06, 2.0, 0.05, 0.5, -0.6), rate=0.045)
    dates = [TODAY + 35 + 91 * quarter for quarter in range(max(options.months) // 3 + 1)]
    dividends = ql.DividendVector(dates, [0.8] * len(dates))
    terms = [(months, name, strike) for months in options.months for name in KINDS for strike in options.strikes]

    def chain(american: bool) -> list[ql.VanillaOption]:
        expiries = (TODAY + ql.Period(months, ql.Months) for months, _, _ in terms)
        exercises = (ql.AmericanExercise(TODAY, date) if american else ql.EuropeanExercise(date) for date in expiries)
        payoffs = (ql.PlainVanillaPayoff(KINDS[name], strike) for _, name, strike in terms)
        return list(map(ql.VanillaOption, payoffs, exercises))

    engine = qlext.MCHestonEngine(process, requiredTolerance=options.tolerance, seed=1, dividends=dividends)
    americans, seconds = timed(qlext.priceAll, chain(True), engine)
    europeans = qlext.priceAll(chain(False), engine)
    pde = ql.FdHestonVanillaEngine(ql.HestonModel(process), dividends, 200, 200, 30)
    solved, pde_seconds = timed(lambda: [npv(option, pde) for option in chain(True)])

    print("A spot of 100 that pays 0.80 each quarter.\n")
    print(
        f"{'':5}{'months':>7}{'strike':>7}{'American':>10}{'error':>8}{'lower':>9}{'upper':>9}{'PDE':>9}{'European':>10}"
    )
    for (months, name, strike), own, value, european in zip(terms, americans, solved, europeans, strict=True):
        figures = f"{own.value:10.4f}{own.errorEstimate:8.4f}{own.lowerValue:9.4f}{own.upperValue:9.4f}{value:9.4f}"
        print(f"{name:5}{months:7}{strike:7g}{figures}{european.value:10.4f}")
    print(f"\nqlext took {seconds:.1f} s, compiling if it had to, and the PDE {pde_seconds:.1f} s.")

    figure, axes = new_figure(1, 2, (11, 4.5))
    for name, ax in zip(KINDS, axes, strict=True):
        option = chain(True)[terms.index((max(options.months), name, options.strikes[len(options.strikes) // 2]))]
        option.setPricingEngine(engine)
        qlext.exerciseBoundary(option).plot(ax)
        ax.set_title(f"The {name} is exercised {'over' if name == 'call' else 'under'} these spots")
    save(figure, options.figures, "exercise-boundary.png")


if __name__ == "__main__":
    main()
