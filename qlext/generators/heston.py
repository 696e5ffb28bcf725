"""The path generator for the Heston model."""

from functools import partial
from typing import Any

from qlext.dynamics.heston.schemes.base import Scheme
from qlext.generators.base import Generator
from qlext.models.heston import HestonFamily
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext_adapters.quantlib.curves import Curves


class HestonPathGenerator(Generator):
    """Heston paths, in place of ``ql.GaussianMultiPathGenerator``.

    Parameters
    ----------
    process : ql.HestonProcess, HestonModel, BatesProcess, BatesModel or PiecewiseTimeDependentHestonModel
        Later paths follow later changes of its quotes, curves and parameters.
    times : ql.TimeGrid or sequence of float
        As a ``ql.TimeGrid`` does, the generator sorts them, drops repeats, and adds time zero.
    scheme : Scheme, optional
        By default quadratic-exponential if the steps are short, and else the Poisson gamma expansion.
    timeStepsPerYear : int, optional
        Cuts longer steps into sub-steps, which are not returned.
    traits : {"pseudorandom", "pr", "lowdiscrepancy", "ld"}, optional
        Pseudorandom by default. Otherwise path ``i`` belongs to scrambling ``i % 32`` of the Sobol points; only the
        scramblings are independent, so take errors from the spread of their means.
    seed : int
        Zero draws one at construction.
    threads : int, optional
        All cores by default. The paths have the same bits for any number, and however they are batched.
    dividends : ql.DividendSchedule or sequence of ql.Dividend, optional
        As for :class:`MCHestonEngine`. At the time of a dividend's date the spot has dropped; at time zero it has not.
    """

    def __init__(
        self,
        process: Any,
        times: Any,
        *,
        scheme: Scheme | None = None,
        timeStepsPerYear: int | None = None,
        traits: str | None = None,
        seed: int = 0,
        threads: int | None = None,
        dividends: Any = None,
    ) -> None:
        self._heston = HestonFamily(process)
        curves, schedules = partial(Curves, self._heston.process), [self._heston.schedule(dividends)]
        super().__init__([process], curves, times, scheme, timeStepsPerYear, traits, seed, threads, schedules)
        self._store()

    def _model(self, grid: Grid) -> tuple[Dynamics, Grid]:
        return self._heston.on(grid, self._scheme)
