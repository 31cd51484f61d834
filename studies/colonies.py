"""Fits the first 48 h of nine strains' colony heights, and predicts the heights at 14 days.

    python studies/colonies.py DATA_FOLDER --out colonies

Pablo Bravo and co-authors measured the heights, for "Vertical growth dynamics of biofilms".
DATA_FOLDER holds three files from github.com/pbravoc/biofilm_surface_growth (commit 63ebd68):
data/timelapses/database.csv, data/timelapses/longtime_data.csv and data/table1_data.csv.
Run it again with the same --out to continue after an interruption.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar

import bayesfilm as bf

FILES = ("database.csv", "longtime_data.csv", "table1_data.csv")
SERIES = ("A", "B", "C")
# Lengths are in micrometres and times in hours. The 48 h series end by 50 h.
END_TIME, FORTNIGHT = 50.0, 336.0
HEADROOM, FORECAST_LENGTH = 1.5, 4000.0
BLUE, ORANGE, INK = "#0072B2", "#E69F00", "#1C2127"


@dataclass(frozen=True)
class Effort:
    solver: bf.Solver
    ess: int
    max_solves: int


FULL = Effort(bf.Solver(), ess=400, max_solves=400_000)
QUICK = Effort(bf.Solver(cells=16, steps=30), ess=100, max_solves=10_000)


def colony_problem(
    name: str, series: pd.DataFrame, solver: bf.Solver, correlated: bool = True
) -> bf.Problem:
    """The agar is at x = 0, and the integral of M is the height of the packed colony."""
    parameters: dict[str, Any] = {"d1": 1e5, "d2": 0.16, "K4": 0.1, "a": 4, "b": 4}
    parameters |= {
        "K1": bf.Unknown(bf.LogNormal(500, 1.5), unit="1/h"),
        "K2": bf.Unknown(bf.LogNormal(0.05, 1), unit="1/h"),
        "K3": bf.Unknown(bf.LogNormal(0.7, 1), unit="1/h"),
        "inoculum": bf.Unknown(bf.LogUniform(0.005, 6), per="replicate", unit="µm"),
        "height_sd": bf.Unknown(bf.HalfNormal(10), unit="µm"),
    }
    if correlated:
        parameters["memory"] = bf.Unknown(bf.LogNormal(5, 1.5), unit="h")
    noise = bf.Noise(sd="height_sd", correlation_time="memory" if correlated else None)
    experiment = bf.Experiment(
        length=float(np.ceil(HEADROOM * series["avg_height"].max())),
        end_time=END_TIME,
        initial={"S": 1, "M": "inoculum/8 * (x < 8)"},
        left={"S": 1, "M": "no-flux"},
        right={"S": "no-flux", "M": "no-flux"},
    )
    heights = bf.Readings(series["time"], series["avg_height"], replicate=series["replicate"])
    return bf.Problem(
        parameters,
        {"main": experiment},
        {"height": bf.Measurement("biomass", noise, unit="µm")},
        {"height": heights},
        solver,
        title=f"{name} on agar",
        units=bf.Units(time="h", length="µm"),
    )


def published_height(fit: pd.Series, start: float, time: np.ndarray) -> np.ndarray:
    """The solution of the authors' h' = α min(h, L) - β h, from h(0) = start < L."""
    alpha, beta, layer = fit["α"], fit["β"], fit["L"]
    crossing, plateau = np.log(layer / start) / (alpha - beta), alpha * layer / beta
    early = start * np.exp((alpha - beta) * np.minimum(time, crossing))
    return early + (plateau - layer) * -np.expm1(-beta * np.maximum(time - crossing, 0))


def published_start(fit: pd.Series, colony: pd.DataFrame) -> float:
    """The authors' table has no initial height, so each colony gets its least-squares one."""
    time, height = colony["time"].to_numpy(), colony["avg_height"].to_numpy()
    best = minimize_scalar(
        lambda log: np.sum((published_height(fit, np.exp(log), time) - height) ** 2),
        bounds=(np.log(1e-4), np.log(fit["L"])),
    )
    return float(np.exp(best.x))


def published_rms(fit: pd.Series, series: pd.DataFrame) -> float:
    residuals = [
        published_height(fit, published_start(fit, own), own["time"].to_numpy()) - own["avg_height"]
        for _, own in series.groupby("replicate")
    ]
    return float(np.sqrt(np.mean(np.concatenate(residuals) ** 2)))


def fit_row(result: bf.FitResult, published: pd.Series, series: pd.DataFrame) -> dict[str, Any]:
    summary = result.summary
    parameters, mesh = summary["parameters"], summary["mesh_check"]
    shifts = {name: own["shift"] for name, own in mesh["parameters"].items()}
    told = None not in shifts.values()
    return {
        "readings": len(series),
        "converged": result.converged,
        **{f"K2_{key}": parameters["K2"][key] for key in ("q05", "median", "q95")},
        "beta_low": published["β_ql"],
        "beta": published["β"],
        "beta_high": published["β_qh"],
        "rms": summary["measurements"]["height"]["rms_residual"],
        "published_rms": published_rms(published, series),
        "height_sd": parameters["height_sd"]["median"],
        "memory": parameters["memory"]["median"],
        **{key: summary["meshes"]["main"][key] for key in ("cells", "steps")},
        "mesh_passed": mesh["passed"],
        "mesh_shift_K2": shifts["K2"],
        "mesh_shift_largest": max(map(abs, shifts.values())) if told else None,
        "solves": summary["solves"]["total"],
        "failed_solves": summary["solves"]["failed"],
        "warnings": " ".join(f["title"] for f in summary["findings"] if f["level"] == "warning"),
    }


def forecast(result: bf.FitResult, visits: pd.DataFrame, out: Path) -> pd.DataFrame:
    """The first colony, given room to grow. By 14 days the inoculum hardly matters."""
    problem, heights = result.problem, result.problem.data["height"]
    roomy = problem.replace(
        experiments={"main": replace(problem.experiments["main"], length=FORECAST_LENGTH)},
        data={"height": heights[heights.replicate == heights.replicates[0]]},
    )
    times = [*np.linspace(0, FORTNIGHT, 85), *visits["time"]]
    prediction = bf.predict(result, out, problem=roomy, times=times, positions=[0], overwrite=True)
    bands = prediction.table().query("quantity == 'height'").set_index("time")
    return bands.assign(mesh_error=prediction.summary["runs"][0]["mesh_error"])


def visits_of(later: pd.DataFrame) -> pd.DataFrame:
    """A few colonies were measured at each visit, and visits are about two days apart."""
    later = later.dropna(subset="avg_height").sort_values("time")
    groups = later.groupby((later["time"].diff() > 12).cumsum())
    return groups.agg(time=("time", "mean"), mean=("avg_height", "mean"), sd=("avg_height", "std"))


def forecast_row(bands: pd.DataFrame, visits: pd.DataFrame) -> dict[str, Any]:
    last = visits.iloc[-1]
    band = bands.loc[last["time"]]
    return {
        "time": last["time"],
        "measured_mean": last["mean"],
        "measured_sd": last["sd"],
        **band[["noisy_q05", "median", "noisy_q95", "published", "failed_share", "mesh_error"]],
        "error": band["median"] / last["mean"] - 1,
        "published_error": band["published"] / last["mean"] - 1,
    }


def decay_figure(fits: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(fits))
    for columns, offset, colour, label in (
        (["K2_q05", "K2_median", "K2_q95"], -0.14, BLUE, "K2, with its 90% interval"),
        (["beta_low", "beta", "beta_high"], 0.14, ORANGE, "Published β, with its interval"),
    ):
        low, middle, high = fits[columns].to_numpy(float).T
        axes.hlines(rows + offset, low, high, color=colour)
        axes.plot(middle, rows + offset, "o", color=colour, ms=4, label=label)
    axes.set_yticks(rows, fits.index)
    axes.set(xlabel="decay rate (1/h)", xlim=(0, None), ylim=(len(fits) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def forecast_figure(forecasts: dict[str, tuple[pd.DataFrame, pd.DataFrame]]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    grid = figure.subplots(1, len(forecasts), squeeze=False)[0]
    for axes, (name, (bands, visits)) in zip(grid, forecasts.items(), strict=True):
        days, limits = bands.index / 24, (bands["noisy_q05"], bands["noisy_q95"])
        axes.axvspan(0, END_TIME / 24, color="0.92", lw=0, label="Fitted")
        axes.fill_between(days, *limits, color=BLUE, alpha=0.25, lw=0)
        axes.plot(days, bands["median"], color=BLUE, label="Prediction, 90% band")
        axes.plot(days, bands["published"], "--", color=ORANGE, label="Published fit")
        means = visits["time"] / 24, visits["mean"], visits["sd"]
        axes.errorbar(*means, fmt="o", color=INK, ms=3, lw=1, label="Other colonies, mean ± sd")
        axes.set(title=name, xlabel="time (days)", xlim=(0, FORTNIGHT / 24), ylim=(0, None))
        axes.spines[["top", "right"]].set_visible(False)
    grid[0].set_ylabel("height (µm)")
    entries = grid[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    return figure


def run(data: Path, out: Path, effort: Effort, workers: int | None) -> None:
    heights, later, table = (pd.read_csv(data / name, encoding="utf-8") for name in FILES)
    heights = heights[heights["replicate"].isin(SERIES) & (heights["time"] <= END_TIME)]
    heights = heights.dropna(subset="avg_height")
    options = {"ess": effort.ess, "max_solves": effort.max_solves, "workers": workers}
    options |= {"resume": True, "progress": True}
    fits, forecasts = {}, {}
    for index, published in table.iterrows():
        name, strain = published["name"], published["strain"]
        series = heights[heights["strain"] == strain]
        result = bf.fit(colony_problem(name, series, effort.solver), out / strain, **options)
        print(f"\n{name}\n{result}", flush=True)
        fits[name] = fit_row(result, published, series)
        if len(visits := visits_of(later[later["strain"] == strain])):
            bands = forecast(result, visits, out / strain / "prediction")
            start = published_start(published, series[series["replicate"] == SERIES[0]])
            bands["published"] = published_height(published, start, bands.index.to_numpy())
            forecasts[name] = bands, visits
        if index == 0:
            problem = colony_problem(name, series, effort.solver, correlated=False)
            pair = [result, bf.fit(problem, out / f"{strain}-independent", **options)]
            names = ["correlated", "independent"]
            print(bf.compare(pair, out / "noise-models", names=names, overwrite=True), flush=True)
    write_up(pd.DataFrame.from_dict(fits, orient="index"), forecasts, out)


def write_up(
    fits: pd.DataFrame, forecasts: dict[str, tuple[pd.DataFrame, pd.DataFrame]], out: Path
) -> None:
    fits.to_csv(out / "fits.csv", index_label="name")
    decay_figure(fits).savefig(out / "colonies-decay.png", dpi=100)
    print(f"\n{fits.drop(columns='warnings').to_string(float_format='{:.3g}'.format)}")
    if forecasts:
        rows = {name: forecast_row(*own) for name, own in forecasts.items()}
        last = pd.DataFrame.from_dict(rows, orient="index")
        last.to_csv(out / "forecasts.csv", index_label="name")
        forecast_figure(forecasts).savefig(out / "colonies-forecast.png", dpi=100)
        print(f"\n{last.to_string(float_format='{:.3g}'.format)}")


def main(arguments: list[str] | None = None) -> None:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("--out", type=Path, default=Path("colonies"))
    parser.add_argument("--workers", type=int)
    parser.add_argument("--quick", action="store_true", help="a rough run, to try the script")
    given = parser.parse_args(arguments)
    if missing := [name for name in FILES if not (given.data / name).is_file()]:
        parser.error(f"{given.data} has no {missing[0]}. --help says where to get it.")
    try:
        run(given.data, given.out, QUICK if given.quick else FULL, given.workers)
    except bf.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
