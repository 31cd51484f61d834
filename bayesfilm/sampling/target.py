"""The posterior in coordinates that keep the replicates apart.

Given the shared unknowns s, each replicate's own are independent of the rest, and nearly normal.
They are written as centre(s) + root(s) u, from Laplace's approximation of that conditional, so u is
nearly standard normal whatever s is. That undoes the funnel of pooled replicates whether their
scatter is small or large (Christensen, Roberts and Sköld 2006, J. Comput. Graph. Stat. 15, 1), and
leaves the proposal only s to learn. Without replicates s is all of z, and u is empty.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesfilm.arrays import Array, Floats, Integers
from bayesfilm.optimise.multistart import Optima
from bayesfilm.problem.laplace import Minimum
from bayesfilm.problem.posterior import Posterior
from bayesfilm.problem.space import ParameterSpace

_FEWEST_REPLICATES = 3
# With several modes, up to this many own unknowns are learned with the shared ones.
_FEW_OWN = 8
_ITERATIONS, _STEP, _FARTHEST = 2, 1e-4, 5.0
_TREND_REACH = 10.0  # posterior sds, beyond which the best fit's trend fades
_NUMBERS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class Replicates:
    """Columns of z and rows of readings. Short lists are padded with -1, which reads as zero."""

    shared: Integers
    own: Integers  # (replicates, most unknowns)
    rows: Integers  # (replicates, most readings)
    best: Minimum
    trend: Floats  # (shared, unknowns): how the own scores follow s at the best fit

    @classmethod
    def of(cls, optima: Optima) -> "Replicates":
        posterior, size = optima.posterior, optima.best.z.size
        by_owner: dict[tuple[str, str], list[int]] = {}
        for column, (experiment, replicate) in enumerate(posterior.space.owners):
            if replicate:
                by_owner.setdefault((experiment, replicate), []).append(column)
        own = list(by_owner.values())
        count = sum(map(len, own))
        if len(own) < _FEWEST_REPLICATES or (optima.multimodal and count <= _FEW_OWN):
            own = []
        elif count == size:
            own = own[1:]  # the proposal needs something to work on
        rows = [np.flatnonzero(posterior.sparsity.affects[columns].any(axis=0)) for columns in own]
        shared = np.setdiff1d(np.arange(size), _padded(own))
        trend = _trend(posterior.space, optima.best, shared)
        return cls(shared, _padded(own), _padded(rows), optima.best, trend)

    def expected(self, space: ParameterSpace, s: Floats) -> Floats:
        """Values whose own unknowns start the search for each conditional mode.

        They must follow s along a ridge, since a polynomial surrogate is wild far across it.
        """
        offsets = s - self.best.z[self.shared]
        far = np.abs(offsets / self.best.sd[self.shared]).max(axis=1, keepdims=True) / _TREND_REACH
        return space.from_scores(self.best.z + offsets @ self.trend / (1 + far**4))

    @property
    def present(self) -> Array:
        """Which entries of u stand for an unknown."""
        return self.own >= 0

    @property
    def predictions(self) -> int:
        """How many it takes to find the conditional modes at one s, and the density there."""
        return 1 + (_ITERATIONS * (1 + self.own.shape[1]) if self.own.size else 0)


class Conditional(NamedTuple):
    """Laplace's approximation of each replicate's own unknowns, at a batch of s."""

    centre: Floats  # (batch, replicates, own)
    root: Floats  # (batch, replicates, own, own), triangular

    @property
    def log_roots(self) -> Floats:
        return np.log(np.diagonal(self.root, axis1=2, axis2=3)).reshape(len(self.root), -1)

    @property
    def log_volume(self) -> Floats:
        """log |dz / du|."""
        return self.log_roots.sum(axis=1)


class Target:
    """A posterior, usually the surrogate's, seen as a function of s and u."""

    def __init__(self, posterior: Posterior, replicates: Replicates) -> None:
        self.posterior, self.replicates = posterior, replicates

    def conditional(self, s: Floats) -> Conditional:
        if not self.replicates.own.size:
            return Conditional(np.zeros((len(s), 0, 0)), np.zeros((len(s), 0, 0, 0)))
        return Conditional(
            *self.in_batches(self._gauss_newton, s, 1 + self.replicates.own.shape[1])
        )

    def to_scores(self, s: Floats, u: Floats, given: Conditional) -> Floats:
        return self._joined(s, given.centre + (given.root @ u[..., None])[..., 0])

    def from_scores(self, z: Floats) -> tuple[Floats, Floats, Conditional]:
        s, own = z[:, self.replicates.shared], _gathered(z, self.replicates.own)
        given = self.conditional(s)
        u: Any = np.linalg.solve(given.root, (own - given.centre)[..., None])
        return s, u[..., 0], given

    def log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        """The log density of z, and each replicate's term of it (NaN where the solve failed)."""
        total, terms = self.in_batches(self._log_densities, z)
        return np.where(np.isfinite(total), total, -np.inf), terms

    def log_marginal(self, s: Floats) -> Floats:
        """Of s, by Laplace's approximation."""
        given = self.conditional(s)
        return self.log_densities(self._joined(s, given.centre))[0] + given.log_volume

    def marginal_squares(self, s: Floats) -> tuple[Floats, Floats]:
        """r and c such that `log_marginal`, without the prior of s, sums c - r^2 / 2."""
        given = self.conditional(s)
        residuals, constants = self._squares(self._joined(s, given.centre))
        own = given.centre.reshape(len(s), -1)
        return np.hstack([residuals, own]), np.hstack([constants, given.log_roots])

    def in_batches(
        self, function: Callable[[Floats], Sequence[Array]], points: Floats, solves_each: int = 1
    ) -> list[Any]:
        """The function's arrays, for so few points at a time that their readings fit in memory."""
        size = max(1, _NUMBERS_AT_ONCE // (solves_each * self.posterior.layout.size))
        parts = [function(points[at : at + size]) for at in range(0, len(points), size)]
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def _joined(self, s: Floats, own: Floats) -> Floats:
        replicates = self.replicates
        z = np.empty((len(s), replicates.best.z.size))
        z[:, replicates.shared] = s
        z[:, replicates.own[replicates.present]] = own[:, replicates.present]
        return z

    def _squares(self, z: Floats) -> tuple[Floats, Floats]:
        theta = self.posterior.space.from_scores(z)
        solution = self.posterior.predict(theta)
        residuals, constants = self.posterior.likelihood.squares(theta, solution.readings)
        residuals[~solution.ok] = np.nan
        return residuals, constants

    def _log_densities(self, z: Floats) -> tuple[Floats, Floats]:
        residuals, constants = self._squares(z)
        with np.errstate(all="ignore"):
            fit, prior = constants - 0.5 * residuals**2, -0.5 * z**2
            terms = _gathered(fit, self.replicates.rows).sum(axis=2)
            terms += _gathered(prior, self.replicates.own).sum(axis=2)
            return fit.sum(axis=1) + prior.sum(axis=1), terms

    def _gauss_newton(self, s: Floats) -> tuple[Floats, Floats]:
        """A fixed number of steps, so the result is a smooth function of s, converged or not."""
        replicates, space = self.replicates, self.posterior.space
        size = replicates.own.shape[1]
        theta = space.from_scores(self._joined(s, np.zeros((len(s), *replicates.own.shape))))
        copies = replicates.own[replicates.present]
        theta[:, copies] = replicates.expected(space, s)[:, copies]
        with np.errstate(all="ignore"):
            own = np.nan_to_num(_gathered(space.to_scores(theta), replicates.own))
        offsets = _STEP * np.eye(size + 1, size, -1)[:, None, None]
        for _ in range(_ITERATIONS):
            own = np.clip(own, -_FARTHEST, _FARTHEST)
            z = np.vstack([self._joined(s, own + offset) for offset in offsets])
            squares = np.reshape(self._squares(z), (2, size + 1, len(s), -1))
            squares = _gathered(squares, replicates.rows)
            squares[:, :, ~(np.abs(squares) < 1e4).all(axis=(0, 1, 4))] = 0
            slopes = np.moveaxis(squares[:, 1:] - squares[:, :1], 1, 3) / _STEP
            slopes *= replicates.present[..., None]
            gradient = own + (slopes[0] @ squares[0, 0, ..., None])[..., 0] - slopes[1].sum(axis=3)
            precision = np.sum(slopes @ slopes.swapaxes(3, 4), axis=0)
            precision += np.eye(size) * (1 + 1e-12 * precision)
            own = own - np.linalg.solve(precision, gradient[..., None])[..., 0]
        return own, np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(2, 3)


def _trend(space: ParameterSpace, best: Minimum, shared: Integers) -> Floats:
    """By Laplace's approximation, in the scores that the values have under the best fit's s.

    A pooled copy's score changes with the centre and spread even while its value stays.
    """
    covariance = best.covariance
    follows = np.linalg.solve(covariance[np.ix_(shared, shared)], covariance[shared])
    theta = space.from_scores(best.z + _STEP * np.vstack([np.zeros(best.z.size), follows]))
    theta[:, shared] = theta[0, shared]
    with np.errstate(all="ignore"):
        z = space.to_scores(theta)
        return np.nan_to_num((z[1:] - z[0]) / _STEP, posinf=0, neginf=0)


def _padded(lists: Sequence[Any]) -> Integers:
    table = np.full((len(lists), max(map(len, lists), default=0)), -1)
    for row, items in zip(table, lists, strict=True):
        row[: len(items)] = items
    return table


def _gathered(values: Floats, indices: Integers) -> Floats:
    return np.where(indices >= 0, values[..., indices], 0.0)
