"""Elementary functions on lanes. Calls into libm would run one lane at a time."""

import math

from bayesfilm.model.kernels.lanes import (
    Lanes,
    exponent_to_low_bits,
    inlined,
    low_bits_to_exponent,
    merge_bits,
    spread,
    where,
)

_LOG_2 = math.log(2.0)
_ROOT_2 = math.sqrt(2.0)
# Adding this to a small number leaves that number, rounded, in the low bits of the sum.
_INTEGER_ANCHOR = 2.0**52
_EXPONENT_BIAS = 1023.0
_LARGEST_EXPONENT = 690.0


@inlined
def maximum(x: Lanes, y: Lanes) -> Lanes:
    return where(x > y, x, y)


@inlined
def minimum(x: Lanes, y: Lanes) -> Lanes:
    return where(x < y, x, y)


@inlined
def nearest_whole(x: Lanes) -> Lanes:
    return (x + 1.5 * _INTEGER_ANCHOR) - 1.5 * _INTEGER_ANCHOR


@inlined
def _power_of_two(n: Lanes) -> Lanes:
    return low_bits_to_exponent(n + (_INTEGER_ANCHOR + _EXPONENT_BIAS))


@inlined
def log(x: Lanes) -> Lanes:
    """log x for normal positive x, to about 1e-14: x = 2^n m, and log m by its atanh series."""
    anchored = merge_bits(exponent_to_low_bits(x * _ROOT_2), spread(_INTEGER_ANCHOR))
    n = anchored - (_INTEGER_ANCHOR + _EXPONENT_BIAS)
    m = x * _power_of_two(0.0 - n)
    s = (m - 1.0) / (m + 1.0)
    s2 = s * s
    s4 = s2 * s2
    low = (2.0 + s2 * (2 / 3)) + s4 * (2 / 5 + s2 * (2 / 7))
    high = (2 / 9 + s2 * (2 / 11)) + s4 * (2 / 13 + s2 * (2 / 15))
    return n * _LOG_2 + s * (low + (s4 * s4) * high)


@inlined
def exp(x: Lanes) -> Lanes:
    """exp x to about 1e-13, held between 1e-300 and 1e300: x = n log 2 + r, exp r by series."""
    x = minimum(maximum(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    n = nearest_whole(x * (1 / _LOG_2))
    r = x - n * _LOG_2
    r2 = r * r
    r4 = r2 * r2
    low = (1.0 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    return (low + r4 * (middle + r4 * high)) * _power_of_two(n)
