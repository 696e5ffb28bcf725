"""Compile every kernel now, so that no later price waits for the compiler: ``python -m qlext.compile``.

A kernel is compiled for the types that it is called with. So this prices a few paths of each contract under each model,
and then looks through the package for any kernel that Python calls and that those have not reached.
"""

import argparse
import ast
import importlib
import inspect
import io
import os
import pkgutil
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql
from numba.extending import is_jitted

import qlext
from qlext.montecarlo.progress import reporting
from qlext.sampling.jit import TILE, Kernel

_DAYS, _SPOT, _STEPS = 360, 100.0, 8
_FEW: dict[str, Any] = {"requiredSamples": 2 * TILE, "seed": 1, "threads": 1, "progress": False}
_LOOSE: dict[str, Any] = {"requiredTolerance": 0.1, "seed": 1, "threads": 1, "progress": False}


def main() -> None:
    """Compile, and say where the code is kept. Exit with an error if any of it could not be compiled or kept."""
    argparse.ArgumentParser(
        "python -m qlext.compile", description="Compile and cache all of qlext's kernels."
    ).parse_args()
    start = time.perf_counter()
    with (
        warnings.catch_warnings(action="ignore", category=qlext.AccuracyWarning),
        reporting(None, "Compiling") as report,
    ):
        examples = list(_examples())
        for done, example in enumerate(examples, 1):
            example()
            report(done, len(examples))
    kernels = called_kernels()
    if missed := [name for name, each in kernels.items() if not each.entry.signatures]:
        raise SystemExit(f"no example reaches these kernels, which will compile when first used: {', '.join(missed)}")
    if any(each.entry.stats.cache_path is None for each in kernels.values()):
        raise SystemExit("there is no folder in which to keep the kernels; set NUMBA_CACHE_DIR to a writable one")
    if failure := next(filter(None, (each.entry._cache.failure for each in kernels.values())), None):
        raise SystemExit(f"some kernels could not be kept, and will compile again when first used: {failure}")
    folder = os.path.commonpath([each.entry.stats.cache_path for each in kernels.values()])
    print(f"{len(kernels)} kernels are ready under {folder}, after {time.perf_counter() - start:.0f} s.")


def called_kernels() -> dict[str, Kernel]:
    """The kernels of the package that its Python code names, and not just other kernels."""
    found = {}
    for entry in pkgutil.walk_packages(qlext.__path__, "qlext."):
        module = importlib.import_module(entry.name)
        if not any(isinstance(value, Kernel) for value in vars(module).values()):
            continue
        for statement in ast.parse(inspect.getsource(module)).body:
            defined = vars(module).get(getattr(statement, "name", ""))
            if isinstance(defined, Kernel) or is_jitted(defined):
                continue
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(value := vars(module).get(node.id), Kernel):
                    found[f"{value.__module__}.{node.id}"] = value
    return found


def _examples() -> Iterator[Callable[[], object]]:
    today = ql.Settings.instance().evaluationDate
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, ql.Actual365Fixed()))
    market, variance = (curve, curve, ql.QuoteHandle(ql.SimpleQuote(_SPOT))), (0.04, 2.0, 0.04, 0.5, -0.7)
    heston, bates = ql.HestonProcess(*market, *variance), ql.BatesProcess(*market, *variance, 1.0, -0.1, 0.1)
    dates = [today + _DAYS * k // 4 for k in range(1, 5)]
    contracts = _contracts(today, dates)

    for scheme in _schemes():
        yield partial(_price, contracts[0], qlext.MCHestonEngine, heston, timeSteps=_STEPS, scheme=scheme, **_FEW)
    volatile = ql.HestonProcess(*market, 1.0, 2.0, 1.0, 1.0, -0.7)  # A wide law takes other controls.
    yield partial(_price, contracts[0], qlext.MCHestonEngine, volatile, **_LOOSE)
    dividends = ql.DividendVector(dates[:1], [1.0])
    for contract in contracts:
        yield partial(_price, contract, qlext.MCHestonEngine, heston, dividends=dividends, **_FEW)
    slv = qlext.HestonSLVModel(
        lambda t, s: 0.2, heston, dates[-1], timeStepsPerYear=_STEPS, calibrationPaths=16 * TILE, seed=1, progress=False
    )
    for engine, model in (qlext.MCHestonEngine, heston), (qlext.MCHestonEngine, bates), (qlext.MCHestonSLVEngine, slv):
        for contract in contracts:
            yield partial(_price, contract, engine, model, timeSteps=_STEPS, controlVariate=False, **_FEW)
            yield partial(_price, contract, engine, model, **_LOOSE)
    solved = qlext.HestonSLVModel(lambda t, s: 0.2, heston, dates[-1], progress=False)
    yield partial(_price, contracts[1], qlext.FdHestonEngine, heston)
    yield partial(_price, contracts[-1], qlext.FdHestonEngine, solved)
    yield partial(qlext.HestonPathGenerator(heston, [0.0, 1.0], seed=1).paths, TILE)
    yield partial(qlext.HestonSLVPathGenerator(slv, [0.0, 0.5], seed=1).paths, TILE)

    # The Greeks of a payoff that jumps at a date take kernels of their own, the more so if that date is near.
    soon, call = [today + 1, *dates], ql.PlainVanillaPayoff(ql.Option.Call, _SPOT)
    barrier = ql.BarrierOption(ql.Barrier.DownOut, 0.99 * _SPOT, 0.0, call, ql.EuropeanExercise(dates[-1]))
    yield partial(_delta, barrier, heston, monitoringDates=soon)
    yield partial(_delta, qlext.Autocallable(1.0, _SPOT, soon, coupon=0.02, knockInLevel=0.7), heston)

    assets = qlext.MultiAssetModel([heston, slv], [[1.0, 0.5], [0.5, 1.0]])
    basket = ql.MinBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Put, _SPOT))
    for contract in (
        ql.BasketOption(basket, ql.EuropeanExercise(dates[-1])),
        ql.BasketOption(basket, ql.BermudanExercise(dates)),
        qlext.Autocallable(1.0, [_SPOT, _SPOT], dates, coupon=0.02, knockInLevel=0.7, knockInDates="continuous"),
    ):
        yield partial(_price, contract, qlext.MCMultiAssetEngine, assets, **_FEW)
    yield partial(_price, contract, qlext.MCMultiAssetEngine, qlext.MultiAssetModel([solved] * 2, 0.5), **_FEW)
    yield partial(qlext.MultiAssetPathGenerator(assets, [0.0, 0.5], seed=1).paths, TILE)

    general = qlext.DiscreteSVProcess(
        *market, 0.04, lambda history, dt: history[:, -1], np.zeros_like, 0.0, shocks="laplace"
    )
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0.04, 1.0, [today, *dates], returns="simple")
    for process in heston, qlext.HullWhiteSVProcess(*market, 0.04, 0.0, 1.0, -0.5), general:
        yield partial(_price, swap, qlext.ConditionalMCVarianceEngine, process, **_FEW)
    yield partial(_price, swap, qlext.AnalyticHestonVarianceSwapEngine, heston)

    chain = io.StringIO(f"expiry,strike,put\n1Y,{_SPOT},8")
    terms: dict[str, Any] = {"spot": _SPOT, "rate": curve, "dividendYield": 0.0, "exercise": "american"}
    yield partial(qlext.readQuotes, chain, referenceDate=today, **terms)


def _schemes() -> list[qlext.Scheme]:
    """Each of the package's own, and one that is written in NumPy."""

    class Constant(qlext.Scheme):
        def step(self, parameters: Any, dt: float, variance: Any, normal: Any, rng: Any) -> tuple[Any, ...]:
            return variance, variance * dt

    public = [getattr(qlext, name) for name in qlext.__all__ if name != "Scheme"]
    return [Constant(), *(each() for each in public if isinstance(each, type) and issubclass(each, qlext.Scheme))]


def _contracts(today: ql.Date, dates: list[ql.Date]) -> list[Any]:
    put, exercise = ql.PlainVanillaPayoff(ql.Option.Put, _SPOT), ql.EuropeanExercise(dates[-1])
    note = partial(qlext.Autocallable, 1.0, _SPOT, dates, coupon=0.02, knockInLevel=0.7)
    return [
        ql.VanillaOption(put, exercise),
        ql.VanillaOption(put, ql.AmericanExercise(today, dates[-1])),
        ql.BarrierOption(ql.Barrier.DownOut, 0.8 * _SPOT, 1.0, put, exercise),
        ql.BarrierOption(ql.Barrier.UpOut, 1.2 * _SPOT, 0.0, put, exercise),
        ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 0.7 * _SPOT, 1.3 * _SPOT, 0.0, put, exercise),
        ql.ContinuousFloatingLookbackOption(_SPOT, ql.FloatingTypePayoff(ql.Option.Call), exercise),
        ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, put, exercise),
        qlext.VarianceOption(ql.Option.Call, 0.04, 1.0, [today, *dates]),
        qlext.PathDependentOption(lambda spots: spots[:, -1] / _SPOT, dates),
        note(),
        note(knockInDates="continuous"),
    ]


def _price(contract: Any, engine: Any, model: Any, **options: Any) -> float:
    contract.setPricingEngine(engine(model, **options))
    return contract.NPV()


def _delta(contract: Any, model: Any, **options: Any) -> float:
    _price(contract, qlext.MCHestonEngine, model, **_FEW, **options)
    return contract.delta()


if __name__ == "__main__":
    main()
