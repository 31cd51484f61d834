"""Readings from a table."""

from typing import Any

from bayesfilm.files.problem_file import _readings
from bayesfilm.problem.problem import Problem
from bayesfilm.problem.readings import Readings


def read_data(problem: Problem, source: Any, **keys: Any) -> dict[str, Readings]:
    return {name: _readings(source, name, keys) for name in problem.measurements}
