"""A straight line is fitted throughout, so every misfit is known exactly."""

import re
from dataclasses import replace

import numpy as np
import pytest
from reviewed import SD, findings, line, warnings_of
from scipy import signal, stats

import bayesfilm as bf
from bayesfilm.checks.smooth_trend import Design, trends

INFERRED = {"noise": bf.Noise("sd"), "sd": bf.HalfNormal(1)}


def readings(errors, times=30, replicates=1, labelled=True, seed=0):
    time = np.tile(np.linspace(1 / times, 1, times), replicates)
    replicate = np.repeat(np.arange(replicates), times)
    white = SD * np.random.default_rng(seed).normal(size=time.size)
    labels = replicate.astype(str) if labelled and replicates > 1 else ""
    return bf.Readings(time, 0.5 + time + white + errors(time, replicate), replicate=labels)


def bump(time, replicate):
    return 3 * np.exp(-(((time - 0.5) / 0.2) ** 2))


def mapped(data, out=None, **settings):
    return bf.fit_map(line(data, **settings), out, workers=1)


@pytest.mark.parametrize(
    ("layout", "settings", "yardstick"),
    [
        ({}, INFERRED, "roughness"),
        ({}, {}, "stated noise"),
        ({"times": 6, "replicates": 3}, INFERRED, "replicates"),
        ({"times": 6, "replicates": 3, "labelled": False}, INFERRED, "replicates"),
        ({}, INFERRED | {"noise": bf.Noise("sd", distribution="student-t")}, "roughness"),
    ],
)
def test_a_bump_is_placed_and_sized_and_no_noise_setting_is_advised(layout, settings, yardstick):
    data = readings(bump, **layout)
    result = mapped(data, **settings)
    misfit, first = result.summary["lack_of_fit"]["y"], result.summary["findings"][0]
    assert (first["check"], first["title"]) == ("model", "The model does not fit y")
    assert misfit["yardstick"] == yardstick
    assert misfit["start"] < 0.4 < misfit["at"] < 0.6 < misfit["end"]
    best = result.table()["map"]
    errors = data.value - best["level"] - best["slope"] * data.time
    assert misfit["largest"] == pytest.approx(errors[data.time == misfit["at"]].mean())
    missed = errors - (data.value - 0.5 - data.time - bump(data.time, 0))
    # The scatter of a dozen readings is known to a fifth.
    assert misfit["ratio"] == pytest.approx(np.sqrt(np.mean(missed**2)) / SD, rel=0.5)
    assert result.summary["measurements"]["y"]["flags"] == ["model"]


def test_a_misfit_leads_every_view_and_nothing_is_offered_to_quote(tmp_path):
    result = bf.fit(line(readings(bump), **INFERRED), tmp_path, ess=100, workers=1)
    assert not result.model_fits
    assert result.warnings[0].startswith("The model does not fit y. From time")
    page = (tmp_path / "report.html").read_text(encoding="utf-8").partition("</nav>")[2]
    for view in (repr(result), result._repr_html_(), page):
        text = re.sub("<[^>]*>", "", view)
        assert text.index("The model does not fit y") < 120
        assert "do not quote" in text
        assert not re.search("[Ii]dentified|determine every|Quote ", text)


def test_drift_in_one_series_is_not_told_apart_but_replicates_tell():
    def drift(time, replicate):
        fresh = np.random.default_rng(1).normal(size=(replicate.max() + 1, 100))
        return signal.lfilter([SD], [1, -0.8], fresh).ravel()

    alone = mapped(readings(drift, 100), **INFERRED)
    (finding,) = findings(alone, "model")
    assert finding["title"] == "The model may not fit y"
    assert "correlated noise cannot be told apart" in finding["text"]
    assert "autocorrelation" in warnings_of(alone)
    several = mapped(readings(drift, 100, 4), **INFERRED)
    assert several.model_fits
    assert "autocorrelation" in warnings_of(several)


def test_inferring_a_correlation_does_not_silence_a_misfit():
    noise = {"noise": bf.Noise("sd", correlation_time="tau"), "tau": bf.LogNormal(0.3, 1)}
    assert not mapped(readings(bump, 30, 3), **INFERRED | noise).model_fits
    alone = mapped(readings(bump), **INFERRED | noise)
    assert not findings(alone, "residuals")
    assert not alone.model_fits
    walk = np.cumsum(np.random.default_rng(1).normal(size=200))
    drifting = mapped(readings(lambda t, r: walk / 3, 200), **INFERRED | noise)
    assert drifting.model_fits
    assert "cannot be told apart" in findings(drifting, "untested")[0]["text"]
    assert all("from a misfit" in view for view in (repr(drifting), drifting._repr_html_()))


@pytest.mark.parametrize(("size", "fits"), [(0, True), (1, False)])
def test_a_long_correlation_does_not_absorb_a_misfit_that_replicates_share(size, fits):
    noise = {"noise": bf.Noise("sd", correlation_time="tau"), "tau": bf.LogNormal(3, 1)}
    result = mapped(readings(lambda t, r: size * bump(t, r), 200, 3), **INFERRED | noise)
    assert result.model_fits == fits
    assert not findings(result, "untested")


@pytest.mark.parametrize(("slope", "level"), [(1, "warning"), (50, "note")])
def test_a_straight_drift_that_replicates_share_is_named(slope, level):
    noise = {"noise": bf.Noise("sd", correlation_time="tau"), "tau": bf.LogNormal(3, 1)}
    data = readings(lambda t, r: (slope + 2) * t, 200, 3)
    result = mapped(data, slope=slope, **INFERRED | noise)
    assert repr(result).count("the replicates stray alike") == 1
    assert findings(result, "untested")[0]["level"] == level


def test_a_few_readings_far_beyond_the_stated_noise_are_a_possible_misfit():
    (finding,) = findings(mapped(readings(bump, 6)), "model")
    assert "so few readings" in finding["text"]


def test_a_few_readings_of_unknown_noise_are_not_said_to_look_like_noise():
    result = mapped(readings(lambda t, r: 9 * t * (1 - t), 6), **INFERRED)
    assert result.summary["findings"][0]["title"].startswith("Too few readings")
    assert not findings(result, "residuals")


def test_a_model_that_is_furthest_off_at_the_ends_of_short_curves_is_found_out():
    time, curve = np.tile(np.arange(8.0), 4), np.repeat(np.arange(4), 8)
    influence = np.linalg.qr(np.vander(time, 2))[0]
    values = curve * (time - 3.5) ** 3 / 10 + np.random.default_rng(0).normal(size=time.size)
    values -= influence @ (influence.T @ values)
    # A cubic for each curve leaves the noise alone, as the classical test of a nested model has it.
    left = sum(np.polyfit(time[:8], own, 3, full=True)[1][0] for own in values.reshape(4, 8))
    classical = stats.f.sf((values @ values - left) / 14 / (left / 16), 14, 16)
    trend = trends(values, Design(time, curve, 0 * curve, influence))[-1]
    assert classical <= 1.001 * trend.p_scatter < 1e-4


def test_readings_without_noise_are_not_a_misfit_for_an_error_of_the_solvers_size():
    time = np.linspace(0.05, 1, 30)
    near, far = (bf.Readings(time, 0.5 + time + size * bump(time, 0)) for size in (1e-4, 1e-2))
    assert mapped(near, **INFERRED).model_fits
    assert not mapped(far, **INFERRED).model_fits


@pytest.mark.parametrize(
    ("errors", "layout", "settings"),
    [
        (lambda t, r: 1.0 * (r - 1) * (1 + t), {"replicates": 3}, INFERRED),
        (lambda t, r: 100.0 * (t == 1), {}, {}),
        (lambda t, r: 100.0 * (t == 0.5), {"times": 6}, {}),
        (lambda t, r: np.random.default_rng(1).normal(size=t.size), {}, {}),
        (lambda t, r: 0.01 * bump(t, r), {"times": 500, "replicates": 8}, {}),
    ],
    ids=["replicates differ", "outlier", "outlier among few", "understated noise", "harmless"],
)
def test_other_faults_are_not_blamed_on_the_model(errors, layout, settings):
    assert mapped(readings(errors, **layout), **settings).model_fits


def test_the_treatment_that_is_missed_is_named():
    dose = np.repeat([0.0, 5.0], 30)
    data = readings(lambda t, r: r * bump(t, r), replicates=2)
    problem = line(readings(bump), **INFERRED)
    problem = problem.replace(
        parameters={
            **problem.parameters,
            "dose": bf.Condition(),
            "gain": bf.Tied("slope + 0*dose"),
        },
        measurements={"y": replace(problem.measurements["y"], scale="gain")},
        data={"y": data.replace(replicate="", position=0.5, conditions={"dose": dose})},
    )
    assert "(dose = 5)" in findings(bf.fit_map(problem, workers=1), "model")[0]["text"]


@pytest.mark.parametrize("settings", [{}, INFERRED])
def test_a_misfit_that_a_prior_forces_points_at_that_prior(settings):
    data = readings(lambda t, r: 4 * t)
    result = mapped(data, **settings, slope=bf.Normal(0, 0.06))
    assert result.summary["lack_of_fit"]["y"]["priors"] == ["slope"]
    assert findings(result, "model")[0]["title"].startswith("The prior of slope keeps")
    assert result.summary["parameters"]["slope"]["prior_conflict"] == "upper tail"


def test_a_misfit_points_at_a_prior_whose_edge_stops_the_fit():
    """The widened noise leaves so weak a pull that the posterior fills most of the prior."""
    result = mapped(readings(lambda t, r: 4 * t), **INFERRED, slope=bf.Uniform(0, 0.5))
    assert result.summary["parameters"]["slope"]["prior_conflict"] is None
    assert "The prior of slope holds the fit back" in findings(result, "model")[0]["text"]


def test_with_a_component_for_each_time_it_is_the_classical_test_against_pure_error():
    time, design = np.repeat(np.arange(6.0), 4), np.vander(np.repeat(np.arange(6.0), 4), 2)
    values = np.random.default_rng(0).uniform(size=24) + 0.3 * np.sin(time)
    influence = np.linalg.qr(design)[0]
    values -= influence @ (influence.T @ values)
    pure = np.sum((values.reshape(6, 4) - values.reshape(6, 4).mean(1, keepdims=True)) ** 2)
    ratio = (values @ values - pure) / 4 / (pure / 18)
    nothing = np.zeros(24, int)
    trend = trends(values, Design(time, nothing, nothing, influence))[-1]
    assert trend.p_scatter == pytest.approx(stats.f.sf(ratio, 4, 18))
    assert trend.p_unit == pytest.approx(stats.chi2.sf(values @ values - pure, 4))


def test_against_straying_replicates_one_component_is_students_test():
    """Their large differences in what the fit can absorb must not hide what it cannot."""
    time, replicate = np.tile(np.arange(12.0), 4), np.repeat(np.arange(4), 12)
    first, second = np.linalg.qr(np.vander(time, 3, increasing=True))[0].T[1:]
    influence = np.linalg.qr(np.column_stack([np.ones(48), first]))[0]
    multiples, slopes = np.array([1.0, 1.3, 0.6, 1.5]), np.array([30, -10, -40, 20])
    values = multiples[replicate] * second + slopes[replicate] * first
    trend = trends(values, Design(time, 0 * replicate, replicate, influence))[0]
    assert trend.p_replicates == pytest.approx(stats.ttest_1samp(multiples, 0).pvalue)
