"""The speed of calibration against QuantLib's, the accuracy of the defaults, and the time from quotes to a barrier."""

import json
import warnings

import harness

import numpy as np
import QuantLib as ql
from common import DAYS, SYNTHETIC_QUOTES, TODAY, add_sheet, calibrate_heston, heston, results, timed

import qlext

MODELS = [(0.09, 1.0, 0.06, 0.4, -0.75), (0.0945, 1.05, 0.0855, 0.95, -0.315)]
QUANTLIB_PATHS, QUANTLIB_STEPS, QUANTLIB_BINS = 2**15, 365, 201  # The defaults of ql.HestonSLVMCModel.
CHAIN = "{:.1f} s to fit, {:.1f} s to calibrate, {:.1f} s to price at {:.3f}; it misses the quotes by {:.1f} bp RMS"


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


def quotes_to_barrier(quotes: qlext.Quotes, model: ql.HestonModel, scale: float) -> list[float]:
    """The seconds to fit, to calibrate, and to price a down-and-out call to a basis point of the spot; the price; and
    the model's RMS error. At full scale all else is by default."""
    spot, end = quotes.spot.value(), max(quotes.expiries)
    payoff, expiry = ql.PlainVanillaPayoff(ql.Option.Call, spot), min(quotes.referenceDate + 365, end)
    option = ql.BarrierOption(ql.Barrier.DownOut, 0.8 * spot, 0.0, payoff, ql.EuropeanExercise(expiry))
    localVol, fitting = timed(qlext.fitLocalVol, quotes)
    with warnings.catch_warnings(action="ignore"):  # This small model only compiles the kernels.
        small = qlext.HestonSLVModel(localVol, model, end, timeStepsPerYear=200, calibrationPaths=2000, seed=1)
        results(option, qlext.MCHestonSLVEngine(small, requiredTolerance=0.1 * spot))
    paths = None if scale == 1 else int(2**18 * scale)
    slv = qlext.HestonSLVModel(localVol, model, end, mandatoryDates=quotes.expiries, calibrationPaths=paths, seed=1)
    calibrating = timed(slv.leverageFunction)[1]
    price, pricing = timed(results, option, qlext.MCHestonSLVEngine(slv, requiredTolerance=1e-4 * spot / scale, seed=1))
    return [fitting, calibrating, pricing, price.value, slv.fitReport(quotes, samples=int(2**19 * scale)).rmsErrorBp]


def main() -> None:
    parser = add_sheet(harness.comparing_parser(__doc__))
    parser.add_argument("--heston", nargs=5, type=float, help="with --times-only: v0, kappa, theta, sigma and rho")
    options = parser.parse_args()
    if options.times_only:
        quotes = qlext.readQuotes(options.path)
        ql.Settings.instance().evaluationDate = quotes.referenceDate
        process = ql.HestonProcess(quotes.riskFreeRate, quotes.dividendYield, quotes.spot, *options.heston)
        print(json.dumps(quotes_to_barrier(quotes, ql.HestonModel(process), options.scale)))
        return
    against_quantlib(options.scale)
    accuracy(options.scale)
    quotes, model = calibrate_heston(options, brief=True)
    ours = quotes_to_barrier(quotes, model, options.scale)
    print(f"Quotes to a barrier in {sum(ours[:3]):.1f} s: {CHAIN.format(*ours)}")
    if options.earlier:
        parameters = model.v0(), model.kappa(), model.theta(), model.sigma(), model.rho()
        old = harness.earlier_figures(__file__, options, options.path or SYNTHETIC_QUOTES, "--heston", *parameters)
        print(f"The earlier qlext takes {sum(old[:3]) / sum(ours[:3]):.1f}x as long: {CHAIN.format(*old)}")


if __name__ == "__main__":
    main()
