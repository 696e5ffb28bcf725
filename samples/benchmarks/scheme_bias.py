"""Plot each scheme's bias against its time a path, as its steps or terms grow."""

from collections.abc import Iterator

import harness

from common import CASES, Case, new_figure, results, save, timed

import qlext

STEPPED = [
    qlext.Euler(),
    qlext.Milstein(),
    qlext.AlmostExact(),
    qlext.QuadraticExponential(),
    qlext.PoissonTrapezoid(),
    qlext.PoissonQuadrature(),
    qlext.InverseGaussian(),
]


def series(case: Case) -> Iterator[tuple[str, list[tuple[qlext.Scheme, int]]]]:
    first = 10 if case.years > 1 else 4
    for scheme in STEPPED:
        counts = (1, 2, 4, 8) if isinstance(scheme, qlext.InverseGaussian) else [first * 2**k for k in range(4)]
        yield type(scheme).__name__, [(scheme, steps) for steps in counts]
    for kind in (qlext.GammaExpansion, qlext.PoissonGammaExpansion):
        yield kind.__name__, [(kind(terms), 1) for terms in (0, 1, 2, 4, 8)]


def main() -> None:
    options = harness.arguments(__doc__, figures=True)
    paths = int(2**20 * options.scale)
    figure, axes = new_figure(1, 2, (12, 5), sharex=True, sharey=True)
    for ax, name in zip(axes, ("A1", "B1"), strict=True):
        case = CASES[name]
        for label, settings in series(case):
            points = []
            for scheme, steps in settings:
                common = {"timeSteps": steps, "seed": 1, "scheme": scheme, "controlVariate": False}
                results(case.option(), qlext.MCHestonEngine(case.process(), requiredSamples=256, **common))
                run, seconds = timed(
                    results, case.option(), qlext.MCHestonEngine(case.process(), requiredSamples=paths, **common)
                )
                points.append((1e9 * seconds / paths, abs(run.value - case.price), 2 * run.errorEstimate))
            (line,) = ax.loglog([t for t, _, _ in points], [max(gap, noise) for _, gap, noise in points], label=label)
            for seconds, gap, noise in points:
                ax.plot(seconds, max(gap, noise), "o" if gap > noise else "v", color=line.get_color(), markersize=5)
        ax.set(xlabel="ns a path", title=f"Case {name}: {case.years}-year call worth {case.price:.2f}")
    axes[0].set_ylabel("absolute bias (triangles: under two standard errors)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    save(figure, options.figures, "scheme-bias.png")


if __name__ == "__main__":
    main()
