"""Runs the walkers until they converge or the budget is spent, learning again if they stick."""

import itertools
import math
from dataclasses import replace

import numpy as np

from bayesfilm.arrays import Floats
from bayesfilm.execution.journal import Journal, Record
from bayesfilm.execution.progress import Progress
from bayesfilm.execution.workers import Workers
from bayesfilm.optimise.multistart import Optima
from bayesfilm.problem.forward import work_of
from bayesfilm.problem.posterior import Evaluation, Posterior
from bayesfilm.sampling.adaptation import Adaptation, Kernel
from bayesfilm.sampling.convergence import Convergence, assess, with_search_judged
from bayesfilm.sampling.ensemble import prediction_stride, run_segment
from bayesfilm.sampling.samples import CHAINS, Samples, by_chain, kept_steps
from bayesfilm.sampling.solves import Solves, fingerprint
from bayesfilm.sampling.trace import Trace, segment_key

_FIRST_SEGMENT, _LONGEST_SEGMENT, _GROWTH = 6, 25, 0.08
_MAX_RUNS = 5
_LONG_RUN = 80  # steps, after which a run that is half done is not started again
# After this many steps, a run has stuck if its autocorrelation time is slow, or if one walker
# alone adds this much to it.
_PATIENCE, _SLOW, _HELD = 24, 12.0, 2.0
# Or if its walkers have been where the surrogate is too low by so many nats, in over this share of
# their places. A run that cannot start again then needs these many steps, to weigh such regions.
_BLIND, _BLIND_SHARE, _STEPS_IF_BLIND = 3.0, 0.004, 150


def sample(
    optima: Optima,
    *,
    ess: int,
    seed: tuple[int, ...],
    max_solves: int,
    workers: Workers,
    journal: Journal,
    progress: Progress,
) -> Samples:
    """The draws depend on the seed and `ess`, and not on workers, timing or interruptions.

    The workers share the model's `mesh_levels`. Cheap work counts toward `max_solves` at its worth.
    """
    posterior = optima.posterior
    learning = Solves(workers, journal)
    progress.start("Warm-up", 16, open_ended=True)
    adaptation = Adaptation(optima, learning, seed, progress)
    budget = max_solves * work_of(posterior.model)
    for number in itertools.count():
        kernel, start = adaptation.learn()
        progress.done()
        run = _Run(posterior, kernel, start, (*seed, number), workers, journal)
        patience = _PATIENCE * 2**number if number + 1 < _MAX_RUNS else None
        verdict = _converged(run, optima, ess, budget - learning.work, patience, progress)
        if verdict is not None:
            break
        progress.start("Learning from walkers that stuck", 16, open_ended=True)
        adaptation.learn_from(kernel, np.vstack(list(run.trace.z)), run.last(), run.is_blind())
        learning.tally += run.trace.tally
        learning.work += run.work
    assert verdict is not None
    progress.done()
    samples = Samples.of(run.trace, ess, verdict, run.predictions(), posterior)
    return replace(
        samples,
        convergence=with_search_judged(verdict, optima, samples.flat),
        warm_up_tally=learning.tally,
        surrogate=kernel.surrogate.posterior(posterior, Solves(Workers(1, workers.shared))),
        kernel=kernel,
    )


def _converged(
    run: "_Run", optima: Optima, ess: int, budget: float, patience: int | None, progress: Progress
) -> Convergence | None:
    """The verdict once the run has converged or spent its budget, or None if it sticks."""
    due = math.ceil(ess / run.walkers) + 2
    expected = math.inf
    progress.start("Sampling", math.ceil(1.3 * due), open_ended=True)
    while True:
        progress.advance(run.extend())
        spent = run.work >= budget
        worth_finishing = run.work >= budget / 2 or run.steps > max(_LONG_RUN, expected / 2)
        if patience and not worth_finishing and run.has_stuck(patience):
            return None
        too_short = run.steps < _STEPS_IF_BLIND and (spent or run.steps >= due) and run.is_blind()
        if too_short:
            due = _STEPS_IF_BLIND
        if run.steps < due and not spent:
            continue
        trace = run.trace
        z = by_chain(trace.z[kept_steps(trace, ess)])
        verdict = assess(optima, z, run.walkers // CHAINS, ess)
        if too_short:
            problem = "the walkers were still finding regions that the proposal leaves out"
            verdict = replace(verdict, problems=[*verdict.problems, problem])
        if verdict.converged or spent:
            return verdict
        kept = run.steps - trace.burn_in
        due = trace.burn_in + math.floor(kept * min(verdict.shortfall, 2))
        expected = trace.burn_in + kept * min(verdict.shortfall, 100)
        progress.expect(math.ceil(expected), verdict.problems[0])


class _Run:
    """Steps under one frozen kernel. Those that the checkpoint holds are not taken again."""

    def __init__(
        self,
        posterior: Posterior,
        kernel: Kernel,
        start: Evaluation,
        seed: tuple[int, ...],
        workers: Workers,
        journal: Journal,
    ) -> None:
        self._posterior, self._kernel, self._seed = posterior, kernel, seed
        self._workers, self._journal = workers, journal
        self.walkers, self.steps, self.work = len(start.z), 0, 0.0
        self._name = fingerprint(
            posterior.model, [*np.random.SeedSequence(seed).pool, self.walkers]
        )
        self._segments: list[Record] = []
        self._start = {n: getattr(start, n)[None] for n in ("z", "log_density", "predicted")}

    @property
    def trace(self) -> Trace:
        return Trace.of(self._segments)

    def extend(self) -> int:
        """Add a segment, and return its number of steps."""
        key = segment_key(self._name, len(self._segments))
        if (segment := self._journal.get(key)) is None:
            count = min(math.ceil(_GROWTH * self.steps) or _FIRST_SEGMENT, _LONGEST_SEGMENT)
            steps = range(self.steps + 1, self.steps + 1 + count)
            last = self._segments[-1] if self._segments else self._start
            solves = Solves(self._workers)
            segment = run_segment(self._posterior, solves, self._kernel, last, steps, self._seed)
            sizes = [(mesh.cells, mesh.steps) for mesh in self._posterior.meshes.values()]
            segment["mesh_sizes"] = np.array(sizes)
            self._journal.add(key, segment)
        self._segments.append(segment)
        self.steps += len(segment["z"])
        self.work += float(segment["work"])
        return len(segment["z"])

    def has_stuck(self, patience: int) -> bool:
        if self.is_blind():
            return True
        if self.steps < patience:
            return False
        trace = self.trace
        z = trace.z[trace.burn_in :]
        # The walkers are independent, so their means scatter by the autocorrelation time.
        offsets = z.mean(axis=0) - z.mean(axis=(0, 1))
        shares = len(z) / self.walkers * offsets**2
        variance = z.var(axis=(0, 1))
        return bool(
            (shares.sum(axis=0) > _SLOW * variance).any() or (shares > _HELD * variance).any()
        )

    def is_blind(self) -> bool:
        """Whether walkers turn up where the surrogate sees next to no mass.

        Only an unscreened jump gets there, so a place counts for more if the proposal is thin.
        """
        errors = np.concatenate([segment["surrogate_error"] for segment in self._segments])
        if not (blind := np.flatnonzero(errors > np.median(errors) + _BLIND)).size:
            return False
        z, log_density = (
            np.concatenate([segment[name][-1] for segment in self._segments])
            for name in ("z", "log_density")
        )
        places = blind[np.unique(z[blind], axis=0, return_index=True)[1]]
        rows = np.append(np.arange(self.walkers), places)
        move = self._kernel.move(self._posterior, Solves(self._workers))
        usual, found = np.split(log_density[rows] - move.log_jump_density(z[rows]), [self.walkers])
        weights = np.exp(np.clip(found - np.median(usual), 0, 50))
        return bool(weights.sum() > max(3, _BLIND_SHARE * errors.size))

    def predictions(self) -> dict[int, Floats]:
        """The walkers' at evenly spaced steps, by the step's index."""
        stride = prediction_stride(self.steps, self._start["predicted"].size)
        return {
            step - 1: predicted
            for segment in self._segments
            for step, predicted in zip(segment["predicted_at"], segment["predicted"], strict=True)
            if step % stride == 0
        }

    def last(self) -> Evaluation:
        """Where the walkers are now."""
        last = self._segments[-1]
        z = last["z"][-1]
        log_likelihood = last["log_density"][-1] + 0.5 * np.sum(z**2, axis=1)
        theta = self._posterior.space.from_scores(z)
        return Evaluation(z, theta, last["predicted"][-1], np.zeros(len(z), int), log_likelihood)
