"""Polynomial regression, with the degree chosen by leave-one-out error (Allen's PRESS, 1974)."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg

from bayesfilm.arrays import Floats, Integers

_MAX_DEGREE, _MAX_TERMS = 6, 260
_POINTS_PER_TERM = 1.8
_RIDGE = 1e-6
# A higher degree is dearer, and wilder away from the points, so it must score this much better.
_WORTH_A_DEGREE = 1.06
_NO_ERROR = 1e-6  # squared, with y in noise levels


@dataclass(frozen=True, eq=False)
class Polynomial:
    """In whitened inputs. Beyond `radius` it keeps the value that it has there."""

    centre: Floats
    whitening: Floats
    radius: float
    degree: int
    coefficients: Floats  # (terms, outputs)

    def __call__(self, x: Floats) -> Floats:
        white = (x - self.centre) @ self.whitening
        white /= np.maximum(np.linalg.norm(white, axis=1, keepdims=True) / self.radius, 1)
        return _monomials(white, self.degree).T @ self.coefficients


def fit_polynomial(
    x: Floats, y: Floats, weights: Floats, scored: Floats, bounded: bool
) -> tuple[Polynomial, Floats]:
    """The fit, and each point's squared error when it is left out, summed over the outputs.

    `weights` multiply the errors. The degree is chosen to predict the points by `scored`, a weight
    for each. A `bounded` polynomial does not grow beyond its points.
    """
    count, size = x.shape
    centre = np.average(x, axis=0, weights=weights)
    variances, axes = np.linalg.eigh(((x - centre).T * weights) @ (x - centre) / weights.sum())
    whitening = axes / np.sqrt(variances + 1e-6 * variances.max(initial=0) + 1e-300)
    white = (x - centre) @ whitening
    terms = [math.comb(size + degree, degree) for degree in range(_MAX_DEGREE + 1)]
    terms = [own for own in terms if own <= max(1, min(_MAX_TERMS, count / _POINTS_PER_TERM))]
    design = _monomials(white, len(terms) - 1).T * weights[:, None]
    # The lower degrees' terms come first, so one factorisation serves them all.
    q, r = np.linalg.qr(np.vstack([design, _RIDGE * np.eye(terms[-1])]))
    q, residuals = q[:count], y * weights[:, None]
    projections = q.T @ residuals
    errors = []
    for first, last in zip([0, *terms], terms, strict=False):
        residuals -= q[:, first:last] @ projections[first:last]
        leverage = np.sum(q[:, :last] ** 2, axis=1)
        errors.append(np.sum(residuals**2, axis=1) / (weights * (1 + 1e-12 - leverage)) ** 2)
    scores = np.power(np.maximum(errors, _NO_ERROR), 0.25) @ scored
    degree = int(np.argmin(scores * _WORTH_A_DEGREE ** np.arange(len(scores))))
    used = terms[degree]
    coefficients = linalg.solve_triangular(r[:used, :used], projections[:used])
    radius = 1 + np.linalg.norm(white, axis=1).max() if bounded else np.inf
    return Polynomial(centre, whitening, radius, degree, coefficients), errors[degree]


def _monomials(x: Floats, degree: int) -> Floats:
    """Shape (terms, points), by rising degree."""
    columns = np.ascontiguousarray(x.T)
    layers = [np.ones((1, len(x)))]
    for power in range(1, degree + 1):
        parents, factors = _recipe(x.shape[1], power)
        layers.append(layers[-1][parents] * columns[factors])
    return np.vstack(layers)


@cache
def _recipe(size: int, degree: int) -> tuple[Integers, Integers]:
    """Each monomial of a degree, as one of the degree below times an input."""
    last_factors = _recipe(size, degree - 1)[1] if degree > 1 else np.zeros(1, np.int64)
    parents, factors = np.nonzero(last_factors[:, None] <= np.arange(size))
    return parents, factors
