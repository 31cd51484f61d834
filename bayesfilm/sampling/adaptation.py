"""Trains the surrogate and the proposal in turn, until true solves agree with both.

Nothing here is kept as a draw. A run's draws all come from one frozen kernel, and one that sticks
hands its walkers back, to be learned from and discarded.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesfilm.arrays import Floats, spread_out
from bayesfilm.execution.progress import Progress
from bayesfilm.optimise.modes import distinct
from bayesfilm.optimise.multistart import Optima
from bayesfilm.problem.forward import work_of
from bayesfilm.problem.posterior import Evaluation, Posterior
from bayesfilm.problem.weights import tempered
from bayesfilm.sampling.boosting import boosted
from bayesfilm.sampling.conditional_modes import marginal_modes
from bayesfilm.sampling.moves import Move
from bayesfilm.sampling.proposal import Proposal
from bayesfilm.sampling.solves import Solves, is_dear
from bayesfilm.sampling.surrogate import Surrogate, TrainingSet, could_pay
from bayesfilm.sampling.target import Replicates, Target
from bayesfilm.sampling.warmup import nothing_solves, warm_up

# There are fewer walkers if solves are dear or readings many. A round has a solve for each.
_FEW_WALKERS, _MANY_WALKERS, _MANY_READINGS = 128, 256, 2000
# A surrogate trained before any warm-up often needs a second. With less work in a solve than this,
# it is quicker to warm up once, on the true model.
_WORTH_A_SECOND_WARM_UP = 3500
_MAX_ROUNDS = 6
_CANDIDATES = 1500
# Training points follow the surrogate's density to this power, and a share follow the proposal.
_TRAINING_POWER, _UNSCREENED_SHARE = 0.6, 0.25
_GOOD_AGREEMENT, _POOR_AGREEMENT = 0.88, 0.7
# A mesh level whose surrogate has been found poor this often is given up. Missing a tail,
# which retraining usually mends, counts half.
_STRIKES = 2


@dataclass(frozen=True, eq=False)
class Kernel:
    """All that a run's moves depend on."""

    surrogate: Surrogate
    proposal: Proposal
    replicates: Replicates

    def target(self, posterior: Posterior, solves: Solves) -> Target:
        return Target(self.surrogate.posterior(posterior, solves), self.replicates)

    def move(self, posterior: Posterior, solves: Solves) -> Move:
        tries = 0 if self.surrogate.exact else self.surrogate.tries(solves)
        if self.replicates.own.size:
            # Each try must find the replicates' conditional modes, in several evaluations.
            tries = max(3, tries // 2)
        return Move(self.target(posterior, solves), self.proposal, tries)


class Adaptation:
    """`learn` gives a kernel and the walkers' starts, and may be called again for better ones."""

    def __init__(
        self, optima: Optima, solves: Solves, seed: tuple[int, ...], progress: Progress
    ) -> None:
        self._optima, self._solves, self._progress = optima, solves, progress
        self._true = optima.posterior.predicted_by(solves)
        self._random = np.random.default_rng(seed)
        self._replicates = Replicates.of(optima)
        self._strikes = defaultdict[int, float](float)
        self._proposal = Proposal([])
        self._fitted_overlap = np.inf  # of the proposal with the surrogate that it was learned on
        self._stuck: Floats | None = None
        large = is_dear(self._true.model) or self._true.layout.size > _MANY_READINGS
        self.walkers = _FEW_WALKERS if large else _MANY_WALKERS
        self._training: TrainingSet | None = None
        if could_pay(solves):
            each = self._replicates.predictions
            self._training = TrainingSet(optima.posterior, solves, optima.best, each)
            if work_of(self._true.model) > _WORTH_A_SECOND_WARM_UP:
                self._training.add(self._true.evaluate(self._around_modes()))

    def learn(self) -> tuple[Kernel, Evaluation]:
        surrogate, solved, log_weights = self._trained()
        if self._stuck is None:
            self._boost(surrogate, self._proposal.draw(_CANDIDATES, self._random), drawn=True)
        else:
            self._boost(surrogate, self._stuck, drawn=False)
        kernel = Kernel(surrogate, self._proposal, self._replicates)
        return kernel, self._starts(solved, log_weights)

    def _trained(self) -> tuple[Surrogate, Evaluation, Floats]:
        """A surrogate that the proposal suits, and a round of true solves with their weights."""
        surrogate, agreements = self._best_surrogate(), list[float]()
        candidates, last_fair = self._candidates(surrogate), None
        first_proposal = self._proposal
        while True:
            solved, log_weights, agreement = self._tested(candidates)
            if agreement < _POOR_AGREEMENT and last_fair:
                # More points let a polynomial rise in degree, and it may then invent a mode.
                self._proposal, earlier = last_fair
                return earlier
            if agreement >= _POOR_AGREEMENT and not surrogate.exact:
                last_fair = self._proposal, (surrogate, solved, log_weights)
            agreements.append(agreement)
            stalled = len(agreements) > 1 and agreement < agreements[-2] + 0.1
            self._strikes[surrogate.level] += stalled and agreement < _POOR_AGREEMENT
            tested, proposal = surrogate, self._proposal
            surrogate = self._best_surrogate()
            if len(agreements) == _MAX_ROUNDS or (tested.exact and surrogate.exact):
                break
            candidates = self._candidates(surrogate)
            unchanged = surrogate.level == tested.level and self._proposal is proposal
            if unchanged and _settled(agreements):
                break
        improved = agreements[0] < _GOOD_AGREEMENT <= agreement and not surrogate.exact
        if improved and self._proposal is first_proposal:
            # It may suit the bulk, but was learned while a ridge's far end was still misplaced.
            self._proposal = self._warmed_up(self._target(surrogate))
        return surrogate, solved, log_weights

    def learn_from(
        self, kernel: Kernel, visited: Floats, last: Evaluation, surrogate_at_fault: bool
    ) -> None:
        """Take in where the walkers of a run that stuck have been, and where they ended."""
        self._strikes[kernel.surrogate.level] += surrogate_at_fault / 2
        self._stuck = spread_out(visited, 2 * _CANDIDATES)[:, self._replicates.shared]
        if self._training:
            self._training.add(last)

    def _target(self, surrogate: Surrogate) -> Target:
        return Target(surrogate.posterior(self._true, self._solves), self._replicates)

    def _boost(self, surrogate: Surrogate, s: Floats, drawn: bool) -> None:
        target = self._target(surrogate)
        self._proposal = boosted(self._proposal, target, s, drawn, self._random)
        self._fitted_overlap = _Candidates(target, self._proposal, self._random).overlap
        self._progress.advance()

    def _best_surrogate(self) -> Surrogate:
        if not self._training:
            return Surrogate()
        barred = [level for level, strikes in self._strikes.items() if strikes >= _STRIKES]
        return self._training.best_surrogate(barred, warmed_up=self._fitted_overlap < np.inf)

    def _candidates(self, surrogate: Surrogate) -> "_Candidates":
        """From the proposal, which is learned again unless it suits this surrogate."""
        target = self._target(surrogate)
        if self._fitted_overlap < np.inf:
            candidates = _Candidates(target, self._proposal, self._random)
            if candidates.overlap > 0.85 * self._fitted_overlap:
                return candidates
        self._proposal = self._warmed_up(target)
        candidates = _Candidates(target, self._proposal, self._random)
        self._fitted_overlap = candidates.overlap
        return candidates

    def _around_modes(self) -> Floats:
        modes = self._optima.weighty_modes
        count = max(self.walkers // len(modes), 16)
        draws = [
            mode.z + self._random.standard_normal((count, mode.z.size)) @ root.T
            for mode in modes
            for root in [np.linalg.cholesky(mode.covariance)]
        ]
        return np.vstack(draws)

    def _warmed_up(self, target: Target) -> Proposal:
        optima = self._optima
        if self._replicates.own.size:
            starts = np.array([mode.z[self._replicates.shared] for mode in optima.modes])
            if not (modes := marginal_modes(target, starts)):
                raise nothing_solves()
            optima = replace(optima, minima=distinct(modes))
        return warm_up(target, optima, self._random, self._progress)

    def _tested(self, candidates: "_Candidates") -> tuple[Evaluation, Floats, float]:
        """True solves of some candidates, their importance weights, and the surrogate's score."""
        z, log_source = candidates.chosen(self.walkers, self._random)
        solved = self._true.evaluate(z)
        if self._training:
            self._training.add(solved)
        true = solved.log_density - log_source
        cheap = candidates.target.log_densities(z)[0] - log_source
        self._progress.advance()
        return solved, true, _overlap(true, cheap)

    def _starts(self, solved: Evaluation, log_weights: Floats) -> Evaluation:
        if not (usable := np.flatnonzero(np.isfinite(log_weights))).size:
            raise nothing_solves()
        chances = tempered(log_weights[usable], self.walkers / 8)
        return solved.take(self._random.choice(usable, self.walkers, p=chances))


class _Candidates:
    """Draws of a proposal, weighed on the surrogate."""

    def __init__(self, target: Target, proposal: Proposal, random: np.random.Generator) -> None:
        self.target, self.proposal = target, proposal
        self._s = proposal.draw(_CANDIDATES, random)
        self._log_source = proposal.log_density(self._s)
        self._log_marginal = target.log_marginal(self._s)
        self.overlap = _overlap(self._log_marginal - self._log_source, np.zeros(_CANDIDATES))

    def chosen(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Points z, wider spread than the posterior, and the log density they were drawn from."""
        log_weights = _TRAINING_POWER * self._log_marginal - self._log_source
        screened = tempered(np.maximum(log_weights, -1e12), 2 * count)
        chances = (1 - _UNSCREENED_SHARE) * screened + _UNSCREENED_SHARE / _CANDIDATES
        rows = random.choice(_CANDIDATES, count, replace=False, p=chances)
        present = self.target.replicates.present
        u = random.standard_normal((count, *present.shape)) * present
        given = self.target.conditional(self._s[rows])
        log_source = self._log_source[rows] + np.log(chances[rows])
        log_source -= 0.5 * np.sum(u**2, axis=(1, 2)) + given.log_volume
        return self.target.to_scores(self._s[rows], u, given), log_source


def _overlap(first: Floats, second: Floats) -> float:
    """One less the total variation between two sets of log weights on the same points."""
    if not (np.isfinite(first).any() and np.isfinite(second).any()):
        return 0.0
    return float(np.minimum(special.softmax(first), special.softmax(second)).sum())


def _settled(agreements: list[float]) -> bool:
    """Whether another round of true solves would cost more than it saves."""
    if agreements[-1] >= _GOOD_AGREEMENT:
        return True
    stalled = len(agreements) > 1 and agreements[-1] < agreements[-2] + 0.03
    return stalled and agreements[-1] >= _POOR_AGREEMENT
