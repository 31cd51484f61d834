"""Several minima: which are distinct, which could hold mass, and which the draws keep apart."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayesfilm.arrays import Floats, Integers
from bayesfilm.inference.fit_mesh import error_per_halving, on_halved_meshes
from bayesfilm.inference.optimise import Linearisation, Minimum, linearise
from bayesfilm.inference.posterior import Posterior
from bayesfilm.model.failure import no_solves

# A mode with this share of the posterior must be visited, and is reported.
NOTABLE_SHARE = 0.02


def distinct(minima: Sequence[Minimum]) -> list[Minimum]:
    """Best first, with those within one standard deviation of a better one merged into it."""
    kept: list[Minimum] = []
    for minimum in sorted(minima, key=lambda minimum: minimum.cost):
        for index, better in enumerate(kept):
            if better.holds(minimum.z):
                kept[index] = replace(better, starts=better.starts + minimum.starts)
                break
        else:
            kept.append(minimum)
    return kept


def refined_log_masses(posterior: Posterior, minima: Sequence[Minimum]) -> tuple[Floats, Integers]:
    """Laplace's log masses with the mesh error extrapolated away, and the tally of the solves.

    A mesh that suits one mode may hide another, by making it fit worse than it does.
    """
    halved, weights = on_halved_meshes(posterior), error_per_halving(posterior)
    masses, tally = [], no_solves()
    for minimum in minima:
        coarse, fine = (linearise(own, minimum.z, central=False) for own in (posterior, halved))
        residuals = coarse.residuals + weights * (fine.residuals - coarse.residuals)
        exact = replace(fine, residuals=residuals)
        rise = _least_cost(exact, minimum.z) - _least_cost(coarse, minimum.z)
        masses.append(minimum.log_mass - (rise if np.isfinite(rise) else 0))
        tally += coarse.tally + fine.tally
    return np.array(masses), tally


def _least_cost(local: Linearisation, z: Floats) -> float:
    """What one Gauss-Newton step from z would leave of the cost, less the prior's at z."""
    if not np.isfinite(local.residuals).all():
        return np.nan
    gradient = local.residual_slopes.T @ local.residuals - local.constant_slopes.sum(axis=0) + z
    covariance = Minimum(z, 0.0, local.information + np.eye(z.size)).covariance
    cost = np.sum(0.5 * local.residuals**2 - local.constants)
    return float(cost - 0.5 * gradient @ covariance @ gradient)


def nearest(z: Floats, minima: Sequence[Minimum]) -> Integers:
    """For each draw, the index of the minimum that it is fewest standard deviations from."""
    return np.argmin([minimum.squared_distance(z) for minimum in minima], axis=0)


def ridges(z: Floats, minima: Sequence[Minimum]) -> Integers:
    """A number for each minimum, the same for those that the draws join without a valley."""
    owner, joined = nearest(z, minima), np.eye(len(minima), dtype=bool)
    for i, j in itertools.combinations(range(len(minima)), 2):
        # The draws of a third mode could fill the valley between these two.
        joined[i, j] = not has_valley(z[(owner == i) | (owner == j)], minima[i], minima[j])
    return connected_components(joined, directed=False)[1]


def has_valley(z: Floats, first: Minimum, second: Minimum) -> bool:
    """Whether the draws thin out to under half somewhere between two minima."""
    apart = second.z - first.z
    for direction in (apart, np.linalg.solve(first.covariance + second.covariance, apart)):
        along = (z - first.z) @ direction / (apart @ direction)
        # The minima lie at 0 and 1, with four of these bins between them and three at each.
        counts = np.histogram(along, np.linspace(-0.25, 1.25, 11))[0]
        if counts[3:-3].min() <= 0.5 * min(counts[:3].max(), counts[-3:].max()):
            return True
    return False
