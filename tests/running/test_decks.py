"""Decks and case folders as real solvers need them."""

import json
import os
import sys
from pathlib import Path, PurePath

import pytest

import torchgradent as tg
from torchgradent.running.process import supervised
from torchgradent.running.templates import fill


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch, brief_training):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
        Path(name).chmod(0o755)


def run(command, budget=2, inputs=None, **options):
    design = tg.SequentialDesign(inputs or {"T": (290, 340)}, **options)
    return design.run(command, budget, progress=False)


def assert_echoes(design):
    assert len(design.train_Y) == len(design.runs) > 0
    assert design.train_Y.equal(design.train_X)


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{T:10.3f}|{T:<10.2e}|{n:5d}|{f:>6}", "   300.123|3.00e+02  |    7|   air"),
        ("{T:10}{tiny:10}{n:10}", "300.123457-1.235e-07         7"),
        ("{{T}} {{ n }} {{n:03d}} {{{n}}} {{n}*2}", "300.123456789 7 007 {7} {7*2}"),
        ("{T: 3} {T:1,n:2}x ${T} ${T:-1} { T } {T:abc}", None),
        ("{tiny}", "-1.23456789e-07"),
    ],
)
def test_places(text, filled):
    values = {"T": 300.123456789, "n": 7, "f": "air", "tiny": -1.23456789e-7}
    assert fill(text, values) == (filled or text)


def test_a_negative_argument_is_not_taken_for_a_flag():
    script = (
        "import argparse; p = argparse.ArgumentParser(); p.add_argument('--x', type=float); "
        "print(p.parse_args().x)"
    )
    assert tg.Command([sys.executable, "-c", script, "--x", "{x}"])(x=-1.25e-5) == -1.25e-5
    assert fill("{x}", {"x": -1e-300}, is_argument=True) == "-1e-300"


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("{T:6.3f}", "too wide for the 6 columns"),
        ("{T:F10.3}", "no format spec that is known"),
        ("{T:5d}", "does not suit"),
        ("{T:.0e}", "more digits"),
        ("{T} {f:.1f}", "more digits"),
    ],
)
def test_a_spec_that_cannot_work_spends_nothing(place, message):
    with pytest.raises(RuntimeError, match=message):
        run(tg.Command(["echo", place, "{f}"]), 2, {"T": (290, 340), "f": tg.Choice([0.25, 0.5])})
    assert not Path("runs").exists()


def test_a_run_is_recorded_at_the_value_that_the_solver_got():
    write({"deck": "{T:8.1f}\n"})
    design = run(tg.Command(["sh", "-c", "cat deck; echo {T} > full"], templates="deck"), 8)
    assert_echoes(design)
    assert design.train_X.equal(design.train_X.round(decimals=1))
    assert float(Path("runs/run-0001/full").read_text()) == design.runs[0].x[0]
    assert json.loads(Path("runs/run-0001/inputs.json").read_text())["T"] == design.runs[0].x[0]


def test_rounding_leads_neither_to_a_repeat_nor_out_of_the_box():
    with pytest.warns(UserWarning, match="used up"):
        design = run(tg.Command(["echo", "{T:.0f}"]), 20, {"T": (0.3, 6.7)})
    assert sorted(design.train_X[:, 0].tolist()) == [1, 2, 3, 4, 5, 6]


def test_a_bare_place_in_fixed_columns_is_said():
    write({"deck.k": "*KEYWORD\n*MAT_ELASTIC\n         1       {T}       0.3\n"})
    with pytest.warns(UserWarning, match=r"fixed columns.*\{T:10\}"):
        run(tg.Command(["echo", "1"], templates="deck.k"), 1)


@pytest.mark.parametrize(
    "options",
    [
        {"stdin": "case/deck.in"},
        {"stdin": "case/deck.in", "templates": ["case"]},
        {"stdin": "case/deck.in", "templates": ["case/deck.in"]},
        {"stdin": "deck.in", "templates": ["case/deck.in"]},
    ],
)
def test_a_deck_on_stdin(options):
    write({"case/deck.in": "{T}\n"})
    assert_echoes(run(tg.Command(["cat"], **options)))
    with pytest.raises(FileNotFoundError, match="stdin"):
        tg.Command(["cat"], stdin="none.in")


def test_pwd_is_the_runs_folder(monkeypatch):
    monkeypatch.setenv("PWD", os.getcwd())
    script = "import os; print(open(os.environ['PWD'] + '/deck').read())"
    write({"deck": "{T}"})
    assert_echoes(run(tg.Command([sys.executable, "-c", script], templates="deck")))


@pytest.mark.parametrize(
    "start",
    [
        "#!/bin/sh\ncd ${0%/*} || exit 1\ncat deck",
        '#!/bin/sh\nHERE="$(cd "$(dirname "$0")" && pwd)"\ncd "$HERE"\ncat deck',
        f"#!{sys.executable}\nimport os\nos.chdir(os.path.dirname(__file__))\n"
        "print(open('deck').read())",
    ],
)
def test_a_script_that_goes_to_its_own_folder_runs_in_the_runs(start):
    write({"Allrun": start, "deck": "{T}"})
    assert_echoes(run(tg.Command(["./Allrun"], templates=["deck"])))


def test_a_script_may_use_its_neighbours_where_they_are():
    write({"bin/go": '#!/bin/sh\n"$(dirname "$0")/solver"', "bin/solver": "#!/bin/sh\ncat deck"})
    write({"deck": "{T}"})
    assert_echoes(run(tg.Command(["bin/go"], templates=["deck"])))


@pytest.mark.parametrize("program", ["./Allrun", "case/Allrun", "ABSOLUTE"])
def test_a_case_with_its_own_script(program):
    write({"case/Allrun": "#!/bin/sh\ncd ${0%/*}\ncat system/deck", "case/system/deck": "{T}"})
    program = program.replace("ABSOLUTE", str(Path("case/Allrun").absolute()))
    assert_echoes(run(tg.Command([program], templates=["case"])))


def test_a_path_to_a_template_means_its_copy():
    write({"circuits/a.cir": "{T}"})
    assert_echoes(run(tg.Command(["cat", "./circuits/a.cir"], templates=["circuits/a.cir"])))


def test_the_present_folder_is_a_case_less_the_campaign():
    write({"Allrun": "#!/bin/sh\ncd ${0%/*}\ncat deck >> out", "deck": "{T}", "out": "1 2\n"})
    for budget in (1, 2):
        command = tg.Command(["./Allrun"], templates=["."], results="out")
        design = run(command, budget, checkpoint="c.json")
    assert_echoes(design)
    own = {"inputs.json", "stdout.txt", "stderr.txt"}
    assert set(os.listdir("runs/run-0002")) - own == {"Allrun", "deck", "out"}


def test_a_case_arrives_whole():
    write({"mesh/points": "{T}", "case/0.orig/U": "{T}"})
    Path("case/logs/empty").mkdir(parents=True)
    for link, target in {"mesh": "../mesh", "0": "0.orig", "up": "..", "lost": "none"}.items():
        Path("case", link).symlink_to(target)
    script = "test -d case/logs/empty -a -L case/lost && cat case/mesh/points; echo; cat case/0/U"
    assert tg.Command(["sh", "-c", script], templates="case")(T=5) == 5
    assert Path("runs/run-0001/stdout.txt").read_text() == "5\n5"
    assert Path("mesh/points").read_text() == "{T}"


def test_a_batch_file_is_not_given_what_a_shell_would_act_on(monkeypatch):
    monkeypatch.setattr("sys.platform", "win32")
    with pytest.raises(ValueError, match="through a shell"):
        supervised(["run.BAT", "a&del x"], Path(), PurePath())
