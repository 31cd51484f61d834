"""Points on the crest of the posterior: the best values of some unknowns, given all the rest."""

import numpy as np

from bayesfilm.arrays import Floats, Integers
from bayesfilm.inference.journal import Record
from bayesfilm.inference.posterior import Posterior
from bayesfilm.model.failure import no_solves

_STEP = 1e-6
_ITERATIONS = 8
_LONGEST_MOVE = 0.7
# Gauss-Newton stops when its next move is this short, in squared standard deviations.
_SETTLED = 0.5


def climb_to_crest(posterior: Posterior, z: Floats, free: Integers, hopeless: float) -> Record:
    """Minimise the posterior's cost over the `free` columns of every row of z at once.

    Fields: z, cost, precision (of the free columns) and tally. The cost is infinite where the
    search did not settle, or was heading for a cost above `hopeless`.
    """
    z, count = z.copy(), len(z)
    cost, precision = np.full(count, np.inf), np.tile(np.eye(free.size), (count, 1, 1))
    last_cost, last_move = np.full(count, np.inf), np.zeros((count, free.size))
    active, tally = np.arange(count), no_solves()
    for iteration in range(_ITERATIONS):
        here, gradient, curvature, solves = _quadratic_models(posterior, z[active], free)
        tally += solves
        move = -np.linalg.solve(curvature, gradient[..., None])[..., 0]
        gain = -0.5 * np.sum(move * gradient, axis=1)
        better = here < last_cost[active]
        settled = better & (2 * gain < _SETTLED)
        cost[active[settled]], precision[active] = (here - gain)[settled], curvature
        move /= np.maximum(1, np.linalg.norm(move, axis=1) / _LONGEST_MOVE)[:, None]
        # After a move that made things worse, go back half of the way.
        last_move[active] = np.where(better[:, None], move, last_move[active] / 2)
        z[active[:, None], free] += np.where(better, 1, -1)[:, None] * last_move[active]
        last_cost[active] = np.minimum(last_cost[active], here)
        lost = np.isinf(last_cost[active]) | (
            better & (iteration > 0) & (here - 2 * gain > hopeless)
        )
        if not (active := active[~settled & ~lost]).size:
            break
    return {"z": z, "cost": cost, "precision": precision, "tally": tally}


def _quadratic_models(
    posterior: Posterior, z: Floats, free: Integers
) -> tuple[Floats, Floats, Floats, Integers]:
    """The cost at each row, with its gradient and Gauss-Newton curvature in the free columns."""
    offsets = _STEP * np.vstack([np.zeros(z.shape[1]), np.eye(z.shape[1])[free]])
    batch = posterior.evaluate((z[:, None] + offsets).reshape(-1, z.shape[1]))
    terms = np.stack(posterior.likelihood.squares(batch.theta, batch.predicted))
    terms = terms.reshape(2, len(z), len(offsets), -1)
    costs = -batch.log_density.reshape(len(z), -1)
    solved = np.isfinite(costs).all(axis=1)
    terms[:, ~solved] = 0
    residual_slopes, constant_slopes = slopes = (terms[:, :, 1:] - terms[:, :, :1]) / _STEP
    gradient = (residual_slopes @ terms[0, :, 0, :, None])[..., 0] - constant_slopes.sum(axis=2)
    curvature = np.sum(slopes @ slopes.swapaxes(2, 3), axis=0) + np.eye(free.size)
    return np.where(solved, costs[:, 0], np.inf), gradient + z[:, free], curvature, batch.tally
