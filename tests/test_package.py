import ast
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import torchgradent as tg

ROOT = Path(__file__).parents[1]
LAYERS = ["maths", "posteriors", "inference", "models", "acquisition"]
LAYERS += ["tables", "storage", "running", "design", "analysis", "exporting", "report"]
EDGES = ["analysis", "cli", "plots"]
SHARED = ["_checks", "_fields", "_limits", "_points", "_warn"]


def test_each_layer_imports_only_from_those_before_it():
    for position, layer in enumerate(LAYERS):
        for file in (ROOT / "torchgradent" / layer).glob("*.py"):
            modules = [
                n.module
                for n in ast.walk(ast.parse(file.read_text()))
                if isinstance(n, ast.ImportFrom)
            ]
            used = {m.split(".")[1] for m in modules if m.startswith("torchgradent.")}
            assert used <= {*LAYERS[: position + 1], *SHARED}, file


def test_tables_and_storage_work_without_torch():
    modules = [
        f"torchgradent.{file.parent.name}.{file.stem}"
        for layer in ("tables", "storage", "running")
        for file in (ROOT / "torchgradent" / layer).glob("[!_]*.py")
        if file.stem != "workers"
    ]
    script = f"import sys, {', '.join(modules)}; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_the_edges_and_the_runner_use_public_names_only():
    package = ROOT / "torchgradent"
    for file in [
        *(f for k in EDGES for f in package.glob(f"{k}/*.py")),
        package / "design/loop.py",
    ]:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                assert ast.unparse(node.value) == "self" or node.attr == "_replace", file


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
