"""Profile likelihoods: the best fit left when one unknown is held, and the priors are left out.

The method is that of Raue et al. 2009 (Structural and practical identifiability analysis of
partially observed dynamical models by exploiting the profile likelihood). All sides advance in one
batch. Where solves are dear they run on a stand-in first, and each end is confirmed on the model.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesfilm.arrays import Floats, Integers
from bayesfilm.meshing.stand_in import is_dear
from bayesfilm.model.failure import no_solves
from bayesfilm.optimise.descent import Descent, Optimiser
from bayesfilm.optimise.least_squares import with_curvature
from bayesfilm.optimise.modes import distinct
from bayesfilm.optimise.multistart import Optima
from bayesfilm.optimise.profile_path import TOLERANCE, Fits, Path
from bayesfilm.optimise.profile_side import End, Side
from bayesfilm.problem.forward import work_of
from bayesfilm.problem.laplace import Minimum
from bayesfilm.problem.posterior import Posterior

_NOTABLE_GAIN, _NEARLY_AS_GOOD = 0.04, 3.0  # nats
_MAX_ROUNDS = 6
# Trying to refute the limits may take this much work, in cells times steps: some seconds. However
# dear the solves, it may take so many iterations for each side.
_MOST_WORK, _WORK_AROUND_A_SOLVE, _FEWEST_ITERATIONS = 3e8, 5000, 60
_TRIALS_AN_ITERATION = 6
# A lone descent in a flat valley leaves lanes idle, and may need every solve repeated with shorter
# steps. Counting those, a whole search may take so many times that work, or those iterations.
_WORK_IN_ALL, _ITERATIONS_IN_ALL = 10, 2


@dataclass(frozen=True, eq=False)
class Profile:
    """The log-likelihood lost, `rise`, against one unknown's normal score."""

    lower: End
    upper: End
    z: Floats
    rise: Floats


@dataclass(frozen=True, eq=False)
class ProfileLikelihoods:
    by_column: dict[int, Profile]
    least_squares: list[Minimum]  # the optimiser's, led by any better fit that was found here
    tally: Integers
    stand_in_tally: Integers


def profile_likelihoods(optima: Optima, columns: Sequence[int]) -> ProfileLikelihoods:
    posterior, minima = optima.posterior, optima.least_squares
    starts = [own.z for own in minima if own.cost < minima[0].cost + _NEARLY_AS_GOOD]
    rough = _Search(optima.stand_in, optima, columns, starts) if optima.stand_in else None
    if rough and np.isfinite(rough.fits.best.cost):
        rough.complete()
        search = _Search(posterior, optima, columns, starts + rough.better_starts())
        search.take_over(rough)
    else:
        search = _Search(posterior, optima, columns, starts)
    search.complete()
    curves = [
        _adjusted_curve(guide, side) if side.vouched_for else side.path.curve()
        for side, guide in zip(search.sides, (rough or search).sides, strict=True)
    ]
    profiles = {}
    for k, column in enumerate(columns):
        lower, upper = search.sides[2 * k : 2 * k + 2]
        profiles[column] = Profile(lower.end, upper.end, *_envelope(curves[2 * k : 2 * k + 2]))
    best, tally = search.lowest(), search.optimiser.tally
    if best.cost < minima[0].cost - TOLERANCE:
        found = [Minimum(best.z, best.cost, best.curvature, starts=0)]
        found, more = with_curvature(posterior, found, with_prior=False)
        minima, tally = distinct(found + minima), tally + more
    rough_tally = rough.optimiser.tally if rough else no_solves()
    return ProfileLikelihoods(profiles, minima, tally, rough_tally)


class _Search:
    """Both sides of each profile on one posterior, measured from the best fit that any finds."""

    def __init__(
        self, posterior: Posterior, optima: Optima, columns: Sequence[int], starts: list[Floats]
    ) -> None:
        self.optimiser = Optimiser(posterior, with_prior=False)
        self._bound = np.broadcast_to(optima.bound, len(posterior.space))
        known = self._polished(starts)
        self._first = min(known, key=lambda point: point.cost)
        valleys = [point.z for point in known if np.abs(point.z - self._first.z).max() > 0.3]
        self.fits = Fits(self._first, self._bound, known, valleys)
        paths = [Path(self.fits, column, sign) for column in columns for sign in (-1, 1)]
        self.sides = [Side(path, optima.best.z, is_dear(optima.posterior)) for path in paths]
        each = np.unique(posterior.sparsity.group_of).size + _TRIALS_AN_ITERATION
        affordable = _MOST_WORK / (work_of(posterior.model) + _WORK_AROUND_A_SOLVE)
        fewest = _FEWEST_ITERATIONS * each * len(paths)
        self._solves_left = max(affordable, fewest)
        in_all = max(_WORK_IN_ALL * affordable, _ITERATIONS_IN_ALL * fewest)
        self._last_effort = posterior.model.effort + in_all

    def better_starts(self) -> list[Floats]:
        return [] if self.fits.best is self._first else [self.fits.best.z]

    def lowest(self) -> Descent:
        within = (point for point in self.fits.known if (np.abs(point.z) <= self._bound).all())
        return min(within, key=lambda point: point.cost)

    def take_over(self, rough: "_Search") -> None:
        pairs = zip(self.sides, rough.sides, strict=True)
        self.optimiser.run([side.take_over(guide) for side, guide in pairs], stop=lambda: False)

    def complete(self) -> None:
        for _ in range(_MAX_ROUNDS):
            self.optimiser.run([side.walk() for side in self.sides], self._is_spent)
            if self._is_spent():
                self._improve()
                self._cut_short()
                return
            if self._improve():
                continue
            self._settle()
            if not self._improve():
                return

    def _settle(self) -> None:
        """A valley that one side finds may reach past another's limit, so all then try it."""
        until = self.optimiser.tally.sum() + self._solves_left

        def stop() -> bool:
            return self.optimiser.tally.sum() >= until or self._is_spent()

        for _ in range(_MAX_ROUNDS):
            known = len(self.fits.valleys)
            self.optimiser.run([side.settle() for side in self.sides], stop)
            self._solves_left = until - self.optimiser.tally.sum()
            if stop():
                self._cut_short()
                return
            if len(self.fits.valleys) == known:
                return

    def _is_spent(self) -> bool:
        return self.optimiser.posterior.model.effort >= self._last_effort

    def _cut_short(self) -> None:
        for side in self.sides:
            side.path.follow_best()
            side.cut_short()

    def _improve(self) -> bool:
        """Take a better fit than the best, if the sides have passed through one."""
        lowest = self.lowest()
        if self.fits.rise(lowest) > -_NOTABLE_GAIN:
            return False
        self.fits.known += self._polished([lowest.z])
        self.fits.valleys.append(self.fits.best.z)
        self.fits.best = self.fits.known[-1]
        self.fits.valleys.append(self.fits.best.z)
        for side in self.sides:
            side.end = End("undetermined", self.fits.best.z[side.path.column], "no convergence")
        return True

    def _polished(self, starts: Sequence[Floats]) -> list[Descent]:
        points = [Descent(z, -self._bound, self._bound, TOLERANCE / 4) for z in starts]
        self.optimiser.finish(points)
        return points


def _adjusted_curve(rough: Side, confirmed: Side) -> Floats:
    """The stand-in's curve, stretched so as to end where the model's does."""
    z, rise = rough.path.curve()
    if confirmed.end.kind == rough.end.kind == "limit" and rough.end.z != z[0]:
        share = np.minimum((z - z[0]) / (rough.end.z - z[0]), 1)
        z = z + share * (confirmed.end.z - rough.end.z)
    return np.array([z, rise])


def _envelope(curves: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Each curve bounds the profile from above, so the lowest at each z is kept."""
    nodes = np.unique(np.concatenate([curve[0] for curve in curves]))
    z = np.interp(np.arange(3 * nodes.size - 2) / 3, np.arange(nodes.size), nodes)
    roots = []
    for at, rise in (curve[:, np.argsort(curve[0])] for curve in curves):
        roots.append(np.interp(z, at, np.sqrt(np.maximum(rise, 0)), np.inf, np.inf))
    lowest = np.min(roots, axis=0) ** 2
    return z[np.isfinite(lowest)], lowest[np.isfinite(lowest)]
