"""quantark's leverage, and its price of the note of desk_job.py without memory. Run it under a Python that has it.

It prints a figure and the seconds: the leverage at today's spot, or the note's price.
"""

import datetime
import importlib
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

DATES, STEPS_A_YEAR = 12, 100


def peer(module: str) -> Any:
    return importlib.import_module(f"quantark.{module}")


def leverage(market: Any, heston: Any) -> Any:
    surface = peer("volmodels.localvol.surface").LocalVolSurface(
        100 * market["spots"], market["times"], market["table"]
    )
    end = float(market["times"][-1])
    steps = np.full(count := round(STEPS_A_YEAR * end), end / count)
    rates = (np.full(count, rate) for rate in market["rates"])
    return peer("volmodels.slv.slv_mc_kernel").calibrate_leverage_surface(100.0, heston, surface, steps, *rates)


def price(market: Any, heston: Any, calibrated: Any) -> float:
    end, (rate, dividend), param = float(market["times"][-1]), market["rates"], peer("param")
    terms = {"ko_barrier": 100.0, "ki_barrier": 60.0, "coupon_barrier": 70.0, "coupon_rate": 0.02 * DATES / end}
    note = peer("asset.equity.product.option.phoenix_helpers").create_standard_phoenix(
        100.0, 100.0, end, num_observations=DATES, include_principal=True, memory_coupon=False, **terms
    )
    environment = peer("priceenv").PricingEnvironment(
        param.FlatRateCurve(float(rate)),
        datetime.datetime(2025, 1, 15),
        param.SpotQuote(100.0),
        param.FlatVolSurface(0.2),
        param.ContinuousDividendYield(float(dividend)),
    )
    solver = peer("asset.equity.engine.pde.phoenix_vol_pde_solvers").HestonSLVPhoenixPDESolver(heston, calibrated)
    return float(solver.price(note, environment))


def main() -> None:
    market, kept = np.load(sys.argv[1]), Path(sys.argv[1]).with_suffix(".pickle")
    heston, start = peer("volmodels.heston.params").HestonParams(*market["heston"].tolist()), time.perf_counter()
    if sys.argv[2] == "leverage":
        kept.write_bytes(pickle.dumps(found := leverage(market, heston)))
        figure = float(found.leverage(100.0, 0.0))
    else:
        figure = price(market, heston, pickle.loads(kept.read_bytes()))
    print(f" {figure} {time.perf_counter() - start}")


if __name__ == "__main__":
    main()
