"""What every check is given."""

from collections.abc import Callable, Container, Mapping
from functools import cached_property
from typing import Any, TypedDict, TypeVar

import numpy as np
import xarray as xr

from bayesfilm.arrays import Floats
from bayesfilm.checks.residual_series import Residuals
from bayesfilm.model.failure import tally_of
from bayesfilm.model.solver import MAY_BE_THE_STEP
from bayesfilm.optimise.marginal_mode import with_marginal_modes
from bayesfilm.optimise.multistart import Optima
from bayesfilm.optimise.profiles import ProfileLikelihoods, profile_likelihoods
from bayesfilm.problem.forward import ForwardModel
from bayesfilm.problem.hold_out import HoldOut
from bayesfilm.problem.laplace import Linearisation, Minimum, linearised
from bayesfilm.problem.posterior import Evaluation
from bayesfilm.problem.priors import NORMAL_ENDS
from bayesfilm.problem.problem import Run
from bayesfilm.problem.quasi_random import normal_points
from bayesfilm.sampling.inference import Inference

R = TypeVar("R")

QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}
MANY_DRAWS = 4096
# When over this share of the prior cannot be solved, verdicts are judged against the rest.
NOTABLE_PRIOR_SHARE = 0.1
_MAX_PROFILED = 12
_AT_ONCE, _ENOUGH_SOLVABLE, _FEWEST_SOLVABLE = 128, 100, 10


class FittedModel:
    """The fit under review, and the tally of the checks' own solves.

    After `map` there is no `inference`, no `samples` and none of posterior.nc's `groups`.
    Unknowns are judged one by one in their `scores`. `reported` names those that mean something
    by themselves, which are the first of `names`.
    """

    def __init__(
        self,
        optima: Optima,
        inference: Inference | None = None,
        groups: Mapping[str, xr.Dataset] | None = None,
        workers: int = 1,
        held_out: tuple[HoldOut, Inference] | None = None,
    ) -> None:
        self.optima, self.tally = with_marginal_modes(optima)
        self.inference = inference
        self.samples = inference.samples if inference else None
        self.groups, self.workers = groups or {}, workers
        self.held_out = held_out  # the split of the readings, and the fit to the early ones
        self.posterior = optima.posterior
        self.problem, self.space = self.posterior.problem, self.posterior.space
        self.names = self.space.names
        self.reported = self.names[: np.count_nonzero(~self.space.hidden)]
        self._records: dict[Any, Any] = {}

    def run(self, check: Callable[["FittedModel"], R]) -> R:
        """A check's record, computed once however many other checks build on it."""
        if check not in self._records:
            self._records[check] = check(self)
        return self._records[check]

    def evaluate(self, z: Floats) -> Evaluation:
        batch = self.posterior.evaluate(z)
        self.tally += batch.tally
        return batch

    def predict(self, model: ForwardModel, z: Floats) -> Floats:
        """Another model's readings at z, with a row of NaN where the solve failed."""
        solution = model(self.space.from_scores(z))
        self.tally += tally_of(solution.failure)
        return np.where(solution.ok[:, None], solution.readings, np.nan)

    @cached_property
    def at_map(self) -> Evaluation:
        return self.evaluate(self.optima.best.z[None])

    @cached_property
    def slopes(self) -> Linearisation:
        local = linearised(self.posterior, self.optima.best)
        self.tally += local.tally
        return local

    @cached_property
    def profiled(self) -> ProfileLikelihoods:
        undefined = np.flatnonzero(self.space.needs_prior | self.space.latent)
        columns = self.leading_columns(_MAX_PROFILED, without=undefined)
        found = profile_likelihoods(self.optima, columns)
        self.tally += found.tally + found.stand_in_tally
        return found

    @property
    def least_squares(self) -> list[Minimum]:
        """The minima without the prior, led by any better one that the profiles found."""
        return self.profiled.least_squares

    @property
    def search_bound(self) -> Floats:
        """How far from zero least squares may take each reported score."""
        return np.broadcast_to(self.optima.bound, len(self.space))[: len(self.reported)]

    @cached_property
    def residuals(self) -> dict[str, Residuals]:
        """By measurement, at the MAP."""
        return self.residuals_at(self.at_map)

    def residuals_at(self, point: Evaluation) -> dict[str, Residuals]:
        likelihood, layout = self.posterior.likelihood, self.posterior.layout
        with np.errstate(all="ignore"):
            scores = likelihood.normal_scores(point.theta, point.predicted)[0]
            scale = likelihood.scale(point.theta, point.predicted)[0]
        influence = self.slopes.residual_slopes @ _root(self.optima.best.covariance)
        return {
            name: Residuals(
                name,
                self.problem,
                layout.readings[name],
                *(column[rows] for column in (point.predicted[0], scale, scores, influence)),
            )
            for name, rows in layout.rows.items()
        }

    @cached_property
    def draws(self) -> Floats:
        """Some draws of z: the sampler's, or else from Laplace's approximation at each mode."""
        if self.samples:
            return self.samples.spread_out(MANY_DRAWS)
        counts = np.round(MANY_DRAWS * self.optima.mode_shares).astype(int)
        points = normal_points(MANY_DRAWS, len(self.space))
        modes = zip(self.optima.modes, counts, strict=True)
        return np.vstack([m.z + points[:count] @ _root(m.covariance).T for m, count in modes])

    @cached_property
    def last_runs(self) -> dict[str, Run]:
        """One run of each experiment with readings: the last, as the first is often a control."""
        return {run.experiment: run for run in self.posterior.layout.runs}

    def last_time(self, experiment: str) -> float:
        blocks = self.posterior.layout.blocks
        return max(own.readings.time.max() for own in blocks if own.experiment == experiment)

    @cached_property
    def noise_parameters(self) -> set[str]:
        noises = (own.noise for own in self.problem.measurements.values() if own.noise)
        levels = (level for noise in noises for level in noise.levels.values())
        return self.problem.unknowns_behind(level for level in levels if isinstance(level, str))

    @cached_property
    def prior_theta(self) -> Floats:
        return self.space.from_scores(normal_points(MANY_DRAWS, len(self.space)))

    @cached_property
    def unsolvable_share(self) -> float:
        """Of the prior."""
        return 1 - len(self._first_solvable) / _AT_ONCE

    @cached_property
    def _first_solvable(self) -> Floats:
        return self._solvable(normal_points(MANY_DRAWS, len(self.space))[:_AT_ONCE])

    def _solvable(self, z: Floats) -> Floats:
        """By the stand-in, if there is one, unless its longer steps may be why it failed."""
        batch = (self.optima.stand_in or self.posterior).evaluate(z)
        self.tally += batch.tally
        failure, doubtful = batch.failure.copy(), np.isin(batch.failure, MAY_BE_THE_STEP)
        if self.optima.stand_in and doubtful.any():
            failure[doubtful] = self.evaluate(z[doubtful]).failure
        return z[failure == 0]

    @cached_property
    def solvable_z(self) -> Floats | None:
        """Prior draws that the model can solve; None if nearly all can, or too few to tell."""
        if self.unsolvable_share <= NOTABLE_PRIOR_SHARE:
            return None
        kept = self._first_solvable
        for z in np.split(normal_points(MANY_DRAWS, len(self.space)), MANY_DRAWS // _AT_ONCE)[1:]:
            if len(kept) >= _ENOUGH_SOLVABLE:
                break
            kept = np.vstack([kept, self._solvable(z)])
        return kept if len(kept) >= _FEWEST_SOLVABLE else None

    @cached_property
    def solvable_theta(self) -> Floats:
        z = self.solvable_z
        return self.prior_theta if z is None else self.space.from_scores(z)

    def scores(self, z: Floats) -> Floats:
        """Each reported unknown as a normal score of its own prior."""
        return self.space.marginal_scores(z)[..., : len(self.reported)]

    def values(self, scores: Floats) -> Floats:
        """The inverse of `scores`, for each unknown by itself."""
        return self.space.from_marginal_scores(scores)

    def laplace_sd(self, minimum: Minimum) -> Floats:
        """Of the scores."""
        return self.space.marginal_sd(minimum.z, minimum.covariance)[: len(self.reported)]

    def laplace_ends(self, minimum: Minimum) -> Floats:
        """The ends of the 90% intervals, as scores."""
        return self.scores(minimum.z) + NORMAL_ENDS[:, None] * self.laplace_sd(minimum)

    @cached_property
    def widths(self) -> Floats:
        """The posterior sd of each score, less the narrowing that failed solves alone cause."""
        if self.samples:
            return self.over_prior(self.scores(self.samples.flat).std(axis=0))
        return self.over_prior(self.laplace_sd(self.optima.best))

    def over_prior(self, sd: Floats) -> Floats:
        """Sds of the scores, over those of the part of the prior that can be solved."""
        if self.solvable_z is None:
            return sd
        return sd / np.minimum(self.scores(self.solvable_z).std(axis=0), 1)

    def leading_columns(self, count: int, without: Container[int] = ()) -> list[int]:
        """At most `count` unknowns, with the copies for experiments and replicates last."""
        order = sorted(range(len(self.reported)), key=lambda k: any(self.space.owners[k]))
        return sorted([k for k in order if k not in without][:count])


def _root(covariance: Floats) -> Floats:
    variances, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(np.maximum(variances, 0))


class Quantiles(TypedDict):
    q05: float
    median: float
    q95: float


def quantiles(values: Floats) -> Quantiles:
    """Of the finite values."""
    finite = values[np.isfinite(values)]
    levels = list(QUANTILES.values())
    found = np.quantile(finite, levels) if finite.size else np.full(len(levels), np.nan)
    return Quantiles(q05=found[0], median=found[1], q95=found[2])
