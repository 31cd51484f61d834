"""A cheap stand-in for the forward model, and the choice of one by counted work.

It is the model on a coarser mesh plus a polynomial for that mesh's error (Kennedy and O'Hagan
2000, Biometrika 87, 1), or a polynomial alone. A measurement's polynomial takes only the unknowns
that move it, so many replicates need no more training solves than one.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import stats

from bayesfilm.arrays import Array, Floats, Integers
from bayesfilm.model.solver import Solution
from bayesfilm.problem.forward import work_of
from bayesfilm.problem.laplace import Minimum
from bayesfilm.problem.posterior import Evaluation, Posterior
from bayesfilm.sampling.polynomial import Polynomial, fit_polynomial
from bayesfilm.sampling.solves import Solves

NO_MESH = -1  # the level of a polynomial alone
# In cells times steps: the proposal and likelihood around a prediction, and a polynomial's term.
_WORK_AROUND, _WORK_PER_READING, _WORK_PER_TERM = 150, 0.5, 0.1
# For each effective draw: predictions in the warm-up, and draws of an unscreened sampler.
_WARM_UP_PREDICTIONS, _UNSCREENED_DRAWS = 15, 6
_EARLIER_ROUND_WEIGHT = 0.4
_LONGEST_HOLD = 20  # steps, before an unscreened jump frees a walker


@dataclass(frozen=True, eq=False)
class _Term:
    """The correction of the readings in `rows`, from the unknowns in `columns`."""

    columns: Integers
    rows: Integers
    polynomial: Polynomial


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The model at a mesh level, plus polynomials. By default it is the true model."""

    level: int = 0
    terms: list[_Term] = field(default_factory=list)
    log_inputs: Array = field(default_factory=lambda: np.zeros(0, bool))
    log_outputs: Array = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def exact(self) -> bool:
        return self.level == 0

    def posterior(self, true: Posterior, solves: Solves) -> Posterior:
        return true.predicted_by(partial(self.predict, solves))

    def predict(self, solves: Solves, theta: Floats) -> Solution:
        if self.exact:
            return solves(theta)
        solves.work += len(theta) * self._own_work(solves)
        readings, failure = _base(solves, self.level, theta, self.log_outputs)
        x = _logged(theta, self.log_inputs)
        with np.errstate(all="ignore"):
            for term in self.terms:
                readings[:, term.rows] += term.polynomial(x[:, term.columns])
            readings[:, self.log_outputs] = np.exp(readings[:, self.log_outputs])
        return Solution(readings, failure)

    def saving(self, solves: Solves) -> float:
        """How many times less work it is than the true model, all that surrounds them included."""
        return Surrogate()._work(solves) / self._work(solves)

    def tries(self, solves: Solves) -> int:
        """How many steps on it are worth taking for each true solve."""
        return int(np.clip(2 * np.sqrt(self.saving(solves)), 3, 16))

    def _work(self, solves: Solves) -> float:
        mesh = 0 if self.level == NO_MESH else work_of(solves.levels[self.level])
        return mesh + self._own_work(solves)

    def _own_work(self, solves: Solves) -> float:
        shapes = [term.polynomial.coefficients.shape for term in self.terms]
        polynomials = sum(_WORK_PER_TERM * terms * (1 + rows / 50) for terms, rows in shapes)
        return _WORK_AROUND + _WORK_PER_READING * solves.levels[0].layout.size + polynomials


def could_pay(solves: Solves) -> bool:
    """Whether even a perfect polynomial would save much."""
    return Surrogate(NO_MESH).saving(solves) > 3


class TrainingSet:
    """Rounds of true solves, each drawn closer to the posterior than the one before.

    Trying one point on a surrogate takes `predictions` of its readings.
    """

    def __init__(
        self, posterior: Posterior, solves: Solves, best: Minimum, predictions: int
    ) -> None:
        self._solves, self._predictions = solves, predictions
        self._rounds: list[Evaluation] = []
        self._bases: dict[int, list[tuple[Floats, Integers]]] = {}
        self._log_outputs = np.zeros(posterior.layout.size, bool)
        for block in posterior.layout.blocks:
            noise = block.measurement.noise
            self._log_outputs[block.rows] = bool(noise and noise.law.logarithmic)
        self._noise, self._parts = _structure(posterior, solves, best)

    def add(self, solved: Evaluation) -> None:
        if (usable := np.isfinite(solved.log_likelihood)).any():
            self._rounds.append(solved.take(usable))

    def best_surrogate(self, barred: Collection[int], warmed_up: bool) -> Surrogate:
        """The one that promises the least work for an effective draw. It may be the true model."""
        warm_up = 0 if warmed_up else _WARM_UP_PREDICTIONS
        chosen, least = Surrogate(), float(self._predictions * (warm_up + _UNSCREENED_DRAWS))
        if not self._rounds:
            return chosen
        for level in (NO_MESH, *reversed(range(1, len(self._solves.levels)))):
            if level in barred or self._cost(Surrogate(level), 1.0, warm_up) >= least:
                continue
            fitted = self._fitted(level)
            if fitted and (cost := self._cost(*fitted, warm_up)) < least:
                chosen, least = fitted[0], cost
        return chosen

    def _cost(self, surrogate: Surrogate, efficiency: float, warm_up: int) -> float:
        """True solves, or their worth in cheap ones, for an effective draw."""
        cheap = self._predictions / surrogate.saving(self._solves)
        draw = 1 + cheap * (surrogate.tries(self._solves) + 3)
        return warm_up * cheap + 1.3 * draw / max(efficiency, 1e-12)

    def _fitted(self, level: int) -> tuple[Surrogate, float] | None:
        """The surrogate at a level, and the effective draws that a step with it should give."""
        bases = self._bases.setdefault(level, [])
        for later in self._rounds[len(bases) :]:
            bases.append(_base(self._solves, level, later.theta, self._log_outputs))
        theta = np.vstack([solved.theta for solved in self._rounds])
        y = _logged(np.vstack([solved.predicted for solved in self._rounds]), self._log_outputs)
        y -= np.vstack([readings for readings, _ in bases])
        usable = np.concatenate([failure == 0 for _, failure in bases]) & np.isfinite(y).all(axis=1)
        weights, scored = self._weights()
        if scored @ usable < 0.5:
            return None
        log_inputs = _better_in_logs(theta)
        x = _logged(theta[usable], log_inputs)
        terms, errors = [], np.where(usable, 0.0, np.inf)
        for columns, rows in self._parts:
            noise = self._noise[rows]
            polynomial, squares = fit_polynomial(
                x[:, columns],
                y[:, rows][usable] / noise,
                weights[usable],
                scored[usable],
                bounded=level != NO_MESH,
            )
            polynomial.coefficients[:] *= noise
            terms.append(_Term(columns, rows, polynomial))
            errors[usable] += squares
        # An error of e noise levels in the readings moves the log-likelihood by about e.
        acceptance = scored @ np.exp(-0.5 * np.sqrt(errors))
        # Where it is large the surrogate is too low by e^2 / 2 nats, which holds a walker there.
        hold = scored @ np.exp(np.minimum(errors / 2, np.log(_LONGEST_HOLD)))
        return Surrogate(level, terms, log_inputs, self._log_outputs), float(acceptance**4 / hold)

    def _weights(self) -> tuple[Floats, Floats]:
        """Each point's weight in the fit, and in judging it: the last round's likelier points."""
        log_density = np.concatenate([solved.log_density for solved in self._rounds])
        sizes = [len(solved.z) for solved in self._rounds]
        age = np.repeat(np.arange(len(sizes))[::-1], sizes)
        unknowns = self._rounds[0].z.shape[1]
        depth = unknowns / 2 + 3 * np.sqrt(unknowns / 2) + 3
        excess = np.maximum(log_density.max() - depth - log_density, 0)
        usual = np.median(excess[age == 0])
        weights = np.maximum(_EARLIER_ROUND_WEIGHT**age / (1 + excess / max(usual, 3)), 1e-3)
        scored = (age == 0) & (excess <= usual)
        return weights, scored / scored.sum()


def _structure(
    posterior: Posterior, solves: Solves, best: Minimum
) -> tuple[Floats, list[tuple[Integers, Integers]]]:
    """Each reading's noise level, and the unknowns and rows of readings that go together."""
    space, size = posterior.space, best.z.size
    centre = space.from_scores(best.z[None])
    moved = space.from_scores(best.z + np.diag(np.minimum(best.sd, 0.5)))
    solution = solves(np.vstack([centre, np.where(np.eye(size), moved, centre)]))
    noise = posterior.likelihood.scale(centre, solution.readings[:1])[0]
    change = np.abs(solution.readings[1:] - solution.readings[0])
    moves = (change > 1e-9 * np.abs(solution.readings[0])) & posterior.sparsity.affects
    parts: dict[tuple[int, ...], list[int]] = {}
    for block in posterior.layout.blocks:
        columns = tuple(np.flatnonzero(moves[:, block.rows].any(axis=1)).tolist())
        parts.setdefault(columns, []).extend(range(block.rows.start, block.rows.stop))
    return noise, [(np.array(own, np.int64), np.array(rows)) for own, rows in parts.items()]


def _base(solves: Solves, level: int, theta: Floats, logs: Array) -> tuple[Floats, Integers]:
    """What the polynomials are added to, and each solve's Failure."""
    if level == NO_MESH:
        return np.zeros((len(theta), logs.size)), np.zeros(len(theta), np.int64)
    solution = solves(theta, level)
    return _logged(solution.readings, logs), solution.failure


def _logged(values: Floats, columns: Array) -> Floats:
    logged = values.copy()
    logged[:, columns] = np.log(np.maximum(values[:, columns], 1e-300))
    return logged


def _better_in_logs(theta: Floats) -> Array:
    """The positive unknowns whose logarithms are spread the more evenly."""
    positive = theta.min(axis=0) > 0
    with np.errstate(all="ignore"):
        plain, logged = (np.abs(stats.skew(own)) for own in (theta, _logged(theta, positive)))
    return positive & (logged < plain)
