"""What the path generators share."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qlext.arguments import checked_scheme, checked_seed, checked_threads, checked_traits, listed
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.errors import Error, count, real
from qlext.generators.samples import MultiPath, Paths, Sample
from qlext.marketdata.dividends import Schedule
from qlext.montecarlo.dividends import Dividends
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import MAX_STEPS, Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.samplers import MAX_SAMPLES, Sampler
from qlext.montecarlo.storage import PathStore
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.signals import Lazy

_MAX_TIMES = 100_000
_ROUNDING = 1e-11  # Of a time in years, after it has been through a ql.TimeGrid.
_MEMORY_SHARE = 0.8
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class Generator:
    """Draws one stream of paths, singly or in bulk. A subclass supplies the model."""

    #: The length of the arrays' axis for the assets, if they have one.
    _asset_axis: tuple[int, ...] = ()

    def __init__(
        self,
        observables: Iterable[Any],
        curves: Callable[[], Curves],
        times: Any,
        scheme: Scheme | None,
        timeStepsPerYear: int | None,
        traits: str | None,
        seed: int,
        threads: int | None,
        schedules: Sequence[Schedule],
    ) -> None:
        self._times = _checked_times(times)
        self._curves, self._schedules = curves, schedules
        self._steps_a_year = (
            None if timeStepsPerYear is None else count("timeStepsPerYear", timeStepsPerYear, 1, MAX_STEPS)
        )
        self._grid_through(self._times)  # Which refuses too many steps.
        self._scheme = checked_scheme(scheme)
        self._sampler = Sampler(checked_traits(traits) or "pseudorandom")
        self._seed, self._threads = checked_seed(seed), checked_threads(threads)
        self._lazy = Lazy[PathStore](observables)
        self._drawn = 0
        self._lock = threading.Lock()
        #: For each sign, the last block that single paths were read from.
        self._blocks: dict[float, tuple[PathStore, int, Paths]] = {}

    @property
    def seed(self) -> int:
        """The seed, which is the one drawn at construction if zero was given."""
        return self._seed

    def next(self) -> Sample:
        """The next path. ``next().value()[0][i]`` is the spot at time ``i``, and ``[1][i]`` the variance."""
        return self._single(self._reserve(1), 1.0)

    def antithetic(self) -> Sample:
        """The mirror image of the last path."""
        if self._drawn == 0:
            raise Error("antithetic() mirrors the last path, so call next() first")
        return self._single(self._drawn - 1, -1.0)

    def paths(self, n: int) -> Paths:
        """The next ``n`` paths, as NumPy arrays."""
        n = count("n", n, 0, 2**63)
        needed, memory = 3 * 8 * n * len(self._times) * max(self._asset_axis, default=1), _memory()
        if needed > _MEMORY_SHARE * memory:
            raise Error(
                f"{n:,} paths need {needed / 1e9:,.1f} GB, and the memory is {memory / 1e9:.1f} GB;"
                " draw them in batches, as successive calls of paths() continue the stream"
            )
        store = self._store()
        return self._paths(store.take(self._reserve(n), n, self._threads))

    def _model(self, grid: Grid) -> tuple[Dynamics, Grid]:
        """The model with its scheme, and ``grid`` with any more nodes that they need."""
        raise NotImplementedError

    def _markets(self, times: np.ndarray) -> Sequence[Market]:
        return [Market(*snapshot) for snapshot in self._curves().snapshots_at(times)]

    def _store(self) -> PathStore:
        return self._lazy.get(self._new_store)

    def _new_store(self) -> PathStore:
        curves = self._curves()
        dividends = [_aligned(schedule.timed(curves), self._times) for schedule in self._schedules]
        nodes = np.concatenate([self._times, *(each.nodes(np.inf) for each in dividends)])
        dynamics, grid = self._model(self._grid_through(nodes))
        markets = [market.paying(own) for market, own in zip(self._markets(grid.times), dividends, strict=True)]
        return PathStore(dynamics, grid, markets, self._times, self._sampler, self._seed)

    def _grid_through(self, times: np.ndarray) -> Grid:
        grid = Grid.through(times)
        return grid if self._steps_a_year is None else grid.with_longest(1 / self._steps_a_year)

    def _paths(self, taken: np.ndarray) -> Paths:
        return Paths(self._times.copy(), *(taken if self._asset_axis else taken[..., 0]))

    def _reserve(self, n: int) -> int:
        with self._lock:
            if self._drawn + n > MAX_SAMPLES:
                raise Error(f"a generator gives at most {MAX_SAMPLES:,} paths")
            self._drawn += n
            return self._drawn - n

    def _single(self, index: int, sign: float) -> Sample:
        store = self._store()
        start, kept = index - index % store.block, self._blocks.get(sign)
        if kept is None or kept[:2] != (store, start):
            kept = self._blocks[sign] = store, start, self._paths(store.take(start, store.block, 1, sign))
        return Sample(MultiPath(kept[2], index - start))


def _aligned(dividends: Dividends, times: np.ndarray) -> Dividends:
    """Those up to the last of ``times``. One whose time differs from one of them by rounding alone takes that."""
    nearest = times[1:][times[1:].searchsorted(dividends.ex_times - _ROUNDING).clip(max=len(times) - 2)]
    ex_times = np.where(abs(nearest - dividends.ex_times) <= _ROUNDING, nearest, dividends.ex_times)
    moved = dividends._replace(cum_times=dividends.cum_times + (ex_times - dividends.ex_times), ex_times=ex_times)
    return moved.where(ex_times <= times[-1])


def _checked_times(given: Any) -> np.ndarray:
    times = np.array([real("each of times", time) for time in listed("times", given, "times, or a ql.TimeGrid")])
    if len(times) > _MAX_TIMES:
        raise Error(f"times must hold at most the limit of {_MAX_TIMES:,} times; got {len(times)}")
    if (times < 0).any() or not times.any():
        raise Error("times must hold at least one time after 0, and none before")
    return np.union1d([0.0], times)  # As a ql.TimeGrid does.


def _memory() -> float:
    """The bytes of memory of this machine or container; infinite where the system does not say."""
    sizes = [np.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if os.access(_CONTAINER_LIMIT, os.R_OK) and (limit := _CONTAINER_LIMIT.read_text().strip()).isdigit():
        sizes.append(int(limit))
    return min(sizes)
