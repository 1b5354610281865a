import ast
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import torchgradent as tg

ROOT = Path(__file__).parents[1]
LAYERS = ["maths", "posteriors", "space", "emulators", "inference", "training", "models"]
LAYERS += ["acquisition", "tables", "storage", "reading", "running", "campaign", "surrogate"]
LAYERS += ["analysis", "charts", "design", "distilling", "exporting", "report"]
EDGES = ["adapters", "analysis", "cli", "distilling", "exporting", "plots", "report"]
SHARED = ["_checks", "_internals", "_limits", "_threads", "_values", "_warn"]
SHARED += ["_compat.formats", "_compat.pickles"]
OF_TUPLES = ["_replace", "_asdict", "_fields"]


def imports_of(layer):
    for file in (ROOT / "torchgradent" / layer).rglob("*.py"):
        tree = ast.parse(file.read_text())
        # A layer may name a later one's class in an annotation.
        tree.body = [s for s in tree.body if not ast.unparse(s).startswith("if TYPE_CHECKING")]
        for node in ast.walk(tree):
            package, _, module = (getattr(node, "module", None) or "").partition(".")
            if package == "torchgradent" and module not in ("", *SHARED):
                yield module


def test_each_layer_imports_only_from_those_before_it():
    for position, layer in enumerate(LAYERS):
        used = {module.partition(".")[0] for module in imports_of(layer)}
        assert used <= {*LAYERS[: position + 1]}, layer
    fitting = ("emulators", "training", "models")
    assert {own for own in imports_of("campaign") if own.startswith(fitting)} == {
        "training.filling"
    }


def test_tables_and_storage_work_without_torch():
    modules = [
        f"torchgradent.{file.parent.name}.{file.stem}"
        for layer in ("tables", "storage", "reading", "running")
        for file in (ROOT / "torchgradent" / layer).glob("[!_]*.py")
        if file.stem != "workers"
    ]
    script = f"import sys, {', '.join(modules)}; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_the_edges_and_the_runner_use_public_names_only():
    package = ROOT / "torchgradent"
    edges = [file for layer in EDGES for file in package.glob(f"{layer}/*.py")]
    for file in {*edges, package / "design/loop.py"} - {package / "adapters/ax_folds.py"}:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                owner = ast.unparse(node.value)
                assert owner in ("self", "super()") or node.attr in OF_TUPLES, file


def test_every_public_name_loads():
    assert [getattr(tg, name).__name__ for name in tg.__all__] == tg.__all__
    assert not hasattr(tg, "missing")


def test_the_wheel_runs_outside_the_checkout_and_changes_no_global_setting(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchgradent", source / "torchgradent")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools.build_meta import build_wheel; build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {"torchgradent/py.typed", "torchgradent/report/page.css"} <= {*wheel.namelist()}
        assert "torchgradent/exporting/templates/network.f90" in wheel.namelist()
        wheel.extractall(tmp_path / "site")
    script = """
import os, torch
def settings():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
before = settings()
import torchgradent as tg
assert tg.__file__.startswith(os.getcwd())
assert tg.SequentialDesign({"a": (0, 1)}).ask(2).shape == (2, 1) and settings() == before
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path / "site", check=True)
