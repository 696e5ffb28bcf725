"""Refusing a tolerance that is out of reach, before ever better policies are trained for it."""

from dataclasses import replace

from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import EarlyExercise
from qlext.montecarlo.exercise.training import Trained
from qlext.montecarlo.multilevel import FIRST_COUPLED_SAMPLES, convergence_rate
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.simulation import Estimator, Job, Simulation
from qlext.montecarlo.target import Target

_HOPED_GAIN = 3.0  # A later policy's hedge may divide the error by so much.


def check_reach(
    terms: EarlyExercise, trained: Trained, paths: Paths, estimator: Estimator, target: Target, workers: Workers
) -> None:
    """Raise if pricing this policy alone would be far past a limit. More dates or finer steps only add to its work."""
    if target.tolerance is None:
        return
    cost = paths.work + trained.policy.basis.cost * len(trained.noise)
    if trained.noise.max() <= target.tolerance * min(target.max_work / cost, target.most_samples) ** 0.5:
        return  # Even pseudorandom paths from the noisiest date would do.
    payoffs = (replace(terms, policy=trained.policy),)
    job = Job([Simulation(paths.dynamics, paths.grid, tuple(paths.markets), payoffs, estimator)])
    run, rate = Run(job, workers, FIRST_COUPLED_SAMPLES), convergence_rate(job)
    error = float(run.errors[0])
    fewest, likely = (
        run.samples * min(error / gain / target.tolerance, 1e50) ** (1 / rate) for gain in (_HOPED_GAIN, 1)
    )
    if min(fewest, target.most_samples) * job.cost > target.max_work:
        raise target.too_much_work(likely, likely * job.cost)
    if fewest > target.most_samples:
        raise target.too_many_samples(error * (run.samples / target.most_samples) ** rate)
