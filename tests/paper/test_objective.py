import numpy as np
import pytest

import bayesfilm
from bayesfilm.paper import EXAMPLE_1, Objective


def example(unknowns, cells=20, same_mesh=False):
    problem = EXAMPLE_1.problem(bayesfilm.Solver("lees", cells, cells))
    if same_mesh:
        problem = problem.replace(data=bayesfilm.simulate(problem, noise=False))
    fixed = {name: value for name, value in EXAMPLE_1.constants.items() if name not in unknowns}
    return problem.replace(parameters={**problem.parameters, **fixed})


def test_j_is_the_plain_sum_of_squares_and_h_its_flux_part():
    problem = example(["K2", "a"])
    elsewhere = problem.replace(parameters={**problem.parameters, "K2": 0.4, "a": 3})
    solved = bayesfilm.simulate(elsewhere, noise=False)
    squares = {k: np.sum((solved[k].value - problem.data[k].value) ** 2) for k in solved}
    values = {"K2": 0.4, "a": 3}
    assert Objective(problem)(values) == pytest.approx(sum(squares.values()))
    assert Objective(problem.select(["flux"]))(values) == pytest.approx(squares["flux"])
    assert Objective(problem).predict(values)["biomass"] == pytest.approx(solved["biomass"].value)


def test_arrays_broadcast_and_a_failed_solve_is_nan():
    J = Objective(example(["a", "b"]))
    grid = J({"a": [0, 1, -1], "b": [[2], [3]]})
    assert np.isnan(grid).tolist() == [[False, False, True]] * 2
    assert grid[1, 0] == J({"a": 0, "b": 3})


@pytest.mark.parametrize(
    ("cells", "least", "at"), [(10, "1.4e-06", 1.75), (20, "1.6e-07", 1.5), (100, "1.2e-09", 1)]
)
def test_table_2(cells, least, at):
    a = np.linspace(0, 4, 17)
    H = Objective(example(["a"], cells).select(["flux"]))({"a": a})
    assert (f"{H.min():.1e}", a[H.argmin()]) == (least, at)


def test_the_history_runs_downhill_from_the_start_to_the_truth():
    H = Objective(example(["a", "b"], same_mesh=True).select(["flux"]))
    descent = H.minimise({"a": 0, "b": 1}, {"a": (0, 4), "b": (1, 4)})
    history = descent.history
    assert descent.converged
    assert descent.parameters == pytest.approx({"a": 1, "b": 2}, abs=1e-6)
    assert history.iloc[0][["a", "b"]].tolist() == pytest.approx([0, 1], abs=1e-9)
    assert history.iloc[descent.iterations][["a", "b"]].to_dict() == descent.parameters
    assert (np.diff(history["objective"]) < 0).all()
    recomputed = H({name: history[name] for name in H.names})
    assert history["objective"].to_numpy() == pytest.approx(recomputed, rel=1e-9, abs=0)


def test_a_bound_that_excludes_the_truth_holds():
    descent = Objective(example(["K2"], same_mesh=True)).minimise({"K2": 3}, {"K2": (1.5, 4)})
    assert descent.converged
    assert descent.parameters["K2"] == pytest.approx(1.5)
    assert descent.history["K2"].between(1.5, 4).all()


def test_running_out_of_evaluations_is_not_convergence():
    J = Objective(example(["a", "b"]))
    assert not J.minimise({"a": 3, "b": 1}, max_evaluations=2).converged


def test_stalling_against_failed_solves_is_counted_and_is_not_convergence():
    problem = example(["K3"])
    unreachable = {"biomass": problem.data["biomass"].replace(value=50)}
    descent = Objective(problem.select(["biomass"]).replace(data=unreachable)).minimise({"K3": 1})
    assert descent.failed_solves > 0
    assert not descent.converged


def test_the_default_scheme_picks_its_own_mesh():
    problem = example(["K2"]).replace(solver=bayesfilm.Solver()).select(["biomass"])
    assert Objective(problem).minimise({"K2": 3}).parameters["K2"] == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(
    ("start", "bounds", "message"),
    [
        ({"a": 1}, None, "start: 'b' is missing"),
        ({"a": 1, "b": 2, "K2": 1}, None, "start: unknown key 'K2'"),
        ({"a": 1, "b": np.nan}, None, "b must be a finite number"),
        ({"a": 5, "b": 2}, {"a": (0, 4)}, "a = 5 is outside its bounds"),
        ({"a": 1, "b": 2}, {"a": (4, 0)}, "bounds: a needs"),
        ({"a": -1, "b": 2}, {"a": (-2, 2)}, "the solve at the start failed.*inadmissible"),
    ],
)
def test_a_bad_start_is_refused(start, bounds, message):
    with pytest.raises(bayesfilm.InputError, match=message):
        Objective(example(["a", "b"])).minimise(start, bounds)


def test_a_problem_needs_unknowns_and_data():
    with pytest.raises(bayesfilm.InputError, match="all are fixed"):
        Objective(example([]))
    with pytest.raises(bayesfilm.InputError, match="flux: it has no data"):
        Objective(example(["a"]).replace(data={}))
