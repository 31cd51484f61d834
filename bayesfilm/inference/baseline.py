"""The deterministic baseline: a mesh fit for the data, and the minima found from many starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayesfilm.arrays import Array, Floats, Integers
from bayesfilm.errors import SolveError
from bayesfilm.inference.journal import Journal
from bayesfilm.inference.optimise import Minimum, descend, linearise
from bayesfilm.inference.posterior import Posterior
from bayesfilm.inference.progress import Progress
from bayesfilm.inference.workers import Workers
from bayesfilm.model.failure import Failure, commonest_failure, no_solves
from bayesfilm.problem.forward import Meshes
from bayesfilm.problem.meshing import choose_meshes
from bayesfilm.problem.problem import Problem
from bayesfilm.problem.space import ParameterSpace

# Beyond this a solve takes milliseconds, and the mesh check reports what error is left.
MAX_CELL_STEPS = 150_000
_SEARCH_MESH_ERROR, _SEARCH_CELL_STEPS = 0.03, 10_000
# The shift that mesh error may cause, in posterior standard deviations. The promise is 0.1.
_MESH_SHIFT = 0.08
_SCREENED, _MESH_POINTS = 256, 16
# Minima whose cost is this far above the best hold no posterior mass worth following.
_RELEVANT_COST = 25.0
_MAX_FOLLOWED = 6


@dataclass(frozen=True, eq=False)
class Baseline:
    """Distinct minima, best first, with the prior and without it."""

    posterior: Posterior
    minima: list[Minimum]
    least_squares: list[Minimum]
    starts: int
    tally: Integers

    @property
    def best(self) -> Minimum:
        return self.minima[0]

    @property
    def modes(self) -> list[Minimum]:
        """The minima that may hold posterior mass."""
        return _relevant(self.minima)

    @property
    def mode_shares(self) -> Floats:
        return special.softmax([mode.log_mass for mode in self.modes])


def normal_points(count: int, dimensions: int) -> Floats:
    """The origin, then evenly spread standard normal points. Always the same ones."""
    cube = qmc.Sobol(dimensions, rng=0).random_base2(int(np.ceil(np.log2(count))))
    return np.vstack([np.zeros(dimensions), special.ndtri(cube[: count - 1])])


class BaselineSearch:
    """Nothing here is random, so the same problem gives the same answer."""

    def __init__(
        self, problem: Problem, workers: int, journal: Journal, progress: Progress
    ) -> None:
        problem.require_fittable()
        self._problem, self._workers = problem, workers
        self._journal, self._progress = journal, progress
        self._space = ParameterSpace(problem)
        self._tally = no_solves()
        self._stage = 0

    def run(self, meshes: Meshes | None = None) -> Baseline:
        """Search on a rough mesh, then refine it around the best fit, unless `meshes` is given."""
        size = len(self._space)
        count = min(8 + 2 * size, 40)
        self._progress.start("Least squares", 2 * count)
        posterior = Posterior(self._problem, meshes or self._search_meshes())
        self._starts = self._screen(posterior, count)
        minima = self._descend(posterior, self._starts, with_prior=True)
        for _ in range(3):
            former = minima[0]
            posterior = Posterior(self._problem, meshes or self._meshes_for(posterior, former))
            minima = self._polish(posterior, minima, with_prior=True)
            if meshes or former.squared_distance(minima[0].z) < 9:
                break
        free_starts = [minima[0].z, *self._starts[: count // 4]]
        free = self._descend(posterior, free_starts, with_prior=False)
        free = self._polish(posterior, free[:1], with_prior=False) + free[1:]
        self._progress.done()
        return Baseline(posterior, minima, _distinct(free), len(self._starts), self._tally.copy())

    def moved_to(self, baseline: Baseline, meshes: Meshes) -> Baseline:
        """The same minima, found again on other meshes."""
        posterior = Posterior(self._problem, meshes)
        minima = self._polish(posterior, baseline.minima, with_prior=True)
        free = self._polish(posterior, baseline.least_squares, with_prior=False)
        return Baseline(posterior, minima, free, baseline.starts, self._tally.copy())

    def _search_meshes(self) -> Meshes:
        theta = self._space.from_scores(0.7 * normal_points(_MESH_POINTS, len(self._space)))
        choice = choose_meshes(
            self._problem, self._problem.data, theta, _SEARCH_MESH_ERROR, None, _SEARCH_CELL_STEPS
        )
        self._tally += choice.tally
        return choice.meshes

    def _screen(self, posterior: Posterior, count: int) -> list[Floats]:
        """The best of many prior points, the best of each neighbourhood, and some at random."""
        batch = posterior.evaluate(normal_points(_SCREENED, len(self._space)))
        self._tally += batch.tally
        usable = np.flatnonzero(np.isfinite(batch.log_density))
        if not usable.size:
            raise _nothing_solved(batch.tally)
        ranked = usable[np.argsort(-batch.log_density[usable], kind="stable")]
        # A point far from any better one probably lies in a basin of its own.
        apart = np.linalg.norm(batch.z[ranked, None] - batch.z[ranked], axis=-1)
        apart[np.triu_indices(ranked.size)] = np.inf
        peaks = ranked[np.argsort(-apart.min(axis=1), kind="stable")]
        chosen = dict.fromkeys([*ranked[: count // 3], *peaks[: count // 2], *usable])
        return list(batch.z[list(chosen)[:count]])

    def _descend(
        self,
        posterior: Posterior,
        starts: Sequence[Floats],
        with_prior: bool,
        counts: Sequence[int] | None = None,
    ) -> list[Minimum]:
        self._stage += 1
        tasks = {
            f"descent.{self._stage}.{index}": (start, with_prior, counts is not None)
            for index, start in enumerate(starts)
        }
        with Workers(min(self._workers, len(tasks)), posterior) as workers:
            records = self._journal.run(workers, descend, tasks, self._progress.advance)
        tally = sum((record["tally"] for record in records), no_solves())
        self._tally += tally
        found = [
            Minimum(record["z"], float(record["cost"]), record["precision"], count)
            for record, count in zip(records, counts or [1] * len(records), strict=True)
            if np.isfinite(record["cost"])
        ]
        if not found:
            raise _nothing_solved(tally)
        return _distinct(found)

    def _polish(
        self, posterior: Posterior, minima: list[Minimum], with_prior: bool
    ) -> list[Minimum]:
        """Follow the leading minima to the bottom, and drop the rest."""
        leading = minima[:_MAX_FOLLOWED]
        counts = [minimum.starts for minimum in leading]
        try:
            return self._descend(posterior, [m.z for m in leading], with_prior, counts)
        except SolveError:
            # A minimum on the edge of saturation may lie just beyond it on a finer mesh.
            return self._descend(posterior, self._starts, with_prior, [1] * len(self._starts))

    def _meshes_for(self, posterior: Posterior, best: Minimum) -> Meshes:
        """Meshes whose error hardly moves the Laplace approximation."""
        z = (
            best.z
            + normal_points(_MESH_POINTS, best.z.size) @ np.linalg.cholesky(best.covariance).T
        )
        centre = posterior.evaluate(best.z[None])
        local = linearise(posterior, best.z)
        gain = (best.covariance @ local.residual_slopes.T) / best.sd[:, None]

        def shift(predicted: Floats, change: Floats, solved: Array) -> float:
            theta = np.repeat(centre.theta, solved.sum(), axis=0)
            moved = posterior.likelihood.squares(theta, centre.predicted + change[solved])[0]
            errors = np.nan_to_num(moved - local.residuals, nan=1e3)
            typical = np.median(errors, axis=0)
            # An error that varies across the posterior tilts it, even if it is zero on average.
            varying = np.median(np.linalg.norm(errors - typical, axis=1))
            return max(np.abs(gain @ typical).max(), 0.5 * varying, 0.1 * np.linalg.norm(typical))

        theta = self._space.from_scores(z)
        choice = choose_meshes(
            self._problem, self._problem.data, theta, _MESH_SHIFT, shift, MAX_CELL_STEPS
        )
        self._tally += choice.tally + centre.tally + local.tally
        return choice.meshes


def _relevant(minima: list[Minimum]) -> list[Minimum]:
    return [minimum for minimum in minima if minimum.cost < minima[0].cost + _RELEVANT_COST]


def _distinct(minima: list[Minimum]) -> list[Minimum]:
    """Best first, with those within one standard deviation of a better one merged into it."""
    kept: list[Minimum] = []
    for minimum in sorted(minima, key=lambda minimum: minimum.cost):
        for index, better in enumerate(kept):
            if better.squared_distance(minimum.z) < 1:
                kept[index] = replace(better, starts=better.starts + minimum.starts)
                break
        else:
            kept.append(minimum)
    return kept


def _nothing_solved(tally: Integers) -> Exception:
    if tally[Failure.NONE]:
        return SolveError(
            "no prior draw gives the data a likelihood above zero. Lognormal and purely relative "
            "noise need positive predictions: check the sign of each measurement, or add an sd."
        )
    return commonest_failure(tally).error(f"all {tally.sum()} solves failed. Commonest reason:")
