from dataclasses import replace

import numpy as np
import pytest
from brute_force import contradictions
from reviewed import findings
from support import CASES, HELD, formula_problem

import bayesfilm as bf
from bayesfilm.optimise import profile_path, profile_side, profiles
from bayesfilm.optimise.descent import Descent
from bayesfilm.optimise.multistart import Multistart
from bayesfilm.problem.laplace import Minimum
from bayesfilm.problem.posterior import Posterior

TIMES = np.linspace(0.1, 1, 10)


def profiled(problem):
    optima = Multistart(problem).run()
    return profiles.profile_likelihoods(optima, range(optima.best.z.size))


def ends(found):
    return [end for own in found.by_column.values() for end in (own.lower, own.upper)]


def curve_case(formula, curve, medians, sd, seed):
    """A formula's problem, and its residuals from NumPy alone. Each prior is lognormal."""
    random, centres = np.random.default_rng(seed), np.array(list(medians.values()))
    truth = centres * np.exp(0.5 * random.standard_normal(centres.size))
    values = curve(*truth) + sd * random.standard_normal(TIMES.size)
    unknowns = {name: bf.LogNormal(median, 1) for name, median in medians.items()}
    problem = formula_problem(formula, unknowns, TIMES, values, bf.Noise(sd))
    return problem, lambda z: (values - curve(*(centres * np.exp(z)).T[..., None])) / sd


def saturation(seed):
    def curve(base, top, half):
        return base + top * TIMES / (half + TIMES)

    medians = {"base": 1, "top": 2, "half": 1}
    return curve_case("base + top*t/(half + t)", curve, medians, 0.05, seed)


def two_decays(seed):
    """The two terms can swap places, so there is a second valley beyond most first limits."""

    def curve(first, fast, second, slow):
        return first * np.exp(-fast * TIMES) + second * np.exp(-slow * TIMES)

    medians = {"first": 3, "fast": 8, "second": 1, "slow": 0.7}
    return curve_case("first*exp(-fast*t) + second*exp(-slow*t)", curve, medians, 0.01, seed)


def colony(seed, cells=10):
    medians = {"K2": 0.5, "K3": 2, "K4": 0.3}
    unknowns = {name: bf.Unknown(bf.LogNormal(m, 0.7), value=m) for name, m in medians.items()}
    problem = bf.Problem(
        {"d1": 1, "d2": 0.01, "K1": 30, "a": 2, "b": 2} | unknowns,
        {"main": bf.Experiment(1, 1, {"S": 1, "M": "x*(1 - x)"}, HELD, HELD)},
        {
            "mass": bf.Measurement("biomass", bf.Noise(0.002), times=TIMES),
            "flux": bf.Measurement("flux", bf.Noise(0.02), times=TIMES),
        },
        solver=bf.Solver(cells=cells, steps=cells),
    )
    problem = problem.replace(data=bf.simulate(problem, seed=seed))
    posterior = bf.log_posterior(problem)

    def residuals(z):
        batch = posterior.evaluate(z)
        scaled = (posterior.layout.observed - batch.predicted) / np.repeat([0.002, 0.02], 10)
        return np.where(batch.failure[:, None], np.nan, scaled)

    return problem, residuals


@pytest.mark.slow
@pytest.mark.parametrize("case", [saturation, two_decays, colony])
def test_every_end_stands_against_brute_force(case):
    kinds = []
    for seed in range(10):
        problem, residuals = case(seed)
        found = profiled(problem)
        assert not contradictions(residuals, found), seed
        kinds += [end.kind for end in ends(found)]
    assert {"limit", "none"} <= set(kinds)
    assert kinds.count("undetermined") <= 0.05 * len(kinds)


def test_example_1_has_a_lower_limit_for_K2_and_no_upper_one():
    summary = bf.fit_map(bf.load_problem(CASES / "example1.toml"), workers=1).summary
    K2 = summary["profiles"]["K2"]
    assert (K2["lower"], K2["upper"], K2["q95"]) == ("limit", "none", None)
    assert K2["q05"] == pytest.approx(0.36, abs=0.01)
    assert summary["profiles"]["K3"]["upper"] == "none"


def test_thirty_readings_bound_their_noise_though_the_best_fit_lies_where_solves_fail():
    result = bf.fit_map(bf.load_problem(CASES / "well.toml"), workers=1)
    sd, best = result.summary["profiles"]["sd"], result.summary["parameters"]["sd"]["least_squares"]
    assert sd["lower"] == sd["upper"] == "limit"
    ratios = np.array([sd["q05"], sd["q95"]]) / best
    lost = 30 * (np.log(ratios) + 0.5 / ratios**2 - 0.5)
    assert lost == pytest.approx([profile_path.THRESHOLD] * 2, abs=0.02)


def test_a_limit_is_found_along_a_slanting_edge_of_failed_solves():
    # S cannot be held below zero, so p + q >= 0 at t = 1. The readings ask for less.
    unknowns = dict.fromkeys("pq", bf.Normal(0, 1))
    problem = formula_problem("p + q*t", unknowns, [0.5, 1], [0.5, -0.2], bf.Noise(0.1))
    found = profiled(problem)
    assert found.least_squares[0].z == pytest.approx([1, -1], abs=0.01)
    # With q = -p the first residual is (p - 1) / 0.2.
    assert found.by_column[0].upper.z == pytest.approx(1 + 0.2 * 1.6449, abs=0.005)


def test_a_side_that_ends_in_failed_solves_is_undetermined():
    problem = formula_problem("1 - c", {"c": bf.Normal(0, 1)}, [1], [0.1], bf.Noise(0.5))
    result = bf.fit_map(problem, workers=1)
    profile = result.summary["profiles"]["c"]
    assert (profile["lower"], profile["upper"], profile["q95"]) == ("limit", "undetermined", None)
    assert profile["searched"][1] == pytest.approx(1, abs=0.01)
    assert "solves fail beyond" in profile["upper_reason"]
    assert "upper limit of c, solves fail" in findings(result, "profiles")[-1]["text"]


def test_points_that_do_not_converge_give_no_limit(monkeypatch):
    optima = Multistart(two_decays(0)[0]).run()
    judge = Descent.judge
    monkeypatch.setattr(Descent, "judge", lambda self, gain: judge(self, max(gain, 1.0)))
    monkeypatch.setattr(profile_side, "_BRIEF", 0)
    monkeypatch.setattr(profile_path, "MAX_ITERATIONS", 0)
    assert "limit" not in {end.kind for end in ends(profiles.profile_likelihoods(optima, [0, 1]))}


def test_a_ridge_that_meets_another_unknowns_bound_has_no_limit():
    unknowns = {"wide": bf.LogNormal(1, 2), "narrow": bf.LogNormal(1, 0.1)}
    found = profiled(formula_problem("wide*narrow", unknowns, [1], [1], bf.Noise(0.01)))
    obstacles = [end.obstacle for end in ends(found)]
    assert obstacles == ["bound of another"] * 2 + ["bound"] * 2


def test_least_squares_takes_a_better_fit_from_beyond_a_barrier():
    unknowns = {"c": bf.Normal(0, 1)}
    formula = "c^2 + 0.02*(c - 1)^2*t"
    optima = Multistart(formula_problem(formula, unknowns, [0.1, 1], 1, bf.Noise(0.01))).run()
    worse = next(minimum for minimum in optima.minima if minimum.z[0] < 0)
    stuck = Minimum(worse.z, worse.cost - worse.z[0] ** 2 / 2, worse.precision)
    found = profiles.profile_likelihoods(
        replace(optima, minima=[worse], least_squares=[stuck]), [0]
    )
    assert found.least_squares[0].z == pytest.approx([1], abs=1e-3)
    assert [end.z for end in ends(found)] == pytest.approx(1 + np.array([-1, 1]) * 0.0058, abs=2e-4)


class Misleading(Posterior):
    """Its readings move three times too fast, so that it sees limits much too early."""

    def __init__(self, optima):
        super().__init__(optima.posterior.problem, optima.posterior.meshes)
        self.centre = optima.least_squares[0].z

    def evaluate(self, z):
        return replace(super().evaluate(self.centre + 3 * (z - self.centre)), z=z)


def assert_same_ends(found, plain):
    assert [end.kind for end in ends(found)] == [end.kind for end in ends(plain)]
    assert [end.z for end in ends(found)] == pytest.approx([end.z for end in ends(plain)], abs=0.02)


def test_a_wrong_stand_in_changes_no_end():
    optima = Multistart(saturation(0)[0]).run()
    misled = profiles.profile_likelihoods(replace(optima, stand_in=Misleading(optima)), range(3))
    assert_same_ends(misled, profiles.profile_likelihoods(optima, range(3)))


def test_on_a_fine_mesh_few_solves_confirm_the_stand_in():
    optima = Multistart(colony(0, cells=80)[0]).run()
    found = profiles.profile_likelihoods(optima, range(3))
    plain = profiles.profile_likelihoods(replace(optima, stand_in=None), range(3))
    assert_same_ends(found, plain)
    assert found.tally.sum() < plain.tally.sum() / 4


@pytest.mark.parametrize(
    ("budget", "iterations"),
    [
        ("_FEWEST_ITERATIONS", 0),
        ("_FEWEST_ITERATIONS", 5),
        ("_ITERATIONS_IN_ALL", 0),
        ("_ITERATIONS_IN_ALL", 0.3),
    ],
)
def test_a_search_that_runs_out_of_work_claims_no_end_that_it_has_not_found(
    budget, iterations, monkeypatch
):
    optima = Multistart(saturation(0)[0]).run()
    full = profiles.profile_likelihoods(optima, range(3))
    monkeypatch.setattr(profiles, "_MOST_WORK", 0)
    monkeypatch.setattr(profiles, budget, iterations)
    brief = profiles.profile_likelihoods(optima, range(3))
    assert brief.tally.sum() < full.tally.sum()
    assert "undetermined" in [end.kind for end in ends(brief)]
    for cut, whole, sign in zip(ends(brief), ends(full), [-1, 1] * 3, strict=True):
        if cut.kind == "undetermined":
            assert sign * cut.z <= sign * whole.z + 0.02
        else:
            assert (cut.kind, cut.z) == (whole.kind, pytest.approx(whole.z, abs=0.02))
