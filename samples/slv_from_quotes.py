"""From a sheet of quotes to a calibrated stochastic-local volatility model, its fit report and its plots."""

import math

from common import add_sheet, arguments, calibrate_heston, can_plot, new_figure, save, thinned, timed

import qlext


def main() -> None:
    options = add_sheet(arguments(__doc__, samples=2**18, figures=True)).parse_args()
    quotes, heston = calibrate_heston(options)
    localVol = qlext.fitLocalVol(quotes)
    print(localVol)
    if not math.isnan(localVol.shareInsideSpread):
        print(f"It reprices {localVol.shareInsideSpread:.1%} of the quotes inside their spreads")

    expiries = sorted(set(quotes.expiries))
    model = qlext.HestonSLVModel(localVol, heston, expiries[-1], mandatoryDates=expiries, seed=1)
    print(f"Leverage function: {timed(model.leverageFunction)[1]:.1f} s\n")
    report = model.fitReport(thinned(quotes), samples=options.samples)
    print(report)

    figure, (left, right) = new_figure(1, 2, (12, 4.5))
    if can_plot():
        report.plot(left)
        model.plotLeverage(right)
    save(figure, options.figures, "slv.png")


if __name__ == "__main__":
    main()
