"""The manual's commands on the real solvers. Each test skips without its solver."""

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
XFOIL, REPORT, FRONT, POLARS, CALCULIX, COLUMN, SHEET, MELT = (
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
    first = re.search("<option[^>]*>([^<]*)", Path("aerofoil.html").read_text())[1]
    assert re.match(r"alpha and \w+, at .*through the (cliff|sharpest bend)", first)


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


@needs("xfoil", "Xvfb")
@pytest.mark.filterwarnings("ignore:Runs near")
def test_xfoils_polars_are_emulated_with_their_gaps(display):
    assert main([{"30": "24"}.get(word, word) for word in POLARS]) == 0
    design = tg.SequentialDesign.load("polars.json")
    assert len({len(run.recorded["alpha"]) for run in design.runs if run.y}) > 2
    xfoil = tg.Command(["xfoil"], stdin="tutorials/polar.in", results="polar.txt")
    check = tg.SequentialDesign(design.inputs, 1, outputs=["CL"], axes={"CL": "alpha"})
    runs = [run for run in check.run(xfoil, 6, timeout=30, progress=False).runs if run.y]
    found = design.predict([run.x for run in runs])["CL"]
    assert found.axis.tolist() == np.arange(0, 18.5, 0.5).tolist()
    places = [(i, round(2 * a)) for i, run in enumerate(runs) for a in run.recorded["alpha"]]
    mean, sd = (own[*zip(*places, strict=True)] for own in (found.mean, found.sd))
    errors = abs(mean - np.concatenate([run.y for run in runs]))
    assert np.median(errors) < 0.03 and np.mean(errors < 3 * sd) > 0.85


@needs("ccx")
def test_a_sheet_calibrates_calculix(capsys):
    assert main(SHEET) == 0
    printed = capsys.readouterr().out
    ends = [
        re.search(rf"{k} \S+ \((\S+) to (\S+)\)", printed).groups()
        for k in ("thickness =", "sd", "thickness:")
    ]
    thickness, sd, if_wrong = np.array(ends, float)
    assert thickness[0] < 4.2 < thickness[1] < thickness[0] + 0.03 and sd[0] < 0.5 < sd[1]
    assert np.ptp(if_wrong) > 4 * np.ptp(thickness)


@needs("lmp")
def test_lammps_gives_a_melting_line_with_its_noise(capsys):
    assert main(MELT) == 0
    assert "Noise of one run: sd from" in capsys.readouterr().out
    design = tg.SequentialDesign.load("melt.json")
    for run in design.runs:
        assert (
            sum(
                f" {run.recorded['seed']} " in p.read_text()
                for p in Path().glob("melt-runs/*/melt.lmp")
            )
            == 1
        )
    lammps = tg.Command(["lmp", "-in", "melt.lmp"], templates="tutorials/melt.lmp")
    points = [{"T": 0.7, "density": 1.02}, {"T": 2.0, "density": 0.85}]
    check = tg.SequentialDesign(design.inputs, 1, outputs=["MSD"])
    check.tell([point | {"MSD": None, "status": "pending"} for point in points for _ in range(4)])
    runs = check.run(lammps, 8, progress=False).train_Y.view(2, 4).numpy()
    found = design.predict(points)["MSD"]
    assert (abs(runs - found.mean[:, None]) < 4 * np.hypot(found.sd, found.noise)[:, None]).all()
    assert found.mean[1] > 10 * found.mean[0] and found.noise[1] > 5 * found.noise[0]
