"""emcee's walkers, advanced in segments that each have their own random stream.

On emcee: Foreman-Mackey, Hogg, Lang and Goodman (2013), PASP 125, 306.
"""

import emcee
import numpy as np

from bayesfilm.arrays import Floats
from bayesfilm.execution.journal import Record
from bayesfilm.problem.posterior import Evaluation, Posterior
from bayesfilm.sampling.adaptation import Kernel
from bayesfilm.sampling.solves import Solves

# How many failed proposals of each step are kept, to show where solves fail.
_FAILURES_KEPT = 8
# The predictions that are kept for posterior.nc come to at most about this many numbers.
MAX_PREDICTIONS = 8_000_000


def prediction_stride(steps: int, numbers_a_step: int) -> int:
    """In a run this long, predictions are kept at every so many steps: a power of two."""
    stride = 1
    while steps // stride > max(MAX_PREDICTIONS // numbers_a_step, 3):
        stride *= 2
    return stride


def run_segment(
    posterior: Posterior,
    solves: Solves,
    kernel: Kernel,
    start: Record,
    steps: range,
    seed: tuple[int, ...],
) -> Record:
    """Go on from `start`, whose z, log_density and predicted end with the walkers' state.

    Steps count from 1. `predicted` holds those in `predicted_at`, which include the last.
    """
    z, log_density, predicted = (start[name][-1] for name in ("z", "log_density", "predicted"))
    true_model = _TrueModel(posterior.predicted_by(solves))
    move = emcee.moves.MHMove(kernel.move(posterior, solves))
    sampler = emcee.EnsembleSampler(*z.shape, true_model, moves=move, vectorize=True)
    sampler.log_prob_fn = true_model  # emcee's wrapper prints a traceback on Ctrl-C
    stream = np.random.RandomState(np.random.MT19937([*seed, steps.start]))
    state = emcee.State(z, log_prob=log_density, random_state=stream.get_state())
    states = sampler.sample(
        state, iterations=len(steps), store=False, skip_initial_state_check=True
    )
    positions, densities, predictions = [], [], {}
    for step, state in zip(steps, states, strict=True):
        moved = (state.coords != z).any(axis=1, keepdims=True)
        z, predicted = state.coords.copy(), np.where(moved, true_model.last.predicted, predicted)
        positions.append(z)
        densities.append(state.log_prob.copy())
        if step == steps[-1] or step % prediction_stride(step, predicted.size) == 0:
            predictions[step] = predicted
    error = np.zeros(len(z))
    if not kernel.surrogate.exact:
        error = densities[-1] - kernel.target(posterior, solves).log_densities(z)[0]
    return {
        "z": np.array(positions),
        "log_density": np.array(densities),
        "predicted": np.array(list(predictions.values())),
        "predicted_at": np.array(list(predictions)),
        "surrogate_error": error,
        "failed_z": np.vstack(true_model.failed),
        "tally": solves.tally,
        "work": np.array(solves.work),
    }


class _TrueModel:
    """The log density that emcee calls, which remembers what its solves showed."""

    last: Evaluation

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self.failed: list[Floats] = []

    def __call__(self, z: Floats) -> Floats:
        self.last = self._posterior.evaluate(z)
        self.failed.append(z[self.last.failure != 0][:_FAILURES_KEPT])
        return self.last.log_density
