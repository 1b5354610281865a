"""The code in the README and the docs runs."""

import os
import re
import subprocess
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
    names, modules = run_examples(page), ROOT / ".venv/node/node_modules"
    assert "tg" in names
    for block in re.findall(r"```js\n(.*?)```", page.read_text(), re.DOTALL):
        if not modules.exists():
            pytest.skip("onnxruntime-node is not installed.")
        paths = os.environ | {"NODE_PATH": str(modules)}
        printed = subprocess.check_output(["node", "-e", block], env=paths).split()
        assert [*map(float, printed)] == pytest.approx(
            [*names["peak"].mean, *names["peak"].sd], 1e-4
        )


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            titles = re.findall(r"^#+ (.*)", target.read_text() if anchor else "", re.MULTILINE)
            slugs = [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in titles]
            assert not anchor or anchor in slugs, (page.name, anchor)
