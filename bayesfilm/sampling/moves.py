"""The move that emcee is given. emcee then tests each proposed point against the true model.

Most walkers propose the end of a short Metropolis-Hastings chain on the surrogate. That chain is
reversible, so Hastings' ratio is the ratio of the surrogate's densities at its two ends: the
surrogate transition method (Liu 2001, Monte Carlo Strategies in Scientific Computing, 9.4.3), a
form of delayed acceptance (Christen and Fox 2005, J. Comput. Graph. Stat. 14, 795). The others jump
without asking the surrogate, which keeps a way into the regions that it wrongly rules out.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from bayesfilm.arrays import Array, Floats
from bayesfilm.sampling.mixture import Random
from bayesfilm.sampling.proposal import Proposal
from bayesfilm.sampling.target import Conditional, Target

# From points and a source of randomness, to proposed points and the log of Hastings' ratio.
Step = Callable[[Floats, Random], tuple[Floats, Floats]]

_OWN_DOF = 8.0
_OWN_WALK_SHARE = 0.15
_OWN_UPDATES = 3  # before the shared unknowns move, and again after
# Replicates whose own unknowns go with an unscreened jump. Where the surrogate is wrong, so are
# their conditional modes, and a walker can leave only by drawing them afresh.
_OWN_JUMPING = 4
_UNSCREENED_SHARE = 0.15


class _Points(NamedTuple):
    s: Floats
    u: Floats
    centre: Floats
    root: Floats
    log_density: Floats  # of z, on the surrogate
    terms: Floats  # each replicate's part of that

    @property
    def given(self) -> Conditional:
        return Conditional(self.centre, self.root)

    @property
    def log_target(self) -> Floats:
        """The log density of s and u."""
        return self.log_density + self.given.log_volume

    def choice(self, others: "_Points", rows: Array) -> "_Points":
        """Some rows of these points followed by the others."""
        return _Points(*(np.concatenate(pair)[rows] for pair in zip(self, others, strict=True)))


class Move:
    """Each walker takes one kind of step, chosen at random. `tries` = 0 screens none of them."""

    def __init__(self, target: Target, proposal: Proposal, tries: int) -> None:
        self._target, self._proposal, self._tries = target, proposal, tries
        jump, walk = (partial(self._direct, step) for step in (proposal.jump, proposal.walk))
        self.steps: dict[Step, float] = {jump: 0.75, walk: 0.25}
        if tries:
            self.steps = {self._screened: 1 - _UNSCREENED_SHARE, jump: _UNSCREENED_SHARE}

    def __call__(self, z: Floats, random: Random) -> tuple[Floats, Floats]:
        kinds = random.choice(len(self.steps), len(z), p=list(self.steps.values()))
        proposed, log_ratio = z.copy(), np.zeros(len(z))
        for kind, step in enumerate(self.steps):
            if (chosen := kinds == kind).any():
                with np.errstate(all="ignore"):
                    proposed[chosen], log_ratio[chosen] = step(z[chosen], random)
        refused = ~np.isfinite(log_ratio) | ~np.isfinite(proposed).all(axis=1)
        proposed[refused], log_ratio[refused] = z[refused], 0.0
        return proposed, log_ratio

    def log_jump_density(self, z: Floats) -> Floats:
        """Up to a constant, of a jump that draws every replicate's own unknowns afresh."""
        s, u, given = self._target.from_scores(z)
        own = stats.t.logpdf(u, _OWN_DOF).sum(axis=(1, 2)) - given.log_volume
        return self._proposal.log_density(s) + own

    def _direct(self, step: Step, z: Floats, random: Random) -> tuple[Floats, Floats]:
        """Move the shared unknowns, and a few replicates' own, without screening."""
        s, u, given = self._target.from_scores(z)
        s, log_ratio = step(s, random)
        moved_u, own_ratio = self._own_step(u, random)
        chosen = random.random(own_ratio.shape) * own_ratio.shape[1] < _OWN_JUMPING
        u = np.where(chosen[..., None], moved_u, u)
        moved = self._target.conditional(s)
        log_ratio += np.sum(own_ratio * chosen, axis=1) + moved.log_volume - given.log_volume
        return self._target.to_scores(s, u, moved), log_ratio

    def _screened(self, z: Floats, random: Random) -> tuple[Floats, Floats]:
        """The updates read the same in both directions, so that the whole is reversible."""
        start = end = self._points(*self._target.from_scores(z))
        own = [self._update_own] * _OWN_UPDATES
        for update in (*own, self._walks, self._jumps, self._walks, *own):
            end = update(end, random)
        return self._target.to_scores(end.s, end.u, end.given), start.log_density - end.log_density

    def _jumps(self, start: _Points, random: Random) -> _Points:
        """An independence chain, whose proposals can all be evaluated in one batch."""
        count = len(start.s)
        s = self._proposal.draw(self._tries * count, random)
        u = np.tile(start.u, (self._tries, 1, 1))
        tried = self._points(s, u, self._target.conditional(s))
        log_weights = np.concatenate([start.log_target, tried.log_target])
        log_weights -= self._proposal.log_density(np.vstack([start.s, s]))
        current = np.arange(count)
        for candidate in count + np.arange(len(s)).reshape(-1, count):
            accepted = _accepts(log_weights[candidate] - log_weights[current], random)
            current = np.where(accepted, candidate, current)
        return start.choice(tried, current)

    def _walks(self, here: _Points, random: Random) -> _Points:
        """Random-walk steps, which free a walker from where the proposal is too thin."""
        count = len(here.s)
        for _ in range(1 + self._tries // 8):
            s, log_ratio = self._proposal.walk(here.s, random)
            tried = self._points(s, here.u, self._target.conditional(s))
            accepted = _accepts(tried.log_target - here.log_target + log_ratio, random)
            here = here.choice(tried, np.arange(count) + count * accepted)
        return here

    def _update_own(self, here: _Points, random: Random) -> _Points:
        """One evaluation moves every replicate's own unknowns, each accepted on its own."""
        if not here.u.size:
            return here
        u, log_ratio = self._own_step(here.u, random)
        tried = self._points(here.s, u, here.given)
        gain = tried.terms - here.terms
        accepted = _accepts(gain + log_ratio, random)
        return here._replace(
            u=np.where(accepted[..., None], u, here.u),
            terms=np.where(accepted, tried.terms, here.terms),
            log_density=here.log_density + np.where(accepted, gain, 0).sum(axis=1),
        )

    def _own_step(self, u: Floats, random: Random) -> tuple[Floats, Floats]:
        """For each replicate a fresh Student-t draw or, now and then, a step of random scale."""
        present = self._target.replicates.present
        fresh = random.standard_t(_OWN_DOF, u.shape) * present
        walks = random.random(u.shape[:2]) < _OWN_WALK_SHARE
        scale = np.exp(random.uniform(-1, 1.5, (*walks.shape, 1)))
        log_ratio = np.sum(stats.t.logpdf(u, _OWN_DOF) - stats.t.logpdf(fresh, _OWN_DOF), axis=2)
        return np.where(walks[..., None], u + scale * fresh, fresh), np.where(walks, 0, log_ratio)

    def _points(self, s: Floats, u: Floats, given: Conditional) -> _Points:
        densities = self._target.log_densities(self._target.to_scores(s, u, given))
        return _Points(s, u, *given, *densities)


def _accepts(log_ratio: Floats, random: Random) -> Array:
    return np.log(random.random(log_ratio.shape)) < log_ratio
