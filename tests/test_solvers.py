"""The manual's commands on XFOIL and CalculiX themselves. Each test skips without its solver."""

import math
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

import torchgradent as tg
from torchgradent.cli import main

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/solvers.md").read_text().replace("\\\n", " ")
XFOIL, REPORT, CALCULIX = (
    shlex.split(line)[1:] for line in re.findall(r"(?m)^torchgradent .*", PAGE)
)


def needs(*programs):
    absent = [name for name in programs if shutil.which(name) is None]
    return pytest.mark.skipif(bool(absent), reason=f"{absent} must be installed.")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "tutorials", "tutorials")


@pytest.fixture
def display(monkeypatch):
    command = ["Xvfb", "-displayfd", "1", "-noreset", "-nolisten", "tcp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        monkeypatch.setenv("DISPLAY", f":{server.stdout.readline().strip()}")
        yield
        server.terminate()


@needs("xfoil", "Xvfb")
def test_xfoil_runs_from_its_deck_to_a_report_that_shows_the_stall(display, capsys):
    assert main([{"100": "70"}.get(word, word) for word in XFOIL]) == main(REPORT) == 0
    design = tg.SequentialDesign.load("aerofoil.json")
    for run, folder in zip(design.runs, sorted(Path("aerofoil-runs").iterdir()), strict=True):
        row = (folder / "polar.txt").read_text().rpartition("-----")[2].split()
        assert run.y == ({"CL": float(row[1]), "CD": float(row[2])} if row else None)
    assert len(design.train_Y) < 70
    assert int(re.search(r"Avoided: (\d+)%", capsys.readouterr().out)[1]) < 15
    thin = {"alpha": [9, 16], "Re": 1.5e5, "camber": 0.015, "thickness": 0.095}
    attached, stalled = design.predict(thin)["CD"].mean
    assert stalled > 3 * attached
    assert re.search(r"alpha and \w+, at [^<]*through the cliff", Path("aerofoil.html").read_text())


@needs("ccx")
def test_calculix_gives_the_first_buckling_load(brief_training):
    assert main([{"30": "12"}.get(word, word) for word in CALCULIX]) == 0
    for run in tg.SequentialDesign.load("strut.json").runs:
        second_moment = max(run.x) * min(run.x) ** 3 / 12
        euler = math.pi**2 * 200e3 * second_moment / (2 * 800) ** 2 / 1e3
        assert run.y == pytest.approx(euler, rel=0.03)


@needs("ccx")
def test_calculixs_forces_are_read_from_their_own_block():
    deck = Path("tutorials/strut.inp").read_text().partition("*STEP")[0]
    step = "*NSET,NSET=HEAD\n17\n*STEP,NLGEOM\n*STATIC\n0.25,1,0.25,0.25\n*BOUNDARY\nHEAD,3,3,0.4\n"
    Path("pull.inp").write_text(f"{deck}{step}*NODE PRINT,NSET=HEAD\nRF,U\n*END STEP\n")
    solver = tg.Command(
        ["ccx", "pull"], templates="pull.inp", results="pull.dat", curves="vz", take={"fz": "max"}
    )
    design = tg.SequentialDesign({"width": (10, 30), "depth": (10, 30)}, outputs=["fz", "vz"])
    (run,) = design.run(solver, 1, progress=False).runs
    assert run.y["vz"] == pytest.approx((0.1, 0.2, 0.3, 0.4))
    assert run.y["fz"] == pytest.approx(200e3 * math.prod(run.x) * 0.4 / 800, rel=0.03)
