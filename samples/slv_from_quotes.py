"""From a sheet of quotes to a calibrated stochastic-local volatility model, its fit report and its plots."""

from common import add_sheet, arguments, calibrate_heston, new_figure, save, timed

import qlext


def main() -> None:
    options = add_sheet(arguments(__doc__, samples=2**18, figures=True)).parse_args()
    quotes, heston = calibrate_heston(options.sheet)
    localVol = qlext.fitLocalVol(quotes)
    print(f"Local volatility: RMS error {localVol.rmsErrorBp:.1f} bp")

    model = qlext.HestonSLVModel(
        localVol, heston, max(quotes.expiries), mandatoryDates=quotes.expiries, calibrationPaths=options.samples, seed=1
    )
    print(f"Leverage function: {timed(model.leverageFunction)[1]:.1f} s\n")
    report = model.fitReport(quotes, samples=options.samples)
    print(report)

    figure, (left, right) = new_figure(1, 2, (12, 4.5))
    report.plot(left)
    model.plotLeverage(right)
    save(figure, options.figures, "slv.png")


if __name__ == "__main__":
    main()
