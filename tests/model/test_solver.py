import os
import re
import subprocess
import sys
import tracemalloc

import numba
import numpy as np
import pytest
from plain_scheme import solve_plainly
from solving import batch, read
from support import CASES, CLOSED, HELD, INERT, ROOT

import bayesfilm as bf
from bayesfilm.model.constants import CONSTANTS
from bayesfilm.model.failure import Failure
from bayesfilm.model.kernels import lane_math
from bayesfilm.model.kernels.lanes import WIDTH, load, store
from bayesfilm.model.mesh import Mesh
from bayesfilm.model.observables import Observable
from bayesfilm.model.solver import ExperimentSolver

COLONY = {"d1": 0.5, "d2": 0.01, "K1": 8, "K2": 0.3, "K3": 3, "K4": 0.3, "a": 2, "b": 3}
BUMP = {"S": 1, "M": "0.5 * max(0, 1 - ((x - 0.5)/0.15)**2)"}
EXAMPLE_1 = dict.fromkeys(CONSTANTS, 1) | {"b": 2}


def centres(mesh):
    edges = mesh.edges(1.0)
    return (edges[1:] + edges[:-1]) / 2


@pytest.fixture(scope="module")
def example_1():
    return bf.load_problem(CASES / "example1.toml").experiments["main"]


@numba.njit
def log_and_exp(x, y):
    logs, exps = np.empty_like(x), np.empty_like(y)
    for row in range(x.shape[0]):
        store(logs, row, lane_math.log(load(x, row)))
        store(exps, row, lane_math.exp(load(y, row)))
    return logs, exps


def test_lane_functions_match_numpy():
    y = np.random.default_rng(0).uniform(-680, 680, (500, WIDTH))
    y[:250] /= 500
    logs, exps = log_and_exp(np.exp(y), y)
    np.testing.assert_allclose(logs, np.log(np.exp(y)), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(exps, np.exp(y), rtol=2e-13)


@pytest.mark.parametrize(
    "mesh", [Mesh(12, 30), Mesh(12, 30, focus=(0.2, 0.5), graded=True, tapered=True)]
)
@pytest.mark.parametrize("closed", [False, True])
def test_matches_the_plain_version(mesh, closed):
    values = COLONY | {"d2": 0.3, "K3": 1.5, "b": 2.5, "a": 1.7}
    left = CLOSED if closed else {"S": "1 + t", "M": "0.1 + 0.1*t"}
    source = {"S": "x*t", "M": "0.1*x"}
    experiment = bf.Experiment(
        1, 0.5, {"S": 1, "M": "0.1 + 0.2*x"}, left, {"S": 1, "M": 0.3}, source
    )
    x = centres(mesh)
    plain = solve_plainly(
        values.values(), mesh.edges(1), mesh.times(0.5), np.ones(12), 0.1 + 0.2 * x,
        None if closed else lambda t: (1 + t, 0.1 + 0.1 * t), lambda t: (1, 0.3),
        lambda x, t: (x * t, 0.1 * x),
    )  # fmt: skip
    for kind, expected in zip(("substrate", "density"), plain, strict=True):
        fast = read(experiment, values, mesh, kind, 0.5, x).readings[0]
        np.testing.assert_allclose(fast, expected, atol=1e-8)


@pytest.mark.parametrize("graded", [False, True])
def test_second_order_against_the_manufactured_solution(example_1, graded):
    t, x = np.linspace(0.3, 1, 23), np.linspace(0.1, 0.9, 23)
    exact = {
        "flux": -t - 1,
        "biomass": np.exp(-t) / 6,
        "substrate": 1 + (x - x**2) * (t + 1),
        "density": (x - x**2) * np.exp(-t),
    }
    for kind, expected in exact.items():
        errors = [
            np.linalg.norm(
                read(example_1, EXAMPLE_1, Mesh(n, n, graded=graded), kind, t, x).readings
                - expected
            )
            for n in (40, 320)
        ]
        assert np.log(errors[0] / errors[1]) / np.log(8) == pytest.approx(2, abs=0.2), kind


def test_stiff_modes_are_damped(example_1):
    times = np.linspace(0.5, 1, 11)
    coarse, fine = (
        read(example_1, EXAMPLE_1 | {"d1": 1.05}, Mesh(100, steps), "flux", times).readings
        for steps in (20, 2000)
    )
    np.testing.assert_allclose(coarse, fine, atol=1e-3)


def random_constants(seed, count):
    random = np.random.default_rng(seed)
    ranges = {"d1": (0.01, 100), "d2": (1e-4, 10), "K1": (0.1, 1e3), "K2": (0.01, 30)}
    ranges |= {"K3": (0.1, 10), "K4": (1e-3, 10), "a": (1, 6), "b": (1, 6)}
    values = {k: np.exp(random.uniform(*np.log(r), count)) for k, r in ranges.items()}
    values["a"][::4] = 1
    return values


@pytest.mark.parametrize("initial", [BUMP, {"S": "x > 0.5", "M": "0.95 * (x < 0.3)"}])
@pytest.mark.parametrize("left", [HELD, CLOSED])
def test_random_problems_stay_physical(initial, left):
    experiment, mesh = bf.Experiment(1, 1, initial, left, HELD), Mesh(40, 40)
    t, x = (grid.ravel() for grid in np.meshgrid(mesh.times(1), centres(mesh)))
    S, M = (
        read(experiment, random_constants(1, 256), mesh, k, t, x) for k in ("substrate", "density")
    )
    assert S.ok.all()
    assert S.readings.min() >= 0
    assert S.readings.max() <= 1.05  # BDF2 may overshoot a little as a step fills in
    assert M.readings.min() >= 0
    assert 0.999 < M.readings.max() < 1


def test_a_closed_system_conserves_substrate_plus_biomass():
    values = random_constants(2, 128) | {"K2": 0}
    values["K3"] = np.minimum(values["K3"], 0.4 * values["K1"])
    experiment, mesh = bf.Experiment(1, 1, BUMP, CLOSED, CLOSED), Mesh(40, 40)
    substrate = read(experiment, values, mesh, "substrate", 1, centres(mesh))
    biomass = read(experiment, values, mesh, "biomass", 1).readings[:, 0]
    conversion = values["K3"] / values["K1"]
    assert substrate.ok.all()
    total = biomass + conversion * substrate.readings.mean(axis=1)
    np.testing.assert_allclose(total, 0.1 + conversion, rtol=1e-6)


def test_what_flows_in_is_stored_or_eaten():
    values = COLONY | {"K2": 0}
    experiment, mesh = bf.Experiment(1, 0.5, BUMP, HELD, HELD), Mesh(100, 1000)
    t = mesh.times(0.5)
    left, right = (read(experiment, values, mesh, "flux", t, side=s) for s in ("left", "right"))
    inflow = np.trapezoid(left.readings[0] - right.readings[0], t)
    stored = read(experiment, values, mesh, "substrate", 0.5, centres(mesh)).readings.mean() - 1
    grown = read(experiment, values, mesh, "biomass", 0.5).readings[0, 0] - 0.1
    assert inflow == pytest.approx(stored + grown * values["K1"] / values["K3"], rel=1e-4)


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_robin_wall_reaches_its_steady_state(side):
    walls = {name: {"S": 0, "M": 0} for name in ("left", "right")}
    walls[side] = {"S": bf.Robin("k", 3), "M": 0}
    experiment, k = bf.Experiment(1, 50, {"S": 0, "M": 0}, **walls), np.array([0.1, 2, 50])
    values = INERT | {"d1": 0.7, "k": k}
    flux = 3 / (1 / k + 1 / 0.7)
    at_wall = read(experiment, values, Mesh(10, 50), "substrate", 50, float(side == "right"))
    measured = read(experiment, values, Mesh(10, 50), "flux", 50, side=side).readings[:, 0]
    np.testing.assert_allclose(measured, flux if side == "left" else -flux, rtol=1e-8)
    np.testing.assert_allclose(at_wall.readings[:, 0], 3 - flux / k, rtol=1e-8)


def test_thickness_is_the_length_above_the_threshold():
    experiment = bf.Experiment(1, 1, {"S": 1, "M": "0.8 - 1.6*abs(x - 0.5)"}, CLOSED, CLOSED)
    levels = np.array([0.1, 0.33, 0.7, 0.9])
    values = INERT | {"level": levels}
    thickness = read(experiment, values, Mesh(50, 2), "thickness", 0, threshold="level")
    np.testing.assert_allclose(
        thickness.readings[:, 0], np.maximum(1 - levels / 0.8, 0), atol=1e-12
    )


def test_a_step_in_the_inoculum_has_its_exact_mass_wherever_it_falls():
    heights = np.linspace(0.001, 0.3, 37)
    experiment = bf.Experiment(1, 1, {"S": 1, "M": "0.5 * (x < h)"}, CLOSED, CLOSED)
    biomass = read(experiment, INERT | {"h": heights}, Mesh(10, 2), "biomass", 0)
    np.testing.assert_allclose(biomass.readings[:, 0], 0.5 * heights, rtol=1e-12)


@pytest.mark.parametrize(
    ("changes", "walls", "initial", "reason"),
    [
        ({"K3": 8, "K1": 0, "d2": 1}, CLOSED, BUMP, Failure.SATURATION),
        ({"K3": 8, "K1": 0, "a": 0.3, "d2": 1e-3}, HELD, BUMP, Failure.SATURATION),
        ({"K3": 1e4, "K1": 0, "a": 0}, HELD, BUMP, None),
        ({"b": 0.5}, HELD, BUMP, Failure.INADMISSIBLE),
        ({"d1": np.nan}, HELD, BUMP, Failure.INADMISSIBLE),
        ({}, HELD, {"S": 1, "M": 1.2}, Failure.INVALID_DATA),
        ({}, HELD, {"S": "log(x - 0.5)", "M": 0}, Failure.INVALID_DATA),
        ({}, {"S": "0.5 - t", "M": 0}, BUMP, Failure.INVALID_DATA),
    ],
)
def test_a_failed_solve_is_a_value_with_a_reason(changes, walls, initial, reason):
    experiment = bf.Experiment(1, 2, initial, walls, walls)
    solution = read(experiment, COLONY | changes, Mesh(40, 40), "biomass", [1, 2])
    assert not solution.ok[0]
    assert reason is None or solution.failure[0] == reason
    assert (solution.readings == 0).all()


def test_with_a_at_zero_the_density_may_pass_one():
    experiment = bf.Experiment(1, 1, {"S": 1, "M": 0.5}, CLOSED, CLOSED)
    biomass = read(experiment, INERT | {"K3": 4}, Mesh(4, 400), "biomass", 1)
    assert biomass.readings[0, 0] == pytest.approx(0.5 * np.exp(2), rel=1e-4)


def test_a_solve_does_not_depend_on_its_batch():
    experiment = bf.Experiment(1, 1, BUMP, CLOSED, CLOSED, {"S": "K1 * x * t"})
    values = random_constants(3, 300)
    together = read(experiment, values, Mesh(20, 20), "biomass", [0.4, 1])
    assert 0 < together.ok.sum() < 300
    for row in range(0, 300, 7):
        alone = read(
            experiment, {k: v[row] for k, v in values.items()}, Mesh(20, 20), "biomass", [0.4, 1]
        )
        assert alone.failure[0] == together.failure[row]
        np.testing.assert_array_equal(alone.readings[0], together.readings[row])


@pytest.mark.parametrize("inoculum", ["x < 0.1", "x > 0.9", "(x > 0.4) * (x < 0.5)", "0"])
def test_skipping_empty_cells_changes_no_digit_of_a_film(inoculum):
    """A source of nothing makes the kernel visit every cell. The last film grows in from a wall."""
    right = {"S": 1, "M": "0.8 * (t > 0.3)" if inoculum == "0" else "no-flux"}
    setting = (1, 1, {"S": 1, "M": f"0.5 * ({inoculum})"}, {"S": 1, "M": "no-flux"}, right)
    values = COLONY | {"d2": 1e-3, "K3": np.linspace(1, 3, 20), "a": 4, "b": 4}
    mesh = Mesh(50, 40)
    skipping, visiting = (
        read(bf.Experiment(*setting, source), values | {"K2": 0}, mesh, "biomass", [0.5, 1])
        for source in ({}, {"M": "K2 * x"})
    )
    assert skipping.ok.all()
    assert (skipping.readings[:, 1] > skipping.readings[:, 0]).all()
    np.testing.assert_array_equal(skipping.readings, visiting.readings)


def test_a_sharp_front_matches_the_plain_version():
    values, mesh = COLONY | {"d2": 1e-3, "K3": 3, "a": 4, "b": 4}, Mesh(20, 30)
    experiment = bf.Experiment(1, 1, {"S": 1, "M": "0.6 * (x < 0.1)"}, CLOSED, HELD)
    x = centres(mesh)
    plain = solve_plainly(
        values.values(), mesh.edges(1), mesh.times(1), np.ones(20), 0.6 * (x < 0.1),
        None, lambda t: (1, 0), lambda x, t: (0 * x, 0 * x),
    )[1]  # fmt: skip
    assert plain[3] > 0.7
    assert plain[-1] < 1e-12
    fast = read(experiment, values, mesh, "density", 1, x).readings[0]
    np.testing.assert_allclose(fast, plain, atol=1e-8)


def test_fast_growth_that_runs_out_of_substrate_does_not_saturate():
    values = {"d1": 0.35019, "d2": 9.6265e-4, "K1": 320.68, "K2": 0.045153, "K3": 39.856}
    values |= {"K4": 0.031226, "a": 1.2, "b": 4}
    initial = {"S": 1, "M": "0.6 * max(0, 1 - ((x - 0.4) / 0.19433)**2)"}
    found = read(bf.Experiment(1, 1, initial, CLOSED, CLOSED), values, Mesh(40, 30), "biomass", 1)
    all_eaten = 0.6 * 4 / 3 * 0.19433 + values["K3"] / values["K1"]
    assert np.exp(-values["K2"]) * all_eaten < found.readings[0, 0] < all_eaten


@pytest.mark.parametrize(("K3", "packs"), [(1, 1), (30, 1 + 4), (100, 1 + 4 + 16)])
def test_effort_counts_idle_lanes_and_repeats_with_shorter_steps(K3, packs):
    experiment = bf.Experiment(1, 1, {"S": 1, "M": 1e-25}, CLOSED, CLOSED)
    solver = ExperimentSolver(experiment, [Observable("biomass", np.ones(1))], Mesh(2, 10))
    assert solver(batch(INERT | {"K3": K3})).ok.all()
    assert solver.effort == packs * WIDTH


def test_equal_vectors_are_solved_once(monkeypatch):
    solve, sizes = ExperimentSolver._solve, []

    def counted(self, values):
        sizes.append(values["a"].size)
        return solve(self, values)

    monkeypatch.setattr(ExperimentSolver, "_solve", counted)
    experiment = bf.Experiment(1, 1, BUMP, HELD, HELD)
    repeated, distinct = (
        read(experiment, COLONY | {"K3": rates}, Mesh(20, 20), "biomass", 1)
        for rates in ([2, 1, 2, -1, 1], [2, 1, -1])
    )
    assert sizes == [3, 3]
    np.testing.assert_array_equal(repeated.readings, distinct.readings[[0, 1, 0, 2, 1]])
    np.testing.assert_array_equal(repeated.ok, [True, True, True, False, True])


def test_readings_are_smooth_in_the_parameters():
    experiment = bf.Experiment(1, 1.25, BUMP, HELD, HELD)
    values = COLONY | {"K3": 3 + 1e-6 * np.arange(200)}
    biomass = read(experiment, values, Mesh(60, 60), "biomass", 1.25).readings[:, 0]
    assert np.abs(np.diff(biomass, 2)).max() < 0.01 * np.abs(np.diff(biomass)).mean()


def test_memory_does_not_grow_with_the_steps(example_1):
    peaks, readings = [], []
    for steps in (10, 2000, 20_000):
        tracemalloc.start()
        readings.append(read(example_1, EXAMPLE_1, Mesh(400, steps), "biomass", 1).readings[0, 0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]
    np.testing.assert_allclose(readings[1:], np.exp(-1) / 6, rtol=1e-4)


PROBE = f"""
import bayesfilm as bf
from bayesfilm.model.kernels.implicit import advance
problem = bf.load_problem({str(CASES / "colony.toml")!r})
readings = bf.simulate(problem.replace(solver=bf.Solver(cells=50, steps=50)), noise=False)
print(readings["biomass"].value[-1], sum(advance.stats.cache_hits.values()))
if not advance.stats.cache_hits:
    print(*advance.inspect_asm().values())
"""


def probe(**environment):
    done = subprocess.run(
        [sys.executable, "-c", PROBE], env=os.environ | environment, cwd=ROOT,
        capture_output=True, text=True, check=True,
    )  # fmt: skip
    value, hits, *assembly = done.stdout.split(maxsplit=2)
    return float(value), int(hits), "".join(assembly)


@pytest.mark.slow
def test_code_is_vectorised_cached_and_right_without_wide_registers(tmp_path):
    native, hits, assembly = probe(NUMBA_CACHE_DIR=str(tmp_path))
    assert hits == 0
    assert len(re.findall(r"divpd|fdiv\S*\s.*\.2d|fdiv\.2d", assembly)) >= 10
    assert probe(NUMBA_CACHE_DIR=str(tmp_path))[:2] == (native, 1)
    generic, _, assembly = probe(NUMBA_CACHE_DIR=str(tmp_path), NUMBA_CPU_NAME="generic")
    assert assembly
    assert "zmm" not in assembly
    assert generic == pytest.approx(native, rel=1e-9)


@pytest.mark.slow
def test_works_with_nowhere_to_cache():
    # Numba finds no cache folder with only this locator, as in a read-only installation.
    value, hits, _ = probe(NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator")
    assert hits == 0
    assert value == pytest.approx(0.755942, rel=0.01)
