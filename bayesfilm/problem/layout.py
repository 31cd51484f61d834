"""How the readings of all measurements lie in one vector."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesfilm.problem.measurement import Measurement
from bayesfilm.problem.parameters import any_per_replicate
from bayesfilm.problem.problem import Problem
from bayesfilm.problem.readings import Readings
from bayesfilm.problem.space import dynamic_parameters


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive readings of one measurement that share all their parameters."""

    name: str
    measurement: Measurement
    experiment: str
    replicate: str  # "" unless a parameter that it depends on is per replicate
    readings: Readings
    rows: slice


class Layout:
    """`rows[name]` is a measurement's part of the vector, in the order of its Readings."""

    def __init__(self, problem: Problem, readings: Mapping[str, Readings]) -> None:
        self.readings = dict(readings)
        self.blocks: list[Block] = []
        self.rows: dict[str, slice] = {}
        self.size = 0
        for name, own in readings.items():
            measurement = problem.measurements[name]
            experiment = str(measurement.experiment)
            used = dynamic_parameters(problem, experiment) | measurement.parameters
            parts = {"": own}
            if varies_by_replicate(problem, used):
                parts = {label: own[own.replicate == label] for label in own.replicates}
            start = self.size
            for label, part in parts.items():
                rows = slice(self.size, self.size + len(part))
                if len(part):
                    self.blocks.append(Block(name, measurement, experiment, label, part, rows))
                self.size = rows.stop
            self.rows[name] = slice(start, self.size)
        self.observed = np.concatenate([own.value for own in readings.values()])


def varies_by_replicate(problem: Problem, names: set[str]) -> bool:
    return any_per_replicate(problem.unknowns[name] for name in problem.unknowns_behind(names))
