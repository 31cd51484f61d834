"""Picks the mesh of each experiment by refining it until the readings stop moving."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesfilm.arrays import Array, Floats, Integers
from bayesfilm.model.failure import no_solves, tally_of
from bayesfilm.model.mesh import Mesh
from bayesfilm.model.observables import Observable
from bayesfilm.model.solver import ExperimentSolver
from bayesfilm.problem.forward import ForwardModel, Meshes
from bayesfilm.problem.layout import Layout
from bayesfilm.problem.problem import Problem
from bayesfilm.problem.readings import Readings
from bayesfilm.problem.space import ParameterSpace

# Given predictions (batch, readings), a change in them, and which rows of the batch were solved:
# how much that change matters.
ErrorMeasure = Callable[[Floats, Floats, Array], float]

_COARSEST = 20
_PAPER_MESH = 100
_PILOT = Mesh(cells=128, steps=40, graded=True)
_PILOT_TIMES = 9
# The error of a mesh over the change on halving it: 4/3 at second order, more at a front.
ERROR_PER_CHANGE = 1.5
# A reading below this share of its measurement's largest is judged against that share.
_SMALL_READING = 0.05


@dataclass(frozen=True)
class MeshChoice:
    """`error` is the estimate, by the measure asked for, in the worst experiment."""

    meshes: dict[str, Mesh]
    error: float
    tally: Integers  # the solves it took, by Failure


def starting_meshes(problem: Problem, theta: Floats) -> dict[str, Mesh]:
    """The [solver] table's mesh; where it is silent, a coarse one fitted to where biomass goes."""
    solver = problem.solver
    if solver.scheme == "lees":
        mesh = Mesh(solver.cells or _PAPER_MESH, solver.steps or _PAPER_MESH, "lees")
        return dict.fromkeys(problem.experiments, mesh)
    mesh = Mesh(solver.cells or _COARSEST, solver.steps or _COARSEST, graded=not solver.steps)
    return {
        name: mesh if solver.cells else _shaped(mesh, problem, name, theta)
        for name in problem.experiments
    }


def adjustable_axes(problem: Problem) -> list[str]:
    """Which of "space" and "time" the program is free to refine."""
    solver = problem.solver
    counts = {"space": solver.cells, "time": solver.steps}
    return [axis for axis, count in counts.items() if count is None and solver.scheme != "lees"]


def choose_meshes(
    problem: Problem,
    readings: Mapping[str, Readings],
    theta: Floats,
    tolerance: float,
    measure: ErrorMeasure | None = None,
    max_cell_steps: int = 400_000,
) -> MeshChoice:
    """Coarse meshes on which the error at `theta` (batch, unknowns) is within `tolerance`.

    The default measure is the largest relative error of any reading, in the median member of
    the batch. Refinement ends at `max_cell_steps`, so compare the result's error with `tolerance`.
    """
    meshes = starting_meshes(problem, theta)
    axes = adjustable_axes(problem)
    if not axes:
        return MeshChoice(meshes, 0.0, no_solves())
    layout = Layout(problem, readings)
    measure = measure or _relative_error(layout)
    used = dict.fromkeys(block.experiment for block in layout.blocks)
    worst, tally = 0.0, no_solves()
    for name in used:
        estimate = _ErrorEstimate(problem, layout, name, theta, measure)
        while True:
            mesh = meshes[name]
            errors = estimate(meshes, axes)
            if sum(errors.values()) <= tolerance:
                break
            share = 0.9 * tolerance / len(axes)
            factors = {
                axis: float(np.clip(np.sqrt(error / share), 1.2, 2.5)) if error > share else 1.0
                for axis, error in errors.items()
            }
            finer = mesh.refined(factors.get("space", 1), factors.get("time", 1))
            if finer.cells * finer.steps > max_cell_steps or estimate.hopeless:
                break
            meshes[name] = finer
        worst, tally = max(worst, sum(errors.values())), tally + estimate.tally
    return MeshChoice(meshes, worst, tally)


class _ErrorEstimate:
    """The error that one experiment's mesh leaves along each axis."""

    def __init__(
        self, problem: Problem, layout: Layout, name: str, theta: Floats, measure: ErrorMeasure
    ) -> None:
        self._problem, self._layout, self._name = problem, layout, name
        self._theta, self._measure = theta, measure
        self._rows = np.zeros(layout.size, bool)
        for block in layout.blocks:
            self._rows[block.rows] = block.experiment == name
        self._total_failures = 0
        self.tally = no_solves()

    @property
    def hopeless(self) -> bool:
        return self._total_failures >= 2

    def __call__(self, meshes: Meshes, axes: list[str]) -> dict[str, float]:
        model = ForwardModel(self._problem, self._layout.readings, meshes)
        coarse, errors = model(self._theta), {}
        for axis in axes:
            halved = meshes[self._name].refined(1 + (axis == "space"), 1 + (axis == "time"))
            fine = model.on({**meshes, self._name: halved})(self._theta)
            self.tally += tally_of(fine.failure)
            solved = coarse.ok & fine.ok
            change = (fine.readings - coarse.readings) * self._rows
            errors[axis] = np.inf
            if solved.any():
                errors[axis] = ERROR_PER_CHANGE * self._measure(coarse.readings, change, solved)
        self.tally += tally_of(coarse.failure)
        self._total_failures += not np.isfinite(list(errors.values())).all()
        return errors


def _relative_error(layout: Layout) -> ErrorMeasure:
    def measure(predicted: Floats, change: Floats, solved: Array) -> float:
        size = np.abs(predicted[solved])
        for rows in layout.rows.values():
            largest = size[:, rows].max(axis=1, keepdims=True, initial=0)
            size[:, rows] = np.maximum(size[:, rows], _SMALL_READING * largest)
        # Changes at the level of rounding say nothing, however small the reading.
        real = np.where(np.abs(change[solved]) > 1e-11, np.abs(change[solved]), 0)
        return float(np.median((real / np.maximum(size, 1e-300)).max(axis=1)))

    return measure


def _shaped(mesh: Mesh, problem: Problem, name: str, theta: Floats) -> Mesh:
    """Put the cells where the biomass is."""
    occupied, profiles = _occupied(problem, name, theta), problem.experiments[name].profiles
    # Where biomass drains through a wall M rises like a root of x, which even cells resolve slowly.
    draining = [
        f"{side}.M" in profiles and occupied[:, cell].mean() > 0.5
        for side, cell in (("left", 0), ("right", -1))
    ]
    mesh = replace(mesh, tapered=bool(any(draining)))
    cells = np.flatnonzero(occupied.any(axis=(0, 2)))
    if not cells.size or cells[-1] - cells[0] > 0.6 * _PILOT.cells:
        return mesh
    low, high = cells[0] / _PILOT.cells, (cells[-1] + 1) / _PILOT.cells
    margin = 0.05 * (high - low)
    return replace(mesh, focus=(float(max(low - margin, 0)), float(min(high + margin, 1))))


def _occupied(problem: Problem, name: str, theta: Floats) -> Array:
    """Whether there is biomass, by pilot solve, cell and time."""
    experiment, space = problem.experiments[name], ParameterSpace(problem)
    edges = _PILOT.edges(experiment.length)
    times = np.linspace(0, experiment.end_time, _PILOT_TIMES)
    time, position = np.meshgrid(times, (edges[1:] + edges[:-1]) / 2)
    solver = ExperimentSolver(
        experiment, [Observable("density", time.ravel(), position.ravel())], _PILOT
    )
    runs = [solver(space.values(theta, name, label)) for label in problem.replicates(name)]
    density = np.abs(np.vstack([run.readings for run in runs])).reshape(-1, *time.shape)
    return density > 1e-3 * density.max(axis=1, keepdims=True)
