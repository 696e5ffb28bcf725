"""The stochastic-local volatility example of Premia's documentation, by the paper's method and by the default one."""

import numpy as np
from common import TODAY, arguments, call, heston

import qlext

HESTON = (0.0945, 1.05, 0.0855, 0.95, -0.315)
STRIKES = (0.7, 0.9, 1.1, 1.3, 1.5)
PRINTED = {2: (0.300028, 0.103869, 0.004426, 0.000046, 0.000002), 8: (0.309048, 0.154880, 0.059615, 0.019109, 0.005046)}
# The local-volatility prices that a perfect calibration gives, by QuantLib's PDE engine on an 800 x 1600 grid.
TARGET = {2: (0.300001, 0.103866, 0.004459, 0.000004, 0.000000), 8: (0.309624, 0.155628, 0.061825, 0.019574, 0.005068)}


def local_volatility(t: float, spots: np.ndarray) -> np.ndarray:
    return 0.01 + 0.1 * np.exp(-spots) + 0.01 * t


def prices(years: int, samples: int, **method: object) -> list[qlext.Results]:
    process, end = heston(HESTON, spot=1.0), TODAY + 365 * years
    model = qlext.HestonSLVModel(local_volatility, process, end, calibrationPaths=samples, seed=1, **method)
    engine = qlext.MCHestonSLVEngine(model, requiredSamples=samples, seed=1)
    return qlext.priceAll([call(strike, years) for strike in STRIKES], engine)


def main() -> None:
    samples = arguments(__doc__, samples=2**17).parse_args().samples
    for years in PRINTED:
        paper = prices(
            years, samples, estimator="bins", nBins=20, scheme=qlext.AlmostExact(), timeStepsPerYear=100 / years
        )
        default = prices(years, samples)
        print(f"\nT = {years}: 20 bins with {paper[0].timeSteps} steps, and the default with {default[0].timeSteps}")
        print(f"{'strike':>6} {'printed':>9} {'bins':>20} {'target':>9} {'default':>20}")
        for strike, printed, a, target, b in zip(STRIKES, PRINTED[years], paper, TARGET[years], default, strict=True):
            print(
                f"{strike:6} {printed:9.6f} {a.value:9.6f} ({a.errorEstimate:.6f})"
                f" {target:9.6f} {b.value:9.6f} ({b.errorEstimate:.6f})"
            )


if __name__ == "__main__":
    main()
