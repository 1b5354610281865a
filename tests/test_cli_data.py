"""Seeds, curves on their own axis and sheets of measurements, from the command line alone."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pytest

import torchgradent as tg
from torchgradent.cli import main

SPRING = 'BEGIN { print "u F"; for (u = 0; u < 1; u += 0.03 + k / 50) print u, k * u; print 1, k }'
CURVE = ["--input", "k=1:3", "--output", "F", "--axis", "F=u"]
PROGRAM = ["--", "awk", "-v", "k={k}", SPRING]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, brief_training):
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        assert main(words) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status else out

    return run


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def write_sheet(header="u (mm);F (N)"):
    u = np.linspace(0.1, 0.9, 9)
    F = 2 * u + np.random.default_rng(0).normal(0, 0.02, 9)
    lines = (f"{a:.2f};{b:.3f}".replace(".", ",") for a, b in zip(u, F, strict=True))
    Path("sheet.csv").write_text("\n".join(["Specimen 4", "", header, *lines]))


def test_a_seed_reaches_the_program_and_the_noise_is_given(command):
    noisy = ["--", "awk", 'BEGIN { srand({seed}); print "y =", {a} + rand() / 10 }']
    flags = ["--input", "a=0:1", "--run-seed", "seed"]
    assert "Noise of one run" in command("run", "c.json", *flags, "--budget", "10", *noisy)
    command("run", "c.json", "--budget", "11", *noisy)
    runs = command("runs", "c.json")
    assert len({row["seed"] for row in rows_of(runs)}) == 11
    Path("runs.csv").write_text(runs)
    command("tell", "c.json", "runs.csv")
    assert len(tg.SequentialDesign.load("c.json").runs) == 11
    Path("at.csv").write_text("a\n0.5")
    (found,) = rows_of(command("predict", "c.json", "--at", "at.csv"))
    assert 0.005 < float(found["y_noise"]) < 0.08
    assert "the seeds are ['seed'] there" in command(
        "suggest", "c.json", "--run-seed", "s", status=2
    )


def test_suggested_seeds_come_back_in_a_table(command):
    rows = rows_of(
        command("suggest", "c.json", "--input", "n=1:2:int", "--run-seed", "Seed", "--count", "6")
    )
    Path("runs.csv").write_text(
        "\n".join(["n,seed,y", *(f"{r['n']},{r['Seed']},0" for r in rows[3:])])
    )
    command("tell", "c.json", "runs.csv")
    pending = [
        row["Seed"] for row in rows_of(command("runs", "c.json")) if row["status"] == "pending"
    ]
    assert pending == [row["Seed"] for row in rows[:3]]


def test_curves_on_their_own_axis_go_through_tables_and_exports(command):
    assert "u = a curve of" in command("run", "c.json", *CURVE, "--dry-run", *PROGRAM)
    command("run", "c.json", *CURVE, "--budget", "7", *PROGRAM)
    Path("runs.csv").write_text(command("runs", "c.json"))
    command("tell", "d.json", "runs.csv", *CURVE)
    command("tell", "c.json", "runs.csv")
    first, second = map(tg.SequentialDesign.load, ("c.json", "d.json"))
    assert len(first.runs) == 7 and first.train_Y.equal(second.train_Y)
    Path("at.csv").write_text("k\n2")
    (found,) = rows_of(command("predict", "c.json", "--at", "at.csv"))
    assert float(found["F[9]"]) == pytest.approx(2 * float(found["u[9]"]), abs=0.01)
    command("export", "c.json", "--to", "m.c")
    assert f'is "F[9]" at "u" = {found["u[9]"]}.' in Path("m.c").read_text()
    assert tg.plots.emulator(first).axes[-1].get_xlabel() == "u"
    Path("long.csv").write_text("k,u,F\n1,0,0\n1,1,1")
    assert "a column for each value" in command("tell", "c.json", "long.csv", status=2)


def test_a_sheet_is_taken_as_it_comes(command):
    write_sheet()
    command("run", "c.json", *CURVE, "--budget", "7", *PROGRAM)
    printed = command("calibrate", "c.json", "sheet.csv")
    lower, upper = map(float, re.search(r"k = \S+ \((\S+) to (\S+)\)", printed).groups())
    assert lower < 2 < upper and "is learned" in printed and "wrong by 5%" in printed
    assert printed in command("status", "c.json")
    assert "wrong by 3% in F" in command(
        "calibrate", "c.json", "sheet.csv", "--discrepancy", "0.03"
    )
    command("report", "c.json", "--to", "r.html")
    text = Path("r.html").read_text()
    assert all(
        part in text for part in ("The fit to F", "The residuals of F", "The whole curve of F")
    )
    assert "observes none" in command("calibrate", "c.json", status=2)


def test_an_observed_sheet_steers_the_runs(command):
    write_sheet("u;Force")
    flags = ["run", "c.json", *CURVE, "--observe", "sheet.csv", "--budget", "9"]
    assert "sheet.csv: Expected a header" in command(*flags, *PROGRAM, status=2)
    assert not Path("c.json").exists()
    write_sheet()
    assert "Calibrated to 9" in command(*flags, "--sd", "0.02", *PROGRAM)
    assert abs(tg.SequentialDesign.load("c.json").train_X[5:] - 2).max() < 0.1
    assert "Calibrated to 9" in command("calibrate", "c.json")
    assert "Give --observe too" in command("suggest", "c.json", "--sd", "1", status=2)


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_sheets_names_are_not_confused_with_units(command):
    design = tg.SequentialDesign({"R": (1, 2), "V": (1, 5)}, outputs=["v(out)"])
    design.run(lambda R, V: {"v(out)": V / R}, 8, progress=False).save("c.json")
    Path("sheet.csv").write_text("V;v(out);note\nV;V;\n3;2;\n4;;broken\n4,5;3;\n")
    printed = command("calibrate", "c.json", "sheet.csv", "--sd", "0.02")
    assert "Calibrated to 2 " in printed
    assert float(re.search(r"  R = (\S+)", printed)[1]) == pytest.approx(1.5, abs=0.1)
    Path("sheet.csv").write_text("R,v(out)\n1.5,2\n")
    assert "  V = " in command("calibrate", "c.json", "sheet.csv", "--sd", "0.02")
    assert "the columns ['V']" in command("predict", "c.json", "--at", "sheet.csv", status=2)
    assert "the columns ['V']" in command("tell", "c.json", "sheet.csv", status=2)


def test_an_input_and_an_axis_may_differ_by_case_alone(command):
    design = tg.SequentialDesign({"T": (1, 3)}, outputs=["x"], axes={"x": "t"})
    design.run(lambda T: {"t": [0, 1, 2], "x": [0, T, 2 * T]}, 6, progress=False).save("c.json")
    Path("sheet.csv").write_text("t (s),x\n1,2.5\n2,5\n")
    printed = command("calibrate", "c.json", "sheet.csv", "--sd", "0.02")
    assert float(re.search(r"  T = (\S+)", printed)[1]) == pytest.approx(2.5, abs=0.02)
    assert "the columns ['T']" in command("predict", "c.json", "--at", "sheet.csv", status=2)
    Path("runs.csv").write_text(command("runs", "c.json"))
    command("tell", "d.json", "runs.csv", "--input", "T=1:3", "--output", "x", "--axis", "x=t")
    assert tg.SequentialDesign.load("d.json").train_Y.equal(design.train_Y)


def test_two_sheets_are_told_apart_and_a_dropped_error_is_named(command, capsys):
    write_sheet()
    flags = ["run", "c.json", *CURVE, "--observe", "sheet.csv", "--budget", "6"]
    assert "does not steer" not in command(*flags, "--sd", "0.02", *PROGRAM)
    command("calibrate", "c.json", "sheet.csv", "--sd", "0.05")
    assert command("status", "c.json").count("does not steer") == 1
    assert main([*flags, *PROGRAM]) == 0 and "and its --sd" in capsys.readouterr().err


def test_a_table_may_correct_an_axis_alone(command):
    def tell(end, *flags, status=0):
        Path("runs.csv").write_text(f"k,F[0],F[1],u[0],u[1]\n2,0.5,1.5,0,{end}")
        return command("tell", "c.json", "runs.csv", *CURVE, *flags, status=status)

    tell(2000)
    assert "--replace" in tell(2, status=2)
    tell(2, "--replace")
    (run,) = tg.SequentialDesign.load("c.json").runs
    assert run.recorded["u"] == [0, 2]


def test_a_dry_run_shows_an_empty_list(command):
    program = "--", "echo", '{"y": {a}, "notes": []}'
    assert "notes = []" in command("run", "c.json", "--input", "a=0:1", "--dry-run", *program)


def test_a_suggested_choice_of_none_can_be_told(command):
    tg.SequentialDesign({"a": (0, 1), "fin": tg.Choice([None, "tall"])}).save("c.json")
    header, *rows = command("suggest", "c.json", "--count", "4").splitlines()
    Path("runs.csv").write_text("\n".join([f"{header},y", *(f"{row},1" for row in rows)]))
    command("tell", "c.json", "runs.csv")
    assert [run.status for run in tg.SequentialDesign.load("c.json").runs] == ["ok"] * 4
