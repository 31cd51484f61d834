"""`init --data`: a problem file for a table that nobody has described."""

import exports
import numpy as np
import pytest
from table_helpers import workbook

import bayesfilm as bf
from bayesfilm.cli import main
from bayesfilm.io.problem_file.templates import TEMPLATES

GROWTH = [
    exports.optical_density(t, size) for size in exports.WELLS.values() for t in exports.HOURS
]
THICKNESS = [exports.thickness(day) for day in exports.DAYS]
HOURS = [24 * day for day in exports.DAYS]
EXPORTS = {
    "gen5": ("growth", 3 * exports.HOURS, GROWTH),
    "tecan": ("growth", 3 * exports.HOURS, GROWTH),
    "spark": ("growth", 3 * exports.HOURS, GROWTH),
    "softmax": ("growth", 3 * exports.HOURS, GROWTH),
    "mars": ("growth", 3 * exports.HOURS, GROWTH),
    "bioscreen": ("growth", 3 * exports.HOURS, GROWTH),
    "pioreactor": ("growth", 3 * exports.HOURS, GROWTH),
    "comstat": ("thickness", np.repeat(HOURS, 2), np.repeat(THICKNESS, 2)),
    "biofilmq": ("thickness", HOURS, THICKNESS),
    "campbell": ("effluent", range(7), [exports.effluent(day) for day in range(7)]),
}
DIALECTS = [(",", ".", "utf-8"), (";", ",", "cp1252"), ("\t", ",", "utf-16"), None]


@pytest.fixture
def init(tmp_path, capsys):
    """The problem and what was printed; or None and the error."""

    def run(table, *options):
        if isinstance(table, str):
            (tmp_path / "t.csv").write_text(table, encoding="utf-8")
            table = tmp_path / "t.csv"
        folder = tmp_path / f"run{len(list(tmp_path.iterdir()))}"
        status = main(["init", str(folder), "--data", str(table), *map(str, options)])
        out, error = (" ".join(text.split()) for text in capsys.readouterr())
        assert (status, folder.exists()) in ((0, True), (2, False))
        return (None, error) if status else (bf.load_problem(folder / "problem.toml"), out)

    return run


def saved(rows, dialect, folder):
    if dialect is None:
        return workbook(folder / "export.xlsx", data=rows)
    separator, mark, encoding = dialect
    cells = [[c if isinstance(c, str) else str(c).replace(".", mark) for c in row] for row in rows]
    path = folder / "export.txt"
    path.write_text("\r\n".join(map(separator.join, cells)), encoding=encoding, newline="")
    return path


@pytest.mark.parametrize("dialect", DIALECTS, ids=str)
@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_is_read_with_no_options_however_it_is_saved(init, tmp_path, export, dialect):
    problem, printed = init(saved(getattr(exports, export)(), dialect, tmp_path))
    assert problem, printed
    name, times, values = EXPORTS[export]
    np.testing.assert_allclose(problem.data[name].time, times)
    np.testing.assert_allclose(problem.data[name].value, values)
    assert problem.experiments["main"].end_time == max(times)


@pytest.mark.parametrize("dialect", DIALECTS, ids=str)
def test_a_unit_before_a_channels_name_is_read(init, tmp_path, dialect):
    path = saved(exports.pyroscience(), dialect, tmp_path)
    problem, printed = init(path, "--template", "reactor", "--column", 4)
    assert problem, printed
    np.testing.assert_allclose(problem.data["effluent"].time, range(7))
    assert problem.data["effluent"].value.tolist() == list(map(exports.effluent, range(7)))


@pytest.mark.parametrize("title", ["height (mm) [A]", "height (mean) [mm]", "height [mm] (ch 1)"])
def test_the_unit_is_found_in_either_of_two_brackets(init, title):
    problem, printed = init(f"time,{title}\n30 min,0.5\n1 h 30 min,0.7\n1.5d,0.9")
    assert problem, printed
    assert problem.data["height"].time.tolist() == [0.5, 1.5, 36]
    assert problem.data["height"].value.tolist() == [500, 700, 900]


@pytest.mark.parametrize("day", ["{} Mar 2024", "{}-MAR-2024", "March {} 2024"])
def test_a_months_name_does_not_split_the_row_and_a_total_is_left_out(init, day):
    rows = [f"{well},{day.format(k)} 9:30,{k}" for well in ("A", "B", "Total") for k in (9, 10, 12)]
    readings = init("\n".join(["well,timestamp,height", *rows]))[0].data["height"]
    assert readings.time.tolist() == [0, 24, 72] * 2
    assert readings.value.tolist() == [9, 10, 12] * 2


def test_a_microsensors_workbook(init, tmp_path):
    problem, printed = init(workbook(tmp_path / "a.xlsx", **exports.unisense()))
    readings = problem.data["oxygen"]
    assert readings.replicates == ["Profile 1", "Profile 2"]
    assert readings.position.tolist() == 2 * exports.DEPTHS
    assert readings.value.tolist() == 2 * list(map(exports.oxygen, exports.DEPTHS))
    assert "sheet 'Data (Profile experiment 1)'" in printed


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_template_reads_its_own_data_alike(init, tmp_path, name, assert_same_data):
    original = bf.load_problem(bf.write_template(tmp_path / "own", name))
    problem, printed = init(tmp_path / "own" / "data.csv", "--template", name)
    assert problem, printed
    assert_same_data(problem.data, original.data)
    assert problem.unknowns.keys() == original.unknowns.keys()


@pytest.mark.parametrize(("unit", "bulk"), [("mg/L", 250), ("mM", 8000), ("% air sat.", 20.8)])
def test_a_profile_in_another_unit_that_runs_upward(init, unit, bulk):
    rows = [f"{-depth / 1000},{exports.oxygen(depth) / 30}" for depth in exports.DEPTHS]
    problem, _ = init("\n".join([f"z_mm,O2 ({unit})", *rows]), "--template", "microprofile")
    assert problem.measurements["oxygen"].direction == -1
    assert problem.data["oxygen"].position.min() == -700
    assert problem.unknowns["bulk"].prior.median == pytest.approx(bulk, rel=0.01)


def test_doses_as_columns_and_counts_of_zero(init):
    table = "Hours,control,2 µM,8 µM\n0,1e6,1e6,1e6\n2,2e6,1e4,100\n4,4e6,200,0"
    problem, printed = init(table, "--template", "time-kill")
    readings = problem.data["count"]
    assert readings.conditions["dose"].tolist() == [0] * 3 + [2] * 3 + [8] * 3
    assert (readings.value[-1], readings.censored[-1]) == (50, -1)
    assert "A count of 0 is below 50" in printed


def test_multiples_of_the_mic_name_columns_of_counts(init):
    table = "Time (h),Control,4x MIC\n0,1e6,1e6\n2,2e6,1e4\n4,4e6,200"
    problem, _ = init(table, "--template", "time-kill")
    assert problem.data["count"].conditions["dose"].tolist() == [0] * 3 + [4] * 3


def test_counts_that_may_be_logarithms_are_refused(init):
    table = "time,count\n0,7.1\n1,5\n2,3.2"
    assert "--logarithm 10" in init(table)[1]
    assert init(table, "--logarithm", "10")[0].data["count"].value[1] == 1e5
    assert init(table, "--value-unit", "RFU")[0].data["count"].value[1] == 5


def test_o2_and_h2_are_not_wells(init):
    rows = (f"{depth},{exports.oxygen(depth)},3" for depth in exports.DEPTHS)
    problem, _ = init("\n".join(["depth,O2 (µM),H2 (µM)", *rows]))
    assert problem.data["oxygen"].value.tolist() == list(map(exports.oxygen, exports.DEPTHS))


def test_without_names_an_evenly_spaced_second_column_may_be_the_times(init):
    table = "5,1\n7,2\n12,3\n13,4"
    assert "--time" in init(table, "--template", "agar")[1]
    assert init(table, "--template", "agar", "--time", "2")[0].data["height"].value[0] == 5


def test_the_chosen_column_suggests_the_template(init):
    problem, _ = init("time,width,height\n1,900,5\n2,950,7", "--column", "height")
    assert list(problem.data) == ["height"]


def test_logarithms_of_counts_at_one_dose(init):
    problem, _ = init("time (min),count (log10 CFU/mL)\n0,7\n60,5\n120,<2")
    assert problem.data["count"].value.tolist() == [1e7, 1e5, 100]
    assert set(problem.unknowns) == {"kill", "lag", "tolerant", "start", "count_sd"}


def test_nested_codes_and_a_mean(init):
    rows = [
        f"{t};{well};{well[:2]};{10 ** (3 + t / 2)};{3 + t / 2}"
        for well in ("r11", "r12", "r21", "rmean")
        for t in range(5)
    ]
    problem, printed = init("\n".join(["t;code1;code2;N;log10N", *rows]), "--template", "well")
    assert problem.data["growth"].replicates == ["r11", "r12", "r21"]
    assert problem.measurements["growth"].noise.distribution == "lognormal"
    assert "The times are in h; if not, --time-unit" in printed


def test_many_files_without_headers(init, tmp_path):
    for name, text in {"T": "24\n48\n72", "w-R1": "0.3\n0.5\n0.6", "w-R2": "0.2\n0.4\n0.7"}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    options = ("--template", "colony-width", "--value-unit", "cm")
    files = tmp_path / "w-R{replicate}.csv"
    assert "--time-file" in init(files, *options)[1]
    problem, _ = init(files, *options, "--time-file", tmp_path / "T.csv")
    assert problem.data["radius"].value.tolist() == [3, 5, 6, 2, 4, 7]
    assert problem.experiments["main"].length == 14


SERIES = "1,5\n2,7\n3,9\n"


@pytest.mark.parametrize(
    ("table", "options", "first"),
    [
        ("time,max_height,mid_height\n1,9,5\n2,11,7\n3,13,9", ["--column", "mid_height"], 5),
        ("time,strain,height\n1,a,9\n2,a,9\n1,b,5\n2,b,7", ["--where", "strain=b"], 5),
        ("time,salt,height\n1,2,9\n2,2,9\n1,3,5\n2,3,7", ["--where", "salt=3"], 5),
        (f"time,height\n{SERIES}\nGFP\ntime,height\n{SERIES}", ["--rows", "8,10"], 5),
        ("time a,time b,height\n1,1,5\n2,7,7\n3,8,9", ["--time", "time b"], 5),
        ("time,height\n0,5\n3600,7\n7200,9", ["--time-unit", "s"], 5),
        ("time,height\n10:30,5\n11:30,7\n12:30,9", ["--time-format", "hh:mm"], 5),
        ("time;height\n1;1,234\n2;1,500\n3;1,900", ["--decimal", ","], 1.234),
        (f"time,height (log)\n{SERIES}", ["--logarithm", "2"], 32),
        (f"time,size\n{SERIES}", ["--template", "agar"], 5),
        ("height\n5\n7\n9", ["--every", "2 h"], 5),
    ],
)
def test_two_readings_are_refused_with_the_option_that_decides(init, table, options, first):
    problem, message = init(table)
    assert problem is None
    assert options[0] in message
    problem, message = init(table, *options)
    assert problem, message
    assert problem.data["height"].value[0] == first


def test_two_sheets(init, tmp_path):
    rows = [["time", "height"], [1, 5], [2, 7], [3, 9]]
    path = workbook(tmp_path / "a.xlsx", a=rows, b=[*rows, [4, 11]])
    assert '--sheet "a"' in init(path)[1]
    assert len(init(path, "--sheet", "b")[0].data["height"]) == 4


def test_the_file_keeps_its_comments_and_says_what_was_assumed(tmp_path):
    (tmp_path / "t.csv").write_text("1710234000,5\n1710237600,7\n1710241200,9")
    path = bf.write_template(tmp_path / "new", "flow-cell", tmp_path / "t.csv")
    text = path.read_text(encoding="utf-8")
    assert "began at the first reading, 2024-03-12 09:00:00+00:00" in text
    assert "# The maximum growth rate" in text
    assert 'file = "../t.csv"' in text
    assert "synthetic" not in text.lower()
    assert bf.load_problem(path).data["thickness"].time.tolist() == [0, 1, 2]


def test_h_beside_a_time_is_no_time(init):
    problem, _ = init("t,h\n1,5\n2,7\n3,8", "--template", "agar")
    assert problem.data["height"].value.tolist() == [5, 7, 8]


@pytest.fixture
def colonies(tmp_path):
    """Two colonies on each of two agars, a file for each."""
    for agar, colony in [("0.6", 1), ("0.6", 2), ("2.0", 1), ("2.0", 2)]:
        (tmp_path / f"w{agar}-R{colony}.csv").write_text(f"time,radius\n24,2\n48,{3 + colony}")
    return tmp_path


def test_a_number_in_the_files_names_is_a_condition_that_changes_a_rate(init, colonies):
    problem, printed = init(colonies / "w{agar}-R{replicate}.csv")
    readings = problem.data["radius"]
    assert sorted(readings.conditions["agar"]) == [0.6] * 4 + [2] * 4
    assert len(readings.replicates) == 4
    assert problem.conditions_of("radius") == ["agar"]
    assert {"d2_middle", "agar_effect"} <= set(problem.unknowns)
    assert "changes only d2" in printed
    alone, _ = init(colonies / "w{agar}-R{replicate}.csv", "--where", "agar=0.6")
    assert (len(alone.data["radius"]), "d2" in alone.unknowns) == (4, True)


def test_a_word_in_the_files_names_must_be_chosen_or_pooled(init, colonies):
    files = colonies / "{plate}-R{replicate}.csv"
    assert '--where "plate=w0.6", or pool them with --replicate "plate,replicate"' in init(files)[1]
    assert len(init(files, "--replicate", "plate,replicate")[0].data["radius"].replicates) == 4


@pytest.mark.parametrize("title", ["salt (%)", "Flow rate (mL/min)", "T", "lag", "pH"])
def test_a_column_of_numbers_can_be_a_condition(init, title):
    rows = [f"{t},{level},{0.1 + t * level / 50}" for level in (2, 5) for t in range(6)]
    table = "\n".join([f"time,{title},OD", *rows])
    assert "--condition" in init(table, "--time", "time")[1]
    problem, printed = init(table, "--time", "time", "--condition", title)
    assert problem, printed
    ((name, levels),) = problem.data["growth"].conditions.items()
    assert sorted(set(levels)) == [2, 5]
    assert f"{name}_effect" in problem.unknowns


def test_series_in_several_files_stay_apart_and_fields_of_view_can_share_a_well(init, tmp_path):
    rows = [
        f"{t},{field},{field[0]},{t + 1}" for field in ("a1", "a2", "b1", "b2") for t in range(4)
    ]
    for day in "12":
        (tmp_path / f"day{day}.csv").write_text("\n".join(["t,code1,code2,OD", *rows]))
    assert len(init(tmp_path / "day{replicate}.csv")[0].data["growth"].replicates) == 8
    wells = init(tmp_path / "day1.csv", "--replicate", "code2")[0].data["growth"]
    assert (wells.replicates, len(wells)) == (["a", "b"], 16)


def test_keys_are_added_above_the_comment_of_the_next_table(tmp_path):
    (tmp_path / "t.csv").write_text("Hours,radius\n1,2\n2,3")
    text = bf.write_template(tmp_path / "new", data=tmp_path / "t.csv").read_text(encoding="utf-8")
    assert 'time_unit = "h"\n\n# For a diameter, add scale = 2.\n[measurements.radius]' in text


def test_a_mound_from_its_diameter_and_height(init):
    table = "time (h),diameter (mm),height (µm)\n0,0.4,50\n10,0.5,70\n20,0.6,100"
    problem, _ = init(table, "--template", "mound")
    assert problem.experiments["main"].lengths == pytest.approx((420, 140))
    assert problem.measurements["radius"].scale == 2
    assert problem.data["height"].position.tolist() == [0, 0, 0]
    assert [problem.unknowns[name].prior.median for name in ("spot", "cap")] == [200, 50]


def test_each_profile_meets_the_film_at_its_own_depth(init):
    rows = [f"{n},{50 * k},{max(250 - 40 * k, 0)}" for n in "AB" for k in range(9)]
    problem, _ = init("\n".join(["replicate,depth (µm),oxygen (µmol/L)", *rows]))
    assert problem.unknowns["surface"].per == "replicate"


def test_blank_wells_set_the_blank_and_each_well_has_its_own_plateau(init):
    rows = [f"{t},{0.1 + 0.1 * t},{0.1 + 0.11 * t},{0.08 + 0.01 * (t % 2)}" for t in range(10)]
    problem, _ = init("\n".join(["time (h),A1,A2,A3", *rows]))
    assert problem.data["growth"].replicates == ["A1", "A2"]
    blank = problem.unknowns["blank"].prior
    assert (blank.mean, blank.sd) == pytest.approx((0.085, 0.005))
    assert problem.unknowns["capacity"].per == "replicate"


def test_a_reactor_log_in_capitals_keeps_its_units(init):
    rows = "".join(f"{day},0.03,{0.03 - 0.003 * day:.3f}\n" for day in range(7))
    problem = init("TIME (D),INFLUENT (G/L),EFFLUENT (G/L)\n" + rows, "--template", "reactor")[0]
    assert problem.measurements["effluent"].unit == "mg/L"
    np.testing.assert_allclose(problem.data["effluent"].value, 30 - 3 * np.arange(7))
    np.testing.assert_allclose(problem.experiments["main"].tank.feed["S"].values, 30)
