"""What to measure, by forecast and by full fits: python -m studies.design --out DIR."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayesfilm

PROBLEMS = Path(__file__).parent / "problems"
CHAMBERS = ("starved_flux", "starved_biomass", "narrow_biomass", "slit_biomass")
CHAMBER_BUDGET = 60
NOISE_LEVELS = (0.01, 0.02)
_ESS = 400


@dataclass(frozen=True)
class Size:
    samples: int  # simulated experiments for the four usual designs; a quarter for the rest
    pairs: int  # of full fits, searched against even
    repeats: int  # of the best design, at each noise level
    solver: bayesfilm.Solver  # of the forecasts
    # Data are made on the mesh that fits them, which keeps mesh error out of the widths.
    fit_solver: bayesfilm.Solver


FULL = Size(128, 20, 3, bayesfilm.Solver(), bayesfilm.Solver(cells=40, steps=40))
QUICK = Size(16, 2, 1, *[bayesfilm.Solver(cells=10, steps=10)] * 2)


@dataclass(frozen=True)
class Study:
    """Everything is checkpointed under `out`, so a second run does only what is missing."""

    out: Path
    size: Size
    workers: int | None
    scheduler: str | None

    def load(self, name: str) -> bayesfilm.Problem:
        problem = bayesfilm.load_problem(PROBLEMS / f"design-{name}.toml")
        return problem.replace(solver=self.size.solver)

    def forecast(
        self, name: str, problem: bayesfilm.Problem, samples: int, budget: float | None = None
    ) -> Any:
        return bayesfilm.compare_designs(
            problem,
            self.out / name,
            samples=max(16, samples),
            budget=budget,
            workers=self.workers,
            scheduler=self.scheduler,
            resume=True,
            progress=True,
        )

    def fits(self, name: str, cases: Mapping[tuple[Any, int], bayesfilm.Problem]) -> pd.DataFrame:
        """A row for each fit and constant. A case is a label and the seed of its data."""
        records = bayesfilm.sweep(
            fit_simulated,
            [(own.replace(solver=self.size.fit_solver), seed) for (_, seed), own in cases.items()],
            workers=self.workers,
            scheduler=self.scheduler,
            checkpoint=self.out / f"{name}-checkpoint",
            progress=True,
        )
        rows = pd.concat(
            pd.DataFrame({"case": label, "seed": seed, **record})
            for (label, seed), record in zip(cases, records, strict=True)
        )
        rows.to_csv(self.out / f"{name}.csv", index=False)
        return rows


def fit_simulated(problem: bayesfilm.Problem, seed: int) -> dict[str, Any]:
    data = bayesfilm.simulate(problem, seed=seed)
    result = bayesfilm.fit(problem.replace(data=data), ess=_ESS, seed=seed, workers=1)
    entries = result.summary["parameters"]
    logs = np.log(result.draws() - [problem.unknowns[name].prior.shift for name in entries])
    return {
        "constant": list(entries),
        "truth": [problem.unknowns[name].value for name in entries],
        **{key: [own[key] for own in entries.values()] for key in ("q05", "q95", "verdict")},
        "converged": [result.converged] * len(entries),
        "log_volume": [0.5 * np.linalg.slogdet(logs.cov())[1]] * len(entries),
    }


def with_truth_from_prior(problem: bayesfilm.Problem, seed: int) -> bayesfilm.Problem:
    random, parameters = np.random.default_rng([1, seed]), {}
    for name, unknown in problem.unknowns.items():
        prior = unknown.prior
        value = prior.shift + prior.median * np.exp(prior.sigma * random.standard_normal())
        parameters[name] = replace(unknown, value=value)
    return problem.replace(parameters=parameters)


def with_noise(problem: bayesfilm.Problem, level: float) -> bayesfilm.Problem:
    """The floor shrinks along with the relative part."""
    return problem.replace(
        measurements={
            name: replace(m, noise=bayesfilm.Noise(m.noise.sd * level / m.noise.relative, level))
            for name, m in problem.measurements.items()
        }
    )


def with_more_candidates(colony: bayesfilm.Problem) -> bayesfilm.Problem:
    times, positions = np.arange(1, 21) / 16, [0.1, 0.2, 0.3, 0.4, 0.45, 0.5]
    measurements = {
        name: replace(m, times=times, positions=positions if m.positions else None)
        for name, m in colony.measurements.items()
    }
    return colony.replace(measurements=measurements, designs={"biomass": ["biomass"]})


def forecast_table(results: Mapping[str, Any]) -> pd.DataFrame:
    tables = {}
    for name, result in results.items():
        ratios = {
            design: {k: v["sd_over_prior"] for k, v in entry["parameters"].items()}
            for design, entry in result.summary["designs"].items()
        }
        tables[name] = result.table().join(pd.DataFrame(ratios).T)
    return pd.concat(tables, names=["problem", "design"])


def narrowing(rows: pd.DataFrame) -> pd.DataFrame:
    """Searched over even interval width: geometric means over the pairs, with their errors.

    The joint volume is that of the covariance ellipsoid of the constants' logarithms.
    """
    widths = rows.assign(width=np.log(rows["q95"] - rows["q05"]))
    widths = widths.pivot_table("width", "seed", ["case", "constant"], sort=False)
    logs = widths["searched"] - widths["even"]
    logs["all eight"] = logs.mean(axis=1)
    volumes = rows.pivot_table("log_volume", "seed", "case")
    logs["joint volume"] = volumes["searched"] - volumes["even"]
    ratio = np.exp(logs.mean())
    return pd.DataFrame({"ratio": ratio, "se": ratio * logs.sem(), "narrower": (logs < 0).sum()})


def best_widths(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(
        relative_width=(rows["q95"] - rows["q05"]) / rows["truth"],
        identified=rows["verdict"] == "identified",
        covered=rows["truth"].between(rows["q05"], rows["q95"]),
    )
    how = {"relative_width": "median", "identified": "sum", "covered": "sum", "converged": "sum"}
    return rows.groupby(["case", "constant"], sort=False).agg(how)


def widths_figure(table: pd.DataFrame, constants: list[str]) -> Figure:
    panels = {
        "Example 1": table.loc["example1"].sort_index(),
        "Colony": table.loc["colony"].sort_index(),
        "Other experiments, 2% noise": table.loc[["colonies", "chambers"]]
        .droplevel(0)
        .rename({"searched": "chambers, searched", "even": "chambers, even"}),
    }
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    for axes, (title, rows) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
        for marker, (design, row) in zip("osD^v", rows.iterrows(), strict=False):
            axes.semilogy(constants, row[constants], marker, label=design, fillstyle="none")
        axes.axhline(0.5, color="grey", linestyle="--", linewidth=1)
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False)
    figure.axes[0].set_ylabel("posterior width over prior width")
    return figure


def run(study: Study) -> dict[str, pd.DataFrame]:
    size, colony, eight = study.size, study.load("colony"), study.load("all-eight")
    chambers = eight.select(CHAMBERS).replace(designs={"starved": CHAMBERS[:2]})
    cost = sum(len(readings) for readings in colony.schedule().values())
    results = {
        "example1": study.forecast("example1", study.load("example1"), size.samples),
        "colony": study.forecast("colony", colony, size.samples),
        "search": study.forecast("search", with_more_candidates(colony), size.samples // 4, cost),
        "colonies": study.forecast("colonies", eight, size.samples // 4),
        "chambers": study.forecast("chambers", chambers, size.samples // 4, CHAMBER_BUDGET),
    }
    forecasts = forecast_table(results)
    widths_figure(forecasts, list(colony.unknowns)).savefig(study.out / "design-widths.png", dpi=90)
    best = {
        (level, seed): with_noise(results["chambers"].schedule, level)
        for seed in range(size.repeats)
        for level in NOISE_LEVELS
    }
    pairs = {
        (label, seed): with_truth_from_prior(problem, seed)
        for seed in range(size.pairs)
        for label, problem in (("searched", results["search"].schedule), ("even", colony))
    }
    return {
        "forecasts": forecasts,
        "best-widths": best_widths(study.fits("best-fits", best)),
        "narrowing": narrowing(study.fits("paired-fits", pairs)),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--quick", action="store_true", help="a trial run on a very coarse mesh")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--scheduler")
    given = parser.parse_args(arguments)
    study = Study(given.out, QUICK if given.quick else FULL, given.workers, given.scheduler)
    for name, table in run(study).items():
        table.to_csv(given.out / f"{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='{:.3f}'.format)}")


if __name__ == "__main__":
    main()
