"""From three sheets of quotes to a worst-of autocallable under stochastic-local volatility, with its risk and plots."""

import io
import sys
from pathlib import Path

import numpy as np
import QuantLib as ql
from common import arguments, can_plot, new_figure, results, save
from make_synthetic_quotes import sheet

import qlext

#: The spot, the dividend yield and the two Heston models that each synthetic sheet blends.
SYNTHETIC = [
    (100.0, 0.015, [(0.02, 1.0, 0.045, 0.45, -0.75), (0.07, 6.0, 0.045, 1.3, -0.55)]),
    (250.0, 0.030, [(0.04, 1.5, 0.060, 0.50, -0.65), (0.08, 5.0, 0.050, 1.0, -0.45)]),
    (180.0, 0.000, [(0.05, 2.0, 0.070, 0.55, -0.50), (0.09, 4.0, 0.080, 0.9, -0.35)]),
]
NOTIONAL, COUPON, COUPON_LEVEL, KNOCK_IN = 100.0, 0.025, 0.75, 0.65


def read(paths: list[Path]) -> list[qlext.Quotes]:
    """The first sheet gives the risk-free curve of them all."""
    first, *others = paths or [io.StringIO(sheet(*terms)) for terms in SYNTHETIC]
    try:
        quotes = qlext.readQuotes(first)
        ql.Settings.instance().evaluationDate = quotes.referenceDate
        return [quotes, *(qlext.readQuotes(each, rate=quotes.riskFreeRate) for each in others)]
    except qlext.Error as error:
        sys.exit(f"error: {error}")


def amounts(performances: np.ndarray) -> np.ndarray:
    """The note's term sheet in NumPy, as a check: from the worst performance at each date to what is paid then."""
    alive, missed, paid = np.ones(len(performances), bool), 0.0, np.zeros(performances.shape)
    for k, level in enumerate(performances.T):
        earned, called = alive & (level >= COUPON_LEVEL), alive & (level >= 1) & (k > 0)
        paid[:, k] = earned * (COUPON + missed) + called
        alive, missed = alive & ~called, ~earned * (COUPON + missed)
    paid[:, -1] += alive * np.where(level < KNOCK_IN, level, 1.0)
    return NOTIONAL * paid


def main() -> None:
    parser = arguments(__doc__, samples=2**16, figures=True)
    parser.add_argument("paths", nargs="*", type=Path, help="a sheet for each asset (default: three synthetic ones)")
    parser.add_argument("--correlation", type=float, default=0.6, help="of every pair (default: %(default)s)")
    options = parser.parse_args()
    sheets = read(options.paths)
    today, end = sheets[0].referenceDate, min(max(quotes.expiries) for quotes in sheets)
    dates = [today + (end - today) * k // 8 for k in range(1, 9)]

    hestons, models = [], []
    for index, quotes in enumerate(sheets):
        hestons.append(heston := qlext.calibrateHeston(quotes))
        localVol = qlext.fitLocalVol(quotes)
        models.append(qlext.HestonSLVModel(localVol, heston, end, seed=1 + index))
        source = options.paths[index] if options.paths else "synthetic quotes, not market data"
        error = models[-1].fitReport(quotes, samples=4 * options.samples).medianErrorBp
        print(f"Asset {index}: {source}; spot {quotes.spot.value():g}; SLV reprices them to a median of {error:.1f} bp")

    correlation, levels = ql.SimpleQuote(options.correlation), [quotes.spot.value() for quotes in sheets]
    slv, heston = (
        qlext.MCMultiAssetEngine(qlext.MultiAssetModel(assets, correlation), requiredSamples=options.samples, seed=1)
        for assets in (models, hestons)
    )
    payments = [ql.TARGET().advance(date, 5, ql.Days) for date in dates]
    note = qlext.Autocallable(
        NOTIONAL,
        levels,
        dates,
        autocallLevels=[None] + [1.0] * 7,
        coupon=COUPON,
        couponLevels=COUPON_LEVEL,
        memory=True,
        knockInLevel=KNOCK_IN,
        paymentDates=payments,
    )
    check = qlext.CashFlowContract(lambda spots: amounts((spots / levels).min(axis=2)), dates, payments)
    print()
    for label, instrument, engine in [
        ("Price under Heston", note, heston),
        ("Price under SLV", note, slv),
        ("The same in NumPy", check, slv),
    ]:
        price = results(instrument, engine)
        noise = "" if price.calibrationError is None else f", and {price.calibrationError:.3f} from the calibrations"
        print(f"{label:18} {price.value:.3f} ({price.errorEstimate:.3f}){noise}")
    print(f"Coupon at par {note.fairCoupon():.2%} a date; expected life {note.expectedLife():.2f} years")
    print(f"It matures knocked in with a probability of {note.knockInProbability():.1%}\n")
    flows = qlext.results(note).cashFlows
    for date, payment, chance in zip(dates, payments, note.redemptionProbabilities(), strict=True):
        print(f"{date.ISO()}  redeemed {chance:6.1%}  expected flow {flows[payment].value:7.3f}")

    assets = range(len(sheets))
    pairs = [f"correlation[{i},{j}]" for i in assets for j in assets if i < j]
    risk = qlext.sensitivities(note, [*(f"spot[{k}]" for k in assets), *pairs, "rate"])
    print(f"\n{risk}")

    figure, (left, right) = new_figure(1, 2, (12, 4.5))
    if can_plot():
        note.plot(left)
        correlations = [0.0, 0.3, 0.6, 0.9]
        for label, engine in (("SLV", slv), ("Heston", heston)):
            prices = []
            for value in correlations:
                correlation.setValue(value)
                prices.append(results(note, engine))
            values, errors = np.array([(each.value, each.errorEstimate) for each in prices]).T
            right.errorbar(correlations, values, 2 * errors, marker="o", markersize=3, capsize=2, label=label)
        right.set(xlabel="correlation of every pair", ylabel="price", title="The holder is long correlation")
        right.legend()
    save(figure, options.figures, "worst-of.png")


if __name__ == "__main__":
    main()
