"""Example 1 with random noise, over repeated data sets: python -m studies.noise --out DIR."""

import argparse
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayesfilm
from bayesfilm import paper

TRUTH = paper.EXAMPLE_1.constants
LEVELS = (0.001, 0.01, 0.05)
DESIGNS = ("flux", "flux+biomass")
# The data are made on the mesh that fits them, which keeps mesh error out of the results.
MESH = bayesfilm.Solver(cells=24, steps=20)
TIMES = np.linspace(0.05, 1, 20)
# Centred on the paper's starting guess: priors centred on the truth would flatter the posterior.
PRIORS = dict.fromkeys(TRUTH, bayesfilm.LogNormal(0.5, 1)) | {
    "a": bayesfilm.LogNormal(2, 1),
    "b": bayesfilm.LogNormal(0.5, 1, shift=1),
}
# The keys of each method's estimate and 90% interval in a fit's summary.
METHODS = {
    "least squares": ("least_squares", "least_squares_q05", "least_squares_q95"),
    "MAP": ("map", "laplace_q05", "laplace_q95"),
    "posterior": ("median", "q05", "q95"),
}
VERDICTS = ("identified", "weak", "prior")
CASE = ["noise", "design"]
_ESS, _MAX_SOLVES, _KEPT_DRAWS = 400, 2_000_000, 1000

Case = tuple[float, str, int]  # noise level, design, repeat
Fits = Mapping[Case, Mapping[str, Any]]


def noisy_problem(level: float, design: str, repeat: int) -> bayesfilm.Problem:
    """The noise's sd is `level` times the mean size of the signal. All cases share its draws."""
    exact = paper.EXAMPLE_1.problem(MESH, TIMES)
    problem = exact.replace(
        parameters={name: bayesfilm.Unknown(PRIORS[name], TRUTH[name]) for name in TRUTH},
        measurements={
            name: replace(exact.measurements[name], noise=bayesfilm.Noise(level * size))
            for name, size in ((k, np.abs(own.value).mean()) for k, own in exact.data.items())
        },
    )
    return problem.replace(data=bayesfilm.simulate(problem, seed=repeat)).select(design.split("+"))


def fit_one(problem: bayesfilm.Problem, seed: int) -> dict[str, Any]:
    result = bayesfilm.fit(problem, ess=_ESS, seed=seed, max_solves=_MAX_SOLVES, workers=1)
    entries, draws = [result.summary["parameters"][name] for name in TRUTH], result.draws()
    kept = draws[["K2", "K3", "K4"]].iloc[np.linspace(0, len(draws) - 1, _KEPT_DRAWS).astype(int)]
    return {
        **{
            method: np.array([[entry[key] for key in keys] for entry in entries], float)
            for method, keys in METHODS.items()
        },
        "verdicts": [entry["verdict"] for entry in entries],
        "converged": result.converged,
        "correlation": result.summary["correlations"]["K2_K3"],
        "draws": kept.to_numpy(),
    }


def estimates(fits: Fits) -> pd.DataFrame:
    """A row for each fit, method and constant."""
    rows = [
        (*case, bool(fit["converged"]), method, name, *fit[method][k], fit["verdicts"][k])
        for case, fit in fits.items()
        for method in METHODS
        for k, name in enumerate(TRUTH)
    ]
    labels = [*CASE, "repeat", "converged", "method", "constant"]
    return pd.DataFrame(rows, columns=[*labels, "estimate", "low", "high", "verdict"])


def accuracy(rows: pd.DataFrame) -> pd.DataFrame:
    """Median relative error and interval width, and coverage with its binomial error.

    Least squares may leave an end of its interval open, which excludes nothing; `closed` is the
    share with both ends. Unconverged fits stay in, since leaving them out would select on the data.
    """
    truth = rows["constant"].map(TRUTH)
    free = rows["method"] == "least squares"
    low = rows["low"].mask(free & rows["low"].isna(), -np.inf)
    high = rows["high"].mask(free & rows["high"].isna(), np.inf)
    scored = rows.assign(
        error=((rows["estimate"] - truth).abs() / truth).fillna(np.inf),
        width=((high - low) / truth).fillna(np.inf),
        closed=np.isfinite(high - low),
        coverage=(low <= truth) & (truth <= high),
    )
    table = scored.groupby([*CASE, "method", "constant"], sort=False).agg(
        error=("error", "median"),
        width=("width", "median"),
        closed=("closed", "mean"),
        coverage=("coverage", "mean"),
        fits=("coverage", "size"),
    )
    # Half of Wilson's interval at one standard error, which stays above 0 at full coverage.
    share, count = table["coverage"], table["fits"]
    return table.assign(coverage_error=np.sqrt(count * share * (1 - share) + 0.25) / (count + 1))


def verdicts(rows: pd.DataFrame) -> pd.DataFrame:
    """How many fits gave each verdict."""
    own = rows[rows["method"] == "posterior"].groupby([*CASE, "constant"], sort=False)
    return pd.DataFrame({v: own["verdict"].agg(lambda x, v=v: sum(x == v)) for v in VERDICTS})


def ridge(fits: Fits) -> pd.DataFrame:
    """Medians over the repeats of the K2-K3 correlation and the ridge's size, and fit counts.

    The length is the width of K3's 90% interval. The width is that of the net growth rate
    K3 S / (K4 + S) - K2, at whichever S in the example's range makes it least.
    """
    rows, S = [], np.linspace(1, 1.5, 51)[:, None]
    for (level, design, _), fit in fits.items():
        K2, K3, K4 = fit["draws"].T
        length, width = _spread(K3), _spread(K3 * S / (K4 + S) - K2).min()
        rows.append((level, design, float(fit["correlation"]), length, width, not fit["converged"]))
    columns = [*CASE, "correlation", "length", "width", "unconverged"]
    groups = pd.DataFrame(rows, columns=columns).groupby(CASE, sort=False)
    return (
        groups[columns[2:-1]]
        .median()
        .assign(fits=groups.size(), unconverged=groups["unconverged"].sum())
    )


def _spread(draws: np.ndarray) -> np.ndarray:
    return np.ptp(np.quantile(draws, [0.05, 0.95], axis=-1), axis=0)


def ridge_figure(fits: Fits) -> Figure:
    """The posterior from the first data set of each case."""
    levels = sorted({level for level, _, _ in fits})
    figure = Figure(figsize=(1 + 3.2 * len(levels), 6), layout="constrained")
    panels = figure.subplots(len(DESIGNS), len(levels), sharex=True, sharey=True, squeeze=False)
    line = np.array([0, 3])
    balance = paper.mass_balance(paper.EXAMPLE_1.problem()).K2(line, TRUTH["K4"])
    cases = itertools.product(DESIGNS, levels)
    for axes, (design, level) in zip(panels.ravel(), cases, strict=True):
        K2, K3, _ = fits[level, design, 0]["draws"].T
        axes.plot(K3, K2, ".", markersize=2.5, alpha=0.5, label="posterior draws")
        axes.plot(line, balance, "k--", linewidth=1, label="mass balance at K4 = 1")
        axes.plot(TRUTH["K3"], TRUTH["K2"], "+", color="red", markersize=12, label="truth")
        axes.set(xlim=line, ylim=(0, 2.2), xlabel="K3", ylabel="K2")
        axes.set_title(f"{design}, {100 * level:g}% noise")
        axes.label_outer()
    panels[0, 0].legend(fontsize="small", loc="upper left")
    return figure


def accuracy_figure(table: pd.DataFrame) -> Figure:
    cases = table.groupby(CASE, sort=False)
    figure = Figure(figsize=(11, 5), layout="constrained")
    panels = figure.subplots(2, len(cases), sharex="row", sharey="row")
    for (errors, coverage), ((level, design), case) in zip(panels.T, cases, strict=True):
        for k, (method, own) in enumerate(case.groupby("method", sort=False)):
            y = np.arange(len(TRUTH)) + 0.25 * (k - 1)
            errors.semilogx(own["error"], y, "o", markersize=4, label=method)
            coverage.errorbar(own["coverage"], y, xerr=own["coverage_error"], fmt="o", markersize=4)
        coverage.axvline(0.9, color="grey", linewidth=0.8)
        errors.set_title(f"{design}, {100 * level:g}%", fontsize="medium")
        errors.set_xlabel("median relative error")
        coverage.set_xlabel("coverage")
    for axes in panels[:, 0]:
        axes.set_yticks(range(len(TRUTH)), TRUTH)
        axes.invert_yaxis()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="folder for results and checkpoint")
    parser.add_argument("--quick", action="store_true", help="two data sets, at 1%% and 5%% noise")
    parser.add_argument("--repeats", type=int, default=40, help="data sets for each case")
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    options = parser.parse_args(arguments)
    if options.repeats < 1:
        parser.error("--repeats must be 1 or more.")
    return options


def main(arguments: Sequence[str] | None = None) -> None:
    options = _options(arguments)
    levels, repeats = (LEVELS[1:], 2) if options.quick else (LEVELS, options.repeats)
    # The repeat varies slowest, so a longer study reuses a shorter one's checkpoint.
    cases = [(*case, k) for k in range(repeats) for case in itertools.product(levels, DESIGNS)]
    records = bayesfilm.sweep(
        fit_one,
        [(noisy_problem(*case), case[-1]) for case in cases],
        workers=options.workers,
        scheduler=options.scheduler,
        checkpoint=options.out / "checkpoint",
        progress=True,
    )
    fits = dict(zip(cases, records, strict=True))
    rows = estimates(fits)
    rows.to_csv(options.out / "estimates.csv", index=False)
    tables = {"accuracy": accuracy(rows), "verdicts": verdicts(rows), "ridge": ridge(fits)}
    for name, table in tables.items():
        table.to_csv(options.out / f"{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='{:.3g}'.format)}")
    ridge_figure(fits).savefig(options.out / "noise-ridge.png", dpi=80)
    accuracy_figure(tables["accuracy"]).savefig(options.out / "noise-accuracy.png", dpi=80)


if __name__ == "__main__":
    main()
