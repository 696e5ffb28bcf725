"""The Bermudan put of early_exercise.py by DAL. That script runs this one, under a Python that has dal-python."""

import argparse
import time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=int, help="for training, and as many for pricing")
    parser.add_argument("seed", type=int)
    options = parser.parse_args()
    import dal

    dal.EvaluationDate_Set(today := dal.Date_(2025, 1, 15))
    weeks = [today.AddDays(day) for day in range(7, 365, 7)]
    put = dal.Product_New(weeks, ["EXERCISE MAX(100 - spot(), 0)" for _ in weeks])
    model = dal.BSModelData_New(spot=100.0, vol=0.2, rate=0.05, div=0.0)
    # It shifts its Sobol points by a seed only if there are at least two replicates, which share the pricing paths.
    seeds = {"lsmc_training_seed": options.seed, "lsmc_pricing_seed": options.seed}
    settings = dal.MonteCarloSettings_(
        method="sobol", use_bb=True, compiled=True, lsmc_rqmc_replicates=2, lsmc_training_paths=options.paths, **seeds
    )
    start = time.perf_counter()
    value = dict(dal.MonteCarlo_ValueWithSettings(put, model, options.paths // 2, simulation=settings))["PV"]
    print("\n", value, time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main()
