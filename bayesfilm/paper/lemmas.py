"""The four steps of the uniqueness proof. Each is a linear equation at every point it may use."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bayesfilm.arrays import Array, Floats
from bayesfilm.paper.fields import TIME, Estimate, Fields, derivative

Known = Mapping[str, float]
# A field below this share of its peak counts as zero.
_ZERO = 1e-10


@dataclass(frozen=True, eq=False)
class Equations:
    """Row k of `terms` is the coefficients, then the right-hand side, at (x[k], t[k])."""

    terms: Floats
    errors: Floats  # of each term
    x: Floats
    t: Floats


@dataclass(frozen=True)
class Lemma:
    assumption: str
    needs: str
    unknowns: tuple[str, ...]
    equations: Callable[[Fields, Known], Equations]


def _on_grid(fields: Fields, usable: Array, *terms: Estimate) -> Equations:
    rows, columns = np.nonzero(usable & fields.inside)
    values, errors = np.transpose(np.array(terms)[:, :, rows, columns], (1, 2, 0))
    return Equations(values, errors, fields.x[columns], fields.t[rows])


def _is_zero(field: Floats) -> Array:
    return np.abs(field) <= _ZERO * np.abs(field).max()


def _diffusion(fields: Fields, known: Known) -> Equations:
    """d1 S_xx = S_t - F, where nothing is consumed."""
    empty = _is_zero(fields.M)
    clear_of_front = ndimage.minimum_filter(empty, 3) | ~ndimage.maximum_filter(empty, 3)
    usable = (empty | _is_zero(fields.S)) & clear_of_front
    change = Estimate(fields.S_t.value - fields.F, fields.S_t.error)
    return _on_grid(fields, usable, fields.S_xx, change)


def _consumption(fields: Fields, known: Known) -> Equations:
    """K1 S M + K4 c = -S c, with c = S_t - d1 S_xx - F."""
    S, M, d1 = fields.S, fields.M, known["d1"]
    c = fields.S_t.value - d1 * fields.S_xx.value - fields.F
    error = fields.S_t.error + abs(d1) * fields.S_xx.error
    terms = Estimate(S * M, 0 * S), Estimate(c, error), Estimate(-S * c, np.abs(S) * error)
    return _on_grid(fields, ~_is_zero(S) & ~_is_zero(M), *terms)


def _growth(fields: Fields, known: Known) -> Equations:
    """-K2 ∫M + K3 ∫S M / (K4 + S) = ∫(M_t - G), while no biomass crosses a wall."""
    S, M = fields.S, fields.M
    biomass, supply = fields.integral(M), fields.integral(fields.G)
    uptake = fields.integral(S * M / (known["K4"] + S))
    rate = derivative(biomass.value, fields.t, TIME)
    gain = rate.value - supply.value, rate.error + supply.error + fields.integral(fields.M_t[0])[1]
    usable = fields.inside[:, 1] & _sealed(fields, 1) & _sealed(fields, -1) & (biomass.value > 0)
    terms = np.array([(-biomass.value, biomass.error), uptake, gain])[:, :, usable]
    values, errors = np.transpose(terms, (1, 2, 0))
    return Equations(values, errors, np.full(usable.sum(), np.nan), fields.t[usable])


def _sealed(fields: Fields, inward: int) -> Array:
    """The times at which no biomass crosses the left (1) or the right (-1) wall.

    M = 0 there is not enough: a film that presses on such a wall rises like a root of the
    distance, and leaks.
    """
    x, M, empty = fields.x[::inward], fields.M[:, ::inward], _is_zero(fields.M)[:, ::inward]
    gentle = M[:, 1] <= M[:, 2] * ((x[1] - x[0]) / (x[2] - x[0])) ** 0.7
    slope, error = (np.abs(part[:, ::inward]) for part in fields.M_x)
    level = slope[:, 0] <= 3 * error[:, 0] + 1e-3 * slope.max(axis=1)
    return np.where(empty[:, 0], gentle | empty[:, 1], level)


def _spreading(fields: Fields, known: Known) -> Equations:
    """log d2 - a log(1 - M) + b log M = log N, where M_x = 0 and N = d2 M^b / (1 - M)^a."""
    slope = fields.M_x.value
    turns = (slope[:, :-1] > 0) != (slope[:, 1:] > 0)
    rows, left = np.nonzero(turns & fields.inside[:, :-1] & fields.inside[:, 1:])
    share = slope[rows, left] / (slope[rows, left] - slope[rows, left + 1])
    x = fields.x[left] + share * np.diff(fields.x)[left]
    columns = left + (share > 0.5)
    S, M, G, M_t, M_xx = (
        fields.between_nodes(field, rows, columns, x)
        for field in (fields.S, fields.M, fields.G, fields.M_t.value, fields.M_xx.value)
    )
    M_t_error, M_xx_error = fields.M_t.error[rows, columns], fields.M_xx.error[rows, columns]
    usable = (_ZERO < M) & (M < 1 - _ZERO) & (np.abs(M_xx) > 3 * M_xx_error)
    spread = M_t - G + known["K2"] * M - known["K3"] * S * M / (known["K4"] + S)
    # N <= 0 has no logarithm, and its NaN marks the point as contradicting d2 > 0.
    terms = np.stack([np.ones_like(M), -np.log(1 - M), np.log(M), np.log(spread / M_xx)], axis=1)
    errors = np.zeros_like(terms)
    errors[:, -1] = M_t_error / np.abs(spread) + M_xx_error / np.abs(M_xx)
    return Equations(terms[usable], errors[usable], x[usable], fields.t[rows[usable]])


LEMMAS = (
    Lemma(
        "i",
        "a point away from the biofilm's edge where S or M is 0 and S_xx is not",
        ("d1",),
        _diffusion,
    ),
    Lemma(
        "ii",
        "two points where substrate is consumed at different S",
        ("K1", "K4"),
        _consumption,
    ),
    Lemma(
        "iii",
        "two times, with no biomass crossing a wall, at which the biofilm's mean S / (K4 + S) "
        "differs",
        ("K2", "K3"),
        _growth,
    ),
    Lemma(
        "iv",
        "three peaks or troughs of M with different values in (0, 1) and M_xx not 0",
        ("d2", "a", "b"),
        _spreading,
    ),
)
