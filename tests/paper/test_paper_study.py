import pandas as pd
import pytest

from bayesfilm.paper import EXAMPLE_1
from studies.paper.__main__ import main

pytestmark = pytest.mark.slow
TRUTH = dict(EXAMPLE_1.constants)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    main(["--out", str(out), "--quick"])
    return out


def runs(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=["start", "run"])


def test_tables_1_and_2_stand_beside_the_printed_ones(folder):
    errors, minima = (pd.read_csv(folder / f"table-{number}.csv") for number in (1, 2))
    assert errors["S lees"].tolist() == pytest.approx(errors["S paper"].tolist(), rel=0.003)
    assert errors["M lees"].tolist() == pytest.approx([2.26e-3, *errors["M paper"][1:]], rel=0.003)
    assert minima["at ours"].tolist() == minima["at paper"].tolist()
    ours = [f"{value:.1e}" for value in minima["min H ours"]]
    assert ours == ["1.4e-06", "1.5e-06", "1.6e-07", "1.7e-07", "1.2e-09", "1.2e-09"]


@pytest.mark.parametrize("start", ["(a)", "(b)", "(c)"])
def test_table_3_finds_the_truth_only_with_same_mesh_data(folder, start):
    ends = runs(folder, "table-3").loc[start][["a", "b"]]
    assert ends.loc["lees, analytic"].tolist() == pytest.approx([0.86, 1.99], abs=0.005)
    for scheme in ("lees", "implicit"):
        assert ends.loc[f"{scheme}, same mesh"].tolist() == pytest.approx([1, 2], abs=1e-5)


def test_the_minima_printed_in_table_3_are_those_of_same_mesh_data(folder):
    table = pd.read_csv(folder / "table-3-rescored.csv")
    assert (table["same mesh"] / table["paper"]).tolist() == pytest.approx([1] * 3, rel=0.01)
    assert (table["analytic"] > 50 * table["paper"]).all()


@pytest.mark.parametrize(
    ("name", "start"), [("table-5", "d1 = 0.5"), ("table-5", "d1 = 1.3"), ("reduced", "Table 5")]
)
def test_j_gives_all_eight_constants_from_same_mesh_data(folder, name, start):
    end = runs(folder, name).loc[start, "lees, same mesh"]
    assert end[list(TRUTH)].to_dict() == pytest.approx(TRUTH, abs=5e-5)


@pytest.mark.parametrize("name", ["seven", "table-4", "table-5"])
def test_the_truth_does_not_minimise_against_analytic_data(folder, name):
    end = runs(folder, name).loc["truth", "lees, analytic"]
    assert end["objective"] < 0.9 * end["at start"]
    assert abs(end["a"] - 1) > 0.1


def test_k2_and_k3_act_alike_on_the_flux(folder):
    flux = pd.read_csv(folder / "sensitivities.csv", index_col=0).loc["flux"]
    assert flux["K2-K3 correlation"] < -0.999
    # Their ratio is S / (K4 + S) at a typical S, which lies between 1 and 1.5.
    assert 0.5 < flux["K3"] / flux["K2"] < 0.6


def test_the_theorem_the_mass_balance_and_the_figures_are_written(folder):
    for name in ("theorem", "mass-balance"):
        table = pd.read_csv(folder / f"{name}.csv")
        assert table["ours"].tolist() == pytest.approx(table["paper"].tolist(), abs=1e-5)
    assert len(list(folder.glob("paper-*.png"))) == 3
