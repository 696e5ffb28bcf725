"""How much longer a contract takes with four cash dividends a year than with none."""

import harness

import QuantLib as ql
from common import TODAY, flat, heston, npv, quote

import qlext

DATES = [TODAY + 91 * k for k in range(1, 5)]
INDEX = 0.025, 2.58, 0.068, 1.47, -0.67  # As an index chain gives them.
DIVIDENDS = ql.DividendVector([day - 45 for day in DATES], [1.0] * 4)


def contracts() -> dict[str, ql.Instrument]:
    call, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(DATES[-1])
    return {
        "call": ql.VanillaOption(call, expiry),
        "Asian": ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, DATES, call, expiry),
        "down-and-out call": ql.BarrierOption(ql.Barrier.DownOut, 85.0, 0.0, call, expiry),
        "up-and-in call": ql.BarrierOption(ql.Barrier.UpIn, 115.0, 0.0, call, expiry),
        "note": note(100.0),
    }


def note(levels: float | list[float]) -> qlext.Autocallable:
    return qlext.Autocallable(100.0, levels, DATES, coupon=0.02, couponLevels=0.8, knockInLevel=0.7)


def compare(name: str, contract: ql.Instrument, engine: type, model: object, tolerance: float, paid: object) -> None:
    def price(dividends: object) -> float:
        return npv(contract, engine(model, requiredTolerance=tolerance, seed=1, dividends=dividends))

    without, paying = (harness.best_time(price, dividends, repeats=2) for dividends in (None, paid))
    print(f"{name:42}{without:6.2f} s without, {paying:6.2f} s with: {paying / without:4.1f}x")


def main() -> None:
    tolerance, process = 0.01 / harness.arguments(__doc__).scale, heston(harness.EQUITY, 0.03)
    bates = ql.BatesProcess(flat(0.03), flat(0.0), quote(100.0), *INDEX, 0.3, -0.1, 0.1)
    for label, model in ("Heston", process), ("Bates", bates):
        for name, contract in contracts().items():
            compare(f"{label}, {name}", contract, qlext.MCHestonEngine, model, tolerance, DIVIDENDS)
    worst_of = note([100.0, 100.0, 10.0]), qlext.MCMultiAssetEngine, qlext.MultiAssetModel([process] * 3, 0.5)
    compare("Worst-of, on an asset that is never worst", *worst_of, 3 * tolerance, [None, None, DIVIDENDS])


if __name__ == "__main__":
    main()
