"""From an option chain to the price and risk of a note, with every setting at its default."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import harness

import numpy as np
import QuantLib as ql
from common import INDEX_CHAIN, add_sheet, read_sheet, results, timed

import qlext

ROWS = "leverage", "fit in bp", "note by simulation", "its price", "worst-of with its leverages", "its price"


class Desk:
    """A market, with a three-year note on it and a two-year note on the worst of three such assets."""

    def __init__(self, quotes: qlext.Quotes, scale: float) -> None:
        ql.Settings.instance().evaluationDate = quotes.referenceDate
        self.quotes, self.scale = quotes, scale
        self.heston, self.local = qlext.calibrateHeston(quotes), qlext.fitLocalVol(quotes)
        self.dates = [quotes.referenceDate + 91 * k for k in range(1, max(round(12 * min(scale, 1)), 2) + 1)]

    def model(self, dates: int = 12, seed: int = 1) -> qlext.HestonSLVModel:
        model = qlext.HestonSLVModel(self.local, self.heston, self.dates[:dates][-1], seed=seed)
        model.leverageFunction()
        return model

    def note(self, assets: int = 1, dates: int = 12, **terms: Any) -> qlext.Autocallable:
        usual = {"coupon": 0.02, "couponLevels": 0.7, "memory": True, "knockInLevel": 0.6}
        return qlext.Autocallable(100.0, [self.quotes.spot.value()] * assets, self.dates[:dates], **usual | terms)

    def simulated(self, model: qlext.HestonSLVModel, tolerance: float) -> float:
        return results(self.note(), qlext.MCHestonSLVEngine(model, requiredTolerance=tolerance, seed=1)).value

    def worst_of(self, dates: int, tolerance: float) -> float:
        model = qlext.MultiAssetModel([self.model(dates, seed) for seed in (1, 2, 3)], 0.6)
        return results(self.note(3, dates), qlext.MCMultiAssetEngine(model, requiredTolerance=tolerance, seed=1)).value

    def solved(self, model: qlext.HestonSLVModel, **terms: Any) -> tuple[float, float, float]:
        note = self.note(**terms)
        note.setPricingEngine(qlext.FdHestonEngine(model))
        return note.NPV(), note.delta(), note.gamma()

    def figures(self) -> list[float]:
        """Those of `ROWS`, with times in seconds. Some short runs first load the kernels."""
        self.worst_of(1, 1.0)
        model, calibrating = timed(self.model)
        self.simulated(model, 1.0)
        near = self.quotes.select(maxDeviations=2)
        report = model.fitReport(near.select(maxExpiry=self.dates[-1]), samples=int(2**18 * self.scale))
        one, three = timed(self.simulated, model, 0.01 / self.scale), timed(self.worst_of, 8, 0.05 / self.scale)
        return [calibrating, report.rmsErrorBp, *one[::-1], *three[::-1]]


def against_quantlib(desk: Desk, ours: float) -> None:
    """Its defaults are 32,768 paths and 365 steps a year. It is given the same local volatility."""
    factory, paths = ql.MTBrownianGeneratorFactory(1), max(int(2**15 * desk.scale), 512)
    theirs = timed(
        ql.HestonSLVMCModel(desk.local, desk.heston, factory, desk.dates[-1], 365, 201, paths).leverageFunction
    )
    print(f"ql.HestonSLVMCModel takes {theirs[1]:.1f} s, or {theirs[1] / ours:.0f}x")


def against_quantark(desk: Desk, model: qlext.HestonSLVModel, python: str) -> None:
    """Its solver for this model takes no note with memory."""
    (price, _, _), seconds = timed(desk.solved, model, knockInDates="continuous", memory=False)
    print(f"With a continuous knock-in and no memory, FdHestonEngine gives {price:.3f} in {seconds:.2f} s")
    quotes, heston, end = desk.quotes, desk.heston, (desk.dates[-1] - desk.quotes.referenceDate) / 365
    times, spots = np.linspace(1e-3, end, 1000), np.geomspace(0.1, 4.0, 400)
    table = [[desk.local.localVol(t, s * quotes.spot.value(), True) for s in spots] for t in times]
    rates = [-np.log(curve.discount(end, True)) / end for curve in (quotes.riskFreeRate, quotes.dividendYield)]
    parameters = heston.v0(), heston.kappa(), heston.theta(), heston.sigma(), heston.rho()
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            path := Path(folder, "market.npz"), times=times, spots=spots, table=table, rates=rates, heston=parameters
        )
        for job in "leverage", "note":
            print(
                "quantark's {}: {:.3f} in {:.1f} s".format(
                    job, *harness.by_peer(python, "note_by_quantark.py", path, job)
                )
            )


def main() -> None:
    parser = add_sheet(harness.comparing_parser(__doc__))
    parser.add_argument("--quantark", metavar="PYTHON", help="a Python that has quantark, to compare with")
    parser.set_defaults(path=INDEX_CHAIN)
    options = parser.parse_args()
    desk = Desk(read_sheet(options), options.scale)
    ours = desk.figures()
    if options.times_only:
        print(json.dumps(ours))
        return
    desk.solved(model := desk.model())
    (price, delta, gamma), solving = timed(desk.solved, model)
    print(f"FdHestonEngine: {price:.3f}, with delta {delta:.3g} and gamma {gamma:.3g}, in {solving:.2f} s")
    earlier = harness.earlier_figures(__file__, options, *sys.argv[1:]) if options.earlier else None
    for row, name in enumerate(ROWS):
        ratio = f"{earlier[row] / ours[row]:8.1f}x" if earlier and row % 2 == 0 else ""
        print(f"{name:28}{ours[row]:9.3f}" + (f"; earlier {earlier[row]:9.3f}{ratio}" if earlier else ""))
    if earlier:
        print(f"The earlier price alone takes {earlier[2] / solving:.0f}x FdHestonEngine's price, delta and gamma")
    against_quantlib(desk, ours[0])
    if options.quantark:
        against_quantark(desk, model, options.quantark)


if __name__ == "__main__":
    main()
