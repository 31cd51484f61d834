"""One step of the paper's model in a slab, by Newton's method on S and M together.

The diffusivity at a face is the mean of its two cells' values. It is convex in M, so the
transport Jacobian is an M-matrix and elimination needs no pivoting. The gap 1 - M is carried
beside M, because with a near 1 a packed colony lies closer to 1 than a double can show.
"""

import numpy as np

from bayesfilm.arrays import Floats
from bayesfilm.model.failure import Failure
from bayesfilm.model.kernels.lane_math import maximum, minimum
from bayesfilm.model.kernels.lanes import (
    Lanes,
    Mask,
    any_lane,
    inlined,
    load,
    spread,
    store,
    where,
)
from bayesfilm.model.kernels.parts import (
    DENSITY,
    EMPTY,
    LEFT_RESISTANCE,
    LONGEST_GROWTH_STEP,
    RIGHT_RESISTANCE,
    RIGID,
    SATURATED_GAP,
    SUBSTRATE,
    TOLERANCE,
    Grid,
    diffusivity,
)

_SATURATION = float(Failure.SATURATION)
_NO_CONVERGENCE = float(Failure.NO_CONVERGENCE)
_STEP_TOO_LONG = float(Failure.STEP_TOO_LONG)

# Fields of the state, after SUBSTRATE and DENSITY, and of the work space.
GAP, S_CHANGE, M_CHANGE = range(2, 5)
S_KNOWN, M_KNOWN, _D, _D_SLOPE = range(4)
# The first and last row that biomass has reached in any lane, or may reach in the next sweep.
Span = tuple[int, int]
ELIMINATED = 6  # values kept per row for back substitution
# While updates of M are above the first share of its size, and those of S below the second, a sweep
# moves M alone. A front takes several such sweeps, each at a quarter of the cost.
_M_UNSETTLED, _S_NEARLY_SETTLED = 1.5e-3, 2e-2
# With S held, fast growth would close the gap for good. So those sweeps end at this gap.
_ROOM_TO_SPREAD = 1e-3


@inlined
def move_density(M: Lanes, gap: Lanes, change: Lanes, floor: Lanes, a: Lanes) -> Lanes:
    """M and its gap after a change, damped so that the gap stays open."""
    # Much of a domain is empty or decaying, and is spared the division.
    if any_lane(change > 0.0):
        brake = where(a > 0.0, maximum(0.5 * a, 1.1) * change, 0.0)
        change = where(brake > 0.0, change * gap / (gap + brake), change)
    change = maximum(change, floor - M)
    M, gap = M + change, gap - change
    sparse = M < 0.5
    return where(sparse, M, 1.0 - gap), where(sparse, 1.0 - M, gap)


@inlined
def _update_diffusivities(state: Floats, work: Floats, span: Span, constants: Floats) -> Lanes:
    """Fill in d2 D(M) and its slope. Returns the least diffusivity of any cell."""
    d2, a, b = load(constants, 1), load(constants, 6), load(constants, 7)
    densities, gaps, values, slopes = state[DENSITY], state[GAP], work[_D], work[_D_SLOPE]
    least = spread(np.inf)
    for i in range(span[0] - 1, span[1] + 2):
        M = load(densities, i)
        D, slope = spread(0.0), spread(0.0)
        if any_lane(M > EMPTY):
            gap = where(a > 0.0, load(gaps, i), 1.0)
            D = d2 * diffusivity(M, gap, a, b)
            slope = where(M > EMPTY, D * (b * gap + a * M) / (M * gap), 0.0)
        store(values, i, D)
        store(slopes, i, slope)
        if 0 < i < densities.shape[0] - 1:
            least = minimum(least, D)
    return least


@inlined
def _density_face(state: Floats, work: Floats, i: int, conductance: Lanes) -> Lanes:
    """Biomass gained by row i from row i + 1, and its slopes in -M[i] and M[i + 1]."""
    rows = state.shape[1]
    M = load(state, DENSITY * rows + i)
    rise = where(
        M < 0.5,
        load(state, DENSITY * rows + i + 1) - M,
        load(state, GAP * rows + i) - load(state, GAP * rows + i + 1),
    )
    D = load(work, _D * rows + i) + load(work, _D * rows + i + 1)
    return (
        conductance * D * rise,
        conductance * (D - load(work, _D_SLOPE * rows + i) * rise),
        conductance * (D + load(work, _D_SLOPE * rows + i + 1) * rise),
    )


@inlined
def _widened(span: Span, densities: Floats) -> Span:
    """By a row at a front, and up to a wall that has biomass."""
    first, last, wall = span[0], span[1], densities.shape[0] - 1
    first = 1 if any_lane(load(densities, 0) > EMPTY) else first
    last = wall - 1 if any_lane(load(densities, wall) > EMPTY) else last
    first -= first > 1 and any_lane(load(densities, first) > EMPTY)
    last += last < wall - 1 and any_lane(load(densities, last) > EMPTY)
    return first, last


@inlined
def _update_density(
    state: Floats, i: int, change: Lanes, a: Lanes, floor: Lanes, scale: Lanes, moving: Mask
) -> Lanes:
    """Returns the new M and gap, and the size that the change is to be judged against."""
    rows = state.shape[1]
    M, gap = load(state, DENSITY * rows + i), load(state, GAP * rows + i)
    new_M, new_gap = move_density(M, gap, change, floor, a)
    store(state, DENSITY * rows + i, where(moving, new_M, M))
    store(state, GAP * rows + i, where(moving, new_gap, gap))
    return new_M, new_gap, where(a > 0.0, minimum(gap, scale), scale)


@inlined
def _sweep_density(
    state: Floats,
    work: Floats,
    rows: Floats,
    span: Span,
    constants: Floats,
    grid: Grid,
    h: Lanes,
    floor: Lanes,
    scale: Lanes,
    moving: Mask,
) -> Lanes:
    """One Newton update of M with S held. Returns who is still unsettled, and the least gap."""
    hK2, hK3, K4 = h * load(constants, 3), h * load(constants, 4), load(constants, 5)
    points, widths, last, half_h = grid.points, grid.widths, grid.points.size - 2, 0.5 * h
    substrate, densities, known_M = state[SUBSTRATE], state[DENSITY], work[M_KNOWN]
    flow_left, lower, left = _density_face(
        state, work, 0, half_h * (grid.left_holds_M / (points[1] - points[0]))
    )
    E = y = spread(0.0)
    for i in range(span[0], span[1] + 1):
        reach = (grid.right_holds_M if i == last else 1.0) / (points[i + 1] - points[i])
        flow, right, upper = _density_face(state, work, i, half_h * reach)
        S, M = load(substrate, i), load(densities, i)
        # The step has a pole at 1. The sweep that moves S too will say if it is that near.
        kept = widths[i] * maximum(1.0 + hK2 - hK3 * S / (K4 + S), 1.0 - LONGEST_GROWTH_STEP)
        inverse = 1.0 / (kept + left + right - lower * E)
        y = (widths[i] * load(known_M, i) - kept * M + (flow - flow_left) + lower * y) * inverse
        E = upper * inverse
        store(rows, ELIMINATED * i, y)
        store(rows, ELIMINATED * i + 1, E)
        flow_left, lower, left = flow, right, upper
    a, least_gap = load(constants, 6), spread(1.0)
    change = excess = spread(0.0)
    for i in range(span[1], span[0] - 1, -1):
        change = load(rows, ELIMINATED * i) + load(rows, ELIMINATED * i + 1) * change
        _, gap, room = _update_density(state, i, change, a, floor, scale, moving)
        excess = maximum(excess, abs(change) - _M_UNSETTLED * room)
        least_gap = minimum(least_gap, gap)
    return excess > 0.0, least_gap


@inlined
def _eliminate(
    state: Floats, work: Floats, rows: Floats, span: Span, constants: Floats, grid: Grid, h: Lanes
) -> Lanes:
    """Assemble Newton's 2x2-block tridiagonal system and sweep it forward.

    Leaves update[i] = y[i] + E[i] update[i + 1] in `rows`. Returns the largest h * growth rate.
    Outside the span only S is solved for.
    """
    d1, K4 = load(constants, 0), load(constants, 5)
    hK1, hK2, hK3 = h * load(constants, 2), h * load(constants, 3), h * load(constants, 4)
    substrate, densities, known_S, known_M = (
        state[SUBSTRATE],
        state[DENSITY],
        work[S_KNOWN],
        work[M_KNOWN],
    )
    points, widths, last = grid.points, grid.widths, grid.points.size - 2
    hd1, half_h = h * d1, 0.5 * h

    distance = points[1] - points[0]
    S_left = hd1 / (distance + d1 * load(constants, LEFT_RESISTANCE))
    S_flow_left = S_left * (load(substrate, 1) - load(substrate, 0))
    M_flow_left, M_lower, M_left = _density_face(
        state, work, 0, half_h * (grid.left_holds_M / distance)
    )
    E11 = E12 = E21 = E22 = y1 = y2 = fastest = spread(0.0)
    for i in range(1, last + 1):
        reach = 1.0 / (points[i + 1] - points[i])
        S_right, conductance = hd1 * reach, half_h * reach
        if i == last:
            S_right = S_right / (1.0 + reach * d1 * load(constants, RIGHT_RESISTANCE))
            conductance = conductance * grid.right_holds_M
        S, width = load(substrate, i), widths[i]
        S_flow = S_right * (load(substrate, i + 1) - S)
        r1 = width * (load(known_S, i) - S) + (S_flow - S_flow_left) + S_left * y1
        A11 = width + S_left + S_right - S_left * E11
        at = ELIMINATED * i
        if i < span[0] or i > span[1]:
            scale = 1.0 / A11
            y1, E11 = r1 * scale, S_right * scale
        else:
            M = load(densities, i)
            M_flow, M_right, M_upper = _density_face(state, work, i, conductance)
            inverse = 1.0 / (K4 + S)
            monod = S * inverse
            uptake_slope = width * K4 * inverse * inverse * M
            growth = hK3 * monod - hK2
            fastest = maximum(fastest, where(M > EMPTY, growth, 0.0))

            uptake = width * hK1 * monod
            r1, A11, A12 = r1 - uptake * M, A11 + hK1 * uptake_slope, uptake - S_left * E12
            r2 = width * (load(known_M, i) - M + growth * M) + (M_flow - M_flow_left) + M_lower * y2
            minus_A21 = hK3 * uptake_slope + M_lower * E21
            # With 1 here, a lane with no biomass here gets the very digits of the branch above.
            reached = abs(M) + abs(r2) + abs(M_upper) + abs(M_lower) > 0.0
            A22 = where(reached, width * (1.0 - growth) + M_left + M_right - M_lower * E22, 1.0)
            scale = 1.0 / (A11 * A22 + A12 * minus_A21)
            y1, y2 = (A22 * r1 - A12 * r2) * scale, (minus_A21 * r1 + A11 * r2) * scale
            E11, E21 = A22 * S_right * scale, minus_A21 * S_right * scale
            E12, E22 = (0.0 - A12) * M_upper * scale, A11 * M_upper * scale
            M_flow_left, M_lower, M_left = M_flow, M_right, M_upper
            store(rows, at + 1, y2)
            store(rows, at + 3, E12)
            store(rows, at + 4, E21)
            store(rows, at + 5, E22)
        store(rows, at, y1)
        store(rows, at + 2, E11)
        S_left, S_flow_left = S_right, S_flow
    return fastest


@inlined
def _substitute(
    state: Floats,
    rows: Floats,
    span: Span,
    constants: Floats,
    floors: Lanes,
    scales: Lanes,
    active: Mask,
) -> Lanes:
    """Back-substitute and apply Newton's update in the active lanes.

    Returns the largest relative updates of S and M (NaN unless all are finite), the largest S and
    M, and the least gap.
    """
    a = load(constants, 6)
    substrate = state[SUBSTRATE]
    S_scale, M_scale = minimum(load(constants, 5), scales[0]), scales[1]
    dS = dM = S_update = M_update = total = spread(0.0)
    top_S = top_M = spread(EMPTY)
    least_gap = spread(1.0)
    for i in range(substrate.shape[0] - 2, 0, -1):
        at = ELIMINATED * i
        dS_beyond, dS = dS, load(rows, at) + load(rows, at + 2) * dS
        if span[0] <= i <= span[1]:
            dS = dS + load(rows, at + 3) * dM
            dM = load(rows, at + 1) + load(rows, at + 4) * dS_beyond + load(rows, at + 5) * dM
            M, gap, room = _update_density(state, i, dM, a, floors[1], M_scale, active)
            M_update = maximum(M_update, abs(dM) / room)
            top_M, least_gap = maximum(top_M, abs(M)), minimum(least_gap, gap)
        S = load(substrate, i)
        S_update = maximum(S_update, abs(dS) / (S_scale + abs(S)))
        total += dS + dM
        new_S = maximum(S + dS, floors[0])
        store(substrate, i, where(active, new_S, S))
        top_S = maximum(top_S, abs(new_S))
    return S_update + 0.0 * total, M_update, (top_S, top_M), least_gap


@inlined
def solve_step(
    state: Floats,
    work: Floats,
    rows: Floats,
    span: Span,
    constants: Floats,
    grid: Grid,
    h: Lanes,
    floors: Lanes,
    scales: Lanes,
    outcome: Lanes,
) -> Lanes:
    """Solve one step. A lane is frozen once it settles, whatever the others still need."""
    a = load(constants, 6)
    closed = grid.left_holds_M == 0.0 and grid.right_holds_M == 0.0
    rigidity = h * (1.0 / grid.widths[1] ** 2)
    active, sweeps = outcome <= 0.0, spread(0.0)
    spreading = sweeps > 0.0
    while any_lane(active):
        span = _widened(span, state[DENSITY])
        least_D = _update_diffusivities(state, work, span, constants)
        verdict = spread(0.0)
        if any_lane(spreading):
            moving, settled = spreading, sweeps < 0.0
            spreading, least_gap = _sweep_density(
                state, work, rows, span, constants, grid, h, floors[1], scales[1], moving
            )
        else:
            moving, fastest = active, _eliminate(state, work, rows, span, constants, grid, h)
            S_update, M_update, scales, least_gap = _substitute(
                state, rows, span, constants, floors, scales, active
            )
            settled = (S_update <= TOLERANCE) & (M_update <= TOLERANCE)
            too_long = fastest > LONGEST_GROWTH_STEP
            spreading = (S_update < _S_NEARLY_SETTLED) & (M_update > _M_UNSETTLED) & ~too_long
            verdict = where(settled & too_long, _STEP_TOO_LONG, 0.0)
            verdict = where(S_update < np.inf, verdict, _NO_CONVERGENCE)
        sweeps += where(moving, 1.0, 0.0)
        # A front advances one cell a sweep, so finer meshes are allowed more of them.
        verdict = where(~settled & (sweeps >= 50 + grid.points.size), _NO_CONVERGENCE, verdict)
        full = (a < 1.0) & (least_gap < SATURATED_GAP)
        if closed:
            full = full | (least_D * rigidity > RIGID)
        verdict = where(full & (a > 0.0), _SATURATION, verdict)
        outcome = where(moving, verdict, outcome)
        active = active & ~settled & (outcome <= 0.0)
        spreading = spreading & moving & active & (least_gap > _ROOM_TO_SPREAD)
    return outcome, span
