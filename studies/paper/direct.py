"""What needs no optimiser: the theorem, mesh errors, the shape of H, and sensitivities."""

from collections.abc import Collection

import numpy as np
import pandas as pd

import bayesfilm
from bayesfilm import paper
from bayesfilm.paper import EXAMPLE_1, UNIQUENESS_EXAMPLE
from studies.paper import printed

SEARCH_RANGES = printed.TABLE_3_BOUNDS
PAPER_GRID_STEP = 0.25
# The biomass is exp(-t) / 6.
BIOMASS_RATE = -1 / 6


def example(cells: int = 100, scheme: str = "lees") -> bayesfilm.Problem:
    return EXAMPLE_1.problem(bayesfilm.Solver(scheme, cells=cells, steps=cells))


def with_both_data(problem: bayesfilm.Problem) -> dict[str, bayesfilm.Problem]:
    """The problem with its exact data, and with data that its own mesh gives at the truth."""
    solved = bayesfilm.simulate(problem, noise=False)
    return {"analytic": problem, "same mesh": problem.replace(data=solved)}


def only_unknown(problem: bayesfilm.Problem, names: Collection[str]) -> bayesfilm.Problem:
    fixed = {name: value for name, value in EXAMPLE_1.constants.items() if name not in names}
    return problem.replace(parameters={**problem.parameters, **fixed})


def theorem() -> pd.DataFrame:
    exact, grid = UNIQUENESS_EXAMPLE, np.linspace(0, 1, 101)
    x, t = np.meshgrid(grid, grid)
    found = paper.recover_constants(grid, grid, exact.S(x, t), exact.M(x, t), exact.F, exact.G)
    columns = {"paper": dict(exact.constants), "ours": found.constants, "error": found.errors}
    return pd.DataFrame(columns).rename_axis("constant")


def table_1() -> pd.DataFrame:
    rows = []
    for cells, (S_error, M_error) in printed.TABLE_1.items():
        row = {"dx": 1 / cells, "S paper": S_error, "M paper": M_error}
        for scheme in ("lees", "implicit"):
            row |= {f"{field} {scheme}": e for field, e in _mesh_errors(cells, scheme).items()}
        rows.append(row)
    return (
        pd.DataFrame(rows)
        .set_index("dx")
        .sort_index(axis=1, key=lambda c: c.str[0] == "M", kind="stable")
    )


def _mesh_errors(cells: int, scheme: str) -> dict[str, float]:
    """The largest errors over the time levels and the scheme's own points: nodes or centres."""
    levels = np.linspace(0, 1, cells + 1)
    points = levels if scheme == "lees" else (levels[1:] + levels[:-1]) / 2
    measurements = {
        field: bayesfilm.Measurement(kind, times=levels, positions=points)
        for field, kind in (("S", "substrate"), ("M", "density"))
    }
    problem = example(cells, scheme).replace(measurements=measurements, data={})
    return {
        field: np.abs(own.value - getattr(EXAMPLE_1, field)(own.position, own.time)).max()
        for field, own in bayesfilm.simulate(problem, noise=False).items()
    }


def _H_of_powers(problem: bayesfilm.Problem) -> paper.Objective:
    return paper.Objective(only_unknown(problem, ("a", "b")).select(["flux"]))


def _search_grid(name: str, step: float) -> np.ndarray:
    low, high = SEARCH_RANGES[name]
    return np.linspace(low, high, round((high - low) / step) + 1)


def surface(step: float) -> pd.DataFrame:
    """H on the paper's mesh, with a row for each b and a column for each a."""
    a, b = _search_grid("a", step), _search_grid("b", step)
    return pd.DataFrame(_H_of_powers(example())({"a": a, "b": b[:, None]}), index=b, columns=a)


def H_slice(name: str, cells: int, step: float) -> pd.Series:
    """H along a or b, with the other at its true value."""
    grid, truth = _search_grid(name, step), {k: EXAMPLE_1.constants[k] for k in ("a", "b")}
    return pd.Series(_H_of_powers(example(cells))(truth | {name: grid}), index=grid)


def table_2() -> pd.DataFrame:
    rows = []
    for cells, slices in printed.TABLE_2.items():
        for name, (least, at) in slices.items():
            H = H_slice(name, cells, PAPER_GRID_STEP)
            rows.append((1 / cells, name, least, H.min(), at, H.idxmin()))
    columns = ["dx", "along", "min H paper", "min H ours", "at paper", "at ours"]
    return pd.DataFrame(rows, columns=columns).set_index(["dx", "along"])


def table_3_rescored() -> pd.DataFrame:
    """H at the printed minimisers against either data, which tells which the paper used."""
    ends = pd.DataFrame({start: end for start, (_, end) in printed.TABLE_3.items()}).T
    table = pd.DataFrame({"paper": ends["objective"]}).rename_axis("start")
    for data, problem in with_both_data(example()).items():
        table[data] = _H_of_powers(problem)({"a": ends["a"], "b": ends["b"]})
    return table


def sensitivities() -> pd.DataFrame:
    """The derivative of each measurement by each constant at the truth, by time."""
    problem, step = example(), 1e-4
    objective, columns = paper.Objective(problem), {}
    for name, value in EXAMPLE_1.constants.items():
        values = {**EXAMPLE_1.constants, name: [value - step, value + step]}
        for measurement, (below, above) in objective.predict(values).items():
            columns[measurement, name] = (above - below) / (2 * step)
    return pd.DataFrame(columns, index=problem.data["flux"].time)


def sensitivity_sizes(slopes: pd.DataFrame) -> pd.DataFrame:
    sizes = slopes.abs().max().unstack()
    sizes["K2-K3 correlation"] = [slopes[m, "K2"].corr(slopes[m, "K3"]) for m in sizes.index]
    return sizes.rename_axis("largest derivative")


def mass_balance() -> pd.DataFrame:
    """K2 at K3 = 1, with the biomass's initial rate exact, and estimated from the data."""
    K4 = np.array([0.01, 0.1, 1, 10, 100])
    columns = {
        "paper": printed.K2(np.ones_like(K4), K4),
        "ours": paper.mass_balance(example(), biomass_rate=BIOMASS_RATE).K2(1, K4),
        "ours from data": paper.mass_balance(example()).K2(1, K4),
    }
    return pd.DataFrame(columns, index=pd.Index(K4, name="K4"))
