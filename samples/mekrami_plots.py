"""Mekrami's experiments: the weak error of four schemes by strike and step, and pathwise Greeks by spot."""

from pathlib import Path

import numpy as np
import QuantLib as ql
from common import arguments, call, heston, new_figure, npv, save

import qlext

HESTON, RATE = (0.3, 2.0, 0.3, 0.9, -0.9), 0.02
STRIKES, STEPS = (70, 100, 130), (5, 10, 20, 40, 80, 160)
SCHEMES = (qlext.Euler(), qlext.Milstein(), qlext.QuadraticExponential(False), qlext.AlmostExact())


def analytic(process: ql.HestonProcess) -> ql.PricingEngine:
    return ql.AnalyticHestonEngine(ql.HestonModel(process))


def weak_errors(samples: int, folder: Path) -> None:
    process, book = heston(HESTON, RATE), [call(strike, 1) for strike in STRIKES]
    exact = np.array([npv(option, analytic(process)) for option in book])
    figure, axes = new_figure(1, 3, (12, 4), sharey=True)
    for scheme in SCHEMES:
        options = {"requiredSamples": samples, "seed": 1, "scheme": scheme, "controlVariate": False}
        rows = [qlext.priceAll(book, qlext.MCHestonEngine(process, timeSteps=n, **options)) for n in STEPS]
        gaps = np.array([[each.value for each in row] for row in rows]) - exact
        errors = np.array([[each.errorEstimate for each in row] for row in rows])
        for ax, gap, error in zip(axes, gaps.T, errors.T, strict=True):
            ax.errorbar(STEPS, gap, 2 * error, marker="o", markersize=3, capsize=2, label=type(scheme).__name__)
    for ax, strike, price in zip(axes, STRIKES, exact, strict=True):
        ax.set(xscale="log", xlabel="time steps", title=f"Strike {strike}, price {price:.4f}")
        ax.set_yscale("symlog", linthresh=0.01)
        ax.axhline(0, color="black", linewidth=0.5)
    axes[0].set_ylabel("weak error, with two standard errors")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save(figure, folder, "weak-error.png")


def greeks(samples: int, folder: Path) -> None:
    parameters, option, spots = (0.3, 4.0, 0.3, 0.9, -0.9), call(100, 1), np.linspace(20, 220, 21)
    ours, bumped = [], []
    for spot in spots:
        down, middle, up = (npv(option, analytic(heston(parameters, RATE, spot + x))) for x in (-0.1, 0, 0.1))
        bumped.append([(up - down) / 0.2, (up - 2 * middle + down) / 0.01])
        option.setPricingEngine(qlext.MCHestonEngine(heston(parameters, RATE, spot), requiredSamples=samples, seed=1))
        ours.append([option.delta(), option.gamma()])
    figure, axes = new_figure(1, 2, (10, 3.5))
    for ax, name, exact, simulated in zip(
        axes, ("delta", "gamma"), np.transpose(bumped), np.transpose(ours), strict=True
    ):
        ax.plot(spots, exact, label="bumped AnalyticHestonEngine")
        ax.plot(spots, simulated, "o", markersize=4, label="pathwise MCHestonEngine")
        ax.set(xlabel="spot", ylabel=name)
    axes[0].legend()
    save(figure, folder, "greeks.png")


if __name__ == "__main__":
    given = arguments(__doc__, samples=2**18, figures=True).parse_args()
    weak_errors(given.samples, given.figures)
    greeks(given.samples, given.figures)
