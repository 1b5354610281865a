"""Results as real solvers print them."""

import math
import re
import sys
import warnings
from pathlib import Path

import pytest

import torchgradent as tg

HISTORY = """# Force coefficients
# liftDir     : (0 1 0)
# Aref        : 1.0e+00
#
# Time        \tCm           \tCd           \tCd(f) \tCl
1\t1.2e-02\t9.114e-01\t0.1\t2.10e-01
2\t9.0e-03\t4.502e-01\t0.1\t6.44e-01
3\t8.0e-03\t3.121e-01\t0.1\t7.08e-01
"""
TRACE = "t,I\n0.0,0.0\n0.5,0.62\n1.0,0.81\n1.5,0.47\n2.0,0.25\n"
PAGED = """Index   time      v(out)
-------------------------
0\t0.0e+00\t1.0e+00\t
1\t1.0e-03\t2.0e+00\t
\f
Index   time      v(out)
-------------------------
2\t2.0e-03\t3.5e+00\t

Total elapsed time (seconds) = 0.011
"""
BOTH = {"Cl": 1.1, "Cd": 0.31}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printing(text, to, **options):
    """A program that writes this text to stdout or to a file."""
    Path("text").write_bytes(text if isinstance(text, bytes) else text.encode())
    script = 'cat "$0"' + (" > out" if to == "file" else "")
    results = "out" if to == "file" else None
    return tg.Command(["sh", "-c", script, "./text", "{a}"], results=results, **options)


def campaign(text, outputs, to="file", **options):
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=outputs)
    return design.run(printing(text, to, **options), 1, progress=False)


def read(text, outputs, to="file", **options):
    return dict(campaign(text, list(outputs), to, **options).runs[0].outputs)


@pytest.mark.parametrize("to", ["file", "stdout"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# Cd Cl\n0.31 1.1\n", BOTH),
        ("Cd Cl\n0.31 1.1\nDone.\n", BOTH),
        ("Cd,Cl\r\n0.31,1.1\r\n", BOTH),
        ('"Cd";"Cl"\n0,31;1,1\n', BOTH),
        ("% Cd, Cl\n0.31 1.1\n", BOTH),
        ("| Cd | Cl |\n|----|----|\n| 0.31 | 1.1 |\n", BOTH),
        ('VARIABLES = "Cd", "Cl"\n0.31 1.1\n', BOTH),
        ("cd cl\n3.1D-01 1.1D+00\n", BOTH),
        ("it Cd Cl\n[-] [N] [N]\n1 0.9 0.2\n2 0.31 1.1\n", BOTH),
        ("case,Cd,Cl\nbase,0.31,1.1\n", BOTH),
        ("it Cd Cl\n1 0.9 0.2\nWriting restart file\n2 0.31 1.1\n", BOTH),
        ("it Cd Cl\n1 0.9 0.2\n2 0.31 1.1\ncores wall cpu\n4 2.5 9.9\n", BOTH),
        ("Cd = 0.31\nCl: 1.1\nDone.\n", BOTH),
        ("0.31 Cd\n1.1 Cl\nDone.\n", BOTH),
        ("0.31 Cd\n1.1 Cl\n[ 1.0 2.0 ]\n", BOTH),
        ("Cd 0.31\nCl 1.1\n", BOTH),
        ("name,value\nCd,0.31\nCl,1.1\n", BOTH),
        ("Cd ...... 0.31\nCl . . . . = 1.1\n", BOTH),
        ("iter 1: Cd=0.9, Cl=0.2\niter 2: Cd=0.31, Cl=1.1, 40 sweeps\n", BOTH),
        ("Cd = 0.9\nCl = 0.2\n[INFO] Final Cd = 0.31 and more\n--> Cl = 1.1.\n", BOTH),
        ("Cd = 0.31\nCl = 1.1\nmax Cd = 7\ndCl = 1e-6\nCd_ref = 2\nCL = 5\n", BOTH),
        ("Cd = 0.31\nCl = 1.1\n0.31 1.1\n", BOTH),
        ('{\n  "Cd": 0.31,\n  "Cl": 1.1\n}\nDone.\n', BOTH),
        ("\x1b[1mCd\x1b[0m = 0.31\rCl = 1.1", BOTH),
        ("# Cd Cl\n0.31 1.1\n".encode("utf-16"), BOTH),
        ("Cl = 1.1\nCd = 0.9\nCd = NaN\n", {"Cl": 1.1, "Cd": None}),
        ("Cl = 1.1\nCd = 0.9\nCd = ********\n", {"Cl": 1.1, "Cd": None}),
        ("Cl,Cd\n1.0,0.9\n1.1,\n", {"Cl": 1.1, "Cd": None}),
        (HISTORY, {"Cd": 0.3121}),
        (HISTORY, {"Cl": 0.708, "Cd(f)": 0.1}),
        (TRACE, {"I": 0.25}),
        (PAGED, {"v(out)": 3.5}),
        ("P (bar)   T (K)   y\n2.5 300 7\n", {"y": 7, "T": 300, "P (bar)": 2.5}),
        ("mass flow   heat flux\n2.5   300\n", {"heat flux": 300, "mass flow": 2.5}),
        ("# t (Fx Fy)\n1 (2.5 -3.5)\n", {"Fy": -3.5}),
        ("u v\n 1.0E+00-2.0E+00\n", {"v": -2, "u": 1}),
        ("gain  =  3.4e-02 from=  0.0e+00 to=  2.0e-03\n", {"gain": 0.034}),
        ("w[0],w[1],Cd\n1,2,0.31\n", {"Cd": 0.31, "w": (1, 2)}),
        ("starting\n1.1 0.31\n", BOTH),
        ("Cd = 0.3101\n1.1 0.31\n", BOTH),
    ],
)
def test_outputs_are_found_by_name(text, expected, to):
    assert read(text, expected, to) == expected


@pytest.mark.parametrize("to", ["file", "stdout"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (TRACE, {"I": (0, 0.62, 0.81, 0.47, 0.25)}),
        (HISTORY, {"Cd": (0.9114, 0.4502, 0.3121), "Cl": 0.708}),
        (PAGED, {"v(out)": (1, 2, 3.5)}),
        ("u = 1\nCd = 0.9\nu = 2\nCd = 0.31\n", {"u": (1, 2), "Cd": 0.31}),
        ("u = (1 2 3)\nCd = 0.31\n", {"u": (1, 2, 3), "Cd": 0.31}),
        ("Cd = 0.31\n# x u\n0 1\n1 2\n", {"u": (1, 2), "Cd": 0.31}),
        ("3\n1\n2\n", {"u": (3, 1, 2)}),
        ("3 5\n1 6\n2 7\n", {"u": (3, 1, 2), "Cd": 7}),
    ],
)
def test_a_declared_curve_takes_every_value(text, expected, to):
    assert read(text, expected, to, curves=[next(iter(expected))]) == expected


@pytest.mark.parametrize(
    ("text", "to", "expected", "warning"),
    [
        ("# Cd Cl\n0.02 1.1\n", "file", {"drag": 0.02, "lift": 1.1}, "by position"),
        ("Cd Cl\n0.9 0.2\n0.02 1.1\n", "stdout", {"Cd": 0.02, "lift": 1.1}, "by position"),
        ("3\n1\n2\n", "file", {"u": (3, 1, 2)}, "taken to be a curve"),
        ("y = 99\n0.5\n", "stdout", {"y": 0.5}, "other values by those names"),
        ("Total drag = 3\nDone\n", "stdout", {"drag": 3}, "read from 'Total drag'"),
    ],
)
def test_a_guess_is_said(text, to, expected, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(text, expected, to) == expected


@pytest.mark.parametrize(
    ("text", "outputs", "cause"),
    [
        ("# Cd Cl\n0.02 1.1\n", ["lift"], r"2 columns, named \['Cd', 'Cl'\]"),
        ("# Cd Cl\n0.02 1.1\n", ["Cl", "drag"], r"not \['drag'\]"),
        ("# Cd and Cl\n0.02 1.1\n", ["Cl", "Cd"], "another order"),
        ("1 0.9\n2 0.4\n3 0.3\n", ["Cd"], "2 columns and no header"),
        ("1 0.9 5\n2 0.4 6\n", ["Cd", "Cl"], "3 values and no header"),
        ("Cd = 0.31\nDone\n", ["drag"], r"names \['Cd'\], and not \['drag'\]"),
        ("Cd = 0.31 0.29 0.02\n", ["Cd"], "has 3 values"),
        ("delay = 1.5n\n", ["delay"], "'1.5n' is no number"),
        ("Cd Cd\n1 2\n", ["Cd"], "Two columns"),
        ("# t Cd(f) Cd(r)\n1 2 3\n", ["Cd"], "any of"),
        ("# t Cd Cl\n1 0.9 0.2\n2 0.3\n", ["Cd"], "last row has 2 values"),
    ],
)
def test_what_is_ambiguous_stops_the_first_run_and_is_kept(text, outputs, cause):
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=outputs)
    with pytest.raises(RuntimeError, match=rf"(?s)run-0001.*{cause}.*extract="):
        design.run(printing(text, "file"), 9, progress=False)
    (run,) = design.runs
    assert run.recorded["last line"] == text.splitlines()[-1]
    assert Path(run.recorded["run folder"], "out").read_text() == text


def test_a_kept_run_is_read_again_once_the_command_is_mended():
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=["drag"], checkpoint="c.json")
    with pytest.raises(RuntimeError, match="in doubt"):
        design.run(tg.Command(["echo", "Cd = {a}"]), 3, progress=False)
    design.run(tg.Command(["echo", "Cd = {a}"], extract={"drag": r"Cd = (\S+)"}), 3, progress=False)
    assert len(design.train_Y) == len(list(Path("runs").iterdir())) == 3
    assert design.train_Y.equal(design.train_X)


def test_later_runs_are_not_read_in_another_way():
    script = "test -e ../once && echo 'initial Cd = 0' && echo 17 || echo Cd = {a}; touch ../once"
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=["Cd"])
    design.run(tg.Command(["sh", "-c", script]), 2, progress=False)
    assert [run.status for run in design.runs] == ["ok", "failed"]


def test_a_stored_curve_needs_no_declaration():
    design = campaign(TRACE, ["I"], curves="I").run(printing(TRACE, "file"), 2, progress=False)
    assert design.train_Y.shape == (2, 5)


def test_extract_takes_the_last_match_or_every_one():
    text = "drag is 0.9,\ndrag is 3.1D-01,\nwake\n 1\nwake\n 2\nCl = 1.1\nafter 12 steps\n"
    patterns = {"Cd": r"drag is (\S+)", "u": r"^wake\n(.+)$", "steps": re.compile(r"\d+(?= steps)")}
    (run,) = campaign(text, ["Cd", "u", "Cl"], extract=patterns, curves=["u"]).runs
    assert (run.outputs, run.recorded) == (BOTH | {"u": (1, 2)}, {"steps": 12})
    assert printing(text, "stdout", extract={"Cd": patterns["Cd"]})(a=0) == {"Cd": 0.31}
    with pytest.raises(RuntimeError, match="Nothing matches lift"):
        campaign(text, ["Cd", "Cl"], extract={"Cd": patterns["Cd"], "Cl": r"lift (\S+)"})
    with pytest.raises(RuntimeError, match="nothing matches lift"):
        campaign(text, ["Cl"], extract={"Cl": r"lift (\S+)"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"extract": {"Cd": "("}}, "regular expression"),
        ({"extract": {"Cd": r"(a)(\S+)"}}, "one group"),
        ({"extract": r"(\S+)"}, "output: pattern"),
        ({"extract": {"cd": r"(\S+)"}}, "the output is named 'Cd'"),
        ({"curves": ["wake"]}, "the outputs are"),
        ({"fail_on": "FATAL|"}, "matches empty text"),
    ],
)
def test_bad_settings_spend_nothing(options, message):
    with pytest.raises(ValueError, match=message):
        campaign("1", ["Cd"], **options)
    assert not Path("runs").exists()


@pytest.mark.parametrize("place", ["", ">&2", ">> out"])
def test_fail_on_catches_a_solver_that_exits_well(place):
    script = f"echo ' *** ERROR: did not converge' {place}; echo {{a}} >> out"
    design = tg.SequentialDesign({"a": (0, 1)})
    command = tg.Command(["sh", "-c", script], results="out", fail_on="FATAL|not converge")
    with pytest.raises(RuntimeError, match="1 times"):
        design.run(command, 1, progress=False)
    assert "*** ERROR: did not converge" in design.runs[0].reason


def test_names_are_found_anywhere_in_a_long_output(monkeypatch):
    monkeypatch.setattr("torchgradent.reading.printed.BLOCK", 300)
    monkeypatch.setattr("torchgradent.reading.printed.MAX_LINE", 2000)
    monkeypatch.setattr("torchgradent.reading.printed.MAX_MATCH", 50)
    noise, rows = "step 1 of the log\n" * 500, "".join(f"{i} {i / 2}\n" for i in range(900))
    text = f"{noise}Cl = 1.1\n{noise}# t Cd\n{rows}{noise}"
    assert read(text, ["Cl", "Cd"], "stdout", take={"Cd": "last"}) == {"Cl": 1.1, "Cd": 449.5}
    curve = read(text, ["u"], "stdout", extract={"u": r"^\d+ (\S+)$"}, curves="u")["u"]
    assert curve == tuple(i / 2 for i in range(900))


def test_a_direct_call_keeps_the_names():
    row = printing("# Cd Cl\n0.9 0.2\n0.31 1.1\n", "file")(a=0)
    assert (row, row["Cl"]) == ([0.31, 1.1], 1.1)
    assert printing("Cd = 0.31\n1.1 Cl\nDone.", "stdout")(a=0) == BOTH
    command = printing("# Cd Cl\n0.31 1.1\n", "file")
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=["Cl", "Cd"])
    assert design.run(lambda **x: command(**x), 1, progress=False).runs[0].outputs == BOTH


def test_a_subclass_may_change_the_result():
    class Doubled(tg.Command):
        def __call__(self, **inputs):
            return 2 * super().__call__(**inputs)

    design = tg.SequentialDesign({"a": (0, 1)}).run(Doubled(["echo", "{a}"]), 1, progress=False)
    assert design.train_Y.equal(2 * design.train_X)


def test_the_same_output_every_time_is_said_once(brief_training):
    design = tg.SequentialDesign({"a": (0, 1)})
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        design.run(tg.Command([sys.executable, "-Sc", "print(1.5)", "{a}"]), 4, progress=False)
        assert not said
        design.run(tg.Command(["sh", "-c", "echo 1.5", "{a}"]), 8, progress=False)
    assert [str(warning.message)[:43] for warning in said] == [
        "All 5 successful runs gave the same output."
    ]
    assert "original case" in str(said[0].message)
    assert math.isclose(design.estimate_error(), 0)
