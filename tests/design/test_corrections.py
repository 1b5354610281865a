"""Correcting the record, and keeping a campaign in its own file from the command line."""

import csv
import io
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchgradent as tg
from tests.helpers import points
from torchgradent.cli import main
from torchgradent.cli.flags import parser
from torchgradent.tables.sentinels import sentinels

pytestmark = pytest.mark.usefixtures("brief_training")
LINE = ["--input", "x=0:10", "--output", "y"]
TELL = ["tell", "c.json", "t.csv"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(rows, header="x,y", name="t.csv"):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")


def squares(**changed):
    return [(x, changed.get(f"at_{x}", x * x)) for x in range(11)]


def stored():
    return tg.SequentialDesign.load("c.json")


def printed(capsys):
    return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))


def told(**options):
    design = tg.SequentialDesign({"x": (0, 10)}, **options)
    design.tell([{"x": x, "y": y} for x, y in squares(at_5=40)])
    return design


def test_replace_puts_a_row_in_the_place_of_its_run():
    design = told()
    design.ask()
    assert design.predict([[5]])["y"].mean > 30
    design.tell([{"x": 5, "y": 25, "note": "rerun"}, {"x": 2, "y": None}], replace=True)
    assert [run.y for run in design.runs[:7]] == [0, 1, None, 9, 16, 25, 36]
    assert design.runs[5].recorded == {"note": "rerun"}
    assert design.history == {"y": {}}
    assert design.predict([[5]])["y"].mean == pytest.approx(25, abs=1)
    design.tell([[2], design.runs[-1].x], [4, 7], replace=True)
    assert [run.status for run in design.runs] == ["ok"] * 12


def test_replace_is_refused_where_it_has_no_one_meaning():
    with pytest.raises(ValueError, match=r"noisy.*`remove`"):
        told(noisy=True).tell({"x": 5, "y": 25}, replace=True)
    design = told()
    with pytest.raises(ValueError, match="Rows 0 and 1"):
        design.tell([[5], [5]], [25, 26], replace=True)
    assert design.runs == told().runs
    with pytest.warns(UserWarning, match="replace=True"):
        design.tell({"x": 5, "y": None})


def test_remove_takes_out_runs_of_any_status():
    design = told(checkpoint="c.json")
    design.mark_failed([0, 1])
    design.ask()
    for wrong in ([3, 12], [-1], [1.5], [True], "3"):
        with pytest.raises(ValueError, match="ind"):
            design.remove(wrong)
    design.remove(np.array([11, 0, 5]))
    assert [run.x[0] for run in stored().runs] == [1, 2, 3, 4, 6, 7, 8, 9, 10]
    assert stored().predict([[5]])["y"].mean == pytest.approx(25, abs=1)


def test_a_mended_table_is_refused_with_every_conflict_until_it_may_replace(capsys):
    write(squares(at_5=-9999, at_7=94))
    assert main([*TELL, *LINE]) == 0
    before = stored().runs
    write([*squares(at_5="failed"), (0.5, 0.25)])
    assert main(TELL) == 2
    error = capsys.readouterr().err
    assert "row 7 has failed, but run 5, at x=5, has y=-9999" in error
    assert "row 9 has y=49.0, but run 7, at x=7, has y=94" in error
    assert stored().runs == before
    assert main([*TELL, "--replace"]) == main(TELL) == 0
    assert "Added 1 of the 12 runs in t.csv to c.json. Replaced 2." in capsys.readouterr().err
    assert stored().predict([[5], [7]])["y"].mean == pytest.approx([25, 49], abs=1)
    assert main([*TELL, "--replace", "--noisy"]) == 2


def test_an_empty_cell_says_nothing_and_failed_withdraws_an_output():
    write([(1, 5, 6), (2, 7, 8)], "x,y,z")
    assert main([*TELL, *LINE, "--output", "z"]) == 0
    write([(1, 5, ""), (2, 7, 8)], "x,y,z")
    assert main(TELL) == 0
    write([(1, 4, ""), (2, 7, "failed")], "x,y,z")
    assert (main(TELL), main([*TELL, "--replace"])) == (2, 0)
    assert [run.y for run in stored().runs] == [{"y": 4, "z": 6}, {"y": 7, "z": None}]


def test_a_curve_is_replaced_whole_and_its_table_can_be_told_again(capsys):
    header = "x,y,c[0],c[1]"
    write([(1, 1, 10, 11), (2, 2, 20, "nan"), (3, 3, 30, 31)], header)
    assert main([*TELL, *LINE, "--output", "c:curve"]) == 0
    before = stored().runs
    write([(1, "", "", 12)], header)
    assert main([*TELL, "--replace"]) == 2
    capsys.readouterr()
    assert main(["runs", "c.json"]) == 0
    Path("t.csv").write_text(capsys.readouterr().out)
    assert main([*TELL, "--replace"]) == 0
    assert stored().runs == before


def test_an_older_or_a_fuller_table_adds_nothing():
    write([(0.123, 1.01), (5.23, -77), (9.12, 3)])
    assert main([*TELL, *LINE]) == 0
    write([(5.23, "failed")])
    assert main([*TELL, "--replace"]) == 0
    write([(0.123456, 1.01234), (5.23, -77), (9.12345, 3)])
    assert main(TELL) == 0
    assert [run.y for run in stored().runs] == [1.01, None, 3]


def test_a_mistyped_input_is_said_and_a_removal_can_be_undone(capsys):
    assert main(["suggest", "c.json", *LINE, "--count", "2"]) == 0
    write([(stored().runs[0].x[0] + 0.4321, 1 / 3)])
    assert main(TELL) == 0
    assert "row 2, match none of the 2 that are pending" in capsys.readouterr().err
    before = stored().runs
    assert main(["remove", "c.json", "0"]) == 0
    Path("t.csv").write_text("\n".join(capsys.readouterr().err.splitlines()[1:3]))
    assert main(TELL) == 0
    assert stored().runs == before


def test_replace_clears_a_record_that_has_both_runs():
    design = tg.SequentialDesign({"x": (0, 10)})
    design.tell([[5], [5], [6]], [math.nan, 77, 36])
    design.save("c.json")
    write([(5, "failed"), (6, 36)])
    assert main([*TELL, "--replace"]) == 0
    assert [run.y for run in stored().runs] == [None, 36]


def test_a_code_for_failure_is_found_and_marked(capsys):
    y = np.random.default_rng(0).random(18).round(4)
    y[::3] = -1
    write(zip(np.linspace(0, 10, 18), y, strict=True))
    assert main([*TELL, *LINE]) == 0
    assert "So have 5 more rows" in (warning := capsys.readouterr().err)
    assert "--as-failed -1." in warning
    assert main([*TELL, "--as-failed", "-1", "--replace"]) == 0
    assert [run.status for run in stored().runs] == ["failed", "ok", "ok"] * 6
    with pytest.warns(UserWarning, match=r"mark_failed\(\[0, 3, 6, 9, 12, 15\]\)"):
        tg.SequentialDesign({"x": (0, 10)}).tell(np.linspace(0, 10, 18)[:, None], y)


@pytest.mark.parametrize(
    ("repeated", "shift", "is_code"),
    [(-1, 0, True), (-2, 3, True), (99, 0, True), (1, -4, True)]
    + [(plateau, 0, False) for plateau in (0, 1, 2)]
    + [(0, 5, False), (-1, -1, False), (-1, -0.5, False)],
)
def test_a_true_plateau_is_no_code(repeated, shift, is_code):
    others = (points(12, 1)[:, 0] + shift).tolist()
    assert sentinels(others + [float(repeated)] * 6) == ({repeated} if is_code else set())


def test_tells_at_once_lose_nothing():
    jobs = []
    for i in range(3):
        write(squares()[i::3], name=f"{i}.csv")
        command = [sys.executable, "-m", "torchgradent", "tell", "c.json", f"{i}.csv", *LINE]
        jobs.append(subprocess.Popen(command))
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert sorted(run.y for run in stored().runs) == [y for _, y in squares()]


def test_rounding_is_judged_against_the_range():
    write([(300.4, 5.001), (300.6, 5.002)], "T,y")
    assert main([*TELL, "--input", "T=300:301"]) == 0
    write([(300, 5), (301, 5)], "T,y")
    assert main(TELL) == 0
    assert len(stored().runs) == 4
    design = tg.SequentialDesign({"f": (2.4e9, 2.405e9)})
    design.tell({"f": 2.40125e9, "y": None, "status": "pending"})
    with pytest.warns(UserWarning, match="match none"):
        design.tell({"f": 2.4e9, "y": 1})
    assert [run.status for run in design.runs] == ["ok", "pending"]


def test_a_setting_has_figures_enough_for_its_range():
    design = tg.SequentialDesign({"f": (1e9, 1e9 + 1000)}, objective="y")
    design.tell([[1e9 + x] for x in (0, 200, 412, 700, 1000)], -210000 + np.r_[1, 2, 5, 3, 1] / 1e3)
    assert "Best: f=1000000412 -> y=-209999.995" in design.summary()
    assert "-209999.999 to -209999.995" in design.summary()
    design.save("c.json")
    assert main(["report", "c.json", "--to", "c.html"]) == 0
    page = Path("c.html").read_text()
    assert page.count("<td>1000000412</td>") == 2
    assert "gives y = -209999.995" in page
    assert ">1000000200<" in page


def test_a_numeric_column_that_is_only_recorded_stays_numbers():
    Path("t.csv").write_text("x;y;steps;time;code;n\n1;2,5;17;0,25;007;1.900\n2;3,5;18;;8;3\n")
    assert main([*TELL, *LINE]) == 0
    assert stored().runs[0].recorded == {"steps": 17, "time": 0.25, "code": "007", "n": "1.900"}
    assert stored().to_frame()[["steps", "time"]].dtypes.map(str).tolist() == ["int64", "float64"]


def test_a_campaign_lives_in_its_own_file(capsys):
    assert main(["suggest", "c.json", *LINE, "--level", "-1e-3"]) == 0
    start = [float(row["x"]) for row in printed(capsys)]
    assert main(["suggest", "c.json", "--count", "2"]) == main(["runs", "c.json"]) == 0
    assert [run.status for run in stored().runs] == ["pending"] * 7
    assert stored().level == {"y": -1e-3}
    capsys.readouterr()
    assert main(["runs", "c.json"]) == 0
    rows = printed(capsys)
    assert [(row["index"], float(row["x"])) for row in rows[:5]] == [*zip("01234", start)]  # noqa: B905
    for row in rows[:6]:  # The table is filled in and told, as it stands.
        row["y"] = float(row["x"]) - 4
    write([row.values() for row in rows], ",".join(rows[0]))
    assert main(TELL) == main(["remove", "c.json", "0", "6"]) == 0
    assert [(run.status, run.recorded) for run in stored().runs] == [("ok", {})] * 5
    assert main(["remove", "c.json", "1", "5"]) == 2
    assert len(stored().runs) == 5


def test_abbreviations_of_the_last_release_still_work():
    problem = "input fidelity output noisy level maximize minimize constraint tolerance seed help"
    own = "budget dry-run workers timeout target-error directory template results stdin extract"
    for words, flags in (
        (["run", "c"], f"{problem} {own} fail-on"),
        (["tell", "c", "t"], problem),
        (["suggest", "c"], f"{problem} count plot"),
    ):
        values = {"input": "a=1", "fidelity": "a=b:1,c:2", "tolerance": "a=1", "extract": "a=b"}
        for flag in (flag for flag in flags.split() if flag != "help"):
            value = [] if flag in ("noisy", "dry-run") else [values.get(flag, "1")]
            whole = parser().parse_args([*words, f"--{flag}", *value])
            for prefix in (flag[:size] for size in range(1, len(flag))):
                if sum(other.startswith(prefix) for other in flags.split()) == 1:
                    assert parser().parse_args([*words, f"--{prefix}", *value]) == whole


def test_errors_that_rest_on_a_withdrawn_run_are_dropped(brief_training):
    design = tg.SequentialDesign({"a": (0, 1)}).run(lambda a: a**2, 9, progress=False)
    assert design.history["y"]
    design.mark_failed(0)
    assert not design.history["y"]
