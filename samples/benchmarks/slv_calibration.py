"""The speed of calibration against QuantLib's, the accuracy of the defaults, and the time from quotes to a barrier."""

import harness

import numpy as np
import QuantLib as ql
from common import DAYS, TODAY, add_sheet, arguments, calibrate_heston, heston, results, timed

import qlext

MODELS = [(0.09, 1.0, 0.06, 0.4, -0.75), (0.0945, 1.05, 0.0855, 0.95, -0.315)]
QUANTLIB_PATHS, QUANTLIB_STEPS, QUANTLIB_BINS = 2**15, 365, 201  # The defaults of ql.HestonSLVMCModel.


def against_quantlib(scale: float) -> None:
    """A year's calibration on equal paths and steps, with the leverage handed back as QuantLib's surface."""
    times, spots = np.linspace(0, 1.1, 12), np.geomspace(10, 1000, 100)
    table = ql.Matrix((0.22 * (100 / spots[:, None]) ** 0.4 * (1 + 0.1 * times)).tolist())
    surfaces = {
        "flat": ql.LocalConstantVol(TODAY, 0.25, DAYS),
        "skewed": ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), table, DAYS),
    }
    model, end, paths = ql.HestonModel(heston(MODELS[0], 0.03)), TODAY + 365, max(int(QUANTLIB_PATHS * scale), 512)
    for name, surface in surfaces.items():

        def ours(surface: ql.LocalVolTermStructure = surface) -> None:
            qlext.HestonSLVModel(
                surface, model, end, timeStepsPerYear=QUANTLIB_STEPS, calibrationPaths=paths
            ).leverageFunction()

        factory = ql.MTBrownianGeneratorFactory(1)
        peer = ql.HestonSLVMCModel(surface, model, factory, end, QUANTLIB_STEPS, QUANTLIB_BINS, paths)
        theirs, mine = timed(peer.leverageFunction)[1], harness.best_time(ours)
        print(f"{paths:,} paths on a {name} surface: QuantLib {theirs:.2f} s, qlext {mine:.3f} s; {theirs / mine:.1f}x")


def accuracy(scale: float) -> None:
    surface, paths = ql.LocalConstantVol(TODAY, 0.25, DAYS), int(2**19 * scale)
    for parameters in MODELS:
        slv = qlext.HestonSLVModel(surface, heston(parameters, 0.03), TODAY + 730, calibrationPaths=paths, seed=1)
        seconds = timed(slv.leverageFunction)[1]
        report = slv.fitReport(expiries=[TODAY + days for days in (91, 365, 730)], samples=paths)
        within = report.errorsBp.reshape(3, -1)[:, 1:-1]
        print(
            f"Flat 25% with Heston {parameters}: calibrated in {seconds:.1f} s; within 1.5 standard deviations the"
            f" RMS error is {np.sqrt(np.mean(within**2)):.1f} bp and the largest {abs(within).max():.1f}"
        )


def quotes_to_barrier(quotes: qlext.Quotes, model: ql.HestonModel, scale: float) -> None:
    """A down-and-out call to a basis point of the spot. At full scale all else is by default."""
    spot, end = quotes.spot.value(), max(quotes.expiries)
    payoff, expiry = ql.PlainVanillaPayoff(ql.Option.Call, spot), min(quotes.referenceDate + 365, end)
    option = ql.BarrierOption(ql.Barrier.DownOut, 0.8 * spot, 0.0, payoff, ql.EuropeanExercise(expiry))
    localVol, fitting = timed(qlext.fitLocalVol, quotes)
    paths = None if scale == 1 else int(2**18 * scale)
    slv = qlext.HestonSLVModel(localVol, model, end, mandatoryDates=quotes.expiries, calibrationPaths=paths, seed=1)
    calibrating = timed(slv.leverageFunction)[1]
    results(option, qlext.MCHestonSLVEngine(slv, timeSteps=16, requiredSamples=1024))  # It compiles the kernels.
    price, pricing = timed(results, option, qlext.MCHestonSLVEngine(slv, requiredTolerance=1e-4 * spot / scale, seed=1))
    print(
        f"Quotes to a barrier: {fitting:.1f} s to fit, {calibrating:.1f} s to calibrate and {pricing:.1f} s to price;"
        f" {fitting + calibrating + pricing:.1f} s in all\n{price}\n"
        f"The model misses the quotes by {slv.fitReport(quotes, samples=int(2**19 * scale)).rmsErrorBp:.1f} bp RMS"
    )


def main() -> None:
    parser = add_sheet(arguments(__doc__))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes of the runs (default: 1)")
    options = parser.parse_args()
    against_quantlib(options.scale)
    accuracy(options.scale)
    quotes_to_barrier(*calibrate_heston(options), options.scale)


if __name__ == "__main__":
    main()
