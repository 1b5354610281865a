"""From a solver to a report, on the command line."""

import csv
import io
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import torchgradent as tg
from tests.helpers import cliff, points
from torchgradent.cli import main
from torchgradent.report.verdict import verdict

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.usefixtures("brief_training")
ATTACK = "</pre></svg><script>console.error(1)</script><img src=x.png> & \"'"


def commands():
    """Those of the page, in order."""
    page = (ROOT / "docs/programs.md").read_text().replace("\\\n", " ")
    lines = re.findall(r"^torchgradent .*", page, re.M)
    return [shlex.split(line, comments=True)[1:] for line in lines]


WING = {
    words[0]: words
    for words in map(
        str.split,
        [
            "run wing.json --input angle=0:22 --input mach=0.1:0.75 --input flaps=0:3:int "
            "--input closure=laminar,k-omega --output lift --output drag:log --budget 40 "
            "--workers 4 --timeout 1 -- ./solver --angle {angle} --mach {mach} {flaps} {closure}",
            "status wing.json",
            "predict wing.json --at points.csv",
            "report wing.json --to wing.html",
            "export wing.json --to wing.onnx",
        ],
    )
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def browser():
    found = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if found is None:
        pytest.skip("Chromium is not installed.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found)


def opened(browser, path, width=390):
    """Fails on any message in the console, any request, and any sideways scrolling."""
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    for kind in ("console", "pageerror", "request"):
        page.on(kind, lambda event: events.append(getattr(event, "url", event)))
    page.goto(address := Path(path).absolute().as_uri())
    assert events == [address]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert not re.search(r"\bnan\b", page.inner_text("main"))
    return page


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="ngspice is not installed.")
def test_the_tutorial_drives_ngspice(capsys):
    shutil.copytree(ROOT / "tutorials", "tutorials")
    Path("points.csv").write_text("Vin,Re,R2\n1.5,600,9000\n4.5,600,9000\n")
    dry, run, status, predict, report, export = commands()
    assert main(dry) == 0
    shown = re.search(r"```text\n(.*?)Read", (ROOT / "docs/programs.md").read_text(), re.S)[1]
    assert shown in (printed := capsys.readouterr().out)
    assert "vout = 2.69" in printed
    assert not Path("trigger.json").exists()
    assert main([word.replace("80", "30") for word in run]) == main(status) == 0
    assert "30 successful, 0 failed" in capsys.readouterr().out
    assert main(predict) == 0
    low, high = (float(row["vout"]) for row in csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert (low, high) == pytest.approx((2.69, 9.0), abs=0.7)
    assert main(report) == main(export) == 0
    assert "What moves vout" in Path("trigger.html").read_text()


def test_a_campaign_is_killed_resumed_and_reported(capsys, browser):
    if shutil.which("cc") is None:
        pytest.skip("There is no C compiler.")
    subprocess.run(["cc", ROOT / "tests/data/solver.c", "-o", "solver", "-lm"], check=True)
    command, run = WING, WING["run"]
    inputs = {"angle": (0, 22), "mach": (0.1, 0.75), "flaps": tg.Integer(0, 3)}
    inputs["closure"] = tg.Choice(["laminar", "k-omega"])
    with subprocess.Popen(
        [sys.executable, "-m", "torchgradent", *run], stderr=subprocess.PIPE
    ) as first:
        for _ in range(8):
            first.stderr.readline()
        assert main(command["status"]) == 0  # While it runs.
        first.kill()
    before = [run for run in tg.SequentialDesign.load("wing.json").runs if run.status != "pending"]
    assert 8 <= len(before) < 40
    doomed = tg.SequentialDesign(inputs, checkpoint="wing.json")
    doomed.tell(
        [
            dict(zip(inputs, x, strict=True), lift=None, status="pending")
            for x in ((1, 0.11, 0, "laminar"), (22, 0.75, 1, "laminar"))
        ]
    )
    del doomed
    assert main(run) == 0
    design = tg.SequentialDesign.load("wing.json")
    assert design.runs[: len(before)] == tuple(before)
    assert sum(run.status != "pending" for run in design.runs) == 40

    Path("points.csv").write_text("closure;Mach;angle;flaps;note\nk-omega;0,3;8;2;x\n")
    capsys.readouterr()
    assert main(command["predict"]) == 0
    header, row = csv.reader(io.StringIO(capsys.readouterr().out))
    assert header == [*inputs, "lift", "lift_sd", "drag", "drag_sd", "note"]
    lift = design.predict([[8, 0.3, 2, "k-omega"]])["lift"]
    assert row[:6] == ["8.0", "0.3", "2", "k-omega", str(lift.mean[0]), str(lift.sd[0])]
    assert lift.mean[0] == pytest.approx(1.04 / 0.91**0.5, abs=0.15)

    assert main(command["export"]) == main(command["report"]) == 0
    assert Path("wing.onnx").stat().st_size > 10_000
    for width in (390, 1280):
        page = opened(browser, "wing.html", width)
    text = page.inner_text("main")
    assert text.index("more runs worth it") < text.index("Predicted against actual")
    assert "negative density behind the shock" in text
    assert "timed out" in text
    assert len(set(re.findall(r"(\d+)% of the box(?:, which is left out| that fails)", text))) == 1
    visible = page.locator(".slices").first.locator(".slice:visible")
    shown = visible.inner_html()
    page.locator("select").first.select_option("4")
    assert visible.count() == 1
    assert visible.inner_html() != shown


def report_of(design, browser):
    design.save("c.json")
    assert main(["report", "c.json", "--to", "c.html"]) == 0
    return opened(browser, "c.html")


@pytest.mark.parametrize("runs", [0, 1, 3, 9])
@pytest.mark.parametrize(
    "inputs", [{ATTACK: (1, 9)}, {"a": tg.Integer(1, 9), ATTACK: tg.Choice([ATTACK, None])}]
)
def test_a_report_of_few_runs_keeps_text_as_text(runs, inputs, browser):
    design = tg.SequentialDesign(inputs, outputs=[f"y{ATTACK}", "wake", "flat"], level={"wake": 4})
    rows = design.suggest(runs + 2)
    for row in rows[:runs]:
        x = next(iter(row.values()))
        design.tell(row | {f"y{ATTACK}": x**2, "wake": [0, x, 2], "flat": 1, "note": ATTACK})
    design.tell(rows[-1] | {"status": "failed", "reason": ATTACK})
    page = report_of(design, browser)
    assert page.locator("script").count() == 1
    assert page.locator("img").count() == 0
    assert page.locator("pre").inner_text() == ATTACK
    assert ("no emulator to judge" in page.inner_text("main")) == (runs < 3)


def test_a_report_of_many_runs(browser, monkeypatch):
    monkeypatch.setattr("torchgradent.training.inducing.MAX_EXACT", 40)
    monkeypatch.setattr("torchgradent.training.inducing.FIRST_STAGE", 40)
    design, X = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)}), points(10_000)
    design.tell(X, cliff(X))
    assert report_of(design, browser).locator(".runs tbody tr").count() == 10_000
    assert Path("c.html").stat().st_size < 2e6


ECHO = ["--", "sh", "-c", "echo {a} 2"]
FLAGS = ["--input", "a=1:9:log", "--input", "g=9.81", "--output", "p:log", "--output", "q"]


def test_a_larger_budget_goes_on_and_other_inputs_are_refused(capsys):
    extras = ["--noisy", "--level", "p=3", "--seed", "4"]
    assert main(["run", "c.json", *FLAGS, *extras, "--budget", "6", *ECHO]) == 0
    assert main(["run", "c.json", "--budget", "99", "--target-error", "0.1", *ECHO]) == 0
    design, stored = tg.SequentialDesign.load("c.json"), Path("c.json").read_bytes()
    assert (len(design.runs), design.level, design.log_scale) == (10, {"p": 3}, ("a", "p"))
    assert b'"noisy": true' in stored
    np.testing.assert_array_equal(design.train_X[:, 0], design.train_Y[:, 0])
    for flags, message in (
        (
            ["--input", "a=1:8:log", *FLAGS[2:]],
            "a is in [1, 9] (log) there, and in [1, 8] (log) here",
        ),
        (FLAGS[:-2], "['p:log', 'q'] there"),
        (["--level", "3"], "OUTPUT=NUMBER"),
    ):
        assert main(["run", "c.json", *flags, "--budget", "20", *ECHO]) == 2
        assert message in capsys.readouterr().err
    assert main(["report", "c.json", "--to", "c.json"]) == 2
    assert Path("c.json").read_bytes() == stored


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["run", "c.json", *FLAGS, "--budget", "5"], "after `--`"),
        (["run", "c.json", "--budget", "5", *ECHO], "--input"),
        (["run", "c.json", *FLAGS, "--budget", "5", "--", "./none", "{a}"], "could not be started"),
        (["status", "c.json"], "no campaign file"),
        (["report", "c.json", "--to", "none/c.html"], "does not exist"),
    ],
)
def test_errors_are_messages_and_leave_nothing(words, message, capsys):
    assert main(words) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())


def test_predictions_cannot_become_formulas(capsys):
    design = tg.SequentialDesign({"@a": (-2, -1), "f": tg.Choice(["=1+1", "b"])}, outputs=["+y"])
    design.run(lambda x: float(x[0]), 6, progress=False).save("c.json")
    Path("at.csv").write_text("@a,f\n-1.5,=1+1\n-9,b\n")
    assert main(["predict", "c.json", "--at", "at.csv"]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("'@a,f,'+y,'+y_sd\n-1.5,'=1+1,-1.")
    assert "such as -9 in row 3" in err


@pytest.mark.parametrize(
    ("last", "error", "answer"),
    [
        (16, lambda n: 0.1, "Yes. 16 runs are too few"),
        (40, lambda n: 0.1, "Probably"),
        (80, lambda n: 0.1, "Not clearly"),
        (80, lambda n: 1 / n, "80 more runs would bring it to about 0.6"),
        (80, lambda n: 1e-5, "No."),
    ],
)
def test_whether_more_runs_are_worth_it(last, error, answer):
    assert answer in verdict({n: error(n) for n in range(10, last + 1, 2)}, d=2)


def test_a_program_gets_choices_as_they_were_typed(capsys):
    typed = ["--input", "foil=0012,2412", "--input", "v=1.10,1e5", "--input", "c=007"]
    echo = ["--", "sh", "-c", "echo {foil} {v} {c} >> ../../got; echo 1{foil}.5"]
    assert main(["run", "c.json", *typed, "--budget", "2", *echo]) == 0
    assert main(["run", "c.json", "--budget", "4", *echo]) == 0
    got = sorted(Path("got").read_text().splitlines())
    assert got == [f"{foil} {v} 007" for foil in ("0012", "2412") for v in ("1.10", "1e5")]
    assert tg.SequentialDesign.load("c.json").inputs["v"] == tg.Choice([1.1, 1e5])
    Path("at.csv").write_text("id,foil,v,x\nA-1,12,1.1,-3\n")  # As a spreadsheet leaves them.
    capsys.readouterr()
    assert main(["predict", "c.json", "--at", "at.csv"]) == 0
    (row,) = csv.DictReader(io.StringIO(capsys.readouterr().out))
    assert [row[name] for name in ("id", "foil", "v", "x")] == ["A-1", "0012", "1.10", "-3"]


def test_a_file_that_has_numbers_for_codes_goes_on():
    tg.SequentialDesign({"foil": tg.Choice([12, 2412])}).save("c.json")
    assert (
        main(
            [
                "run",
                "c.json",
                "--input",
                "foil=0012,2412",
                "--budget",
                "2",
                "--",
                "sh",
                "-c",
                "echo 1{foil}",
            ]
        )
        == 0
    )
    assert sorted(tg.SequentialDesign.load("c.json").train_Y[:, 0].tolist()) == [10012, 12412]


def test_the_flags_for_real_solvers(capsys):
    Path("deck").write_text("t u\n0 {a:.3f}\n1 2\ndrag is {a}\n")
    flags = ["--input", "a=1:9", "--output", "u:curve", "--output", "Cd:log", "--stdin", "deck"]
    flags += ["--extract", r"Cd=drag is (\S+)"]
    assert main(["run", "c.json", *flags, "--fail-on", "drag", "--dry-run", "--", "cat"]) == 2
    assert "drag is 5.0" in capsys.readouterr().err
    assert main(["run", "c.json", *flags, "--budget", "2", "--", "cat"]) == 0
    (a,), outputs = (run := tg.SequentialDesign.load("c.json").runs[0]).x, run.outputs
    assert outputs == {"u": (a, 2), "Cd": a}
    stored = Path("c.json").read_bytes()
    assert main(["run", "c.json", *flags[6:], "--dry-run", "--", "cat"]) == 0
    assert "cat < deck" in (printed := capsys.readouterr().out)
    assert "u = a curve of 2 values, from 5.0 to 2.0\n" in printed
    assert "Cd = 5.0\n       4 | drag is 5.0" in printed
    assert Path("c.json").read_bytes() == stored


def test_a_table_of_runs_reaches_predict_report_and_export(capsys):
    def table(rows, figures):
        cells = ([f"r{i}", *(f"{v:.{figures}g}" for v in row)] for i, row in enumerate(rows))
        Path("runs.csv").write_text("\n".join(["id,b,a,lift", *map(",".join, cells)]))

    rows = np.c_[points(16).flip(1), cliff(points(16))]
    rows[3, 2] = np.nan
    tell, flags = ["tell", "c.json", "runs.csv"], ["--input", "a=0:1", "--input", "b=0:1"]
    table([*rows[:12], rows[0]], 17)
    assert main([*tell, *flags, "--output", "drag"]) == 2
    assert not Path("c.json").exists()
    assert main([*tell, *flags, "--output", "lift"]) == 0
    table(rows, 4)
    assert main(tell) == main(tell) == 0
    assert re.findall(r"Added (\d+)", capsys.readouterr().err) == ["12", "4", "0"]
    design = tg.SequentialDesign.load("c.json")
    np.testing.assert_allclose([run.x for run in design.runs], points(16), 1e-3)
    assert (design.runs[3].status, design.runs[15].recorded) == ("failed", {"id": "r15"})
    design.to_csv("runs.csv")
    assert main(tell) == main(["predict", "c.json", "--at", "runs.csv"]) == 0
    out, err = capsys.readouterr()
    assert "Added 0 of the 16" in err
    assert "a,b,lift,lift_sd,lift_,reason,id" in out
    assert main(["report", "c.json", "--to", "c.html"]) == 0
    assert main(["export", "c.json", "--to", "c.onnx"]) == 0


def test_tell_keeps_repeats_that_differ_and_fills_in_what_was_lacking():
    flags = ["--input", "a=0:1", "--output", "p", "--output", "q", "--noisy"]
    for text in ("0.5,1,\n0.5,2,7\n0.5,2,7\n0.9,,", "0.5,1,6\n0.5,2,7\n0.5,2,7\n0.9,3,4"):
        Path("runs.csv").write_text(f"a,p,q\n{text}")
        assert main(["tell", "c.json", "runs.csv", *flags]) == 0
    design = tg.SequentialDesign.load("c.json")
    assert [list(run.outputs.values()) for run in design.runs] == [[1, 6], [2, 7], [2, 7], [3, 4]]
