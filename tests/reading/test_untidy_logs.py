"""Logs that invite a wrong number, `take=`, and holding every run to the way the first was read."""

import json
import warnings
from pathlib import Path

import pytest

import torchgradent as tg
from tests.reading.test_results import BOTH, campaign, printing, read
from torchgradent.cli import main
from torchgradent.reading import mentions

MODES = " MODE NO       BUCKLING\n                FACTOR\n\n 1 3.68\n 2 3.68\n 3 33.1\n 4 33.1\n"
BLOCK = """
 displacements (vx,vy,vz) for set {0} and time  0.{1}000000E+00

         2  0.000000E+00 -2.{1}00000E-01 -3.5E-18

 forces (fx,fy,fz) for set {0} and time  0.{1}000000E+00

         2  1.686669E+02 {2} -4.8E-11
"""
BLOCKS = "".join(BLOCK.format("MID", i + 1, f) for i, f in enumerate((-16, -45, -30)))
GROMACS = """# gmx energy
@    title "Energies"
@    xaxis  label "Time (ps)"
@TYPE xy
@ s0 legend "Temperature"
@ s1 legend "Pressure"
0.0 299.0 5.0
1.0 300.5 1.5
"""


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("to", ["file", "stdout"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("it Cd Cl\n2 0.9625 57.0000\n3 0.9123********\n", {"Cd": 0.9123, "Cl": None}),
        ("it Cd Cl u\n2 0.9 57.0 1.0\n3 0.8****************\n", {"Cd": 0.8, "u": None}),
        ("it Cd Cl\n2 0.9 0.2\n3 0.31 1.1 converged\n", BOTH),
        ("it Cd Cl\n2 0.9 0.2\n3 0.31* 1.1\n", BOTH),
        ("it,Cd,Cl\n1,0.9,0.2\n2,NA,1.1\n", {"Cd": None, "Cl": 1.1}),
        ("t Cd Cl\n1.0 0.9 0.2\n2.0 0.5 0.7\nreducing timestep\n2.1 0.31 1.1\n", BOTH),
        ("t Cd Cl\n1.0 0.9 0.2\n2.0 0.5 0.7\nreducing time step\n2.1 0.31 1.1\n", BOTH),
        ("it Cd Cl\n1 0.9 0.2\n2 0.5 0.7\nrestarting\n1 0.4 0.9\n2 0.31 1.1\n", BOTH),
        ("it Cd Cl\n1 0.9 0.2\nit Cd Cl\nrefining the mesh\nplease wait\n1 0.31 1.1\n", BOTH),
        ("it Cd Cl\n1 0.9 0.2\nWriting Cd now\n2 0.31 1.1\n", BOTH),
        ("Cl = 1.1\nit Cd\n1 0.9\nit Cd\n", {"Cd": None, "Cl": 1.1}),
        *(
            (f"Cl = 1.1\nCd = 0.31\nCd = {word}\n", {"Cd": None, "Cl": 1.1})
            for word in ("diverged", "None", "null", "NaNQ", "", "unstable")
        ),
        ("Cd = 0.0\nCd 0.31\n", {"Cd": 0.31}),
        ("energy = -1.5\nkinetic energy = 0.3\nenergy per atom = -0.5\n", {"energy": -1.5}),
        ("   1 F= -.108E+02 E0= -.107E+02\n", {"F": -10.8}),
        ("&RES\n POWER=  4.5    ,\n /\n", {"power": 4.5}),
        ("it Cd\n1 0.9\n2 0.31\n\nCauchy[Cd] 9e-7\n", {"Cd": 0.31}),
        ("Cd = 0.31\nCd' = 0.002\n", {"Cd": 0.31}),
        (json.dumps(BOTH | {"errors": {"Cd": 0.001}}, indent=2) + "\nDone.\n", BOTH),
        ("Cd =\n\n    0.3100\n\nCl =\n\n    1.1000\n\nans =\n\n    5\n", BOTH),
        ("t = 0.5 s Cd = 0.31 N Cl = 1.1 N\n", BOTH),
        (GROMACS, {"Pressure": 1.5, "Temperature": 300.5}),
        (BLOCK.format("MID", 1, -16), {"fy": -16}),
        (BLOCK.format("MID", 1, -16), {"vx": 0, "vy": -0.21, "vz": -3.5e-18}),
    ],
)
def test_what_comes_after_a_value_is_understood(text, expected, to):
    assert read(text, expected, to) == expected


@pytest.mark.parametrize("to", ["file", "stdout"])
@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("Cd = 0.31\nResiduals: Cd = 1e-6\n", "Residuals: Cd = 1e-6"),
        ("Cd = 0.31\nResiduals:\n  Cd = 1e-6\n", "Cd = 1e-6"),
        ("Residuals: Cd = 1e-6\n", "Residuals: Cd = 1e-6"),
        ("Cd = 0.9\nCd is 0.31\nDone\n", "Cd is 0.31"),
        ("Cd = 0.31\n0 Cd\n", "0 Cd"),
        ("Cd = 2 min 30 s\n", "Cd = 2 min"),
        ("Cd = 1.5 + 2.0i\n", "Cd = 1.5"),
        ("Cd = 0.31\nCd = 0.30 (experiment)\n", "Cd = 0.30"),
        ("Cd = 0.9\nCorrected Cd = 0.31\n", "Corrected"),
        ('{"Cd": 0.5}\n{"Cd": 0.2', '{"Cd": 0.2'),
        ("Cd = 1 234.5 N\n", "Cd = 1 234.5 N"),
        ("Cd = 3.1 x 10^-1\n", "Cd = 3.1 x 10"),
        ("Cd =\n\n   1.0e-03 *\n\n    0.3100\n", "0.3100"),
        ("   1.0e-03 *\n    0.3100\n", "1.0e-03 *"),
        ("it Cd Cl\n1 0.9 0.2\n2 0.3101.1000\n", "2 0.3101.1000"),
        ("it Cd Cl\n1 0.9 0.2\n2 0.5 0.3\nNodal values:\n1 7.0 8.0\n", "1 7.0 8.0"),
    ],
)
def test_or_stops_the_campaign_with_the_line_and_the_remedy(text, line, to):
    with pytest.raises(RuntimeError, match="extract=") as error:
        campaign(text, ["Cd"], to)
    assert f" is '{line}" in str(error.value)


def test_a_header_with_no_row_is_a_failed_run_even_at_first():
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=["CL", "CD"])
    header = "Mach = 0.000  Re = 1.000 e 6\n alpha    CL    CD\n ----- ----- -----\n"
    row = "test -e ../once && echo ' 1.0 {a} 0.01' >> out; touch ../once"
    command = tg.Command(["sh", "-c", f"printf '{header}' > out; {row}"], results="out")
    design.run(command, 2, progress=False)
    assert [run.status for run in design.runs] == ["failed", "ok"]
    assert "no value follows 'alpha    CL    CD'" in design.runs[0].reason
    assert design.runs[0].awaited is None


@pytest.mark.parametrize("to", ["file", "stdout"])
@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("n F\n1 2.0\n2 8.0\n3 1.0\n4 5.0\n", {}),
        ("F = 2\nF = 8\nmax F = 99\nF = 1\nF = 5\n", {}),
        ("F = 2 8 1 5\n", {}),
        ('{"F": [2, 8, 1, 5]}', {}),
        ('{"F": 2}\n{"F": 8}\n{"F": 1}\n{"F": 5}', {}),
        ("2\n8\n1\n5\n", {}),
        ("force 2\nforce 8\nforce 1\nforce 5\n", {"extract": {"F": r"force (\S+)"}}),
    ],
)
def test_take_chooses_among_the_values(text, options, to):
    for rule, value in {"first": 2, "last": 5, "min": 1, "max": 8, "mean": 4}.items():
        assert read(text, ["F"], to, take={"F": rule}, **options) == {"F": value}


def test_take_gives_no_number_that_a_gap_or_a_unit_could_change():
    assert read("F = 2\nF = nan\nF = 1\ng = 1", ["F", "g"], take={"F": "max"})["F"] is None
    assert read("F = 2\nResiduals: F = 1\n", ["F"], take={"F": "first"}) == {"F": 2}
    for text, cause in (("F = 2 kN\nF = 9 N\n", "different units"), ("F is 9\nF = 2\n", "Line 1")):
        with pytest.raises(RuntimeError, match=cause):
            read(text, ["F"], take={"F": "max"})
    assert printing(MODES, "file", take={"BUCKLING": "first"})(a=0)["BUCKLING"] == 3.68


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"take": {"Cd": "median"}}, "one of"),
        ({"take": "max"}, "one of"),
        ({"take": {"CD": "max"}}, "the outputs are"),
        ({"take": {"Cd": "max"}, "curves": ["Cd"]}, "both"),
        ({"retry_on": "("}, "regular expression in `retry_on`"),
    ],
)
def test_bad_settings_spend_nothing(options, message):
    with pytest.raises(ValueError, match=message):
        campaign("1", ["Cd"], **options)
    assert not Path("runs").exists()


def test_a_table_that_is_no_settling_history_gets_one_warning():
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=["BUCKLING"])
    with pytest.warns(UserWarning, match=r"last of 4 rows.*--take BUCKLING=first") as said:
        design.run(printing(MODES, "file"), 3, progress=False)
    assert len(said) == 1
    settling = "it Cd\n" + "".join(f"{i} {0.31 + 0.5**i}\n" for i in range(40))
    assert read(settling, ["Cd"]) == pytest.approx({"Cd": 0.31})


def test_blocks_under_titles_give_the_right_component():
    assert read(BLOCKS, ["fy", "vy"], curves=["fy"], take={"vy": "min"}) == {
        "fy": (-16, -45, -30),
        "vy": -0.23,
    }
    with pytest.raises(RuntimeError, match=r"several headings.*FIX.*MID"):
        read(BLOCKS + BLOCK.format("FIX", 3, 7), ["fy"])
    with pytest.raises(RuntimeError, match="in doubt"):
        read("fx fy fz of the nodes\n2 1.0 2.0 3.0\n", ["fy"])


def test_take_is_stored_and_is_not_changed_under_the_runs():
    def resumed():
        return tg.SequentialDesign({"a": (0, 1)}, outputs=["BUCKLING"], checkpoint="c.json")

    resumed().run(printing(MODES, "file", take={"BUCKLING": "first"}), 1, progress=False)
    design = resumed().run(printing(MODES, "file"), 2, progress=False)
    assert design.train_Y.tolist() == [[3.68]] * 2
    other = printing(MODES, "file", take={"BUCKLING": "max"})
    with pytest.raises(ValueError, match="can't be mixed"):
        design.run(other, 3, progress=False)
    design.remove([0, 1])
    assert design.run(other, 1, progress=False).train_Y.tolist() == [[33.1]]


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize(
    ("first", "second", "options", "cause"),
    [
        ("P = 673.3 Pa", "P = 2.184 kPa", {}, "'kPa' here, but had the unit 'Pa'"),
        ("P = 673.3 Pa", "P = 2.184", {}, "no unit here"),
        ("P (Pa) = 673.3", "P (kPa) = 2.184", {}, "'kPa' here"),
        ("t P[Pa]\n1 673.3", "t P[bar]\n1 2.1", {}, "'bar' here"),
        ("t P\ns Pa\n1 673.3", "t P\ns kPa\n1 2.1", {}, "'kPa' here"),
        ("is 673.3 Pa", "is 2.1 kPa", {"extract": {"P": r"is (\S+)"}}, "'kPa' here"),
        ("it P\n1 9\nP = 5", "it P\n1 9", {}, "from a table's column"),
        ('{"P": 5}', "P = 0.1", {}, "was read from JSON"),
        ("P = 1\nFinal P = 5", "P = 1", {}, "called final"),
        ("P = 5", "inlet: P = 3", {}, "under a heading"),
    ],
)
def test_a_run_that_is_read_otherwise_stops_the_campaign(first, second, options, cause, resumed):
    def design():
        return tg.SequentialDesign({"a": (0, 1)}, outputs=["P"], checkpoint="c.json")

    own = design().run(printing(first, "stdout", **options), 1, progress=False)
    own = design() if resumed else own
    with pytest.raises(RuntimeError, match=cause):
        own.run(printing(second, "stdout", **options), 3, progress=False)
    assert [run.status for run in own.runs] == ["ok", "failed"]


def test_a_name_for_the_run_is_no_change_of_place():
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=["y"])
    with pytest.warns(UserWarning, match="is read from"):
        design.run(tg.Command(["echo", "case_{a} y = {a} second"]), 1, progress=False)
        design.run(tg.Command(["echo", "case_{a} y = {a} seconds"]), 2, progress=False)
    assert design.train_Y.equal(design.train_X) and len(design.train_X) == 2


def test_a_failure_that_is_printed_after_the_results_is_not_passed_in_silence():
    with pytest.warns(UserWarning, match="'VISCAL: Convergence failed' after its results"):
        read("CL = 2.4\nVISCAL: Convergence failed\n", ["CL"])
    with pytest.raises(RuntimeError, match="no value follows"):
        read("CL = 2.4 (not converged)\n", ["CL"])


def test_each_fidelity_may_print_in_its_own_way_but_not_in_its_own_unit(brief_training):
    inputs = {"a": (0, 1), "mesh": tg.Fidelity({"coarse": 1, "fine": 4})}
    script = "test {mesh} = fine && printf 'it P\\n1 {a}' || echo P = {a}"
    design = tg.SequentialDesign(inputs, outputs=["P"])
    design.run(tg.Command(["sh", "-c", script]), 3, progress=False)
    assert design.train_X[:, 1].unique().numel() == 2
    script = "test {mesh} = fine && echo P = {a} kPa || echo P = {a} Pa"
    with pytest.raises(RuntimeError, match="one unit"):
        tg.SequentialDesign(inputs, outputs=["P"]).run(tg.Command(["sh", "-c", script]), 3)


def test_curves_on_different_grids_are_stacked_with_a_warning():
    def run(second_time):
        command = tg.Command(["printf", f"time u\n0 {{a}}\n{second_time} 2\n"], curves="u")
        return tg.SequentialDesign({"a": (0, 1)}, outputs=["u"]).run(command, 3, progress=False)

    run("1")
    with pytest.warns(UserWarning, match="against time, whose values differ") as said:
        assert run("{a}").train_Y.shape == (3, 2)
    assert len(said) == 1


def test_a_dry_run_shows_each_line_and_the_choice(capsys):
    Path("text").write_text(f"{MODES}\nmass = 2.5 kg\n")
    flags = ["run", "c.json", "--input", "a=0:1", "--output", "BUCKLING", "--output", "mass"]
    flags += ["--dry-run", "--", "sh", "-c", 'cat "$0"', "./text", "{a}"]
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(flags) == 0
    out, err = capsys.readouterr()
    assert (
        "BUCKLING = 33.1\n       7 | 4 33.1\n           It is the last of 4, with 3 others." in out
    )
    assert "mass = 2.5\n       9 | mass = 2.5 kg\n           There are no others" in out
    assert "last of 4 rows" in err
    assert main([*flags[:2], "--take", "BUCKLING=first", *flags[2:]]) == 0
    assert "BUCKLING = 3.68\n       4 | 1 3.68\n" in capsys.readouterr().out


def test_lines_that_differ_only_in_their_digits_are_parsed_once(monkeypatch):
    parsed, tokens_of = [], mentions.tokens_of
    monkeypatch.setattr(mentions, "tokens_of", lambda line: parsed.append(line) or tokens_of(line))
    text = "".join(f"iter {i} residual = 1.0e-3 Cd = {i / 1e4:.4f}\n" for i in range(1000, 9000))
    assert read(text, ["Cd"]) == {"Cd": 0.8999}
    assert len(parsed) == 1


def test_labels_that_differ_in_a_digit_are_different_labels():
    text = "T1 = 300.0, T2 = 400.0, T3 = 500.0\nT2 = 410.0, T1 = 310.0, T3 = 510.0\n"
    assert read(text, ["T1"]) == {"T1": 310}
    assert read(text + "T2 = 420.0, T3 = 520.0, T1 = 320.0\n", ["T1"]) == {"T1": 320}
    assert read("t T1 T2\n0 1.0 2.0\nDone\nt T2 T1\n1 4.0 3.0\n", ["T1"]) == {"T1": 3}
    for line in ("Cd (zone{}) = 0.{}1\n", "Cd (zone {}) = 0.{}1\n", "wing{} Cd = 0.{}1\n"):
        with pytest.raises(RuntimeError, match="could be any of"):
            read(line.format(1, 3) + line.format(2, 5), ["Cd"])


def test_take_is_refused_if_the_earliest_bare_rows_are_forgotten():
    def counting_down(rule):
        return tg.Command(["sh", "-c", "seq 12000 -1 1 # {a}"], take={"y": rule})

    assert tg.SequentialDesign({"a": (0, 1)}).run(counting_down("last"), 1).runs[0].y == 1
    with pytest.raises(RuntimeError, match="over 10,000 rows"):
        tg.SequentialDesign({"a": (0, 1)}).run(counting_down("max"), 1)


@pytest.mark.parametrize("to", ["file", "stdout"])
@pytest.mark.parametrize(
    "text",
    [
        "T = 300.5\nm = 2.0\n",
        "T = 300.5 K\nm (kg) = 2.0\n",
        "# m T\n2.0 300.5\n",
        '{"m": 2.0, "T": 300.5}\n',
        "T (C) = 27.3\nT (K) = 300.5\nm = 2.0\n",
        "T = 1.5\n300.5 2.0\n",
    ],
)
def test_an_output_may_have_a_unit_that_the_program_leaves_out(text, to):
    design = tg.SequentialDesign({"a": (0, 1)}, outputs=["T (K)", "m (kg)"])
    design.run(printing(text, to), 2, progress=False)
    assert [run.outputs for run in design.runs] == [{"T (K)": 300.5, "m (kg)": 2.0}] * 2


@pytest.mark.parametrize("text", ["T = 27.3 C\n", "T (C) = 27.3\n", "t T\n[s] [C]\n1 27.3\n"])
def test_but_not_one_that_the_program_contradicts(text):
    with pytest.raises(RuntimeError, match=r"gives 'T \(K\)' in 'C'"):
        read(text, ["T (K)"])


def test_a_bare_name_is_not_given_to_either_of_two_units():
    with pytest.raises(RuntimeError, match="and not"):
        read("P = 1.5\n", ["P (bar)", "P (Pa)"])
