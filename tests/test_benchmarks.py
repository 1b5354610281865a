"""The benchmarks' harness keeps each commit's figures apart."""

import importlib
import json
import subprocess
import sys

import pytest

from benchmarks import failure, versions, worker
from benchmarks.generated.answers import ANSWERS, Score
from benchmarks.generated.table import print_tables
from benchmarks.jobs import run_jobs
from benchmarks.results import PUBLISHED, RESULTS, Published, Results, open_results, parser
from benchmarks.versions import CHECKOUT, commit_of, snapshot

# This stands in for the worker in the copy of a commit's package, and reports which copy it is.
WORKER = """
import json, sys
import torchgradent
for line in sys.stdin:
    print(json.dumps({"release": torchgradent.RELEASE}), flush=True)
"""


@pytest.fixture
def release(tmp_path, monkeypatch):
    """Gives a function that writes a release of a tiny package in a repository of its own."""
    monkeypatch.setattr(versions, "ROOT", tmp_path)
    git = ["git", "-C", tmp_path, "-c", "user.name=Test", "-c", "user.email=test@example.org"]
    subprocess.run([*git, "init", "--quiet"], check=True)
    (tmp_path / ".gitignore").write_text(".cache/\n")
    (tmp_path / "torchgradent").mkdir()

    def write(number, commit=True):
        (tmp_path / "torchgradent/__init__.py").write_text(f"RELEASE = {number}\n")
        if commit:
            subprocess.run([*git, "add", "--all"], check=True)
            subprocess.run([*git, "commit", "--quiet", "--no-verify", "-m", "Release"], check=True)
        return commit_of(CHECKOUT)

    return write


@pytest.fixture
def command(tmp_path, capsys):
    """Gives a function that runs a benchmark of one figure, and returns what it prints."""

    def run(figure, *flags):
        path = tmp_path / "benchmarks/results/toy.jsonl"
        results = open_results(parser("toy", None).parse_args(["--results", str(path), *flags]))
        results.ensure(lambda: {"error": figure}, seed=0)
        results.print_table(["error"], [results.column("error", [0])])
        return capsys.readouterr().out

    return run


def table(commit, figure):
    return f"Commit {commit}.\n\n| error |\n| --- |\n| {figure} |\n\n"


def test_a_command_resumes_only_from_its_own_commit_and_names_it(release, command):
    first = release(1)
    assert command(0.1) == table(first, 0.1)
    assert command(0.9) == table(first, 0.1)
    second = release(2)
    assert command(0.2) == table(second, 0.2)
    assert command(0.9, "--commit", "HEAD~") == table(first, 0.1)


def test_the_checkout_is_never_measured_in_another_commits_name(release, command):
    first = release(1)
    release(2)
    with pytest.raises(SystemExit, match=f"no row of commit {first}"):
        command(0.2, "--commit", first)
    with pytest.raises(SystemExit, match="Expected a commit"):
        command(0.2, "--commit", "no-such-branch")


def test_each_uncommitted_edit_has_rows_of_its_own(release, command, tmp_path):
    clean = release(1)
    command(0.1)
    edited = release(2, commit=False)
    assert edited.startswith(f"{clean}-dirty-")
    assert command(0.2) == table(edited, 0.2)
    (tmp_path / "benchmarks/new.py").write_text("")
    assert command(0.3) == table(commit_of(CHECKOUT), 0.3)
    assert command(0.9, "--commit", edited) == table(edited, 0.2)
    with pytest.raises(SystemExit, match="no longer has"):
        snapshot(edited)


def test_a_worker_has_the_package_of_the_commit_that_is_measured(release, tmp_path):
    commits = [release(1), release(2), release(3, commit=False)]
    for number, commit in enumerate(commits, 1):
        harness = snapshot(commit) / "benchmarks"
        harness.mkdir()
        (harness / "__init__.py").touch()
        (harness / "worker.py").write_text(WORKER)
        rows = run_jobs(Results(tmp_path / "rows.jsonl", commit), [{"seed": 0}, {"seed": 1}])
        assert rows == [{"seed": seed, "release": number} for seed in (0, 1)]


def test_a_reprint_needs_each_run_exactly_once(tmp_path):
    path = tmp_path / "rows.jsonl"
    for commit in ("aaaaaaa", "bbbbbbb"):
        Results(path, commit).add({"seed": 0}, {"error": 0.1})
    for commits in (["ccccccc"], ["aaaaaaa", "bbbbbbb"]):
        with pytest.raises(SystemExit, match="Expected one published row"):
            Published(path, commits).ensure(dict, seed=0)


def test_every_stored_row_has_a_commit():
    for path in RESULTS.glob("*.jsonl"):
        assert all("commit" in json.loads(line) for line in path.read_text().splitlines())
        assert path.stem in json.loads(PUBLISHED.read_text())


@pytest.mark.parametrize("name", sorted(json.loads(PUBLISHED.read_text())))
def test_the_published_tables_are_reprinted(name, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [name, "--published"])
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    # The true probabilities take minutes to sample.
    monkeypatch.setattr(failure.System, "probability", 0.001)
    importlib.import_module(f"benchmarks.{name}").main()
    printed = capsys.readouterr().out
    assert printed.count("\n\n| ") == printed.count("\n| --- |") > 0
    assert printed.startswith("Published rows of commit")
    assert "| nan |" not in printed


def test_an_interval_is_scored_in_its_own_standard_deviations():
    ends = [[-1.96, -1.96, 0.0, 3.0], [1.96, 1.96, 0.0, 3.0]]
    score = Score.of(ends, true=[1.0, -6.0, 0.0, 3.2], error=[0.0, 0.0, 0.0, 0.1])
    assert score.misses == pytest.approx([1, 6, 0, 2])
    expected = {"held": 0.5, "width": 1.96, "values": 4, "wrong": 1, "worst": 6}
    assert score.summary() == pytest.approx(expected)


def test_the_generated_tables_count_silent_misses_apart(tmp_path, capsys):
    def row(features, held, wrong, **notes):
        scores = {"held": held, "width": 0.2, "values": 10, "wrong": wrong}
        return {"features": features, "answers": {"predict": scores | notes}}

    rows = [
        row(["jump", "noise"], 1.0, 0),
        row(["jump"], 0.5, 2),
        row(["kink", "noise"], 0.0, 7, warnings=["The simulator probably fails."]),
        {"features": ["kink"], "answers": {"predict": {"refusal": "No run has succeeded."}}},
    ]
    print_tables(Results(tmp_path / "rows.jsonl", "aaaaaaa"), rows)
    lines = capsys.readouterr().out.splitlines()
    assert "| predict | 3 | 1 | 1 | 0.5 | 0.2 | 2 | 1 | 9 of 30 |" in lines
    assert {"| jump | 0.75 (2) |", "| kink | 0.00 (1) |", "| noise | 0.50 (2) |"} <= {*lines}


def test_a_generated_problem_is_run_and_scored(brief_training, tmp_path, capsys):
    """This seed's campaigns have two fidelities, and are saved and loaded."""
    row = json.loads(json.dumps(worker.measure("generated", seed=2)))
    # It has no distributions and no noise.
    assert row["answers"].keys() == ANSWERS.keys() - {"violation", "one more run"}
    assert [name for name, own in row["answers"].items() if "refusal" in own] == []
    assert row["answers"]["predict"]["held"] > 0.5
    assert row["answers"]["best"]["true_risk"] == 0
    print_tables(Results(tmp_path / "rows.jsonl", "aaaaaaa"), [row])
    assert capsys.readouterr().out.count("\n| --- |") == 4
