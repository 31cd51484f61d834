import numpy as np
import pytest

import bayesfilm
from bayesfilm.paper import EXAMPLE_1, UNIQUENESS_EXAMPLE

both = pytest.mark.parametrize("example", [EXAMPLE_1, UNIQUENESS_EXAMPLE], ids=["1", "uniqueness"])


@both
def test_the_exact_solution_satisfies_the_equations(example):
    d1, d2, K1, K2, K3, K4, a, b = example.constants.values()
    x, t = np.random.default_rng(0).uniform(0.05, 0.95, (2, 50))
    S, M, h = example.S, example.M, 1e-4

    def flow(x):
        return d2 * M(x, t) ** b / (1 - M(x, t)) ** a * (M(x + h, t) - M(x - h, t)) / (2 * h)

    uptake = S(x, t) * M(x, t) / (K4 + S(x, t))
    S_t, M_t = ((u(x, t + h) - u(x, t - h)) / (2 * h) for u in (S, M))
    S_xx = (S(x + h, t) - 2 * S(x, t) + S(x - h, t)) / h**2
    spread = (flow(x + h) - flow(x - h)) / (2 * h)
    assert S_t == pytest.approx(d1 * S_xx - K1 * uptake + example.F(x, t), abs=1e-5)
    assert M_t == pytest.approx(spread - K2 * M(x, t) + K3 * uptake + example.G(x, t), abs=1e-5)


@pytest.mark.parametrize(
    ("example", "scheme"),
    [(EXAMPLE_1, "lees"), (EXAMPLE_1, "implicit"), (UNIQUENESS_EXAMPLE, "implicit")],
)
def test_solutions_converge_to_the_exact_data_at_second_order(example, scheme):
    errors = []
    for cells in (100, 200):
        problem = example.problem(bayesfilm.Solver(scheme, cells, cells), times=[0.3, 0.6, 0.9])
        solved = bayesfilm.simulate(problem, noise=False)
        errors.append([np.abs(solved[k].value - problem.data[k].value).max() for k in solved])
    assert np.log2(np.divide(*errors)).min() > 1.7


def test_data_lie_on_the_time_levels_and_only_lees_reads_the_first():
    lees, implicit = (EXAMPLE_1.problem(bayesfilm.Solver(s, 4, 4)) for s in ("lees", "implicit"))
    assert lees.data["flux"].value.tolist() == [-1, -1.25, -1.5, -1.75, -2]
    assert implicit.data["biomass"].time.tolist() == [0.25, 0.5, 0.75, 1]
