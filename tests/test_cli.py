import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchgradent as tg
from tests.helpers import LOWER, WIDTH, cliff, points, tensor
from torchgradent.cli import main

FLAGS = ["--input", "T=290:340", "--input", "P=7.6e6:12e6", "--output", "density"]


@pytest.fixture
def file(tmp_path, brief_training):
    design = tg.SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)})
    design.tell(LOWER + WIDTH * points(12), [None, *cliff(points(12)[1:]).tolist()])
    design.to_csv(tmp_path / "runs.csv", "density")
    return tmp_path / "runs.csv"


def suggest(capsys, file, *flags):
    assert main(["suggest", str(file), *FLAGS, *map(str, flags)]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    assert header == "T,P"
    return rows, tensor([[float(cell) for cell in row.split(",")] for row in rows])


def test_suggests_what_the_library_would_and_leaves_the_file_alone(capsys, file):
    before = file.read_bytes()
    design = tg.SequentialDesign({"T": (290, 340), "P": (7.6e6, 12e6)}, seed=5)
    design.tell(LOWER + WIDTH * points(12), [None, *cliff(points(12)[1:]).tolist()])
    assert suggest(capsys, file, "--count", 4, "--seed", 5)[1].equal(design.ask(4))
    assert file.read_bytes() == before


def test_suggestions_pasted_back_are_pending(capsys, file):
    rows, first = suggest(capsys, file, "--count", 2)
    file.write_text(file.read_text() + "\n".join(rows))
    assert torch.cdist(first / WIDTH, suggest(capsys, file, "--count", 2)[1] / WIDTH).min() > 0.02


def test_a_header_alone_gives_a_starting_design_and_no_map(capsys, file):
    file.write_text("T,P,density\n")
    _, X = suggest(capsys, file, "--plot", file.with_suffix(".png"))
    assert ((X - LOWER) / WIDTH * 10).long().sort(0).values.T.tolist() == [list(range(10))] * 2
    assert not file.with_suffix(".png").exists()


def test_plot(capsys, file):
    suggest(capsys, file, "--plot", file.with_suffix(".png"))
    assert file.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


def test_warnings_name_their_rows(capsys, file):
    file.write_text("T,P,density\n300,8e6,1\n\n310,9,2\n320,9e6,1e50\n")
    main(["suggest", str(file), *FLAGS])
    messages = capsys.readouterr().err
    assert "such as 9 in row 4" in messages
    assert "row 5 has the output 1e+50" in messages


def test_names_cannot_become_formulas(capsys, file):
    file.write_text("'=A1,y\n")
    assert main(["suggest", str(file), "--input", "=A1=1:100:log", "--output", "y"]) == 0
    assert capsys.readouterr().out.startswith("'=A1\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--input", "x=0:1"], "['x']"),
        (["--input", "t=0:1"], "different name"),
        (["--input", "x=1:0"], "LOWER < UPPER"),
        (["--input", "x"], "NAME=LOWER:UPPER"),
        (["--input", "x=290-340"], "NAME=LOWER:UPPER"),
        (["--input", "x=1:2.5:int"], "whole numbers"),
        (["--count", "0"], "--count >= 1"),
        (["--count", "50000"], "at most 20,000 runs"),
        (["--plot", "{}"], "would overwrite"),
        (["--plot", "map.txt"], ".png"),
    ],
)
def test_errors_are_messages(capsys, file, flags, message):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(["suggest", str(file), *FLAGS, *(f.format(file) for f in flags)]))
    out, err = capsys.readouterr()
    assert (stop.value.code, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "code"),
    [(["--help"], 0), (["--version"], 0), (["suggest", "none.csv", *FLAGS], 2)],
)
def test_help_and_refusals_come_without_importing_torch(arguments, code):
    command = [sys.executable, "-X", "importtime", "-m", "torchgradent", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert result.returncode == code
    assert "torchgradent.cli" in imported
    assert not imported & {"torch", "numpy", "Traceback (most recent call last):"}


def test_counts_choices_and_several_outputs_go_through_a_csv(capsys, tmp_path, brief_training):
    inputs = {"T": (1, 9), "n": tg.Integer(1, 4), "f": tg.Choice(["a", "b"]), "g": 9.81}
    design = tg.SequentialDesign(inputs, outputs=["lift", "wake"], log_scale=["lift"])
    rows = design.suggest(17)
    design.tell(
        [row | {"lift": row["T"] ** 2, "wake": [row["n"], 1, row["T"]]} for row in rows[:15]]
    )
    design.tell([rows[15] | {"lift": 3.0}])
    design.to_csv(tmp_path / "runs.csv")
    flags = [f"--input={text}" for text in ("T=1:9", "n=1:4:int", "f=a,b", "g=9.81")] + [
        "--count=2"
    ]
    outputs = ["--output", "lift:log", "--output", "wake", "--plot", str(tmp_path / "map.png")]
    assert main(["suggest", str(tmp_path / "runs.csv"), *flags, *outputs]) == 0
    out, err = capsys.readouterr()
    assert out.splitlines() == [
        "T,n,f,g",
        *(",".join(map(str, r.values())) for r in design.suggest(2)),
    ]
    assert "1 of the runs have an empty output, and were taken as pending, such as row 18" in err
