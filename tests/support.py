"""Small problems with known answers, and a way to run the command line."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import bayesfilm as bf

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
CLOSED = {"S": "no-flux", "M": "no-flux"}
HELD = {"S": 1, "M": 0}
INERT = {"d1": 1, "d2": 1, "K1": 0, "K2": 0, "K3": 0, "K4": 1, "a": 0, "b": 1}


def formula_problem(formula, unknowns, times, values, noise, **readings):
    """A problem whose prediction is exactly `formula` in t: it is S at a wall held to it."""
    left = {"S": formula, "M": 0}
    return bf.Problem(
        parameters=INERT | unknowns,
        experiments={"main": bf.Experiment(1, 1, {"S": 1, "M": 0}, left, HELD)},
        measurements={"y": bf.Measurement("substrate", noise)},
        data={"y": bf.Readings(times, values, position=0, **readings)},
        solver=bf.Solver(cells=2, steps=10),
    )


LINE_TIMES = np.linspace(0.1, 1, 10)
LINE_VALUES = 20 + 2 * LINE_TIMES + 0.1 * np.random.default_rng(0).standard_normal(10)


def line_problem(values=LINE_VALUES):
    unknowns = {"level": bf.Normal(20, 1), "slope": bf.Normal(1, 2)}
    return formula_problem("level + slope*t", unknowns, LINE_TIMES, values, bf.Noise(0.1))


def line_posterior():
    """The mean and covariance of line_problem's Gaussian posterior."""
    design = np.column_stack([np.ones(10), LINE_TIMES]) / 0.1
    prior_precision = np.diag([1, 1 / 4])
    covariance = np.linalg.inv(design.T @ design + prior_precision)
    return covariance @ (design.T @ LINE_VALUES / 0.1 + prior_precision @ [20, 1]), covariance


def command(*arguments):
    return [sys.executable, "-m", "bayesfilm", *map(str, arguments)]


def run_command(*arguments, **options):
    return subprocess.run(command(*arguments), capture_output=True, text=True, **options)
