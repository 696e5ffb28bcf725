"""Choi and Kwok's (2024) tables of bias, beside the printed values. A dash stands for one that is not at hand."""

import numpy as np
from common import CASES, Case, arguments, call

import qlext

STEPS_A_YEAR = (2, 4, 8)
STEPPED = {
    "QE": qlext.QuadraticExponential(martingaleCorrection=False),
    "POIS-Trapezoid": qlext.PoissonTrapezoid(),
    "POIS-Quad": qlext.PoissonQuadrature(martingaleCorrection=False),
}
# By steps a year: the bias of the option and of the spot, for each scheme in turn.
PRINTED_STEPPED = {
    "A1": [
        (0.33, 0.09, 0.09, 0.06, -0.15, -0.08),
        (0.06, 0, 0.02, 0.02, -0.04, -0.02),
        (0, -0.01, 0.01, 0.01, -0.01, 0),
    ],
    "A2": [(-0.11, 0, -0.02, 0.01, 0.07, -0.01), (-0.01, 0, -0.01, 0, 0.02, 0), (0.01, 0, 0, 0, 0, 0)],
    "B1": [
        (1.11, 0.91, 1.02, 0.91, -0.56, -0.15),
        (0.38, 0.27, 0.35, 0.26, -0.19, -0.05),
        (0.1, 0.07, 0.1, 0.07, -0.05, -0.01),
    ],
    "B2": [
        (0.18, 0.14, 0.13, 0.13, -0.1, -0.11),
        (0.04, 0.04, 0.03, 0.03, -0.03, -0.03),
        (0.01, 0.01, 0.01, 0.01, -0.01, -0.01),
    ],
}
# Likewise by the number of terms.
PRINTED_EXACT = {
    ("A1", 10): (0.002, 0.002, 0.002, 0.002, 0.0, 0.0),
    ("A2", 0): (None, None, None, None, -0.108, None),
    ("A2", 1): (-0.823, 0.092, -0.914, 0.111, -0.121, 0.010),
    ("A2", 2): (-0.365, 0.018, -0.416, 0.022, -0.074, 0.005),
    ("A2", 5): (-0.047, 0.002, -0.056, 0.002, -0.016, 0.0),
    ("A2", 10): (0.0, -0.001, 0.0, 0.002, -0.002, 0.0),
    ("B1", 2): (0.001, 0.0, 0.001, 0.0, 0.0, 0.0),
    ("B1", 5): (0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
    ("B1", 10): (0.0, -0.001, 0.0, -0.001, 0.0, 0.0),
    ("B2", 2): (0.023, 0.004, 0.027, 0.007, 0.007, 0.004),
    ("B2", 10): (0.001, 0.002, 0.0, 0.0, 0.0, 0.0),
}
# In percent: the errors of the mean and of the variance of the integrated variance, then POIS-Quad's by its formula.
PRINTED_SWAP = {
    ("B1", 2): (-5.60, 41.51, -5.61, 41.50, 0.0, -46.99, -41.12),
    ("B1", 4): (None, 15.28, None, None, None, None, None),
    ("B1", 8): (-0.40, 4.22, -0.40, 4.20, 0.0, -4.38, -4.34),
    ("B2", 2): (None, None, None, 6.67, None, None, None),
    ("B2", 4): (0.0, None, 0.0, None, None, -1.60, None),
    ("B2", 8): (0.0, 0.42, 0.0, 0.41, 0.0, -0.43, -0.41),
}


def biases(case: Case, scheme: qlext.Scheme, steps: int, samples: int) -> list[float]:
    """Of the option and of the spot, by conditional Monte Carlo with no control, as in the paper."""
    engine = qlext.MCHestonEngine(
        case.process(), timeSteps=steps, requiredSamples=samples, seed=1, scheme=scheme, controlVariate=False
    )
    option, spot = qlext.priceAll([case.option(), call(0.0, case.years)], engine)
    return [option.value - case.price, spot.value - 100.0]


def moments(case: Case, scheme: qlext.Scheme, steps_a_year: int | None, samples: int) -> np.ndarray:
    generator = qlext.HestonPathGenerator(
        case.process(), [0, case.years], scheme=scheme, timeStepsPerYear=steps_a_year, traits="ld", seed=1
    )
    integrals = generator.paths(samples).integratedVariance[:, 1]
    return np.array([integrals.mean(), integrals.var()])


def show(label: str, ours: list[float], printed: tuple[float | None, ...] | None, digits: int) -> None:
    theirs = ["-" if x is None else f"{x:.{digits}f}" for x in printed or [None] * len(ours)]
    print(f"{label:9}", *(f"{x:7.{digits}f} [{y:>6}]" for x, y in zip(ours, theirs, strict=True)))


def heading(title: str, schemes: list[str], columns: str) -> None:
    print(f"\n{title}: ours [printed]\n{'':9}", *(f"{f'{name}: {columns}':>33}" for name in schemes))


def main() -> None:
    samples = arguments(__doc__, samples=2**19).parse_args().samples
    heading("Exact schemes, one step", ["GE", "POIS-GE gamma", "POIS-GE IG"], "option, spot")
    for name, case in CASES.items():
        for k in (0, 1, 2, 5, 10):
            schemes = qlext.GammaExpansion(k), qlext.PoissonGammaExpansion(k, "gamma"), qlext.PoissonGammaExpansion(k)
            show(
                f"{name} K={k}",
                [x for s in schemes for x in biases(case, s, 1, samples)],
                PRINTED_EXACT.get((name, k)),
                3,
            )

    heading("Time steps", list(STEPPED), "option, spot")
    for name, case in CASES.items():
        for n, printed in zip(STEPS_A_YEAR, PRINTED_STEPPED[name], strict=True):
            ours = [x for scheme in STEPPED.values() for x in biases(case, scheme, n * case.years, samples)]
            show(f"{name} h=1/{n}", ours, printed, 2)

    heading("Integrated variance, errors in %; last, the missing variance", list(STEPPED), "mean, variance")
    for (name, n), printed in PRINTED_SWAP.items():
        case = CASES[name]
        exact = moments(case, qlext.PoissonGammaExpansion(), None, 4 * samples)
        errors = [x for scheme in STEPPED.values() for x in moments(case, scheme, n, samples) / exact - 1]
        missing = qlext.PoissonQuadrature().missingVariance(
            qlext.HestonParameters(*case.parameters), case.years, n * case.years
        )
        show(f"{name} h=1/{n}", [100 * x for x in (*errors, -missing)], printed, 2)


if __name__ == "__main__":
    main()
