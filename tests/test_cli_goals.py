"""The three questions, put to a program from the command line alone."""

import json
import re

import pytest
from scipy import stats

from torchgradent import analysis
from torchgradent.cli import main

AWK = [
    "--",
    "awk",
    "-v",
    "a={a}",
    "-v",
    "b={b}",
    'BEGIN { print "sum =", a + b; print "gap =", a - b }',
]
OUTPUTS = ["--output", "sum", "--output", "gap"]
BOX = ["--input", "a=0:1", "--input", "b=0:1", *OUTPUTS]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, brief_training):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(words) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return run


def top_of_report(command, tmp_path):
    command("report", "c.json", "--to", "r.html")
    return re.search("<section.*?</section>", (tmp_path / "r.html").read_text(), re.DOTALL)[0]


def test_the_best_safe_setting(command, tmp_path):
    goal = ["--minimize", "gap", "--constraint", "sum<=0.6", "--tolerance", "b=0.05"]
    command("run", "c.json", *BOX, *goal, "--budget", "12", *AWK)
    a, b = map(float, re.search(r"Best: a=(\S+), b=(\S+) ->", command("status", "c.json")).groups())
    assert [a, b] == pytest.approx([0, 0.6 - 1.645 * 0.05], abs=0.03)
    top = top_of_report(command, tmp_path)
    assert "The best setting gives gap" in top and "<svg" in top


def test_the_chance_of_failure(command, tmp_path):
    inputs = ["--input", "a=norm:1:0.3", "--input", "b=norm:2:0.4", *OUTPUTS]
    assert "a = 1.0" in command("run", "c.json", *inputs, "--dry-run", *AWK)
    command("run", "c.json", *inputs, "--level", "sum=4.5", "--budget", "13", *AWK)
    command("run", "c.json", *inputs, "--budget", "14", *AWK)
    found = float(re.search(r"P\(sum > 4.5\) = (\S+)", command("status", "c.json"))[1])
    assert found == pytest.approx(stats.norm.sf(3), rel=0.1)
    top = top_of_report(command, tmp_path)
    assert "The chance that sum is above 4.5" in top and "<svg" in top


def test_a_reliable_design(command, tmp_path):
    inputs = ["--input", "a=0:5", "--input", "b=norm:2:0.4", *OUTPUTS, "--reliability", "0.999"]
    goal = ["--minimize", "a^2 + 1", "--co", "gap>=0"]
    command("run", "c.json", *inputs, *goal, "--budget", "14", *AWK)
    status = command("status", "c.json")
    a = float(re.search(r"Best: a=(\S+) -> a\^2 \+ 1=", status)[1])
    assert a == pytest.approx(stats.norm(2, 0.4).isf(0.001), abs=0.02)
    assert "Reliability index: 3." in status
    assert "<svg" in top_of_report(command, tmp_path)
    assert "Its chance of breaking a constraint is 0.00" in (tmp_path / "r.html").read_text()


def test_the_chance_of_a_violation(command, tmp_path):
    inputs = ["--input", "a=norm:1:1", "--input", "b=norm:0:1", "--correlation", "a,b=0.5"]
    limits = ["--constraint", "sum<=6", "--constraint", "gap<=4"]
    command("run", "c.json", *inputs, *OUTPUTS, *limits, "--budget", "16", *AWK)
    status = command("status", "c.json")
    found = float(re.search(r"P\(violation\) = (\S+)", status)[1])
    assert found == pytest.approx(stats.norm.sf([5 / 3**0.5, 3]).sum(), rel=0.1)
    assert "Correlations: a and b 0.5" in status and "  gap<=4: 0.001" in status
    top = top_of_report(command, tmp_path)
    assert "The chance of breaking a constraint is 0.003" in top and "<svg" in top


def test_a_front_keeps_the_order_of_its_flags(command, tmp_path):
    command("run", "c.json", *BOX, "--minimize", "sum", "--maximize", "gap", "--budget", "12", *AWK)
    status = command("status", "c.json")
    assert "Goal: the least sum and the greatest gap" in status
    sums = [*map(float, re.findall(r"-> sum=(\S+),", status))]
    assert len(sums) > 2 and sums == sorted(sums)
    top = top_of_report(command, tmp_path)
    assert f"The Pareto front has {len(sums)} runs" in top and "<svg" in top


def test_calibration(command, tmp_path):
    command("run", "c.json", *BOX, "--budget", "12", *AWK)
    (tmp_path / "seen.csv").write_text("# Tuesday\nA (m);sum;gap\n0,2;0,5;\n0,6;0,9;0,3\n")
    words = "calibrate", "c.json", "seen.csv", "--sd", "sum=0.01"
    assert "The error of 'gap' can't be learned" in command(*words, status=2)
    printed = command(*words, "--sd", "gap=0.01", "--to", "draws.csv")
    line = re.search(r"  b = (\S+) \(.*", printed)
    assert float(line[1]) == pytest.approx(0.3, abs=0.005)
    assert len((tmp_path / "draws.csv").read_text().splitlines()) == 1025
    assert line[0] in command("status", "c.json")
    command("run", "c.json", "--budget", "13", *AWK)
    assert len(json.loads((tmp_path / "c.json").read_text())["measurements"]["observations"]) == 2
    top = top_of_report(command, tmp_path)
    assert "The inputs behind 2 observations" in top and "<svg" in top


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_posterior_is_kept_until_the_runs_change(command, tmp_path, monkeypatch):
    calls, calibrate = [], analysis.calibrate
    monkeypatch.setattr(
        analysis, "calibrate", lambda *a, **k: calls.append(1) or calibrate(*a, **k)
    )
    command("run", "c.json", *BOX, "--budget", "10", *AWK)
    (tmp_path / "seen.csv").write_text("a,sum\n0.2,0.5\n0.2,0.9\n")
    line = re.search(r"  b = .*", command("calibrate", "c.json", "seen.csv", "--sd", "sum=0.01"))[0]
    status = command("status", "c.json")
    assert line in status and "No setting explains" in status
    assert "No setting explains" in top_of_report(command, tmp_path)
    assert len(calls) == 2  # One as it was asked for, and one as if the solver were 5% wrong.
    command("remove", "c.json", "0")
    assert "  b = " in command("status", "c.json") and len(calls) == 4


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--maximize", "sum", "--minimize", "sum"], "an objective twice"),
        (["--minimize", "sum)+(gap"], "one whole formula"),
        (["--minimize", "sqrt(-1 - a)"], "no finite value"),
        (["--maximize", "sum", "--reliability", "0.99"], "needs something to be uncertain"),
        (["--maximize", "sum", "--correlation", "a,b=0.5"], "inputs that have distributions"),
        (["--maximize", "total"], "none of the outputs"),
        (["--maximize", "total", "--dry-run"], "none of the outputs"),
        (["--maximize", "sum", "--level", "gap=0"], "one goal"),
        (["--constraint", "sum<=1"], "need an `objective`"),
        (["--maximize", "sum", "--tolerance", "a=0.1", "--tolerance", "a=0.2"], "at most one"),
    ],
)
def test_a_wrong_goal_spends_no_run(command, tmp_path, flags, message):
    assert message in command("run", "c.json", *BOX, *flags, "--budget", "3", *AWK, status=2)
    assert not [*tmp_path.glob("c*")]


@pytest.mark.filterwarnings("always::UserWarning")
def test_distributions_that_are_mistyped(command, capsys, tmp_path):
    (tmp_path / "t.csv").write_text("a,b,y\n")
    words = "suggest", "t.csv", "--output", "y", "--input", "a=0:1", "--input"
    assert "write 'gumbel_r'" in command(*words, "b=gumble_r:10:2")
    assert "Warning" not in command(*words, "b=host:80")
    for spec in ("norm:0:-1", "norm:0:1:2", "norm:0:x", "norm:0:1:log"):
        with pytest.raises(SystemExit):
            main([*words, f"b={spec}"])
        assert spec in capsys.readouterr().err


def test_a_cheap_solver_beside_the_dear_one(command, tmp_path):
    flags = ["--input", "a=0:1", "--fidelity", "b=0.30:1,0.5:8", *OUTPUTS]
    assert "b = 0.30" in command("run", "c.json", *flags, "--dry-run", *AWK)
    command("run", "c.json", *flags, "--budget", "5.5", *AWK)
    status = command("run", "c.json", "--budget", "6", *AWK)
    assert 5 <= float(re.search(r"Cost: (\S+) runs", status)[1]) <= 6
    assert "Agreement of 0.30 on sum: correlation 1.00" in status
    for table, expected in (("a\n0.25\n", 0.75), ("a,b\n0.25,0.3\n", 0.55)):
        (tmp_path / "at.csv").write_text(table)
        row = command("predict", "c.json", "--at", "at.csv").splitlines()[1].split(",")
        assert float(row[2]) == pytest.approx(expected, abs=0.01)
    flags[3] = "b=0.30:1,0.5:9"
    assert "other inputs" in command("run", "c.json", *flags, "--budget", "7", *AWK, status=2)
    (tmp_path / "runs.csv").write_text("a,b,sum,gap\n")
    rows = command("suggest", "runs.csv", *flags)
    assert (rows.count(",0.30\n"), rows.count(",0.5\n")) == (5, 4)
