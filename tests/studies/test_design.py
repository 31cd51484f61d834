import numpy as np
import pandas as pd
import pytest

from studies import design


def test_narrowing_is_a_geometric_mean_over_the_pairs():
    widths = {("searched", 0): 1, ("even", 0): 8, ("searched", 1): 4, ("even", 1): 2}
    rows = pd.DataFrame(
        {"case": case, "seed": seed, "constant": "K2", "q05": 1, "q95": 1 + width}
        | {"log_volume": 2 * np.log(width)}
        for (case, seed), width in widths.items()
    )
    found = design.narrowing(rows)
    assert list(found.loc["K2"]) == pytest.approx([0.5, 0.5 * np.log(4), 1])
    assert found.loc["joint volume", "ratio"] == pytest.approx(0.25)


@pytest.mark.slow
def test_a_quick_run_finds_what_the_full_one_does(tmp_path):
    design.main(["--out", str(tmp_path), "--quick"])
    forecasts = pd.read_csv(tmp_path / "forecasts.csv", index_col=[0, 1])
    for problem in ("example1", "colony"):
        assert forecasts.loc[problem].index[:2].tolist() == ["profiles", "both"]
    assert forecasts.loc[("chambers", "searched"), "identified"] == 8
    assert len(pd.read_csv(tmp_path / "paired-fits.csv")) == 2 * 2 * 8
    assert (tmp_path / "design-widths.png").stat().st_size > 5000
