"""The manual's commands on XFOIL and CalculiX themselves. Each test skips without its solver."""

import math
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from pymoo.indicators.hv import HV
from scipy import stats

import torchgradent as tg
from torchgradent.cli import main

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/solvers.md").read_text().replace("\\\n", " ")
XFOIL, REPORT, FRONT, CALCULIX, COLUMN = (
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


@needs("xfoil", "Xvfb")
def test_xfoils_front_is_confirmed_and_beats_five_times_the_runs_at_random(display, capsys):
    assert main(FRONT) == 0
    design = tg.SequentialDesign.load("polar.json")
    front = design.front()
    assert f"Front: {len(front)} runs" in capsys.readouterr().out
    xfoil = tg.Command(["xfoil"], stdin="tutorials/aerofoil.in", results="polar.txt")
    check = tg.SequentialDesign(design.inputs, 1, outputs=["CL", "CD"], num_initial=200)
    others = check.run(xfoil, 200, timeout=20, progress=False).train_Y.numpy() * [-1, 1]
    again = np.array([[-(row := xfoil(**own.inputs))["CL"], row["CD"]] for own in front])
    assert again.tolist() == [[-own.objectives["CL"], own.objectives["CD"]] for own in front]
    volume = HV(np.array([0.0, 0.05]))
    assert volume(again) > volume(others)


@needs("ccx")
def test_calculixs_lightest_column_buckles_once_in_a_thousand(capsys):
    assert main(COLUMN) == 0
    assert "P(violation) = 0.000" in capsys.readouterr().out.replace("= 0.001", "= 0.000")
    best = tg.SequentialDesign.load("column.json").best()
    section = {name: round(value, 4) for name, value in best.inputs.items()}
    check = tg.SequentialDesign(section | {"E": (1.5e5, 2.5e5)}, outputs=["BUCKLING"])
    ccx = tg.Command(
        ["ccx", "column"],
        templates="tutorials/column.inp",
        results="column.dat",
        take={"BUCKLING": "first"},
    )
    check.run(ccx, 3, progress=False)
    capacity = np.poly1d(np.polyfit(check.train_X[:, 0], check.train_Y[:, 0], 1))
    moduli = stats.norm(2e5, 1e4).ppf(np.linspace(0, 1, 10001)[1:-1])
    assert 0.0007 < stats.gumbel_r(5, 0.5).sf(capacity(moduli)).mean() < 0.0012
    assert best.inputs["width"] == pytest.approx(best.inputs["depth"], rel=0.03)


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
