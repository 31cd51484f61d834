"""The default scheme written plainly, for one parameter vector, to test the fast one against."""

import numpy as np
from scipy.optimize import root


def solve_plainly(constants, edges, times, S, M, left, right, source=lambda x, t: (0, 0)):
    """BDF2 on finite volumes. A wall is a function of t giving (S, M), or None for no flux."""
    d1, d2, K1, K2, K3, K4, a, b = constants
    centres, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    distances = np.diff([edges[0], *centres, edges[-1]])

    def rates(state, t):
        S, M = state.reshape(2, -1)
        S_left, M_left = left(t) if left else (S[0], M[0])
        S_right, M_right = right(t) if right else (S[-1], M[-1])
        S_all, M_all = np.array([S_left, *S, S_right]), np.array([M_left, *M, M_right])
        D = np.maximum(M_all, 0) ** b / (1 - M_all) ** a
        S_flow = d1 * np.diff(S_all) / distances
        M_flow = d2 * (D[1:] + D[:-1]) / 2 * np.diff(M_all) / distances
        uptake, (F, G) = S * M / (K4 + S), source(centres, t)
        S_rate = np.diff(S_flow) / widths - K1 * uptake + F
        return np.concatenate([S_rate, np.diff(M_flow) / widths - K2 * M + K3 * uptake + G])

    def residual(state, known, h, t):
        return state - known - h * rates(state, t)

    states, steps = [np.concatenate([S, M])], np.diff(times)
    for n, step in enumerate(steps):
        known, h = states[-1], step
        if n > 0:
            w = step / steps[n - 1]
            known = ((1 + w) ** 2 * states[-1] - w**2 * states[-2]) / (1 + 2 * w)
            h = step * (1 + w) / (1 + 2 * w)
        solution = root(residual, states[-1], (known, h, times[n + 1]), tol=1e-13)
        assert np.abs(solution.fun).max() < 1e-10
        states.append(solution.x)
    return states[-1].reshape(2, -1)
