"""Errors that are correlated in time, with or without a white part, at a linear cost.

An error is a + w e, where a is a unit Ornstein-Uhlenbeck process and e is white. Taking from each
error its correlation times the one before leaves a tridiagonal covariance, which LAPACK factors
(Ansley 1979, Biometrika 66, 59). The innovations are those of the Kalman filter.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from bayesfilm.arrays import Floats
from bayesfilm.problem.readings import Readings


class TimeSeries:
    """Readings as series in time, one for each replicate and position.

    Errors have the shape (..., readings), in the readings' own order and in units of the
    correlated part. `memory` is the correlation time, and `white` is w, or None.
    """

    def __init__(self, readings: Readings) -> None:
        position = readings.site
        self._order: Any = np.lexsort((readings.time, position, readings.replicate))
        self._back: Any = np.argsort(self._order)
        if (np.diff(self._order) > 0).all():
            self._order = self._back = slice(None)  # which spares the copies
        label, place = readings.replicate[self._order], position[self._order]
        self._times = readings.time[self._order]
        linked = (label[1:] == label[:-1]) & (place[1:] == place[:-1])
        self._gaps = np.full(len(readings), np.inf)  # infinite where a series starts
        self._gaps[1:][linked] = np.diff(self._times)[linked]

    @property
    def repeated_times(self) -> Floats:
        return self._times[self._gaps == 0]

    def innovations(self, errors: Floats, memory: Any, white: Any) -> tuple[Floats, Floats]:
        """What is new in each error, made of unit variance, and the sd that it had."""
        news, _, diagonal, beside = self._differenced(errors, memory, white)
        if white is not None:
            diagonal, multipliers = _factor(diagonal, beside)
            news = _substitute(multipliers, news, "N")
        sd = np.sqrt(diagonal)
        return (news / sd)[..., self._back], sd[..., self._back]

    def conditionals(self, errors: Floats, memory: Any, white: Any) -> tuple[Floats, Floats]:
        """Like `innovations`, but given all the other errors, and not only the earlier."""
        news, correlation, diagonal, beside = self._differenced(errors, memory, white)
        diagonal, beside = (np.broadcast_to(part, news.shape) for part in (diagonal, beside))
        pivots, multipliers = _factor(diagonal, beside)
        solved = _substitute(multipliers, _substitute(multipliers, news, "N") / pivots, "T")
        # The diagonal of a tridiagonal matrix's inverse follows from its pivots in both directions.
        backward = _factor(diagonal[..., ::-1], _next(beside)[..., ::-1])[0][..., ::-1]
        inverse = 1 / (pivots + backward - diagonal)
        precision = inverse + _next(correlation * (correlation + 2 * multipliers) * inverse)
        pull = solved - _next(correlation * solved)
        sd = precision**-0.5
        return (pull * sd)[..., self._back], sd[..., self._back]

    def colour(self, independent: Floats, memory: Any) -> Floats:
        """The correlated part, from independent standard normal draws."""
        correlation, fresh = self._memory(memory)
        news = np.sqrt(fresh) * independent[..., self._order]
        return _substitute(np.broadcast_to(-correlation, news.shape), news, "N")[..., self._back]

    def _memory(self, memory: Any) -> tuple[Floats, Floats]:
        """Each error's correlation with the one before, and the variance that is new."""
        lost = -np.expm1(-self._gaps / memory)
        return 1 - lost, lost * (2 - lost)

    def _differenced(self, errors: Floats, memory: Any, white: Any) -> tuple[Floats, ...]:
        """The differences, the correlations, and each difference's variance and its covariance
        with the one before."""
        correlation, fresh = self._memory(memory)
        errors = errors[..., self._order]
        news = errors - correlation * _previous(errors)
        if white is None:
            return news, correlation, fresh, np.zeros_like(fresh)
        variance = np.broadcast_to(white**2, news.shape)[..., self._order]
        beside = -correlation * _previous(variance)
        return news, correlation, fresh + variance - correlation * beside, beside


def _previous(values: Floats) -> Floats:
    return np.concatenate([np.zeros_like(values[..., :1]), values[..., :-1]], axis=-1)


def _next(values: Floats) -> Floats:
    return np.concatenate([values[..., 1:], np.zeros_like(values[..., :1])], axis=-1)


# A whole batch goes to LAPACK as one long matrix, since nothing links the start of a series to
# what precedes it. An impossible member is set aside first, or its NaN would reach the others.


def _factor(diagonal: Floats, beside: Floats) -> tuple[Floats, Floats]:
    """D and the entries below the unit diagonal of L, in L D L^T. `beside[i]` links i to i - 1."""
    usable = ((diagonal > 0) & (diagonal < np.inf)).all(axis=-1, keepdims=True)
    pivots = np.append(1.0, np.where(usable, diagonal, 1))
    pivots, multipliers, failed = lapack.dpttrf(pivots, np.where(usable, beside, 0).ravel())
    if failed and diagonal.ndim > 1:
        members = [_factor(*member) for member in zip(diagonal, beside, strict=True)]
        return np.array([own[0] for own in members]), np.array([own[1] for own in members])
    pivots = np.where(usable & (failed == 0), pivots[1:].reshape(diagonal.shape), np.nan)
    return pivots, multipliers.reshape(diagonal.shape)


def _substitute(multipliers: Floats, values: Floats, transpose: str) -> Floats:
    """Solves L x = values, or with "T" the transposed system."""
    usable = np.isfinite(values + multipliers).all(axis=-1, keepdims=True)
    bands = np.ones((2, values.size), order="F")
    bands[1, :-1] = np.where(usable, multipliers, 0).ravel()[1:]
    right = np.where(usable, values, 0).reshape(-1, 1)
    solved = lapack.dtbtrs(bands, right, uplo="L", trans=transpose, diag="U")[0]
    return np.where(usable, solved.reshape(values.shape), np.nan)
