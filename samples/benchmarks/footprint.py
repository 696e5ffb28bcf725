"""Start-up time and peak memory, each in a fresh process."""

import json
import os
import subprocess
import sys
import tempfile

import harness

from common import timed

PROGRAM = """
import resource, QuantLib as ql, qlext
today = ql.Settings.instance().evaluationDate
curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, ql.Actual365Fixed()))
process = ql.HestonProcess(curve, curve, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 2, 0.04, 0.5, -0.7)
call, expiry = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
option = ql.VanillaOption(call, expiry)
variance = qlext.VarianceOption(ql.Option.Call, 0.04, 1, [today + day for day in range(11)])
barrier = ql.BarrierOption(ql.Barrier.DownOut, 80, 0, call, expiry)
{}
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
FIRST_PRICE = "option.setPricingEngine(qlext.MCHestonEngine(process, requiredTolerance=0.01)); option.NPV()"
COLD = ("option", "barrier")
AHEAD = "import subprocess, sys; subprocess.run([sys.executable, '-m', 'qlext.compile'], check=True, stdout=2)"
VANILLA = "option.setPricingEngine(qlext.MCHestonEngine(process, 'pr', 8, requiredSamples={})); option.NPV()"
VARIANCE = "variance.setPricingEngine(qlext.ConditionalMCVarianceEngine(process, requiredSamples={})); variance.NPV()"
SLV = (
    "qlext.HestonSLVModel(lambda t, s: 0.2, process, today + 365, timeStepsPerYear={}, calibrationPaths={})"
    ".leverageFunction()"
)


def megabytes(statement: str, **environment: str) -> float:
    command = [sys.executable, "-P", "-c", PROGRAM.format(statement)]
    peak = int(subprocess.run(command, env=os.environ | environment, check=True, stdout=subprocess.PIPE).stdout)
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def cold_seconds(statement: str) -> float:
    with tempfile.TemporaryDirectory() as empty:
        return timed(megabytes, statement, NUMBA_CACHE_DIR=empty)[1]


def main() -> None:
    options = harness.comparing_parser(__doc__).parse_args()
    if (scale := options.scale) >= 1:
        cold = [min(cold_seconds(FIRST_PRICE.replace("option", name)) for _ in range(2)) for name in COLD]
        if options.times_only:
            print(json.dumps(cold))
            return
        print("With no cache, to the price of a vanilla {:.1f} s, and of a barrier {:.1f} s".format(*cold))
        if options.earlier:
            pairs = zip(harness.earlier_figures(__file__, options), cold, strict=True)
            print("Against the earlier qlext:", *(f"{old / new:.1f}x" for old, new in pairs))
        print(f"To compile everything: {cold_seconds(AHEAD):.0f} s")
    print(f"To a first price, warm cache: {harness.best_time(megabytes, FIRST_PRICE, repeats=2):.2f} s")

    many, particles = int(1e8 * scale), int(2**18 * scale) + 256
    for title, template, sizes in [
        ("Vanilla, paths", VANILLA, [(100_000,), (many,)]),
        ("Variance option, paths", VARIANCE, [(100_000,), (many // 10,)]),
        ("SLV calibration, steps and paths", SLV, [(50, particles), (500, particles), (50, 10 * particles)]),
    ]:
        megabytes(template.format(*sizes[0]))  # Compiling takes memory of its own.
        print(f"{title}:", "; ".join(f"{size} {megabytes(template.format(*size)):.0f} MB" for size in sizes))


if __name__ == "__main__":
    main()
