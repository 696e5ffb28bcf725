"""A three-year autocallable note: as qlext's own instrument, and as cash flows that are written in NumPy."""

import numpy as np
import QuantLib as ql
from common import TODAY, arguments, heston

import qlext

NOMINAL, INITIAL_LEVEL, COUPON, PROTECTION = 100.0, 100.0, 0.04, 0.7


def amounts(spots: np.ndarray) -> np.ndarray:
    """What is paid at each date. A call repays the nominal with a coupon for each date so far."""
    levels = spots / INITIAL_LEVEL
    calls = (levels >= 1).cumsum(axis=1)
    paid = ((levels >= 1) & (calls == 1)) * (1 + COUPON * np.arange(1, spots.shape[1] + 1))
    paid[:, -1] += (calls[:, -1] == 0) * np.where(levels[:, -1] < PROTECTION, levels[:, -1], 1.0)
    return NOMINAL * paid


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tolerance", type=float, default=0.01, help="standard error (default: %(default)s)")
    process = heston((0.04, 1.5, 0.05, 0.6, -0.7), rate=0.03)
    engine = qlext.MCHestonEngine(process, requiredTolerance=parser.parse_args().tolerance, seed=1)
    dates = [ql.TARGET().advance(TODAY, 6 * k, ql.Months) for k in range(1, 7)]

    note = qlext.Autocallable(NOMINAL, INITIAL_LEVEL, dates, coupon=COUPON, memory=True, knockInLevel=PROTECTION)
    note.setPricingEngine(engine)
    note.delta(), note.vega(), note.rho()
    results = qlext.results(note)
    print(f"price {results.value:.3f} ({results.errorEstimate:.3f}), estimated bias {results.biasEstimate:.3f}")
    print(f"from {results.samples:,} paths of {results.timeSteps} steps by {results.scheme}")
    for name, (value, error) in results.greeks.items():
        print(f"{name} {value:.4f} ({error:.4f})")
    print(f"expected life {note.expectedLife():.2f} years, coupon at par {note.fairCoupon():.2%}")

    contract = qlext.CashFlowContract(amounts, dates)
    contract.setPricingEngine(engine)
    print(f"\nin NumPy {contract.NPV():.3f} ({contract.errorEstimate():.3f}), from these expected flows:")
    for date, flow in qlext.results(contract).cashFlows.items():
        print(f"{date.ISO()} {flow.value:7.3f} ({flow.errorEstimate:.3f})")


if __name__ == "__main__":
    main()
