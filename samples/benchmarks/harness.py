"""What the benchmarks share. Each compares with its peer in the same run."""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.append(str(Path(__file__).parents[1]))  # For the samples' own tools.

import common

EQUITY = (0.04, 2.0, 0.04, 0.5, -0.7)


def parser(description: str | None, figures: bool = False) -> argparse.ArgumentParser:
    result = common.arguments(description, figures=figures)
    result.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes of the runs (default: 1)")
    return result


def arguments(description: str | None, figures: bool = False) -> argparse.Namespace:
    return parser(description, figures).parse_args()


def comparing_parser(description: str | None) -> argparse.ArgumentParser:
    """That of a script that can run itself on an earlier qlext."""
    result = parser(description)
    result.add_argument("--earlier", metavar="FOLDER", help="a checkout of an earlier qlext, to compare with")
    result.add_argument("--times-only", action="store_true", help="print only the figures to compare, as JSON")
    return result


def earlier_figures(script: str, options: argparse.Namespace, *more: object) -> list[float]:
    """Those of the earlier qlext, from the script in a process of its own."""
    path = os.pathsep.join([options.earlier, os.path.join(options.earlier, "adapters")])
    command = [sys.executable, script, *map(str, more), "--scale", str(options.scale), "--times-only"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout.splitlines()[-1])


def best_time(function: Callable[..., Any], *args: Any, repeats: int = 3, **options: Any) -> float:
    """The least seconds of some calls; the first also warms up."""
    return min(common.timed(function, *args, **options)[1] for _ in range(repeats))


def pyfeng_price(name: str, case: common.Case, steps: int, paths: int, seed: int = 1, **options: Any) -> float:
    """The case's price by one of PyFENG's Heston classes."""
    v0, kappa, theta, sigma, rho = case.parameters
    model = getattr(importlib.import_module("pyfeng"), name)(
        v0, vov=sigma, rho=rho, mr=kappa, theta=theta, intr=case.rate
    )
    model.configure(n_path=paths + paths % 2, dt=case.years / steps, rn_seed=seed, **options)
    return float(model.price(100.0, 100.0, case.years))


def has_pyfeng() -> bool:
    """Whether PyFENG is there to compare with. It is no dependency: install it by hand."""
    if (found := importlib.util.find_spec("pyfeng")) is None:
        print("PyFENG is not installed, so it is left out.")
    return found is not None


def by_peer(python: str, script: str, *arguments: object, threads: int = 1) -> tuple[float, float]:
    """The value and the seconds that a script beside this one prints, under a Python that has the peers."""
    command = [python, str(Path(__file__).with_name(script)), *map(str, arguments)]
    environment = {**os.environ, "DAL_NUM_THREADS": str(threads)}
    output = subprocess.run(command, capture_output=True, check=True, text=True, env=environment).stdout
    value, seconds = next(line for line in reversed(output.splitlines()) if line.startswith(" ")).split()
    return float(value), float(seconds)
