"""From a compiled solver to a report, by the commands in the manual."""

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
    """Those of the page, by their first word."""
    page = (ROOT / "docs/programs.md").read_text().replace("\\\n", " ")
    lines = [
        shlex.split(line, comments=True) for line in re.findall(r"^torchgradent .*", page, re.M)
    ]
    return {words[1]: words[1:] for words in reversed(lines)}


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


def test_the_manuals_campaign_is_killed_resumed_and_reported(capsys, browser):
    if shutil.which("cc") is None:
        pytest.skip("There is no C compiler.")
    subprocess.run(["cc", ROOT / "tutorials/solver.c", "-o", "solver", "-lm"], check=True)
    command = commands()
    run = [{"80": "40", "5": "1"}.get(word, word) for word in command["run"]]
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
    assert header == [*inputs, "lift", "lift_sd", "drag", "drag_sd"]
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
    monkeypatch.setattr("torchgradent.models.inducing.MAX_EXACT", 40)
    monkeypatch.setattr("torchgradent.models.inducing.FIRST_STAGE", 40)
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
