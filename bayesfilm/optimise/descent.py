"""Bounded Levenberg-Marquardt descents that advance together, so that the solver gets full batches.

The search is in the normal scores z, where the prior is the sum of squares |z|^2 / 2. Each step
is bent to follow a curved valley, as by geodesic acceleration (Transtrum and Sethna 2012,
Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares minimization).
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TypeVar

import numpy as np

from bayesfilm.arrays import Array, Floats, Integers
from bayesfilm.model.failure import no_solves
from bayesfilm.model.solver import MAY_BE_THE_STEP
from bayesfilm.optimise.edges import edge_normals
from bayesfilm.problem.laplace import Linearisation, linearise
from bayesfilm.problem.posterior import Posterior

Result = TypeVar("Result")
# A search yields the descents that it needs next, and is resumed when they have all ended.
Search = Generator[Sequence["Descent"], None, Result]

_DAMPINGS = np.array([1 / 10, 1, 10])  # tried at each step, times the last one that did best
# Times the tolerance. Less would let steps stray far, to dear solves, for next to no gain.
_LEAST_DAMPING = 40.0
# Convergence is judged by what a step of a few prior standard deviations could still gain.
_JUDGING_DAMPING = 0.02
_LONGEST_STEP = 3.0
_CORRECTIONS = 2
_EDGE_STIFFNESS = 100.0
# Where the cost has kinks, as a front gives it, convergence shows only as a lack of progress.
_RECENT, _STALLED = 3, 1e-4  # iterations, and nats gained over them
_NUMBERS_AT_ONCE = 2_000_000


class Ending(Enum):
    CONVERGED = auto()
    UNFINISHED = auto()  # out of iterations, or no longer of interest
    BLOCKED = auto()  # solves fail where the cost leads
    UNSOLVABLE = auto()  # the start cannot be solved


@dataclass(eq=False)
class Descent:
    """One start, moved downhill within bounds. An unknown whose two bounds are equal is held.

    It converges when under `tolerance` is left to gain, and ends early if the cost falls below
    `enough` or plainly will not reach `ceiling`. The slopes are those at the final z.
    """

    z: Floats
    lower: Floats
    upper: Floats
    tolerance: float
    max_iterations: int = 60
    enough: float = -np.inf
    ceiling: float = np.inf
    min_iterations: int = 0
    ending: Ending | None = field(default=None, init=False)
    cost: float = field(default=np.inf, init=False)
    gradient: Floats = field(init=False)
    curvature: Floats = field(init=False)
    damping: float = field(default=np.nan, init=False)
    gains: list[float] = field(default_factory=list, init=False)
    met_failure: bool = field(default=False, init=False)  # in the last step
    near_edge: bool = field(default=False, init=False)  # failed solves are what holds it back
    edge_push: Floats = field(init=False)  # added to the gradient, to steer along that edge

    def __post_init__(self) -> None:
        self.z = np.clip(self.z, self.lower, self.upper)

    @property
    def converged(self) -> bool:
        return self.ending is Ending.CONVERGED

    @property
    def pinned(self) -> Array:
        """The unknowns that are held, or pressed against a bound."""
        below, above = self.z <= self.lower, self.z >= self.upper
        return (below & above) | (below & (self.gradient > 0)) | (above & (self.gradient < 0))

    def keep_off(self, normal: Floats, newton: Floats, response: Floats) -> float:
        """Add a penalty that keeps steps short of an edge, and return the gain that lies past it.

        `newton` is the step without the edge, and `response` is `normal` over the curvature.
        """
        overshoot, give = float(normal @ newton) - 1, float(normal @ response)
        self.near_edge = overshoot > 0
        if not self.near_edge:
            return 0.0
        # The gap closes until closing it would gain little. What is left is room to slide in.
        gap = np.clip(0.3 * self.tolerance * give / overshoot, 0.1, 100)
        weight = _EDGE_STIFFNESS * (overshoot + 1) / give
        self.curvature = self.curvature + weight * np.outer(normal, normal)
        self.edge_push = -weight * (1 - gap) * normal
        return 0.5 * overshoot**2 / give

    def judge(self, within_reach: float) -> None:
        """End if there is reason to, given the gain that the quadratic model still promises."""
        count = len(self.gains)
        recent = sum(self.gains[-_RECENT:]) if count >= _RECENT else np.inf
        hoped = min(10 * within_reach, 30 * recent if count >= 2 * _RECENT else np.inf)
        if not np.isfinite(self.cost):
            self.ending = Ending.UNSOLVABLE
        elif within_reach < self.tolerance and count >= self.min_iterations:
            self.ending = Ending.CONVERGED
        elif recent < max(self.tolerance, _STALLED):
            self.ending = Ending.BLOCKED if self.met_failure else Ending.CONVERGED
        elif count >= self.max_iterations or not self.enough < self.cost < self.ceiling + hoped:
            self.ending = Ending.UNFINISHED
        elif not count:
            self.damping = 0.01 * within_reach


class Optimiser:
    """Runs descents on one posterior, with its prior or without, and tallies their solves."""

    def __init__(
        self,
        posterior: Posterior,
        with_prior: bool,
        on_ending: Callable[[], object] = lambda: None,
    ) -> None:
        self.posterior, self.with_prior, self._on_ending = posterior, with_prior, on_ending
        self.tally: Integers = no_solves()
        self._at_once = points_at_once(posterior)

    def costs(self, z: Floats) -> Floats:
        return self._evaluate(z, np.ones(len(z), bool))[0]

    def finish(self, descents: Sequence[Descent]) -> None:
        while not _ended(descents):
            self._advance(descents)

    def run(self, searches: Sequence[Search[None]], stop: Callable[[], bool]) -> None:
        """None of them waits for another's descents. All are dropped once `stop` says so."""
        awaited: dict[int, Sequence[Descent]] = dict.fromkeys(range(len(searches)), ())
        while awaited and not stop():
            self._advance([descent for own in awaited.values() for descent in own])
            for index in [index for index, own in awaited.items() if _ended(own)]:
                try:
                    awaited[index] = next(searches[index])
                except StopIteration:
                    del awaited[index]

    def _advance(self, descents: Sequence[Descent]) -> None:
        active = [descent for descent in descents if descent.ending is None]
        for start in range(0, len(active), self._at_once):
            self._iterate(active[start : start + self._at_once])

    def _iterate(self, descents: list[Descent]) -> None:
        z = np.array([descent.z for descent in descents])
        local = linearise(self.posterior, z, precise=False)
        self.tally += local.tally
        costs = local.cost + self._prior_cost(z)
        gradients = np.nan_to_num(local.gradient) + self.with_prior * z
        curvatures = local.information + self.with_prior * np.eye(z.shape[1])
        for index, descent in enumerate(descents):
            descent.cost = float(costs[index])
            descent.gradient, descent.curvature = gradients[index], curvatures[index]
            descent.edge_push = np.zeros(z.shape[1])
        pinned = np.array([descent.pinned for descent in descents])
        matrices = _damped(curvatures, np.array(_JUDGING_DAMPING))
        newton = _solved(matrices, -gradients, pinned)
        within_reach = -0.5 * np.sum(gradients * newton, axis=1)
        if near := [index for index, descent in enumerate(descents) if descent.near_edge]:
            normals = edge_normals(self._past_an_edge, z[near])
            responses = _solved(matrices[near], normals, pinned[near])
            for index, normal, response in zip(near, normals, responses, strict=True):
                within_reach[index] -= descents[index].keep_off(normal, newton[index], response)
        for descent, gain in zip(descents, within_reach, strict=True):
            descent.judge(float(gain))
            if descent.ending:
                self._on_ending()
        going = np.array([descent.ending is None for descent in descents])
        if going.any():
            moving = [descent for descent in descents if descent.ending is None]
            self._step(moving, local[going], pinned[going])

    def _step(self, descents: list[Descent], local: Linearisation, pinned: Array) -> None:
        """Move each to the best of its trials. Arrays have the axes descent, damping, unknown."""
        held = ("z", "lower", "upper", "gradient", "curvature", "cost", "damping", "tolerance")
        z, lower, upper, gradient, curvature, cost, damping, tolerance = (
            np.array([getattr(descent, name) for descent in descents])[:, None] for name in held
        )
        gradient += np.array([descent.edge_push for descent in descents])[:, None]
        dampings = np.maximum(damping, _LEAST_DAMPING * tolerance) * _DAMPINGS
        matrices = _damped(curvature, dampings)
        steps, pinned = _bounded_steps(matrices, gradient, pinned[:, None], lower - z, upper - z)
        promised = -np.sum(steps * (gradient + 0.5 * _times(curvature, steps)), axis=-1)
        slopes = local.residual_slopes[:, None]
        aimed_at = local.residuals[:, None] + _times(slopes, steps)
        trials = np.clip(z + steps, lower, upper)
        costs, residuals, barred = self._evaluate(trials, np.ones(dampings.shape, bool))
        failed = np.isinf(costs)
        # Where the valley curves away from a trial, the same slopes lead back down to it.
        straying = np.isfinite(costs)
        for _ in range(_CORRECTIONS):
            short = cost - costs < 0.75 * promised
            straying &= np.logical_and.accumulate(short, axis=1)
            if not straying.any():
                break
            pull = _times(slopes.swapaxes(2, 3), np.nan_to_num(aimed_at - residuals))
            back = _solved(_damped(curvature, dampings + 1), pull, pinned)
            bent = np.clip(trials + back, lower, upper)
            bent_costs, residuals, _ = self._evaluate(bent, straying)
            straying &= bent_costs < costs
            trials[straying], costs[straying] = bent[straying], bent_costs[straying]
        for index, (descent, best) in enumerate(zip(descents, costs.argmin(axis=1), strict=True)):
            gain = descent.cost - costs[index, best]
            descent.gains.append(max(gain, 0.0))
            descent.met_failure = bool(failed[index].any())
            descent.near_edge |= bool(barred[index, 1:].any())
            if gain <= 0:
                descent.damping = max(100 * dampings[index, -1], 1.0)
                continue
            descent.z, descent.damping = trials[index, best], dampings[index, best]
            if abs(gain - promised[index, best]) < 1e-3 * gain and best == 0:
                descent.damping *= 1e-3  # the quadratic model is as good as exact

    def _evaluate(self, z: Floats, wanted: Array) -> tuple[Floats, Floats, Array]:
        """At the wanted points: the cost, the residuals, and whether they lie past an edge."""
        batch = self.posterior.evaluate(z[wanted])
        self.tally += batch.tally
        costs = np.full(wanted.shape, np.inf)
        costs[wanted] = self._prior_cost(batch.z) - batch.log_likelihood
        residuals = np.zeros((*wanted.shape, self.posterior.layout.size))
        residuals[wanted] = self.posterior.likelihood.squares(batch.theta, batch.predicted)[0]
        residuals[~(costs < 1e100)] = 0
        # A solve that fails for its time step does so here and there, and not beyond a plane.
        barred = np.isinf(costs) & wanted
        barred[wanted] &= ~np.isin(batch.failure, MAY_BE_THE_STEP)
        return costs, residuals, barred

    def _past_an_edge(self, z: Floats) -> Array:
        return self._evaluate(z, np.ones(len(z), bool))[2]

    def _prior_cost(self, z: Floats) -> Floats:
        return 0.5 * self.with_prior * np.sum(z**2, axis=-1)


def points_at_once(posterior: Posterior) -> int:
    """How many points to linearise in one batch, so that memory stays bounded."""
    size = len(posterior.space)
    return max(1, _NUMBERS_AT_ONCE // ((size + 8) * (posterior.layout.size + size)))


def _ended(descents: Sequence[Descent]) -> bool:
    return all(descent.ending for descent in descents)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def _damped(curvature: Floats, damping: Floats) -> Floats:
    """The share of the diagonal keeps a singular curvature solvable however large it is."""
    return curvature + np.eye(curvature.shape[-1]) * (damping[..., None, None] + 1e-13 * curvature)


def _solved(matrices: Floats, right: Floats, pinned: Array) -> Floats:
    """The solution of each system in its free unknowns, and zero in the pinned ones."""
    crossed = pinned[..., None] | pinned[..., None, :]
    systems = np.where(crossed, np.eye(right.shape[-1]), matrices)
    return np.linalg.solve(systems, np.where(pinned, 0, right)[..., None])[..., 0]


def _bounded_steps(
    matrices: Floats, gradient: Floats, pinned: Array, low: Floats, high: Floats
) -> tuple[Floats, Array]:
    """Newton steps, and what they pin: an unknown stops at its bound, and the rest adjust."""
    steps = np.zeros(matrices.shape[:-1])
    pinned = np.broadcast_to(pinned, steps.shape)
    for _ in range(3):
        fixed = np.where(pinned, steps, 0)
        wished = fixed + _solved(matrices, -gradient - _times(matrices, fixed), pinned)
        wished /= np.maximum(np.abs(wished).max(axis=-1, keepdims=True) / _LONGEST_STEP, 1)
        steps = np.clip(wished, low, high)
        if np.array_equal(steps, wished):
            break
        pinned = pinned | (steps != wished)
    return steps, pinned
