"""What the two compiled schemes share: their array layout, sources and read-out.

A pack is WIDTH parameter vectors, laid along the last axis of every array. A field has one row
per grid point, and its first and last rows are the walls.
"""

from typing import NamedTuple

from bayesfilm.arrays import Floats, Integers
from bayesfilm.model.kernels.lane_math import exp, log, maximum, minimum, nearest_whole
from bayesfilm.model.kernels.lanes import Lanes, Mask, any_lane, inlined, load, spread, store, where

# Rows of Packs.constants after the eight constants: 1 / transfer coefficient at each wall.
LEFT_RESISTANCE, RIGHT_RESISTANCE = 8, 9
# Rows of Packs.flags. A field loses its guarantee of staying positive once a sink has acted.
OUTCOME, S_HAS_SINK, M_HAS_SINK = 0, 1, 2
# Columns of Forcing.walls.
LEFT_S, RIGHT_S, LEFT_M, RIGHT_M = 0, 1, 2, 3
# Values of Readout.field. THICKNESS + k reads the length above threshold number k.
SUBSTRATE, DENSITY, THICKNESS = 0, 1, 2
STATE_FIELDS = 5
# Below this density the diffusivity is zero, which also keeps subnormal numbers out.
EMPTY = 1e-30
# Newton stops at this relative update. It converges quadratically, so about 1e-10 is left.
TOLERANCE = 1e-5
SATURATED_GAP = 1e-12
# Undershoots smaller than this are clipped, and do not lower the order of a step.
NEGLIGIBLE = 1e-10
# Past this ratio of diffusion to storage in every cell, a closed domain is full to rounding.
RIGID = 1e13
# The implicit step has a pole where step * growth rate = 1.
LONGEST_GROWTH_STEP = 0.9


class Packs(NamedTuple):
    """The part of a solve that differs between parameter vectors. The kernels update it."""

    constants: Floats  # (packs, 10, WIDTH)
    thresholds: Floats  # (packs, thresholds, WIDTH)
    state: Floats  # (packs, STATE_FIELDS, rows, WIDTH): S, M, then the scheme's memory
    flags: Floats  # (packs, 3, WIDTH)
    readings: Floats  # (packs, readings, WIDTH)


class Forcing(NamedTuple):
    """Boundary values and sources over a run of time levels. An axis of length 1 is shared."""

    first_level: int
    walls: Floats  # (packs, levels, 4, WIDTH)
    source_S: Floats  # (packs, levels, rows - 2, WIDTH), with no levels if there is no source
    source_M: Floats


class Grid(NamedTuple):
    points: Floats  # (rows,)
    widths: Floats  # (rows,), the weights of the integral over x
    times: Floats  # (steps + 1,)
    left_holds_M: float  # 1 if M is given at the wall, 0 for no flux
    right_holds_M: float


class Readout(NamedTuple):
    """Readings as weighted sums of probes at time levels, and probes as sums over rows."""

    level: Integers  # (entries,), ascending
    probe: Integers  # (entries,)
    reading: Integers  # (entries,)
    weight: Floats  # (entries,)
    field: Integers  # (probes,)
    first_term: Integers  # (probes + 1,)
    term_row: Integers  # (terms,)
    term_weight: Floats  # (terms,)


@inlined
def _is_whole(n: Lanes) -> Mask:
    """Whether n, which is not negative, is one of 0 to 7."""
    return (abs(nearest_whole(n) - n) <= 0.0) & (n < 8.0)


@inlined
def _whole_power(x: Lanes, n: Lanes) -> Lanes:
    result = where(n >= 4.0, (x * x) * (x * x), 1.0)
    n = where(n >= 4.0, n - 4.0, n)
    result = where(n >= 2.0, result * (x * x), result)
    n = where(n >= 2.0, n - 2.0, n)
    return where(n >= 1.0, result * x, result)


@inlined
def diffusivity(M: Lanes, gap: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """M^b / gap^a, and zero where there is no biomass."""
    M, D = maximum(M, EMPTY), spread(0.0)
    # Fixed exponents are mostly whole numbers, which need no logarithms.
    whole = _is_whole(a) & _is_whole(b)
    if any_lane(~whole):
        D = exp(b * log(M) - a * log(gap))
    if any_lane(whole):
        D = where(whole, _whole_power(M, b) / maximum(_whole_power(gap, a), 1e-290), D)
    return where(M > EMPTY, D, 0.0)


@inlined
def add_source(target: Floats, source: Floats, pack: int, level: int, factor: Lanes) -> Lanes:
    """Add factor * source to the interior rows. Returns 1 in the lanes where it is a sink."""
    lowest = spread(0.0)
    if source.shape[1] > 0:
        rows = source[min(pack, source.shape[0] - 1), min(level, source.shape[1] - 1)]
        for i in range(rows.shape[0]):
            value = spread(rows[i, 0]) if rows.shape[1] == 1 else load(rows, i)
            lowest = minimum(lowest, value)
            store(target, i + 1, load(target, i + 1) + factor * value)
    return where(lowest < 0.0, 1.0, 0.0)


@inlined
def _length_above(M: Floats, points: Floats, threshold: Lanes) -> Lanes:
    total = spread(0.0)
    for i in range(points.size - 1):
        high = maximum(load(M, i), load(M, i + 1))
        low = minimum(load(M, i), load(M, i + 1))
        part = where(low > threshold, 1.0, (high - threshold) / (high - low))
        total += where(high > threshold, part, 0.0) * (points[i + 1] - points[i])
    return total


@inlined
def first_entry(readout: Readout, level: int) -> int:
    entry = 0
    while entry < readout.level.size and readout.level[entry] < level:
        entry += 1
    return entry


@inlined
def record(packs: Packs, pack: int, grid: Grid, readout: Readout, level: int, entry: int) -> int:
    """Add this time level's share to the readings. Returns the next level's first entry."""
    readings = packs.readings[pack]
    probe, value = -1, spread(0.0)
    while entry < readout.level.size and readout.level[entry] == level:
        if readout.probe[entry] != probe:
            probe = readout.probe[entry]
            field = readout.field[probe]
            if field >= THICKNESS:
                threshold = load(packs.thresholds[pack], field - THICKNESS)
                value = _length_above(packs.state[pack, DENSITY], grid.points, threshold)
            else:
                rows = packs.state[pack, field]
                value = spread(0.0)
                for term in range(readout.first_term[probe], readout.first_term[probe + 1]):
                    value += readout.term_weight[term] * load(rows, readout.term_row[term])
        reading = readout.reading[entry]
        store(readings, reading, load(readings, reading) + readout.weight[entry] * value)
        entry += 1
    return entry
