"""From the vector of unknowns to the expected value of every reading."""

from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np

from bayesfilm.arrays import Floats
from bayesfilm.model.failure import Failure
from bayesfilm.model.mesh import Mesh
from bayesfilm.model.observables import Observable
from bayesfilm.model.paper_scheme import is_papers_model
from bayesfilm.model.solver import ExperimentSolver, Solution
from bayesfilm.problem.layout import Block, Layout
from bayesfilm.problem.problem import Problem, Run
from bayesfilm.problem.readings import Readings
from bayesfilm.problem.space import ParameterSpace

Meshes = Mapping[str, Mesh]  # by experiment
# Against a cell and step of the paper's model, which has a kernel of its own.
_WORK_AROUND_A_SOLVE, _WORK_PER_FIELD, _STEPS_TO_STEADY = 40, 2, 5
# Every run of a batch is solved to the latest of their readings, and read at them all. So schedules
# share a batch only if they end within this share of each other, and are short.
_ALIKE_ENDS, _READINGS_TOGETHER = 0.02, 512


class ForwardModel:
    """Predicts `readings`, with one solve for each run that differs from the others.

    Runs of an experiment go to the solver together where they can, which fills its lanes.
    """

    def __init__(self, problem: Problem, readings: Mapping[str, Readings], meshes: Meshes) -> None:
        self.problem, self.meshes = problem, dict(meshes)
        self.space = ParameterSpace(problem)
        self.layout = Layout(problem, readings)
        self._batches = [self._batch(schedules) for schedules in _solved_together(self.layout)]

    def _batch(self, schedules: list[list[Run]]) -> tuple[dict[Run, int], ExperimentSolver]:
        """A solver that reads by every schedule, and where each run's own readings start."""
        network, name = self.problem.network, schedules[0][0].experiment
        starts: dict[Run, int] = {}
        observables: list[Observable] = []
        for runs in schedules:
            starts |= dict.fromkeys(runs, sum(own.times.size for own in observables))
            blocks = self.layout.runs[runs[0]]
            observables += [own.measurement.observable(own.readings, network) for own in blocks]
        experiment = self.problem.experiments[name]
        return starts, ExperimentSolver(experiment, observables, self.meshes[name], network)

    @property
    def effort(self) -> float:
        """How many vectors its work so far is worth, with idle lanes and repeated solves."""
        return sum(solver.effort for _, solver in self._batches) / len(self.layout.runs)

    def on(self, meshes: Meshes) -> "ForwardModel":
        return ForwardModel(self.problem, self.layout.readings, meshes)

    def __call__(self, theta: Floats) -> Solution:
        """`theta` has shape (batch, unknowns). A vector fails if any of its solves does."""
        batch = len(theta)
        predicted, failure = np.empty((batch, self.layout.size)), np.zeros(batch, np.int64)
        for starts, solver in self._batches:
            solution = solver(self._values(theta, list(starts)))
            for number, (run, start) in enumerate(starts.items()):
                members = slice(number * batch, (number + 1) * batch)
                failure = np.where(failure, failure, solution.failure[members])
                for block in self.layout.runs[run]:
                    own = solution.readings[members, start : start + len(block.readings)]
                    predicted[:, block.rows] = self._as_measured(own, block, theta)
                    start += len(block.readings)
        failure[~np.isfinite(predicted).all(axis=1) & (failure == 0)] = Failure.INVALID_DATA
        predicted[failure != Failure.NONE] = 0
        return Solution(predicted, failure)

    def _values(self, theta: Floats, runs: list[Run]) -> dict[str, Floats]:
        first, *others = (self.space.values(theta, *run) for run in runs)
        if not others:
            return first
        return {name: np.concatenate([own[name] for own in (first, *others)]) for name in first}

    def _as_measured(self, modelled: Floats, block: Block, theta: Floats) -> Floats:
        measurement = block.measurement
        if (measurement.scale, measurement.offset, measurement.factor) == (1, 0, 1):
            return modelled
        scale, offset = (
            np.reshape(self.space.value(level, theta, *block.run), (-1, 1))
            for level in (measurement.scale, measurement.offset)
        )
        return offset + scale * measurement.factor * modelled


def work_of(model: ForwardModel) -> float:
    """Of predicting all the readings once, in cells times steps."""
    network, work = model.problem.network, model.layout.size / 4
    fields = 2 + len(network.solutes) + len(network.biomass)
    for name, runs in Counter(run.experiment for run in model.layout.runs).items():
        experiment, mesh = model.problem.experiments[name], model.meshes[name]
        steps = _STEPS_TO_STEADY if experiment.steady else mesh.steps
        each = 1 if is_papers_model(experiment, network) else _WORK_PER_FIELD * fields
        work += runs * (_WORK_AROUND_A_SOLVE + each * len(mesh.axes) * mesh.cells * steps)
    return work


def _solved_together(layout: Layout) -> list[list[list[Run]]]:
    """Batches of schedules, and for each schedule the runs that are read by it."""
    alike: dict[Hashable, list[Run]] = {}
    for run, blocks in layout.runs.items():
        alike.setdefault(tuple(map(_schedule_key, blocks)), []).append(run)

    def extent(runs: list[Run]) -> tuple[str, float]:
        return runs[0].experiment, max(own.readings.time.max() for own in layout.runs[runs[0]])

    batches: list[list[list[Run]]] = []
    limit, room = ("", -np.inf), 0
    for runs in sorted(alike.values(), key=extent):
        size = sum(len(block.readings) for block in layout.runs[runs[0]])
        if not batches or extent(runs) > limit or size > room:
            experiment, end = extent(runs)
            limit, room = (experiment, (1 + _ALIKE_ENDS) * end), _READINGS_TOGETHER
            batches.append([])
        batches[-1].append(runs)
        room -= size
    return batches


def _schedule_key(block: Block) -> Hashable:
    columns = (block.readings.time, *block.readings.positions.values())
    return block.name, *(column.tobytes() for column in columns)
