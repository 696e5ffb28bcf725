"""The speed of calibration against QuantLib's at equal paths and steps, and the accuracy of the defaults."""

import harness

import numpy as np
import QuantLib as ql
from common import DAYS, TODAY, heston, timed

import qlext

MODELS = [(0.09, 1.0, 0.06, 0.4, -0.75), (0.0945, 1.05, 0.0855, 0.95, -0.315)]


def main() -> None:
    scale = harness.arguments(__doc__).scale
    surface, model = ql.LocalConstantVol(TODAY, 0.25, DAYS), ql.HestonModel(heston(MODELS[0], 0.03))
    for paths, days in ((int(2**15 * scale) + 256 * (scale < 1), 365), (int(2**18 * scale), 91)):

        def ours(paths: int = paths, end: ql.Date = TODAY + days) -> None:
            qlext.HestonSLVModel(surface, model, end, timeStepsPerYear=365, calibrationPaths=paths).leverageFunction()

        peer = ql.HestonSLVMCModel(surface, model, ql.MTBrownianGeneratorFactory(1), TODAY + days, 365, 201, paths)
        theirs, mine = (
            1e9 * seconds / (paths * days) for seconds in (timed(peer.leverageFunction)[1], harness.best_time(ours))
        )
        print(f"{paths:,} paths, {days} steps, ns each: QuantLib {theirs:.0f}, qlext {mine:.1f}; {theirs / mine:.1f}x")

    paths = int(2**19 * scale)
    for parameters in MODELS:
        slv = qlext.HestonSLVModel(surface, heston(parameters, 0.03), TODAY + 730, calibrationPaths=paths, seed=1)
        seconds = timed(slv.leverageFunction)[1]
        report = slv.fitReport(expiries=[TODAY + days for days in (91, 365, 730)], samples=paths)
        within = report.errorsBp.reshape(3, -1)[:, 1:-1]
        print(
            f"Flat 25% with Heston {parameters}: calibrated in {seconds:.1f} s; within 1.5 standard deviations the"
            f" RMS error is {np.sqrt(np.mean(within**2)):.1f} bp and the largest {abs(within).max():.1f}"
        )


if __name__ == "__main__":
    main()
