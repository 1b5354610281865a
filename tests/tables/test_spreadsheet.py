import io
import math
import zipfile

import openpyxl
import pytest

from torchgradent.space.fields import Choice, Constant, Count, Real
from torchgradent.tables.spreadsheet import read_table

CLEAN = "T,P,Débit\n300.5,7600000,-1.25\n310.125,1500,\n320,8000000.5,nan\n"


ALIGNED = (
    "T        P          Débit\n300.5    7600000    -1.25\n310.125  1500\n320      8000000.5  nan\n"
)
ROWS = [["T", "P", "Débit"], [300.5, 7.6e6, -1.25], [310.125, 1500], [320, 8000000.5, "#N/A"]]


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def bomb():
    with zipfile.ZipFile(
        file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(65 * 2**20))
    return file.getvalue()


def read(tmp_path, content):
    path = tmp_path / "runs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = read_table(path, dict.fromkeys("TP", Real(0, 1)), ["Débit"]).rows
    return [[row["T"], row["P"]] for row in rows], [row["Débit"] for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(e)
            for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\r\r\n", "\n\n,,\n")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Runs of May, with T and P\n\n" + CLEAN,
        "# " + CLEAN,
        "% Made by a solver\n% T,P,Débit are below\n%"
        + CLEAN.replace("320,", "% resumed, 2\n320,"),
        '# A 5" pipe,"wide\n' + CLEAN.replace("320,", "#330,1,1\n# T,P,Débit\n320,"),
        CLEAN.replace("Débit\n", "Débit\n[K],Pa,\n"),
        '"","T","P","Débit"\n"1",300.5,7600000,-1.25\n"2",310.125,1500,\n"3",320,8000000.5,NA\n',
        "Name,T,P,Débit\nD 0,300.5,7.6e6,-1.25\n# ,T [K]\nD 1,310.125,1500,\nD 2,320,8000000.5,NA",
        ALIGNED,
        "# Débit P T is not the order\n# " + ALIGNED.replace("nan", "nan # diverged"),
        ALIGNED.replace("Débit\n", "Débit\n------ ----- ----\n(K) (Pa) (kg/s)\n"),
        "%id kind T P Débit\n1 NO_ID 300.5 7.6e6 -1.25\n2 x 310.125 1500\n3 x 320 8000000.5 nan",
        "T\t\tP\t\tDébit\n300.5\t\t7600000\t\t-1.25\n310.125\t1500\n320\t\t8000000.5\tnan\n",
        pytest.param(workbook([["Notes"]], [["A title"], [], *ROWS]), id="workbook"),
        CLEAN.replace("T,P,Débit", " t , p\N{NO-BREAK SPACE},DE\N{COMBINING ACUTE ACCENT}BIT "),
        CLEAN.replace("1500", "1.5D+03").replace("7600000", "0.76+007"),
        CLEAN.replace("7600000", '"7,600,000"').replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("1500,", "1500"),
        CLEAN.replace("320", "\N{FULLWIDTH DIGIT THREE}20\0"),
        CLEAN.replace("320,", "T,P,Débit\n320,").rstrip(),
        *(CLEAN.replace("nan", mark) for mark in ("FAILED", "#DIV/0!", "#N/A", "Err:502", "-Inf")),
        'n,Débit,P,T\n"a,\nc",-1.25,7600000,300.5\n,,1500,310.125\nx,nan,8000000.5,320\nend,,,\n',
    ],
)
def test_reads_as_the_clean_file_does(tmp_path, content):
    inputs, (ok, pending, failed) = read(tmp_path, content)
    assert inputs == [[300.5, 7.6e6], [310.125, 1500], [320, 8000000.5]]
    assert (ok, pending, math.isnan(failed)) == (-1.25, None, True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1500", '"1,500"'), r"Row 3, column 2 \(P\): '1,500' could be 1.5 or 1500"),
        ("T;P;Débit\n300,5;1.500;2\n", r"Row 2, column 2 \(P\): '1.500' could be"),
        ("T\tP\tDébit\n300\t1,500\t2\n", "Row 2, column 2 .* could be"),
        (CLEAN.replace(".", ","), "Row 2, column 4: .* more cells"),
        (CLEAN.replace("1500", ""), r"Row 3, column 2 \(P\): .* an empty cell"),
        (CLEAN.replace("320", "nan"), r"Row 4, column 1 \(T\): expected a number"),
        (CLEAN.replace("320", "1e999"), r"Row 4, column 1 \(T\): expected a number"),
        (CLEAN.replace("nan", "running"), "Row 4, column 3 .* Leave it empty"),
        (CLEAN.replace("nan", "####"), "Row 4, column 3"),
        (CLEAN.replace("nan", "2026-10"), "Row 4, column 3"),
        (CLEAN.replace("-1.25", '"-1.25'), "Row 2, column 3: .* never closed"),
        (CLEAN.replace("Débit", "Débit,t"), "Row 1, columns 1 and 4: both are named 'T'"),
        (CLEAN.replace("Débit", "flow"), r"columns \['Débit'\].*'flow'"),
        ("id,T,P,Débit\n1,2,3,4\nTotal,2,3,4\n", "Row 3, column 1: 'Total' looks like a summary"),
        ("", "is empty"),
        (b"PK\x03\x04", "Save it as CSV"),
        ("id T P Débit n\n1 300 1500 2\n", "Row 2: it has 4 cells under a header of 5"),
        ("id,T,P,Débit\n#1,300,1500,2\n", "Row 2, column 1: '#1' may be the label of a run"),
        (CLEAN.replace("320", "#REF!"), r"Row 4, column 1 \(T\): expected a number"),
        pytest.param(workbook(ROWS, ROWS), "sheets .* all have these columns", id="two sheets"),
        pytest.param(workbook([*ROWS, [1, 2, "=A2*2"]]), "Row 5, column 3 .* '=A2", id="formula"),
        pytest.param(bomb(), "unpacks to 65 MiB", id="bomb"),
        pytest.param("T,P,Débit\n" + "1,2,3\n" * 10**5, "more than 20,000 runs", id="huge"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_counts_choices_constants_and_curves(tmp_path):
    inputs = {
        "f": Choice(["#a", "b c"]),
        "n": Count(1, 9),
        "k": Choice([1.5, 2]),
        "g": Constant(9.81),
    }
    path, header = tmp_path / "runs.csv", "f,n,k,g,y[1],y[0],z\n"
    path.write_text(header + "#a,3.0,1.50,9.81,2,1,\nB C,4,2,,,,7\n")
    assert read_table(path, inputs, ["y", "z"]).rows == [
        {"f": "#a", "n": 3, "k": 1.5, "g": 9.81, "y": [1, 2], "z": None},
        {"f": "b c", "n": 4, "k": 2, "g": 9.81, "y": None, "z": 7},
    ]
    for row, message in [
        ("d,3,2,9.81", r"column 1 \(f\): expected one of"),
        ("b c,3.5,2,9.81", r"column 2 \(n\): expected a whole number"),
        ("b c,3,2,1.6", r"column 4 \(g\): expected 9.81, being a constant"),
    ]:
        path.write_text(header + row)
        with pytest.raises(ValueError, match=f"Row 2, {message}"):
            read_table(path, inputs, ["y", "z"])


@pytest.mark.parametrize("header", ["P (bar)   T (K)   y", "# P [bar] T [K] y", "P(bar) T(K) y"])
def test_an_aligned_header_may_have_units(tmp_path, header):
    (path := tmp_path / "runs.dat").write_text(f"{header}\n2.5   300   7\n")
    table = read_table(path, {"T": Real(0, 400), "P": Real(0, 9)}, ["y"])
    assert table.rows == [{"T": 300, "P": 2.5, "y": 7}]
    path.write_text("mass flow   T (K)   y\n2.5   300   7\n")
    table = read_table(path, {"T (K)": Real(0, 400), "mass flow": Real(0, 9)}, ["y"])
    assert table.rows == [{"T (K)": 300, "mass flow": 2.5, "y": 7}]


def test_a_formula_that_gives_empty_text_is_an_empty_cell(tmp_path):
    source = zipfile.ZipFile(io.BytesIO(workbook([["a", "y"], [1, '=""']])))
    with zipfile.ZipFile(path := tmp_path / "runs.xlsx", "w") as calculated:
        for name in source.namelist():
            calculated.writestr(name, source.read(name).replace(b'r="B2"', b'r="B2" t="str"'))
    assert read_table(path, {"a": Real(0, 9)}, ["y"]).rows == [{"a": 1, "y": None}]
