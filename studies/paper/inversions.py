"""The paper's minimisations, with each scheme on analytic data and on data from its own mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

import bayesfilm
from bayesfilm import paper
from bayesfilm.paper import EXAMPLE_1
from studies.paper import printed
from studies.paper.direct import BIOMASS_RATE, example, only_unknown, with_both_data

ALL = tuple(EXAMPLE_1.constants)
Values = Mapping[str, float]


@dataclass(frozen=True)
class Inversion:
    title: str
    unknowns: tuple[str, ...]
    measurements: tuple[str, ...]
    starts: Mapping[str, tuple[Values, Values]]  # the start, and the printed result
    bounds: Mapping[str, tuple[float, float]] | None = None
    balanced: bool = False


_H, _J = ("flux",), ("flux", "biomass")
INVERSIONS = {
    "table-3": Inversion(
        "Table 3: H(a, b)", ("a", "b"), _H, printed.TABLE_3, printed.TABLE_3_BOUNDS
    ),
    "seven": Inversion("H, with d1 known", ALL[1:], _H, printed.SEVEN),
    "table-4": Inversion("Table 4: H", ALL, _H, printed.TABLE_4),
    "table-5": Inversion("Table 5: J", ALL, _J, printed.TABLE_5),
    "reduced": Inversion("J, with K2 eliminated", ALL, _J, printed.REDUCED, balanced=True),
}


def _problems(implicit_cells: int) -> Iterator[tuple[str, bayesfilm.Problem]]:
    for scheme, cells in (("lees", 100), ("implicit", implicit_cells)):
        for data, problem in with_both_data(example(cells, scheme)).items():
            yield f"{scheme}, {data}", problem


def invert(
    inversion: Inversion, implicit_cells: int, max_evaluations: int
) -> tuple[pd.DataFrame, dict[tuple[str, str], pd.Series]]:
    """A row for each start and run, and the objective's history in each of ours."""
    rows = {(label, "paper"): dict(end) for label, (_, end) in inversion.starts.items()}
    histories = {}
    for run, whole in _problems(implicit_cells):
        problem = only_unknown(whole, inversion.unknowns).select(inversion.measurements)
        if inversion.balanced:
            balance = paper.mass_balance(problem, biomass_rate=BIOMASS_RATE)
            problem = balance.reduced_problem()
        objective = paper.Objective(problem)
        starts = {label: start for label, (start, _) in inversion.starts.items()}
        if run.endswith("analytic"):
            # Leaving the truth shows that the minimum lies elsewhere, whatever the optimiser.
            starts["truth"] = EXAMPLE_1.constants
        elif run == "lees, same mesh" and not inversion.balanced:
            # Likewise, leaving a printed result shows that it is not a local minimum.
            starts |= {f"end of {label}": end for label, (_, end) in inversion.starts.items()}
        for label, start in starts.items():
            descent = objective.minimise(
                {name: start[name] for name in objective.names},
                inversion.bounds,
                max_evaluations=max_evaluations,
            )
            found = descent.parameters
            if inversion.balanced:
                found = found | {"K2": float(balance.K2(found["K3"], found["K4"]))}
            rows[label, run] = found | {
                "objective": descent.objective,
                "at start": descent.history["objective"].iloc[0],
                "iterations": descent.iterations,
                "converged": descent.converged,
                "failed solves": descent.failed_solves,
            }
            histories[label, run] = descent.history["objective"]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["start", "run"])
    outcome = ["objective", "at start", "iterations", "converged", "failed solves"]
    table = table.reindex(columns=[*inversion.unknowns, *outcome])
    return table.loc[table.index.unique("start")], histories
