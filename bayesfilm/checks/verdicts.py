"""How much the data taught: the share of the prior's variance that they removed.

It is measured in normal scores, where every prior has the variance 1, so it does not depend on
the prior's family or on whether one looks at a parameter or its logarithm.
"""

from typing import Literal

Verdict = Literal["identified", "weak", "prior"]

# The posterior is at most 50% and at most 87% as wide as the prior.
IDENTIFIED_CONTRACTION, WEAK_CONTRACTION = 0.75, 0.25


def contraction(posterior_sd_of_z: float) -> float:
    """1 for a parameter known exactly, and about 0 for one known no better than before."""
    return 1 - float(posterior_sd_of_z) ** 2


def verdict(posterior_sd_of_z: float) -> Verdict:
    """A NaN is never taken for knowledge, and gives "prior"."""
    removed = contraction(posterior_sd_of_z)
    if removed >= IDENTIFIED_CONTRACTION:
        return "identified"
    return "weak" if removed >= WEAK_CONTRACTION else "prior"
