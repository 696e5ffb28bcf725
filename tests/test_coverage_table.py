"""The README's table of which models price which instruments is true: the rest are refused by name."""

import math
import re
from pathlib import Path

import pytest
import QuantLib as ql
from dynamics.test_piecewise_heston import piecewise
from markets import CALL, PUT, TODAY, bates, european, heston, npv, plain

import qlext

DATES, EXPIRY, LONG = [TODAY + 30, TODAY + 60], european(60), ql.Position.Long
QUICK = {"requiredSamples": 256, "seed": 1}


def slv():
    return qlext.HestonSLVModel(
        lambda t, s: 0.2, heston(), DATES[-1], timeStepsPerYear=20, calibrationPaths=2048, seed=1
    )


def discrete():
    return qlext.HullWhiteSVProcess(heston().riskFreeRate(), heston().dividendYield(), heston().s0(), 0.04, 0, 1, -0.5)


ENGINES = {
    "Heston": lambda: qlext.MCHestonEngine(heston(), timeSteps=4, **QUICK),
    "Bates": lambda: qlext.MCHestonEngine(bates(), timeSteps=4, **QUICK),
    "piecewise Heston": lambda: qlext.MCHestonEngine(piecewise(breaks=[0.05, 0.1]), timeSteps=4, **QUICK),
    "SLV": lambda: qlext.MCHestonSLVEngine(slv(), timeSteps=4, **QUICK),
    "several assets": lambda: qlext.MCMultiAssetEngine(
        qlext.MultiAssetModel([heston(), heston()], 0.5), timeSteps=4, **QUICK
    ),
    "discrete time": lambda: qlext.ConditionalMCVarianceEngine(discrete(), **QUICK),
}
#: Each name in the table's first column, from the number of assets.
INSTRUMENTS = {
    "ql.VanillaOption": lambda n: ql.VanillaOption(plain(), EXPIRY),
    "ql.BermudanExercise": lambda n: ql.VanillaOption(plain(PUT), ql.BermudanExercise(DATES)),
    "ql.AmericanExercise": lambda n: ql.VanillaOption(plain(PUT), ql.AmericanExercise(TODAY, DATES[-1])),
    "ql.BarrierOption": lambda n: ql.BarrierOption(ql.Barrier.DownOut, 90, 0, plain(), EXPIRY),
    "ql.DoubleBarrierOption": lambda n: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 120, 0, plain(), EXPIRY),
    "ql.DiscreteAveragingAsianOption": lambda n: ql.DiscreteAveragingAsianOption(0, DATES, plain(), EXPIRY),
    "ql.ContinuousAveragingAsianOption": lambda n: ql.ContinuousAveragingAsianOption(0, plain(), EXPIRY),
    "ql.ContinuousFixedLookbackOption": lambda n: ql.ContinuousFixedLookbackOption(100, plain(), EXPIRY),
    "ql.ContinuousFloatingLookbackOption": lambda n: ql.ContinuousFloatingLookbackOption(
        100, ql.FloatingTypePayoff(CALL), EXPIRY
    ),
    "ql.ForwardVanillaOption": lambda n: ql.ForwardVanillaOption(1.0, DATES[0], plain(), EXPIRY),
    "ql.CliquetOption": lambda n: ql.CliquetOption(ql.PercentageStrikePayoff(CALL, 1.0), EXPIRY, DATES[:1]),
    "ql.BasketOption": lambda n: ql.BasketOption(ql.MaxBasketPayoff(plain()), EXPIRY),
    "ql.HimalayaOption": lambda n: ql.HimalayaOption(DATES, 90.0),
    "ql.EverestOption": lambda n: ql.EverestOption(100.0, 0.05, EXPIRY),
    "ql.VarianceSwap": lambda n: ql.VarianceSwap(LONG, 0.01, 1.0, TODAY, DATES[-1]),
    "Autocallable": lambda n: qlext.Autocallable(100.0, [100.0] * n, DATES, coupon=0.02),
    "CashFlowContract": lambda n: qlext.CashFlowContract(lambda spots: spots.reshape(len(spots), 2, n)[..., 0], DATES),
    "PathDependentOption": lambda n: qlext.PathDependentOption(
        lambda spots: spots.reshape(len(spots), -1)[:, 0], DATES
    ),
    "VarianceOption": lambda n: qlext.VarianceOption(CALL, 0.04, 1.0, [TODAY, *DATES]),
    "DiscreteVarianceSwap": lambda n: qlext.DiscreteVarianceSwap(LONG, 0.01, 1.0, [TODAY, *DATES]),
    "VolatilitySwap": lambda n: qlext.VolatilitySwap(LONG, 0.1, 1.0, [TODAY, *DATES]),
    "RealizedVarianceContract": lambda n: qlext.RealizedVarianceContract(lambda variance: variance, [TODAY, *DATES]),
}


def table():
    """For each instrument, whether each model prices it."""
    text = (Path(__file__).parents[1] / "README.md").read_text()
    lines = re.search(r"^\| instrument \|.*?\n\n", text, re.DOTALL | re.MULTILINE)[0].strip().splitlines()
    (_, *models), _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {
        name: {model: cell == "yes" for model, cell in zip(models, cells, strict=True)}
        for names, *cells in rows
        for name in re.findall("`(.*?)`", names)
    }


def test_every_instrument_and_model_is_in_it():
    assert table().keys() == INSTRUMENTS.keys()
    assert all(row.keys() == ENGINES.keys() for row in table().values())


@pytest.mark.parametrize("model", ENGINES)
def test_each_cell(model):
    engine, priced = ENGINES[model](), {}
    for name in table().keys() - ({"ql.VarianceSwap"} if not hasattr(ql, "VarianceSwap") else set()):
        try:
            priced[name] = 0 < npv(INSTRUMENTS[name](2 if model == "several assets" else 1), engine) < math.inf
        except qlext.Error as refusal:
            assert re.search("asset|only|not supported", str(refusal))
            priced[name] = False
    assert priced == {name: table()[name][model] for name in priced}
