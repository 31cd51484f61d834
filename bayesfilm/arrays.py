"""Array types and helpers shared by the whole package."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Array = NDArray[Any]
# Parameter name to its value in each member of a batch, shape (batch,).
Values = Mapping[str, Floats]


def spread_out(rows: Array, count: int) -> Array:
    """Up to `count` distinct rows, evenly spaced from the first to the last."""
    return rows[np.unique(np.linspace(0, len(rows) - 1, count).astype(int))]


def nudged(draws: Floats, size: float) -> Floats:
    """Each draw after a random step of `size` times their spread. Always the same steps."""
    random = np.random.default_rng(0)
    # Differences of draws have the draws' own covariance, doubled.
    return draws + size * (random.permutation(draws) - random.permutation(draws)) / 2**0.5
