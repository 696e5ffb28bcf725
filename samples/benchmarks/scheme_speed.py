"""Each scheme against PyFENG's or QuantLib's, and the path generator against a loop over QuantLib's."""

import harness

import numpy as np
import QuantLib as ql
from common import CASES, flat, npv, quote

import qlext

CASE = CASES["B2"]
PEERS = [
    (qlext.QuadraticExponential(), 40, "HestonMcAndersen2008", {}),
    (qlext.PoissonQuadrature(), 40, "HestonMcChoiKwok2023PoisTd", {}),
    (qlext.InverseGaussian(), 5, "HestonMcTseWan2013", {}),
    (qlext.GammaExpansion(10), 1, "HestonMcGlassermanKim2011", {"kk": 10}),
    (qlext.PoissonGammaExpansion(8), 1, "HestonMcChoiKwok2023PoisGe", {"kk": 8}),
]


def ours(scheme: qlext.Scheme, steps: int, paths: int) -> float:
    engine = qlext.MCHestonEngine(CASE.process(), "pr", steps, requiredSamples=paths, seed=1, scheme=scheme)
    return harness.best_time(npv, CASE.option(), engine) / (paths * steps)


def show(name: str, peer: str, theirs: float, mine: float) -> None:
    print(f"{name:34}{1e9 * mine:9.1f}{peer:>10}{1e9 * theirs:11.0f}{theirs / mine:7.1f}x")


def loop_over_quantlib(grid: ql.TimeGrid, paths: int) -> np.ndarray:
    uniforms = ql.UniformRandomSequenceGenerator(2 * (len(grid) - 1), ql.UniformRandomGenerator(1))
    generator = ql.GaussianMultiPathGenerator(CASE.process(), list(grid), ql.GaussianRandomSequenceGenerator(uniforms))
    out = np.empty((2, paths, len(grid)))
    for path in range(paths):
        value = generator.next().value()
        out[0, path], out[1, path] = list(value[0]), list(value[1])
    return out


def main() -> None:
    paths = int(2**18 * harness.arguments(__doc__).scale)
    print(f"{'ns a path-step, case B2':34}{'qlext':>9}{'peer':>21}")
    if harness.has_pyfeng():
        for scheme, steps, name, options in PEERS:
            theirs = harness.best_time(harness.pyfeng_price, name, CASE, steps, paths, **options) / (paths * steps)
            show(type(scheme).__name__, "PyFENG", theirs, ours(scheme, steps, paths))

    few, exact = max(paths // 512, 2), ql.HestonProcess.BroadieKayaExactSchemeLobatto
    process = ql.HestonProcess(flat(CASE.rate), flat(0.0), quote(100.0), *CASE.parameters, exact)
    peer = ql.MCEuropeanHestonEngine(process, "pr", timeSteps=1, requiredSamples=few, seed=1)
    theirs = harness.best_time(npv, CASE.option(), peer, repeats=2) / few
    for conditioned in (True, False):
        show(f"BroadieKaya({conditioned})", "QuantLib", theirs, ours(qlext.BroadieKaya(conditioned), 1, 64 * few))

    grid = ql.TimeGrid(1.0, 100)
    generator = qlext.HestonPathGenerator(CASE.process(), grid, seed=1)
    theirs = harness.best_time(loop_over_quantlib, grid, 2 * few) / (200 * few)
    show("HestonPathGenerator.paths", "QuantLib", theirs, harness.best_time(generator.paths, paths // 2) / (50 * paths))


if __name__ == "__main__":
    main()
