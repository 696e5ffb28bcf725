"""Spreading a job over workers.

The paths are cut into blocks whose size depends on the job alone, and their statistics are merged along one fixed
binary tree. A task is a subtree. So one thread, many threads and a cluster give the same bits, whatever the tasks.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.progress import Report
from qlext.montecarlo.simulation import Job
from qlext.montecarlo.statistics import OVERFLOW, Estimates, Statistics
from qlext.montecarlo.threads import in_order, pool
from qlext.sampling.jit import TILE, Array

# Work is counted in units of about 5 ns.
_BLOCK_WORK = 2**20  # Python's share of the time of a block is then a few percent.
_LEAST_WORK_FOR_A_THREAD = 2**20  # On less, handing the interpreter to and fro takes all that a second thread saves.
_LOCAL_TASK_WORK, _REMOTE_TASK_WORK = 2**22, 2**26  # Far more than handing over a task takes.
_LARGEST_BLOCK, _BLOCK_NUMBERS = 2**15, 2**20  # A block's paths and numbers stay in the cache.
_REMOTE_TASKS_AHEAD = 512  # Enough to keep a large cluster busy.
#: glibc hands freed memory back to the system, and faulting it in again doubles the time of a large block. Once it has
#: freed one array, of up to 32 MB, it keeps twice that much. The array is never written, so it takes no memory itself.
_KEPT_BYTES = 31 * 2**20

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Workers:
    """Who does the work, and who hears of its progress."""

    threads: int
    executor: Executor | None
    report: Report


class Run:
    """A job's samples so far, and the estimates from them: a value and an error for each row of values."""

    def __init__(self, job: Job, workers: Workers, samples: int) -> None:
        self.job, self._workers = job, workers
        self.samples = 0
        self.statistics: list[Statistics] = []
        self.extend(samples)

    def extend(self, samples: int) -> None:
        """Go on to ``samples`` in all. Those so far must be a multiple of ``TILE``."""
        job, workers, added = self.job, self._workers, samples - self.samples
        cost = job.cost
        block = min(_BLOCK_WORK / job.cost_of_a_pass, _BLOCK_NUMBERS / job.stored, _LARGEST_BLOCK)
        block = _power_of_two(
            max(min(block, max(added / 8, _LEAST_WORK_FOR_A_THREAD / cost)), TILE, job.smallest_block)
        )
        remote = workers.executor is not None
        task = min((_REMOTE_TASK_WORK if remote else _LOCAL_TASK_WORK) / cost, added / (32 * workers.threads))
        task = max(_power_of_two(task), block)
        tasks = ((job, first, min(first + task, samples), block) for first in range(self.samples, samples, task))

        with pool(1 if remote else min(workers.threads, added // task)) as threads:
            ahead = _REMOTE_TASKS_AHEAD if remote else 4 * workers.threads
            with closing(in_order(workers.executor or threads, summarise, tasks, ahead)) as results:
                new = _merge_all(self._reported(explained(results) if remote else results, samples))
        self.statistics = _merge(self.statistics, new) if self.samples else new
        self.samples = samples
        self._estimates: list[Estimates] = []
        if not all(each.finite for each in self.statistics):
            raise Error(OVERFLOW)

    @property
    def estimates(self) -> list[Estimates]:
        """For each combination and then each payoff."""
        self._estimates = self._estimates or [each.estimate(self.job.replicated) for each in self.statistics]
        return self._estimates

    @property
    def values(self) -> Array:
        """Those of all the estimates."""
        return np.concatenate([each.values for each in self.estimates])

    @property
    def errors(self) -> Array:
        """Their standard errors."""
        return np.concatenate([each.errors for each in self.estimates])

    def _reported(self, results: Iterable[list[Statistics]], total: int) -> Iterator[list[Statistics]]:
        done = self.samples
        for statistics in results:
            done += statistics[0].paths
            self._workers.report(done, total)
            yield statistics


def summarise(job: Job, first: int, last: int, block: int) -> list[Statistics]:
    """A worker's task: summarise the paths from ``first`` up to ``last``."""
    np.empty(_KEPT_BYTES, np.uint8)

    def one_block(start: int) -> list[Statistics]:
        paths = min(block, last - start)
        return [Statistics.of(samples, width, paths) for samples, width in job.samples(start, -(-paths // TILE) * TILE)]

    return _merge_all(map(one_block, range(first, last, block)))


def explained(results: Iterable[_Result]) -> Iterator[_Result]:
    """An executor's results, with its failures as errors that say what it needs."""
    try:
        yield from results
    except Error:
        raise
    except Exception as cause:
        raise Error(
            f"the executor failed with {type(cause).__name__}: {cause}. It must be running, its workers must have"
            " qlext, and any payoff or scheme of your own must be picklable"
        ) from cause


def _merge(left: list[Statistics], right: list[Statistics]) -> list[Statistics]:
    with np.errstate(all="ignore"):  # What is not finite is reported with the estimate.
        return [a.merged(b) for a, b in zip(left, right, strict=True)]


def _merge_all(leaves: Iterable[list[Statistics]]) -> list[Statistics]:
    """Merge neighbours in pairs, then those in pairs, and so on, holding one subtree of each size at most."""
    stack: list[list[Statistics]] = []
    for count, tree in enumerate(leaves, 1):
        for _ in range((count & -count).bit_length() - 1):
            tree = _merge(stack.pop(), tree)
        stack.append(tree)
    tree = stack.pop()
    while stack:
        tree = _merge(stack.pop(), tree)
    return tree


def _power_of_two(limit: float) -> int:
    return 1 << max(int(limit).bit_length() - 1, 0)
