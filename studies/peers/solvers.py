"""The default scheme again in NumPy, scalar Numba and JAX: same mesh, Newton and tolerance.

Each takes constants of shape (batch, 8) and returns biomass at every step, shape (batch, steps).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.linalg import solve_banded

import bayesfilm as bf

TOLERANCE = 1e-5
MAX_SWEEPS = 150
Solve = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    """An experiment on an even mesh. A wall's `reach` is 1 / distance, or 0 for no flux."""

    dx: float
    dt: float
    S: np.ndarray  # (cells + 2,), with the walls' values at the ends
    M: np.ndarray
    S_reach: np.ndarray  # (cells + 1,)
    M_reach: np.ndarray
    F: np.ndarray  # (steps, cells)
    G: np.ndarray
    M_floor: float  # -inf where G is a sink

    @classmethod
    def of(cls, experiment: bf.Experiment, cells: int, steps: int) -> "Case":
        dx, dt = experiment.length / cells, experiment.end_time / steps
        x, t = dx * (np.arange(cells) + 0.5), dt * np.arange(1, steps + 1)[:, None]
        fine = dx * (np.arange(cells * 200) + 0.5) / 200
        fields, reaches, sources = [], [], []
        for name in "SM":
            walls = [experiment.left[name], experiment.right[name]]
            held = [wall != "no-flux" for wall in walls]
            initial = experiment.profiles[f"initial.{name}"]({"x": fine}) + 0 * fine
            left, right = (wall if on else 0 for wall, on in zip(walls, held, strict=True))
            fields.append(np.array([left, *initial.reshape(cells, -1).mean(axis=1), right]))
            reaches.append(np.array([2 * held[0], *np.ones(cells - 1), 2 * held[1]]) / dx)
            source = experiment.profiles.get(f"source.{name}")
            sources.append((source({"x": x, "t": t}) if source else 0) + 0 * x * t)
        return cls(dx, dt, *fields, *reaches, *sources, -np.inf if sources[1].min() < 0 else 0.0)


def _begin_step(xp: Any, case: Case, constants: Any, state: Any, first: Any, F: Any, G: Any) -> Any:
    """The step's length factor, known terms and first guess."""
    S, M, dS, dM = state
    memory = xp.where(first, 0.0, 1 / 3)
    for field, change in ((S, dS), (M, dM))[: 1 + (case.M_floor == 0)]:
        memory = xp.minimum(memory, ((field + 1e-10) / xp.maximum(-change, 1e-100)).min())
    h = case.dt * (1 - memory)
    known = (S + memory * dS)[1:-1] + h * F, (M + memory * dM)[1:-1] + h * G
    return h, known, xp.maximum(S + dS, S / 4), _moved(xp, case, M, dM, constants[6])


def _moved(xp: Any, case: Case, M: Any, change: Any, a: Any) -> Any:
    brake = xp.maximum(a / 2, 1.1) * xp.maximum(change, 0) / (1 - M)
    return xp.maximum(M + change / (1 + brake), case.M_floor)


def _newton_system(xp: Any, case: Case, constants: Any, h: Any, known: Any, S: Any, M: Any) -> Any:
    """Right-hand sides, the 2x2 diagonal blocks, and the couplings to either neighbour."""
    d1, d2, K1, K2, K3, K4, a, b = constants
    safe = xp.maximum(M, 1e-30)
    D = xp.where(M > 1e-30, d2 * safe**b / (1 - M) ** a, 0.0)
    slope, rise, mean = D * (b / safe + a / (1 - M)), xp.diff(M), D[1:] + D[:-1]
    S_face, M_face = h * d1 * case.S_reach / case.dx, h * case.M_reach / (2 * case.dx)
    down, up = M_face * (mean - slope[:-1] * rise), M_face * (mean + slope[1:] * rise)
    s, m = S[1:-1], M[1:-1]
    monod, steep = s / (K4 + s), K4 / (K4 + s) ** 2 * m
    growth = h * (K3 * monod - K2)
    r1 = known[0] - s - h * K1 * monod * m + xp.diff(S_face * xp.diff(S))
    r2 = known[1] - m + growth * m + xp.diff(M_face * mean * rise)
    A11, A12 = 1 + h * K1 * steep + S_face[1:] + S_face[:-1], h * K1 * monod
    A21, A22 = -h * K3 * steep, 1 - growth + down[1:] + up[:-1]
    return r1, r2, A11, A12, A21, A22, S_face[:-1], down[:-1], S_face[1:], up[1:]


def _update(xp: Any, case: Case, constants: Any, S: Any, M: Any, dS: Any, dM: Any) -> Any:
    dS, dM = xp.pad(dS, 1), xp.pad(dM, 1)
    settled = (xp.abs(dS) <= TOLERANCE * (xp.minimum(constants[5], S.max()) + S)).all()
    settled &= (xp.abs(dM) <= TOLERANCE * xp.minimum(1 - M, M.max())).all()
    return xp.maximum(S + dS, 0), _moved(xp, case, M, dM, constants[6]), settled


def numpy_solver(case: Case) -> Solve:
    def solve_one(constants: np.ndarray) -> list[float]:
        state, biomass = (case.S, case.M, 0 * case.S, 0 * case.M), []
        bands, right = np.zeros((5, 2 * case.S.size - 4)), np.empty(2 * case.S.size - 4)
        for n, sources in enumerate(zip(case.F, case.G, strict=True)):
            h, known, S, M = _begin_step(np, case, constants, state, n == 0, *sources)
            for _ in range(MAX_SWEEPS):
                r1, r2, *blocks, L1, L2, U1, U2 = _newton_system(
                    np, case, constants, h, known, S, M
                )
                right[::2], right[1::2] = r1, r2
                bands[2, ::2], bands[1, 1::2], bands[3, ::2], bands[2, 1::2] = blocks
                bands[0, 2::2], bands[0, 3::2] = -U1[:-1], -U2[:-1]
                bands[4, :-2:2], bands[4, 1:-2:2] = -L1[1:], -L2[1:]
                step = solve_banded((2, 2), bands, right, check_finite=False)
                S, M, settled = _update(np, case, constants, S, M, step[::2], step[1::2])
                if settled:
                    break
            state = S, M, S - state[0], M - state[1]
            biomass.append(case.dx * M[1:-1].sum())
        return biomass

    return lambda batch: np.array([solve_one(constants) for constants in batch])


def jax_solver(case: Case) -> Solve:
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def eliminate(before: Any, row: Any) -> Any:
        (y1, y2, E11, E12, E21, E22), (r1, r2, A11, A12, A21, A22, L1, L2, U1, U2) = before, row
        r1, r2 = r1 + L1 * y1, r2 + L2 * y2
        A11, A12, A21, A22 = A11 - L1 * E11, A12 - L1 * E12, A21 - L2 * E21, A22 - L2 * E22
        parts = (A22 * r1 - A12 * r2, A11 * r2 - A21 * r1, A22 * U1, -A12 * U2, -A21 * U1, A11 * U2)
        return (jnp.stack(parts) / (A11 * A22 - A12 * A21),) * 2

    def substitute(after: Any, row: Any) -> Any:
        return (row[:2] + row[2::2] * after[0] + row[3::2] * after[1],) * 2

    def solve_one(constants: Any) -> Any:
        def step(state: Any, forcing: Any) -> Any:
            h, known, S, M = _begin_step(jnp, case, constants, state, *forcing)

            def sweep(loop: Any) -> Any:
                S, M, _, count = loop
                system = jnp.stack(_newton_system(jnp, case, constants, h, known, S, M), axis=1)
                rows = jax.lax.scan(eliminate, jnp.zeros(6), system)[1]
                update = jax.lax.scan(substitute, jnp.zeros(2), rows, reverse=True)[1]
                return *_update(jnp, case, constants, S, M, *update.T), count + 1

            S, M, *_ = jax.lax.while_loop(
                lambda loop: ~loop[2] & (loop[3] < MAX_SWEEPS), sweep, (S, M, False, 0)
            )
            return (S, M, S - state[0], M - state[1]), case.dx * M[1:-1].sum()

        first = np.arange(len(case.F)) == 0
        return jax.lax.scan(
            step, (case.S, case.M, 0 * case.S, 0 * case.M), (first, case.F, case.G)
        )[1]

    compiled = jax.jit(jax.vmap(solve_one))
    return lambda batch: np.asarray(compiled(batch))


@numba.njit(fastmath={"contract", "arcp", "reassoc"}, error_model="numpy")
def _scalar_sweep(
    case: Case, constants: Any, h: float, known: Any, S: Any, M: Any, work: Any
) -> bool:
    d1, d2, K1, K2, K3, K4, a, b = constants
    D, slope, rows = work[0], work[1], work[2:]
    for i in range(M.size):
        D[i] = slope[i] = 0.0
        if M[i] > 1e-30:
            D[i] = d2 * np.exp(b * np.log(M[i]) - a * np.log(1 - M[i]))
            slope[i] = D[i] * (b / M[i] + a / (1 - M[i]))
    y1 = y2 = E11 = E12 = E21 = E22 = L1 = L2 = up_left = S_left = M_left = 0.0
    for i in range(M.size - 1):
        U1, face = h * d1 * case.S_reach[i] / case.dx, h * case.M_reach[i] / (2 * case.dx)
        rise, mean = M[i + 1] - M[i], D[i + 1] + D[i]
        down, U2 = face * (mean - slope[i] * rise), face * (mean + slope[i + 1] * rise)
        S_flow, M_flow = U1 * (S[i + 1] - S[i]), face * mean * rise
        if i > 0:
            inverse = 1 / (K4 + S[i])
            monod, steep = S[i] * inverse, K4 * inverse * inverse * M[i]
            growth = h * (K3 * monod - K2)
            r1 = known[0, i] - S[i] - h * K1 * monod * M[i] + S_flow - S_left + L1 * y1
            r2 = known[1, i] - M[i] + growth * M[i] + M_flow - M_left + L2 * y2
            A11, A12 = 1 + h * K1 * steep + L1 + U1 - L1 * E11, h * K1 * monod - L1 * E12
            A21, A22 = -h * K3 * steep - L2 * E21, 1 - growth + down + up_left - L2 * E22
            scale = 1 / (A11 * A22 - A12 * A21)
            y1, y2 = (A22 * r1 - A12 * r2) * scale, (A11 * r2 - A21 * r1) * scale
            E11, E12 = A22 * U1 * scale, -A12 * U2 * scale
            E21, E22 = -A21 * U1 * scale, A11 * U2 * scale
            rows[0, i], rows[1, i], rows[2, i], rows[3, i] = y1, y2, E11, E12
            rows[4, i], rows[5, i] = E21, E22
        L1, L2, up_left, S_left, M_left = U1, down, U2, S_flow, M_flow
    dS = dM = 0.0
    settled, S_scale, M_scale = True, min(K4, S.max()), M.max()
    for i in range(M.size - 2, 0, -1):
        dS, dM = (
            rows[0, i] + rows[2, i] * dS + rows[3, i] * dM,
            rows[1, i] + rows[4, i] * dS + rows[5, i] * dM,
        )
        settled &= abs(dS) <= TOLERANCE * (S_scale + S[i])
        settled &= abs(dM) <= TOLERANCE * min(1 - M[i], M_scale)
        S[i], M[i] = max(S[i] + dS, 0.0), _scalar_moved(M[i], dM, a, case.M_floor)
    return settled


@numba.njit(error_model="numpy", inline="always")
def _scalar_moved(M: float, change: float, a: float, floor: float) -> float:
    if change > 0:
        change *= (1 - M) / (1 - M + max(a / 2, 1.1) * change)
    return max(M + change, floor)


@numba.njit(error_model="numpy")
def _scalar_solve(case: Case, batch: np.ndarray) -> np.ndarray:
    biomass, size = np.empty((len(batch), len(case.F))), case.S.size
    known, work = np.empty((2, size)), np.empty((8, size))
    for row in range(len(batch)):
        S, M = case.S.copy(), case.M.copy()
        old_S, old_M = S.copy(), M.copy()
        for n in range(len(case.F)):
            memory = 1 / 3 if n else 0.0
            for i in range(1, size - 1):
                if S[i] + 1e-10 < memory * (old_S[i] - S[i]):
                    memory = (S[i] + 1e-10) / (old_S[i] - S[i])
                if case.M_floor == 0 and M[i] + 1e-10 < memory * (old_M[i] - M[i]):
                    memory = (M[i] + 1e-10) / (old_M[i] - M[i])
            h = case.dt * (1 - memory)
            for i in range(1, size - 1):
                dS, dM, old_S[i], old_M[i] = S[i] - old_S[i], M[i] - old_M[i], S[i], M[i]
                known[0, i] = S[i] + memory * dS + h * case.F[n, i - 1]
                known[1, i] = M[i] + memory * dM + h * case.G[n, i - 1]
                S[i] = max(S[i] + dS, S[i] / 4)
                M[i] = _scalar_moved(M[i], dM, batch[row, 6], case.M_floor)
            for _ in range(MAX_SWEEPS):
                if _scalar_sweep(case, batch[row], h, known, S, M, work):
                    break
            biomass[row, n] = case.dx * M[1:-1].sum()
    return biomass


def numba_solver(case: Case) -> Solve:
    return lambda batch: _scalar_solve(case, batch)
