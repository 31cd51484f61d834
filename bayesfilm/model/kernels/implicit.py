"""The default scheme for the paper's model in a slab: cell-centred finite volumes and BDF2."""

from bayesfilm.arrays import Floats
from bayesfilm.model.kernels.lane_math import maximum, minimum
from bayesfilm.model.kernels.lanes import (
    WIDTH,
    Lanes,
    Mask,
    align_stack,
    aligned_rows,
    any_lane,
    inlined,
    kernel,
    load,
    spread,
    store,
    where,
)
from bayesfilm.model.kernels.newton import (
    ELIMINATED,
    GAP,
    M_CHANGE,
    M_KNOWN,
    S_CHANGE,
    S_KNOWN,
    Span,
    move_density,
    solve_step,
)
from bayesfilm.model.kernels.parts import (
    DENSITY,
    EMPTY,
    LEFT_M,
    LEFT_RESISTANCE,
    LEFT_S,
    M_HAS_SINK,
    NEGLIGIBLE,
    OUTCOME,
    RIGHT_M,
    RIGHT_RESISTANCE,
    RIGHT_S,
    S_HAS_SINK,
    SUBSTRATE,
    Forcing,
    Grid,
    Packs,
    Readout,
    add_source,
    first_entry,
    record,
)


@inlined
def _positive_memory(
    field: Floats, changes: Floats, span: Span, memory: Lanes, exempt: Mask
) -> Lanes:
    """The largest weight up to `memory` for which field + weight * change is not negative."""
    for i in range(span[0], span[1] + 1):
        room, change = load(field, i) + NEGLIGIBLE, load(changes, i)
        short = (room + memory * change < 0.0) & ~exempt
        if any_lane(short):
            memory = where(short, room / (0.0 - change), memory)
    return memory


@inlined
def _occupied(state: Floats) -> Span:
    first, last = state.shape[1] - 2, 1
    for i in range(1, state.shape[1] - 1):
        if any_lane(abs(load(state[DENSITY], i)) + abs(load(state[M_CHANGE], i)) > 0.0):
            first, last = min(first, i), i
    return min(first, last), last


@inlined
def _predict(
    state: Floats,
    work: Floats,
    span: Span,
    a: Lanes,
    ratio: float,
    memory: Lanes,
    h: Lanes,
    floors: Lanes,
) -> Lanes:
    """Set the step's known terms and Newton's first guess. Returns the largest S and M.

    Until the step ends, the rows for the changes hold the values from which it began.
    """
    rows = state.shape[1]
    top_S = top_M = spread(EMPTY)
    for i in range(1, rows - 1):
        S, dS = load(state, SUBSTRATE * rows + i), load(state, S_CHANGE * rows + i)
        known = S + memory * dS + h * load(work, S_KNOWN * rows + i)
        store(work, S_KNOWN * rows + i, maximum(known, floors[0] * 1e30))
        store(state, S_CHANGE * rows + i, S)
        store(state, SUBSTRATE * rows + i, maximum(S + ratio * dS, minimum(S, 0.25 * S)))
        top_S = maximum(top_S, abs(S))
    for i in range(span[0], span[1] + 1):
        M, dM = load(state, DENSITY * rows + i), load(state, M_CHANGE * rows + i)
        known = M + memory * dM + h * load(work, M_KNOWN * rows + i)
        store(work, M_KNOWN * rows + i, maximum(known, floors[1]))
        store(state, M_CHANGE * rows + i, M)
        top_M = maximum(top_M, abs(M))
        M, gap = move_density(M, load(state, GAP * rows + i), ratio * dM, floors[1], a)
        store(state, DENSITY * rows + i, M)
        store(state, GAP * rows + i, gap)
    return top_S, top_M


@inlined
def _end_step(field: Floats, changes: Floats, known: Floats, span: Span) -> None:
    """Record the changes, and clear the known terms for the next step's sources."""
    for i in range(span[0], span[1] + 1):
        store(changes, i, load(field, i) - load(changes, i))
        store(known, i, 0.0)


@inlined
def _set_wall(
    state: Floats, row: int, inner: int, S: Lanes, M: Lanes, share: Lanes, holds_M: float
) -> None:
    """Put the wall `share` of the way from its cell's S to the outside value."""
    rows = state.shape[1]
    store(
        state,
        SUBSTRATE * rows + row,
        share * S + (1.0 - share) * load(state, SUBSTRATE * rows + inner),
    )
    store(state, DENSITY * rows + row, M if holds_M else load(state, DENSITY * rows + inner))
    store(state, GAP * rows + row, 1.0 - M if holds_M else load(state, GAP * rows + inner))


@inlined
def _set_walls(state: Floats, walls: Floats, grid: Grid, left: Lanes, right: Lanes) -> None:
    end = grid.points.size - 1
    _set_wall(state, 0, 1, load(walls, LEFT_S), load(walls, LEFT_M), left, grid.left_holds_M)
    _set_wall(
        state, end, end - 1, load(walls, RIGHT_S), load(walls, RIGHT_M), right, grid.right_holds_M
    )


@kernel
def advance(packs: Packs, forcing: Forcing, grid: Grid, readout: Readout, last_level: int) -> None:
    """Step every pack from forcing.first_level to last_level, recording readings on the way."""
    align_stack()
    size, times, first = grid.points.size, grid.times, forcing.first_level
    room = aligned_rows((4 + ELIMINATED) * size)
    work, rows = room[: 4 * size].reshape(4, size, WIDTH), room[4 * size :]
    one, everywhere = spread(1.0), (1, size - 2)
    for pack in range(packs.state.shape[0]):
        state, constants, flags = packs.state[pack], packs.constants[pack], packs.flags[pack]
        walls = forcing.walls[min(pack, forcing.walls.shape[0] - 1)]
        d1 = load(constants, 0)
        left = 1.0 / (1.0 + d1 * load(constants, LEFT_RESISTANCE) / (0.5 * grid.widths[1]))
        right = 1.0 / (1.0 + d1 * load(constants, RIGHT_RESISTANCE) / (0.5 * grid.widths[-2]))
        entry = first_entry(readout, first + 1 if first else 0)
        work[:] = 0.0
        span = everywhere if forcing.source_M.shape[1] else _occupied(state)
        if first == 0:
            for i in range(size):
                store(state, GAP * size + i, 1.0 - load(state, DENSITY * size + i))
        for level in range(first + 1 if first else 0, last_level + 1):
            local = level - first
            outside = walls[min(local, walls.shape[0] - 1)]
            if level > 0:
                S_sink = add_source(work[S_KNOWN], forcing.source_S, pack, local, one)
                M_sink = add_source(work[M_KNOWN], forcing.source_M, pack, local, one)
                S_sink = maximum(S_sink, load(flags, S_HAS_SINK))
                M_sink = maximum(M_sink, load(flags, M_HAS_SINK))
                store(flags, S_HAS_SINK, S_sink)
                store(flags, M_HAS_SINK, M_sink)
                # S stays clear of the Monod term's pole at -K4.
                floors = (-0.9 * S_sink * load(constants, 5), -1e30 * M_sink)

                # u' = f becomes u - u_old - memory * (last change) = h f. Full memory is BDF2 and
                # none is backward Euler; less is used only where BDF2 would turn negative.
                step = times[level] - times[level - 1]
                ratio = step / (times[level - 1] - times[level - 2]) if level > 1 else 1.0
                memory = spread(ratio * ratio / (1.0 + 2.0 * ratio) if level > 1 else 0.0)
                memory = _positive_memory(
                    state[SUBSTRATE], state[S_CHANGE], everywhere, memory, S_sink > 0.0
                )
                memory = _positive_memory(
                    state[DENSITY], state[M_CHANGE], span, memory, M_sink > 0.0
                )
                h = step * (1.0 - memory * (1.0 / ratio))

                scales = _predict(state, work, span, load(constants, 6), ratio, memory, h, floors)
                _set_walls(state, outside, grid, one, one)
                outcome, span = solve_step(
                    state,
                    work,
                    rows,
                    span,
                    constants,
                    grid,
                    h,
                    floors,
                    scales,
                    load(flags, OUTCOME),
                )
                store(flags, OUTCOME, outcome)
                if not any_lane(outcome <= 0.0):
                    break
                _end_step(state[SUBSTRATE], state[S_CHANGE], work[S_KNOWN], everywhere)
                _end_step(state[DENSITY], state[M_CHANGE], work[M_KNOWN], span)
            _set_walls(state, outside, grid, left, right)
            entry = record(packs, pack, grid, readout, level, entry)
