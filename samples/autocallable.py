"""A three-year autocallable note, written as a NumPy payoff."""

import numpy as np
import QuantLib as ql
from common import TODAY, arguments, heston

import qlext

NOMINAL, INITIAL_LEVEL, COUPON, PROTECTION = 100.0, 100.0, 0.04, 0.7


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--tolerance", type=float, default=0.01, help="standard error (default: %(default)s)")
    process = heston((0.04, 1.5, 0.05, 0.6, -0.7), rate=0.03)
    dates = [ql.TARGET().advance(TODAY, 6 * k, ql.Months) for k in range(1, 7)]
    discounts = np.array([process.riskFreeRate().discount(date) for date in dates])
    # An early redemption is carried to the payment date at today's curve; build the note anew if that moves.
    redemptions = NOMINAL * (1 + COUPON * np.arange(1, 7)) * discounts / discounts[-1]

    def payoff(spots: np.ndarray) -> np.ndarray:
        levels = spots / INITIAL_LEVEL
        called = levels >= 1
        at_maturity = NOMINAL * np.where(levels[:, -1] < PROTECTION, levels[:, -1], 1.0)
        return np.where(called.any(axis=1), redemptions[called.argmax(axis=1)], at_maturity)

    note = qlext.PathDependentOption(payoff, dates)
    note.setPricingEngine(qlext.MCHestonEngine(process, requiredTolerance=parser.parse_args().tolerance, seed=1))
    note.delta(), note.vega()
    results = qlext.results(note)
    print(f"price {results.value:.3f} ({results.errorEstimate:.3f}), bias at most {results.biasEstimate:.3f}")
    print(f"from {results.samples:,} paths of {results.timeSteps} steps by {results.scheme}")
    for name, (value, error) in results.greeks.items():
        print(f"{name} {value:.4f} ({error:.4f})")


if __name__ == "__main__":
    main()
