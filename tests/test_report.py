"""The report speaks of the user's question, and its sliders agree with `predict`."""

import json
import math
import re
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import torchgradent as tg
from tests.test_program import ATTACK, browser, opened, scratch  # noqa: F401 (fixtures)
from torchgradent.cli import main
from torchgradent.report.page import page

pytestmark = pytest.mark.usefixtures("brief_training")
BOX = dict.fromkeys("abc", (0, 1))


def first_slice(text):
    return re.search("<option[^>]*>([^<]*)", text)[1]


def verdict(text):
    assert text.count("Are more runs worth it?") == 1
    return re.search("Are more runs worth it\\?</h2><p>([^<]*)", text)[1]


def test_it_has_a_title_a_date_a_version_and_units():
    flags = ["--input", "T (K)=1:9", "--output", "F (N)", "--maximize", "F (N)", "--budget", "6"]
    assert main(["run", "c.json", *flags, "--", "echo", "{T (K)}"]) == 0
    assert main(["report", "c.json", "--to", "c.html", "--title", "A <b> test"]) == 0
    text = Path("c.html").read_text()
    assert "<h1>A &lt;b&gt; test</h1>" in text and "The program echo was run for F (N)" in text
    assert re.search(rf"written on {date.today()}, by torchgradent \d", text)
    assert re.search(r"gives F = [\d.]+ N<", text) and "have found no cliff" in text


def test_an_optimum_has_its_own_verdict_and_slice():
    design = tg.SequentialDesign(BOX, objective="-y")
    design.run(
        lambda a, b, c: 9 * (a - 0.3) ** 2 + 4 * (b - 0.6) ** 2 + (c - 0.8) ** 2, 30, progress=False
    )
    text = page(design, "")
    held = float(re.search(r"c = (\S+) \(through the best setting", first_slice(text))[1])
    assert held == pytest.approx(design.best().inputs["c"], abs=1e-3)
    assert verdict(text).startswith("Probably not")


def test_a_probability_has_its_own_verdict_and_a_tail_that_reaches_the_limit():
    design = tg.SequentialDesign(dict.fromkeys("abc", stats.norm()), level=12.0)
    text = page(design.run(lambda a, b, c: 2 * a + 2 * b + c, 22, progress=False), "")
    held = float(re.search(r"c = (\S+) \(through the likeliest failing", first_slice(text))[1])
    assert held == pytest.approx(12 / 9, abs=0.2) and verdict(text).startswith("Only if")
    assert "or 1 in 3" in text and "The chance of being below it is 1." in text
    tail = text[text.index("The tail of y") :]
    line, limit = (re.search(f'd="([^"]*)" class="{kind}"', tail)[1] for kind in ("line", "limit"))
    assert line.rpartition("L")[2].split()[0] == limit[1:].split()[0]


def test_the_cliff_is_where_the_slope_changes_and_not_where_it_is_steepest():
    def lift(a, b, c):
        return (
            3 * min(a, 0.6 + 0.3 * c) + 0.1 * b - 0.5 / (1 + math.exp((0.6 + 0.3 * c - a) / 0.015))
        )

    text = page(tg.SequentialDesign(BOX).run(lift, 40, progress=False), "")
    assert re.match(r"a and c, at .* \(through the cliff", first_slice(text))


def test_the_sliders_agree_with_predict_by_keyboard_on_a_phone(browser):  # noqa: F811
    def simulator(x, n, **kind):
        y = math.exp(math.tanh(math.log(x)) + 0.1 * n + (kind[ATTACK] == "b"))
        return {ATTACK + "y": y, "wake": [y * i for i in range(1, 5)]}

    inputs = {"x": (0.1, 10), "n": tg.Integer(1, 5), ATTACK: tg.Choice([ATTACK, "b"])}
    outputs = [ATTACK + "y", "wake"]
    design = tg.SequentialDesign(inputs, outputs=outputs, log_scale=["x", outputs[0]])
    design.run(simulator, 18, progress=False).save("c.json")
    assert main(["report", "c.json", "--to", "c.html", "--sliders"]) == 0
    assert Path("c.html").stat().st_size < 3e6
    shown = opened(browser, "c.html")
    controls = shown.locator("#sliders [data-values]")
    for key, times in ((None, 0), ("ArrowLeft", 60), ("End", 1), ("ArrowDown", 1)):
        if key:
            controls.first.focus() if key == "ArrowLeft" else shown.keyboard.press("Tab")
        for _ in range(times):
            shown.keyboard.press(key)
        point = [
            json.loads(own.get_attribute("data-values"))[
                own.evaluate("e => e.selectedIndex ?? +e.value")
            ]
            for own in controls.all()
        ]
        reading = shown.locator(".readings figure").first.inner_text().splitlines()
        mean, lower, upper = map(float, re.findall(r"[\d.]+", reading[-1]))
        found = design.predict(np.array([point]))[outputs[0]]
        assert reading[0] == outputs[0] and mean == pytest.approx(found.mean[0], rel=0.02)
        assert lower < found.mean[0] < upper
    assert point == [pytest.approx(0.1 * 100**0.2), 5, 1]
    assert shown.locator(".readings svg").count() == 1

    plain = browser.new_context(java_script_enabled=False).new_page()
    plain.goto(Path("c.html").absolute().as_uri())
    assert not plain.locator("#sliders").is_visible() and plain.locator("svg:visible").count() > 5


def test_a_constraint_is_drawn_and_its_value_is_given():
    design = tg.SequentialDesign(
        BOX, outputs=["y", "g"], objective="y", outcome_constraints=["g <= 1"]
    )
    design.run(lambda a, b, c: {"y": a + b + c, "g": 2 * a + b}, 11, progress=False)
    text = page(design, "")
    given = float(re.search("<td>g</td><td>([^<]*)", text)[1])
    assert given == pytest.approx(design.best().outputs["g"].mean, abs=1e-4)
    assert 'class="barred"' in text and "a constraint is predicted to break" in text
    assert not verdict(text).startswith("Probably not")  # So few runs cannot show that.


def test_gentle_bends_are_pale_and_are_not_called_cliffs():
    design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
    text = page(design.run(lambda a, b: a * b + a, 14, progress=False), "")
    assert "<h4>Cliffs" not in text
    top = float(re.search("</i>([^<]*)", text.partition("<h4>Bends")[2])[1])
    assert top > 0.4 * np.ptp(design.train_Y.numpy())
