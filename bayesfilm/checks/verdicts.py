"""How much the data taught: the share of the prior's variance that they removed.

It is measured in normal scores, where every prior has the variance 1, so it does not depend on
the prior's family or on whether one looks at a parameter or its logarithm.
"""

from typing import Literal

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from bayesfilm.arrays import Floats

Verdict = Literal["identified", "weak", "prior"]

# The posterior is at most 50% and at most 87% as wide as the prior.
IDENTIFIED_CONTRACTION, WEAK_CONTRACTION = 0.75, 0.25
_LEAST_DRAWS = 50


def contraction(posterior_sd_of_z: float) -> float:
    """1 for a parameter known exactly, and about 0 for one known no better than before."""
    return 1 - float(posterior_sd_of_z) ** 2


def verdict(posterior_sd_of_z: float) -> Verdict:
    """A NaN is never taken for knowledge, and gives "prior"."""
    removed = contraction(posterior_sd_of_z)
    if removed >= IDENTIFIED_CONTRACTION:
        return "identified"
    return "weak" if removed >= WEAK_CONTRACTION else "prior"


def sd_in_prior_scores(posterior: Floats, prior: Floats) -> float:
    """For any quantity, from its draws: the posterior sd of its normal score under its prior."""
    posterior, prior = posterior[np.isfinite(posterior)], prior[np.isfinite(prior)]
    if min(posterior.size, prior.size) < _LEAST_DRAWS or not np.ptp(posterior):
        return np.nan
    if min(posterior.min(), prior.min()) > 0:
        posterior, prior = np.log(posterior), np.log(prior)
    scores = np.linspace(-2.5, 2.5, 11)
    knots = np.quantile(prior, special.ndtr(scores))
    if not (np.diff(knots) > 0).all():
        return np.nan
    # Straight lines go on past the last knots, so draws far in the tail keep their spread.
    return float(np.std(make_interp_spline(knots, scores, k=1)(posterior)))
