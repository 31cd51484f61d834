import numpy as np
import pandas as pd
import pytest

import bayesfilm
from studies import noise


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("noise")
    noise.main(["--out", str(out), "--quick", "--workers", "1"])
    return out


def read(folder, name, *index):
    return pd.read_csv(folder / f"{name}.csv", index_col=[*noise.CASE, *index]).sort_index()


def test_the_noise_is_the_stated_share_of_each_signal():
    exact = bayesfilm.simulate(noise.noisy_problem(0.05, "flux+biomass", 0), noise=False)
    data = [noise.noisy_problem(0.05, "flux+biomass", repeat).data for repeat in range(20)]
    for name, own in exact.items():
        errors = np.array([each[name].value - own.value for each in data])
        share = errors.std() / np.abs(own.value).mean()
        assert share == pytest.approx(0.05, rel=4 / np.sqrt(2 * errors.size))


def test_an_open_end_covers_only_for_least_squares():
    ends = [(1.1, 0.5, 1.5), (1.4, 1.2, 1.6), (0.8, 0.5, np.nan), (3.0, 2.0, np.nan)]
    rows = pd.DataFrame(
        [(0.01, "flux", method, "K2", *own) for method in ("least squares", "MAP") for own in ends],
        columns=[*noise.CASE, "method", "constant", "estimate", "low", "high"],
    )
    table = noise.accuracy(rows)
    assert table["coverage"].tolist() == [0.5, 0.25]
    assert table["closed"].tolist() == [0.5, 0.5]
    assert table["error"].tolist() == pytest.approx([0.3, 0.3])


@pytest.mark.slow
def test_biomass_narrows_the_ridge_and_noise_widens_it(folder):
    ridge = read(folder, "ridge")
    assert ridge["fits"].tolist() == [2] * 4
    assert ridge["unconverged"].sum() == 0
    flux, both = ridge.loc[0.01, "flux"], ridge.loc[0.01, "flux+biomass"]
    assert both["width"] < flux["width"] / 5
    assert both["correlation"] > flux["correlation"]
    assert ridge.loc[(0.05, "flux+biomass"), "width"] > 2 * both["width"]


@pytest.mark.slow
def test_d1_is_identified_and_a_is_left_to_its_prior(folder):
    verdicts = read(folder, "verdicts", "constant")
    assert verdicts.xs("d1", level="constant")["identified"].tolist() == [2] * 4
    assert verdicts.xs("a", level="constant")["prior"].tolist() == [2] * 4
    d1 = read(folder, "accuracy", "method", "constant").xs("d1", level="constant")
    posterior = d1.xs("posterior", level="method")
    assert (posterior["error"] < posterior["width"]).all()
    laplace = d1.xs("MAP", level="method")
    assert laplace["width"].tolist() == pytest.approx(posterior["width"].tolist(), rel=0.3)


@pytest.mark.slow
def test_a_second_run_fits_nothing_again(folder, monkeypatch):
    before = (folder / "estimates.csv").read_text()
    monkeypatch.setattr(bayesfilm, "fit", None)
    noise.main(["--out", str(folder), "--quick", "--workers", "1"])
    assert (folder / "estimates.csv").read_text() == before
    assert len(list(folder.glob("noise-*.png"))) == 2
