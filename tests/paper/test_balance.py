import dataclasses

import numpy as np
import pytest
from scipy.integrate import quad

import bayesfilm
from bayesfilm.paper import EXAMPLE_1, Objective, mass_balance

CONSTANTS = {"d1": 0.5, "d2": 0.01, "K1": 8, "K2": 0.3, "K3": 3, "K4": 0.3, "a": 2, "b": 3}


def colony(parameters=None, **changes):
    experiment = bayesfilm.Experiment(
        length=2,
        end_time=0.2,
        initial={"S": "1 - 0.3*x", "M": "height * max(0, 1 - (x/0.8)**2)"},
        left={"S": 1, "M": "no-flux"},
        right={"S": 0.4, "M": 0},
        source={"M": "0.1 * x * (2 - x) * (1 + t)"},
    )
    biomass = bayesfilm.Measurement("biomass", times=np.linspace(0, 0.2, 41), scale=3, offset=1)
    return bayesfilm.Problem(
        CONSTANTS | {"height": 0.5} | (parameters or {}),
        {"main": dataclasses.replace(experiment, **changes)},
        {"mass": biomass},
        solver=bayesfilm.Solver(cells=400, steps=2000),
    )


@pytest.mark.parametrize(("rate", "tolerance"), [(-1 / 6, 2e-9), (None, 1e-7)])
def test_example_1_agrees_with_the_papers_closed_form(rate, tolerance):
    K3, K4 = np.array([[0.2], [1], [3]]), np.geomspace(1e-4, 100, 13)
    root = np.sqrt(5 + 4 * K4)
    printed = 0.454822555 + K3 * (1 - 6 * K4 + 24 * K4 * (K4 + 1) / root * np.arctanh(1 / root))
    ours = mass_balance(EXAMPLE_1.problem(), biomass_rate=rate).K2(K3, K4)
    assert ours == pytest.approx(printed, abs=tolerance, rel=0)


def test_a_colonys_own_data_give_its_decay_rate():
    problem = colony()
    balance = mass_balance(problem.replace(data=bayesfilm.simulate(problem, noise=False)))
    assert balance.K2(3, 0.3) == pytest.approx(0.3, abs=2e-3)


@pytest.mark.parametrize("K4", [1e-5, 1e-2, 1, 1e3])
@pytest.mark.parametrize(
    ("text", "S0"), [("x**3", lambda x: x**3), (2, lambda x: 2), (0, lambda x: 0)]
)
def test_the_short_formula_matches_quadrature(K4, text, S0):
    problem = colony(initial={"S": text, "M": "(2 - x) / 4"}, source={})
    uptake = quad(lambda x: S0(x) / (K4 + S0(x)) * (2 - x) / 4, 0, 2, points=[0.02, 0.2])[0]
    assert mass_balance(problem, biomass_rate=0).K2(1, K4) == pytest.approx(uptake / 0.5, abs=1e-6)


def test_noisy_data_warn_and_the_stated_error_is_honest():
    problem, scores = EXAMPLE_1.problem(times=np.linspace(0.05, 1, 20)), []
    exact = problem.data["biomass"]
    for noise in np.random.default_rng(0).normal(0, 0.003, (12, 20)):
        noisy = problem.replace(data={"biomass": exact.replace(value=exact.value + noise)})
        with pytest.warns(bayesfilm.AccuracyWarning, match="treats it as exact"):
            balance = mass_balance(noisy)
        scores.append((balance.offset - 0.454822555) / balance.offset_error)
    assert np.sqrt(np.mean(np.square(scores))) < 1 + 3 / np.sqrt(2 * len(scores))


def test_the_seven_parameter_fit_escapes_the_papers_stuck_point():
    problem = EXAMPLE_1.problem(bayesfilm.Solver("lees", 40, 40))
    problem = problem.replace(data=bayesfilm.simulate(problem, noise=False))
    balance = mass_balance(problem, biomass_rate=-1 / 6)
    start = {"a": 1.0041, "b": 2.0007, "K1": 1.0032, "K3": 0.2268, "K4": 1, "d1": 1, "d2": 1.0005}
    found = Objective(balance.reduced_problem()).minimise(start).parameters
    found["K2"] = balance.K2(found["K3"], found["K4"])
    assert found == pytest.approx(dict(EXAMPLE_1.constants), abs=1e-4)


def test_a_reduced_problem_survives_saving(tmp_path):
    balance = mass_balance(EXAMPLE_1.problem())
    bayesfilm.save_problem(balance.reduced_problem(), tmp_path)
    loaded = bayesfilm.load_problem(tmp_path / "problem.toml")
    assert loaded.parameters["K2"].expression == balance.expression


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (colony(right={"S": 1, "M": 0.1}), "right.M is neither 0 nor"),
        (colony(left={"S": 1, "M": 0}), "fall smoothly to 0 at the left wall"),
        (colony(initial={"S": 1, "M": "sqrt(2 - x) / 2"}), "at the right wall"),
        (colony(initial={"S": 1, "M": 0}), "no biomass at t = 0"),
        (colony(source={"M": "1 / sqrt(t)"}), "source.M is not finite"),
        (colony({"height": bayesfilm.Uniform(0, 1)}), "depends on the unknown height"),
        (colony(), "Give biomass_rate, or biomass data"),
    ],
)
def test_a_problem_it_does_not_apply_to_is_refused(problem, message):
    with pytest.raises(bayesfilm.InputError, match=message):
        mass_balance(problem)


def test_one_of_several_experiments_must_be_named():
    problem = colony()
    problem = problem.replace(
        experiments={**problem.experiments, "plain": colony(source={}).experiments["main"]}
    )
    assert mass_balance(problem, "plain", biomass_rate=0).offset == 0
    with pytest.raises(bayesfilm.InputError, match="main, plain"):
        mass_balance(problem)
    with pytest.raises(bayesfilm.InputError, match="Did you mean 'plain'"):
        mass_balance(problem, "plane")


def test_a_fixed_decay_rate_cannot_be_eliminated():
    with pytest.raises(bayesfilm.InputError, match="nothing to eliminate"):
        mass_balance(colony(), biomass_rate=0).reduced_problem()


def test_substrate_that_settles_before_the_first_reading_is_not_taken_for_an_exact_rate():
    rates = {"K2": 0.5, "K3": 3}
    unknown = {name: bayesfilm.Unknown(bayesfilm.LogNormal(1, 1), x) for name, x in rates.items()}
    wall = {"S": 1, "M": "no-flux"}
    problem = bayesfilm.Problem(
        {"d1": 1000, "d2": 0.1, "K1": 5, "K4": 0.5, "a": 1, "b": 1, **unknown},
        {"main": bayesfilm.Experiment(1, 1, {"S": 0, "M": 0.01}, wall, wall)},
        {"mass": bayesfilm.Measurement("biomass", times=np.linspace(0.1, 1, 10))},
    )
    with pytest.warns(bayesfilm.AccuracyWarning, match="Give biomass_rate"):
        mass_balance(problem.replace(data=bayesfilm.simulate(problem, noise=False)))
