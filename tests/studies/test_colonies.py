import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from studies import colonies

PUBLISHED = pd.Series(
    {"name": "Synthetic", "strain": "s1", "α": 0.5, "β": 0.05, "L": 15.0}
    | {"β_ql": 0.04, "β_qh": 0.06}
)


def test_the_published_curve_solves_the_published_equation():
    time = np.linspace(0, 100, 41)
    solution = solve_ivp(
        lambda t, h: 0.5 * np.minimum(h, 15) - 0.05 * h, (0, 100), [0.3], t_eval=time, rtol=1e-9
    )
    heights = colonies.published_height(PUBLISHED, 0.3, time)
    assert heights == pytest.approx(solution.y[0], rel=1e-4)
    colony = pd.DataFrame({"time": time, "avg_height": heights})
    assert colonies.published_start(PUBLISHED, colony) == pytest.approx(0.3, rel=1e-3)


def measured(replicate, time, random):
    time = np.asarray(time, float)
    heights = colonies.published_height(PUBLISHED, 1.0, time) + 2 * random.normal(size=time.size)
    columns = {"strain": "s1", "replicate": replicate, "time": time, "avg_height": heights}
    return pd.DataFrame(columns)


@pytest.mark.slow
def test_a_quick_run_recovers_the_decay_and_plateau_of_synthetic_colonies(tmp_path):
    random, out = np.random.default_rng(0), tmp_path / "out"
    series = [measured(name, np.arange(1, 60, 2), random) for name in "ABD"]
    pd.concat(series).to_csv(tmp_path / "database.csv")
    later = measured("lg", [100, 100.1, 325, 325.1], random)
    later.to_csv(tmp_path / "longtime_data.csv")
    PUBLISHED.to_frame().T.to_csv(tmp_path / "table1_data.csv")
    colonies.main([str(tmp_path), "--out", str(out), "--quick", "--workers", "1"])

    fit, forecast = (pd.read_csv(out / name).iloc[0] for name in ("fits.csv", "forecasts.csv"))
    assert fit["readings"] == 50
    # The two models agree only roughly, and the quick mesh is coarse.
    assert fit["K2_median"] == pytest.approx(0.05, rel=0.25)
    assert fit["published_rms"] == pytest.approx(2, rel=0.4)
    assert forecast["measured_mean"] == pytest.approx(later["avg_height"][2:].mean())
    assert forecast["median"] == pytest.approx(150, rel=0.25)
    assert forecast["published"] == pytest.approx(150, rel=1e-3)
    for name in ("colonies-decay.png", "colonies-forecast.png", "noise-models/report.html"):
        assert (out / name).stat().st_size


def test_a_folder_without_the_data_is_refused(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        colonies.main([str(tmp_path)])
    assert "has no database.csv" in capsys.readouterr().err
