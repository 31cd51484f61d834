import html
import re
from dataclasses import replace

import matplotlib.style
import numpy as np
import pandas as pd
import pytest
from browser import bottom_of, check_page
from matplotlib.figure import Figure
from reviewed import STILL, flask, growth, growth_fit, line, line_data, line_fit

import bayesfilm as bf
from bayesfilm import plots
from bayesfilm.checks.review import review_fit
from bayesfilm.errors import InputError
from bayesfilm.io.results.fit_result import FitResult, load_result, save_result
from bayesfilm.io.results.storage import plain
from bayesfilm.jobs.fit.groups import build_groups
from bayesfilm.jobs.fit.job import fit, fit_map
from bayesfilm.jobs.fit.page import write_fit_report, write_waiting_report
from bayesfilm.model.mesh import Solver
from bayesfilm.problem.measurement import Measurement
from bayesfilm.problem.noise import Noise
from bayesfilm.problem.parameters import Unknown
from bayesfilm.problem.priors import HalfNormal, LogNormal
from bayesfilm.problem.problem import Problem
from bayesfilm.problem.readings import Readings
from bayesfilm.problem.units import Units
from bayesfilm.sampling.inference import infer


def text_of(path):
    page = path.read_text(encoding="utf-8").partition("</nav>")
    return html.unescape(re.sub("<[^>]*>", "", page[2] or page[0]))


def crowded(times):
    """30 unknowns, two experiments, units and awkward names; 10,000 readings at 380 times."""
    random, labels = np.random.default_rng(0), [f"<b>$\\{k}$ 漢" for k in range(13)]
    time, replicate = np.tile(np.linspace(0.01, 1, times), 13), np.repeat(labels, times)
    mass = Readings(
        time, 0.1 * np.exp(0.5 * time + 0.05 * random.normal(size=time.size)), replicate=replicate
    )
    t, x, r = (grid.ravel() for grid in np.meshgrid([0.5, 1], np.linspace(0.1, 0.9, 5), labels))
    probe = Readings(t, 1 + 0.05 * random.normal(size=t.size), x, r)
    parameters = {
        "K2": Unknown(LogNormal(1, 0.2), unit="1/h"),
        "K3": Unknown(LogNormal(3, 0.1), per="experiment", unit="1/h"),
        "inoculum": Unknown(LogNormal(0.1, 0.2), per="replicate"),
        "sd": HalfNormal(0.1),
    }
    noise = Noise("sd", distribution="lognormal")
    return Problem(
        STILL | parameters,
        {"warm": flask(M="inoculum"), "cold": flask(M="inoculum")},
        {
            "mass": Measurement("biomass", noise, "warm", unit="µm"),
            "chilled": Measurement("biomass", noise, "cold", unit="$<µm>$"),
            "oxygen": Measurement("substrate", Noise(0.05), "cold"),
        },
        {"mass": mass, "chilled": mass, "oxygen": probe},
        Solver(cells=2, steps=40),
        title="<script>alert(1)</script> $\\frac 漢字",
        units=Units("h", "µm", "mg/L"),
    )


def test_a_saved_fit_is_reported_without_its_problem(tmp_path):
    save_result(growth_fit(), tmp_path)
    write_fit_report(load_result(tmp_path), tmp_path / "report.html")
    text = text_of(tmp_path / "report.html")
    landmarks = ["Verdict", "Data and fit", "Estimates", "emcee", "net growth K3", "Provenance"]
    places = [text.index(landmark) for landmark in landmarks]
    assert places == sorted(places)
    for finding in growth_fit().summary["findings"]:
        assert finding["text"].replace("`", "") in text
    assert not re.search(r"\b(None|nan)\b", text)


def open_folds(path):
    return re.findall("<details open>\n<summary><h2>(.*?)</h2>", path.read_text(encoding="utf-8"))


def test_checks_are_folded_until_they_warn(tmp_path):
    write_fit_report(line_fit(), tmp_path / "fine.html")
    assert open_folds(tmp_path / "fine.html") == []
    data = line_data()
    fit_map(line(data.replace(value=data.value + (np.arange(20) == 5))), tmp_path, workers=1)
    assert open_folds(tmp_path / "report.html") == ["Residuals"]


@pytest.mark.parametrize(
    ("form", "start"), [("svg", b"<?xml"), pytest.param("pdf", b"%PDF", marks=pytest.mark.slow)]
)
def test_a_fit_is_exported_and_nothing_is_overwritten(tmp_path, form, start):
    result = line_fit()
    files = bf.export(result, tmp_path, format=form)
    assert sorted(files) == sorted(tmp_path.iterdir())
    assert (tmp_path / f"data-and-fit.{form}").read_bytes().startswith(start)
    assert pd.read_csv(tmp_path / "draws.csv")["slope"].tolist() == pytest.approx(
        result.draws()["slope"].tolist()
    )
    methods = (tmp_path / "methods.txt").read_text(encoding="utf-8")
    assert "20 readings of y, with normal errors (scale 0.1)" in methods
    assert "for level and slope, normal with mean 0 and standard deviation 1." in methods
    assert f"{len(result.draws()):,} draws" in methods
    assert "Experiment main:\n" + "\n".join(result.summary["equations"]["main"]) in methods
    with pytest.raises(InputError, match="svg"):
        bf.export(result, tmp_path, format="sgv")
    if form == "svg":
        with pytest.raises(InputError, match="already exists"):
            bf.export(result, tmp_path, format=form)


@pytest.mark.slow
def test_the_first_screen_holds_the_verdict_the_data_and_the_estimates(tmp_path):
    write_fit_report(growth_fit(), tmp_path / "report.html")
    assert bottom_of(tmp_path / "report.html", [".callout", ".left img", ".right table"]) < 900


def test_a_report_ignores_the_users_style(tmp_path):
    result = fit_map(growth(K2=1.0, d2=1.0), tmp_path, workers=1)
    with matplotlib.style.context(["dark_background", {"text.usetex": True, "font.size": 30}]):
        write_fit_report(result, tmp_path / "styled.html")
        assert matplotlib.rcParams["font.size"] == 30
    assert (tmp_path / "styled.html").read_bytes() == (tmp_path / "report.html").read_bytes()


def test_a_loaded_result_keeps_its_problem_whatever_becomes_of_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit_map(growth(K2=1.0, d2=1.0), "fit", workers=1, report=False)
    loaded = load_result("fit")
    fit_map(growth(K2=0.5, d2=1.0), "fit", workers=1, report=False, overwrite=True)
    monkeypatch.chdir("fit")
    assert loaded.problem.parameters["K2"] == 1


def test_an_unfinished_run_says_so_first(tmp_path):
    result = replace(line_fit(), summary=line_fit().summary | {"in_progress": True})
    write_fit_report(result, tmp_path / "report.html")
    assert text_of(tmp_path / "report.html").split()[:7] == [
        "Verdict",
        "Warning",
        "This",
        "fit",
        "has",
        "not",
        "finished",
    ]
    write_waiting_report(tmp_path / "report.html", "")
    assert "no draws" in text_of(tmp_path / "report.html")


def test_map_of_one_unknown_has_a_report_and_no_plots_of_draws(tmp_path):
    result = fit_map(growth(K2=1.0, d2=1.0), tmp_path, workers=1)
    assert "Rough 90% interval" in text_of(tmp_path / "report.html")
    for plot in (plots.pairs, plots.convergence):
        with pytest.raises(InputError, match="no posterior draws"):
            plot(result)


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"functions", "populations"}))
def test_each_plot_is_a_figure_with_something_in_it(name):
    figure = getattr(plots, name)(growth_fit())
    assert isinstance(figure, Figure)
    assert all(axes.has_data() for axes in figure.axes)
    assert hasattr(figure, "_repr_png_")


def test_plots_show_the_numbers_of_the_fit():
    result = growth_fit()
    K2 = result.summary["parameters"]["K2"]
    row = plots.intervals(result).axes[list(result.summary["parameters"]).index("K2")]
    drawn = {line.get_label(): list(line.get_xdata()) for line in row.lines}
    assert drawn["posterior, 90%"] == [K2["q05"], K2["q95"]]
    assert drawn["best fit"] == [K2["map"]]
    (axes,) = plots.joint(result).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("K2", "K3")
    assert f"{result.summary['correlations']['K2_K3']:.2f}" in axes.get_title()
    readings = plots.predictive(result).axes[0].lines[-1].get_ydata()
    assert readings == pytest.approx(growth().data["mass"].value)


def test_counts_that_span_decades_get_a_log_axis():
    times = np.linspace(0.1, 1, 10)
    data = Readings(times, 0.1 * np.exp(-6 * times))
    noisy = {"mass": Measurement("biomass", Noise(0.2, distribution="lognormal"))}
    problem = growth(K2=LogNormal(5, 0.5), K3=0.0, d2=1.0)
    result = fit_map(problem.replace(measurements=noisy, data={"mass": data}), workers=1)
    assert plots.predictive(result).axes[0].get_yscale() == "log"
    assert plots.predictive(growth_fit()).axes[0].get_yscale() == "linear"


def test_a_misspelt_unknown_gets_a_suggestion():
    with pytest.raises(InputError, match="slope"):
        plots.pairs(line_fit(), ["level", "slop"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [growth, lambda: growth(K2=1.0, d2=1.0), lambda: crowded(3)],
    ids=["three", "one", "thirty"],
)
def test_reports_in_a_browser(tmp_path, problem):
    fit(problem(), tmp_path, max_solves=40_000)
    check_page(tmp_path / "report.html")


@pytest.mark.slow
def test_ten_thousand_readings_in_a_browser(tmp_path):
    fit_map(crowded(380), tmp_path)
    check_page(tmp_path / "report.html")


def test_a_stuck_sampler_is_reported_and_identifies_nothing(tmp_path):
    inference = infer(growth(), ess=10, max_solves=1)
    samples = inference.samples
    z = np.broadcast_to(samples.z[0, 0], samples.z.shape).copy()
    nothing = np.full(z.shape[-1], np.nan)
    diagnosis = replace(
        samples.convergence, r_hat=nothing, ess_bulk=nothing, ess_tail=nothing, problems=["stuck"]
    )
    stuck = replace(inference, samples=replace(samples, z=z, convergence=diagnosis))
    groups = build_groups(stuck, 0)
    review = review_fit(stuck, groups, 1)
    summary = growth_fit().summary | plain(review.summary)
    assert not summary["converged"]
    for part in ("parameters", "combinations", "derived"):
        assert "identified" not in {own["verdict"] for own in summary[part].values()}
    write_fit_report(FitResult(summary, plain(review.curves), groups), tmp_path / "report.html")
    assert "did not converge" in text_of(tmp_path / "report.html")


def test_derived_quantities_are_printed_and_exported(tmp_path):
    growing = bf.Problem(
        STILL | {"K3": bf.LogNormal(1, 0.3)},
        {"main": flask()},
        {"y": bf.Measurement("biomass", bf.Noise(0.001))},
        {"y": bf.Readings([0.5, 1], 0.1 * np.exp([0.25, 0.5]))},
    )
    result = bf.fit_map(growing, workers=1)
    assert "doubling_time" in repr(result)
    bf.export(result, tmp_path)
    saved = pd.read_csv(tmp_path / "derived.csv", index_col="quantity")
    assert saved.loc["doubling_time", "map"] == pytest.approx(np.log(2) / 0.5, rel=0.01)


def test_a_doubling_time_that_some_draws_lack_says_so():
    doubtful = bf.Problem(
        STILL | {"K3": bf.LogNormal(1, 0.3), "K2": 0.5},
        {"main": flask()},
        {"y": bf.Measurement("biomass", bf.Noise(0.01))},
        {"y": bf.Readings([1], [0.1])},
        bf.Solver(cells=2, steps=20),
    )
    result = bf.fit(doubtful, ess=200, workers=1)
    share = (result.draws()["K3"] / 2 > 0.5).mean()
    assert f"exists in {share:.1%} of draws" in repr(result)
