"""The code in the README, the docs and the tutorials runs."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Optimization failed")


def run_examples(page, containing=None):
    """Runs a page's Python blocks in order, in one namespace. Those for Ax run only on request."""
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        if (containing in block) if containing else ("from ax" not in block):
            exec(compile(block, page, "exec"), names)
    return names


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, brief_training):
    assert "tg" in run_examples(page)


def test_the_demo_beats_a_stationary_gp(capsys):
    runpy.run_path(str(ROOT / "tutorials" / "first_campaign.py"))
    ours, stationary = map(float, re.findall(r"GP +(\d\.\d+)", capsys.readouterr().out))
    assert ours < min(0.01, stationary / 2)
    assert Path("co2.png").stat().st_size > 10_000


OTHER_TUTORIALS = sorted(set(ROOT.glob("tutorials/*.py")) - {ROOT / "tutorials/first_campaign.py"})


@pytest.mark.parametrize("script", OTHER_TUTORIALS, ids=lambda script: script.name)
def test_tutorials_run(script, capsys, monkeypatch):
    monkeypatch.setattr("torchgradent.models.inducing.MAX_EXACT", 100)  # Keeps the large one short.
    monkeypatch.setattr("torchgradent.models.inducing.FIRST_STAGE", 80)
    runpy.run_path(str(script))
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert "nan" not in printed
