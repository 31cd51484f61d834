import functools

import numpy as np
import pytest

import bayesfilm
from bayesfilm.paper import EXAMPLE_1, UNIQUENESS_EXAMPLE, recover_constants

GRID = np.linspace(0, 1, 101)
X, T = np.meshgrid(GRID, GRID)
COLONY = {"d1": 0.5, "d2": 0.01, "K1": 8, "K2": 0.3, "K3": 3, "K4": 0.3, "a": 2, "b": 3}
OTHER = {"d1": 0.2, "d2": 0.03, "K1": 5, "K2": 0.1, "K3": 2, "K4": 0.8, "a": 1, "b": 1.5}
CENTRED = "0.5 * max(0, 1 - ((x - 0.5)/0.15)**2)"
CELLS = 300


@functools.cache
def solved(initial=CENTRED, wall=0, **constants):
    """x, t, S and M at the walls and cell centres."""
    x, t = np.r_[0, (np.arange(CELLS) + 0.5) / CELLS, 1], np.linspace(0, 1.2, 151)
    experiment = bayesfilm.Experiment(
        1, 1.2, {"S": 1, "M": initial}, left={"S": 1, "M": wall}, right={"S": 1, "M": 0}
    )
    kinds = ("substrate", "density")
    problem = bayesfilm.Problem(
        constants,
        {"main": experiment},
        {kind: bayesfilm.Measurement(kind, times=t, positions=x) for kind in kinds},
        solver=bayesfilm.Solver(cells=CELLS, steps=900),
    )
    fields = bayesfilm.simulate(problem, noise=False)
    return x, t, *(fields[kind].value.reshape(t.size, -1) for kind in kinds)


def from_example(example, x=GRID, t=GRID, **sources):
    S, M = example.S(x, t[:, None]), example.M(x, t[:, None])
    return recover_constants(x, t, S, M, **({"F": example.F, "G": example.G} | sources))


def test_the_papers_example_gives_its_constants():
    found = from_example(UNIQUENESS_EXAMPLE)
    assert found.ok
    assert found.constants == pytest.approx(dict(UNIQUENESS_EXAMPLE.constants), abs=1e-5)
    assert found.points["i"] == [(0.5, 1.0)]
    assert [len(found.points[k]) for k in ("ii", "iii", "iv")] == [2, 2, 3]
    assert [x for x, _ in found.points["iv"]] == pytest.approx([0.5] * 3)


def test_an_uneven_grid_serves_as_well():
    x = 0.5 + np.sinh(2 * GRID - 1) / (2 * np.sinh(1))
    found = from_example(UNIQUENESS_EXAMPLE, x, GRID * (1 + GRID) / 2)
    assert found.constants == pytest.approx(dict(UNIQUENESS_EXAMPLE.constants), abs=1e-4)


@pytest.mark.parametrize(
    ("constants", "setting"),
    [
        (COLONY, {}),
        (OTHER, {"initial": "0.4 * max(0, 1 - ((x - 0.41)/0.12)**2)"}),
        (COLONY, {"initial": "0.5 * max(0, 1 - ((x - 0.2)/0.12)**2)", "wall": "no-flux"}),
    ],
    ids=["centred", "off-centre", "reaching a closed wall"],
)
def test_a_solved_colony_gives_its_constants_within_the_stated_errors(constants, setting):
    found = recover_constants(*solved(**setting, **constants))
    assert found.ok, found.message
    assert found.constants == pytest.approx(constants, rel=0.01)
    for name, value in constants.items():
        assert abs(found.constants[name] - value) < 3 * found.errors[name], name


def test_example_1_has_no_point_without_consumption():
    found = from_example(EXAMPLE_1)
    assert (found.ok, found.failed_assumption, found.constants) == (False, "i", {})
    assert "Assumption (i) fails" in found.message


def test_the_trivial_solution_fails_the_first_assumption():
    assert recover_constants(GRID, GRID, 1 + 0 * X, 0 * X).failed_assumption == "i"


@pytest.mark.parametrize("change", [{"K1": 0}, {"initial": 0}], ids=["no uptake", "no biofilm"])
def test_without_consumption_only_d1_is_found(change):
    x, t, _, M = solved(**(COLONY | change))
    S = 1 - 0.5 * np.sin(np.pi * x) * np.exp(-0.5 * np.pi**2 * t[:, None])
    found = recover_constants(x, t, S, M)
    assert found.failed_assumption == "ii"
    assert found.constants == pytest.approx({"d1": 0.5}, rel=1e-4)


def manufactured(M, M_t=0.0, spread=0.0, K1=2.0, K2=0.5, K3=1.5, steady=False):
    """Recovery from a chosen M, with the sources that make it a solution. d1 = K4 = 1."""
    rate = 0.0 if steady else 0.5
    S = 4 * (X - 0.5) ** 2 * (1 + rate * T)
    uptake = S * M / (1 + S)
    F = 4 * (X - 0.5) ** 2 * rate - 8 * (1 + rate * T) + K1 * uptake
    return recover_constants(GRID, GRID, S, M, F, M_t - spread + K2 * M - K3 * uptake)


def arch(height, growth):
    """M = height x (1 - x), its rate of change, and (M M_x)_x."""
    shape = X * (1 - X)
    return height * shape, growth * shape, height**2 * (1 - 6 * shape)


def test_a_steady_state_cannot_separate_growth_from_decay():
    found = manufactured(*arch(2, 0), steady=True)
    assert found.failed_assumption == "iii"
    assert found.constants == pytest.approx({"d1": 1, "K1": 2, "K4": 1})


def test_a_film_that_leaks_through_a_wall_held_at_zero_fails_the_mass_balance():
    found = recover_constants(*solved("0.5 * (x < 0.3)", **OTHER))
    assert found.failed_assumption == "iii"


def test_a_peak_of_constant_height_cannot_give_the_diffusivity():
    found = manufactured(*arch(2, 0))
    assert found.failed_assumption == "iv"
    assert found.constants == pytest.approx(
        {"d1": 1, "K1": 2, "K2": 0.5, "K3": 1.5, "K4": 1}, rel=1e-4
    )


@pytest.mark.parametrize(("name", "value"), [("K1", -2.0), ("K2", -0.5), ("K3", -1.0)])
def test_a_negative_constant_is_reported_as_inadmissible(name, value):
    found = manufactured(*arch(1 + 2 * T, 2), **{name: value})
    assert (found.ok, found.failed_assumption, found.inadmissible) == (False, None, (name,))
    assert found.constants[name] == pytest.approx(value, rel=1e-4)
    assert f"inadmissible: {name} = " in found.message


def test_backward_diffusion_is_reported_as_inadmissible():
    M, M_t, spread = arch(1 + 2 * T, 2)
    found = manufactured(M, M_t, -spread)
    assert (found.failed_assumption, found.inadmissible) == (None, ("d2",))


def test_fields_that_do_not_solve_the_model_are_not_accepted():
    assert not from_example(UNIQUENESS_EXAMPLE, F=lambda x, t: UNIQUENESS_EXAMPLE.F(x, t) + x).ok
    assert not from_example(UNIQUENESS_EXAMPLE, G=0).ok


def test_noisy_fields_are_not_accepted():
    x, t, S, M = solved(**COLONY)
    noise = 1 + 1e-3 * np.random.default_rng(0).standard_normal((2, *S.shape))
    assert recover_constants(x, t, S * noise[0], M * noise[1]).failed_assumption


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": GRID[::-1]}, "x must be an increasing list"),
        ({"t": GRID[:50]}, r"S has the shape \(101, 101\).*\(50, 101\)"),
        ({"M": X * np.nan}, "M must be finite"),
        ({"F": "x"}, "F must be an array of numbers"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(bayesfilm.InputError, match=message):
        recover_constants(**({"x": GRID, "t": GRID, "S": X, "M": X} | change))
