"""S, M and their derivatives on a space-time grid, each with an estimate of its error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import CubicSpline

from bayesfilm.arrays import Array, Floats
from bayesfilm.errors import InputError

Source = ArrayLike | Callable[[Floats, Floats], ArrayLike]
TIME, SPACE = 0, 1
_FINE, _ROUGH = 5, 3
ROUNDING = 1e-14


class Estimate(NamedTuple):
    value: Floats
    error: Floats


class Fields:
    """Every field has shape (times, positions)."""

    def __init__(
        self, x: ArrayLike, t: ArrayLike, S: ArrayLike, M: ArrayLike, F: Source, G: Source
    ) -> None:
        self.x, self.t = _axis("x", x), _axis("t", t)
        self.S, self.M = self._field("S", S), self._field("M", M)
        self.F, self.G = self._field("F", F), self._field("G", G)
        self.S_t, self.M_t = (derivative(f, self.t, TIME) for f in (self.S, self.M))
        self.S_xx, self.M_xx = (derivative(f, self.x, SPACE, 2) for f in (self.S, self.M))
        self.M_x = derivative(self.M, self.x, SPACE)
        # The equations hold inside the domain and after the start.
        self.inside = np.zeros(self.S.shape, bool)
        self.inside[1:, 1:-1] = True

    def _field(self, name: str, given: Source) -> Floats:
        shape = (self.t.size, self.x.size)
        field = _numbers(name, given(*np.meshgrid(self.x, self.t)) if callable(given) else given)
        if field.ndim and field.shape != shape:
            raise InputError(
                f"{name} has the shape {field.shape}, but needs a row for each time and a column "
                f"for each position: {shape}."
            )
        return np.broadcast_to(field, shape)

    def integral(self, field: Floats) -> Estimate:
        """Over x, at each time."""
        value = CubicSpline(self.x, field, axis=SPACE).integrate(self.x[0], self.x[-1])
        return Estimate(value, np.abs(value - np.trapezoid(field, self.x)))

    def between_nodes(self, field: Floats, rows: Array, columns: Array, x: Floats) -> Floats:
        """Interpolate to the positions `x`, each of which is next to a grid point."""
        stencils = _stencils(self.x.size, _FINE)[columns]
        return np.sum(_weights(self.x[stencils], x, 0) * field[rows[:, None], stencils], axis=1)


def derivative(field: Floats, axis_points: Floats, axis: int, order: int = 1) -> Estimate:
    """Five-point differences. The error is the most that three points differ from them nearby."""
    results = []
    for width in (_ROUGH, _FINE):
        stencils = _stencils(axis_points.size, width)
        weights = _weights(axis_points[stencils], axis_points, order)
        along = np.moveaxis(field, axis, -1)[..., stencils]
        results.append(np.moveaxis(np.sum(weights * along, axis=-1), -1, axis))
    rough, fine = results
    rounding = ROUNDING * np.abs(field).max() * np.median(np.abs(weights).sum(axis=1))
    return Estimate(fine, ndimage.maximum_filter(np.abs(fine - rough), _FINE) + rounding)


def _stencils(count: int, width: int) -> Array:
    return np.clip(np.arange(count) - width // 2, 0, count - width)[:, None] + np.arange(width)


def _weights(nodes: Floats, at: Floats, order: int) -> Floats:
    """For each row of `nodes`, the weights that give a derivative of order 0, 1 or 2 at `at`."""
    span = nodes[:, -1:] - nodes[:, :1]
    powers = ((nodes - at[:, None]) / span)[..., None] ** np.arange(nodes.shape[1])
    return max(order, 1) * np.linalg.inv(powers)[:, order] / span**order


def _numbers(name: str, given: object) -> Floats:
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} must be finite everywhere on the grid.")
    return numbers


def _axis(name: str, given: ArrayLike) -> Floats:
    points = _numbers(name, given)
    if points.ndim != 1 or points.size < _FINE or (np.diff(points) <= 0).any():
        raise InputError(f"{name} must be an increasing list of {_FINE} or more numbers.")
    return points
