"""Workbooks as people leave them: with hidden parts, several worksheets, and cells of any type."""

import csv
import io
import json
import math
import zipfile
from pathlib import Path

import openpyxl
import pytest

import sls_jax as sls

TABLES = {"old": [["a", "b"], [9, 9], [9, 8]], "new": [["a", "b"], [1, 0], [0, 1], [1, 1]]}


def book_of(tables):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_the_visible_worksheet_is_read_unless_another_is_named(command, state):
    book = book_of(TABLES)
    book["old"].sheet_state = state
    book.active = 1
    book.save("x.xlsx")
    with pytest.warns(UserWarning, match=r'"new" is read.*"old" \(hidden\)'):
        assert sls.load("x.xlsx").points.tolist() == TABLES["new"][1:]
    assert sls.load("x.xlsx", worksheet="OLD").points.tolist() == TABLES["old"][1:]
    for line in ("solve --t 0", "plan --t 0 --runs 9"):
        _, out, err = command(f"{line} --candidates x.xlsx --worksheet old --json")
        assert json.loads(out)["problems"][0]["space"]["points"] == TABLES["old"][1:]
        assert "worksheet" not in err
    for line in ("fit", "gradcheck --candidates", "plan --q 2 --t 0 --runs 2 --done"):
        status, _, err = command(f"{line} x.xlsx --worksheet nwe")
        assert (status, 'Did you mean "new"?' in err) == (2, True)


def test_hidden_rows_and_columns_are_read_with_a_note(command):
    book = book_of({"new": TABLES["new"]})
    book.active.row_dimensions[3].hidden = True
    book.active.row_dimensions[9].hidden = True
    book.active.column_dimensions.group("B", "D", hidden=True)
    book.save("x.xlsx")
    with pytest.warns(UserWarning, match=r'hidden.*: row 3 and column 2 \("b"\)\.'):
        assert len(sls.load("x.xlsx").points) == 3


def test_the_column_format_may_be_hidden(command):
    command("plan --names a,b --runs 6 --t 0 --out s.xlsx")
    book = openpyxl.load_workbook("s.xlsx")
    book.active.column_dimensions["E"].hidden = True
    book.save("s.xlsx")
    assert command("certify s.xlsx")[2] == ""


def test_truth_values_are_ones_and_zeros(command):
    book_of({"x": [["a", "b"], [True, False], [False, True]]}).save("x.xlsx")
    assert sls.load("x.xlsx").points.tolist() == [[1, 0], [0, 1]]


def test_our_csv_saved_as_a_workbook(command):
    """LibreOffice keeps our apostrophe as a part of the text, and stores 5% as a number."""
    factors = "--factor pole=-ve,+ve --factor salt=5%,7%"
    command(f"plan --model ~pole+salt {factors} --runs 8 --t 0 --out s.csv")
    header, *rows = csv.reader(Path("s.csv").read_text().splitlines())
    book = book_of({"s": [header, *rows]})
    for k, (_, _, salt, response, _) in enumerate(book.active.iter_rows(min_row=2)):
        salt.value = int(salt.value[0]) / 100
        salt.number_format = "0.00%"
        response.value = k * k % 5
    book.save("s.xlsx")
    for option in ("", "--model ~pole+salt"):
        found = json.loads(command(f"fit s.xlsx {option} --json")[1])["fit"]
        assert found["names"] == ["Intercept", "pole[T.+ve]", "salt[T.7%]"]


@pytest.mark.parametrize(
    "rows",
    [
        b"<row><c><v>1</v></c><c><v>0</v></c></row>" * 300_000,
        b"".join(b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>' % (k, k) for k in range(1, 9999)),
        b'<row r="1"><c><v>1</v></c></row><row r="99999999999"><c><v>1</v></c></row>',
    ],
    ids=["inflating", "wide", "long"],
)
def test_a_small_file_that_stands_for_a_huge_table_is_refused(command, rows):
    small = io.BytesIO()
    book_of({"x": []}).save(small)
    with zipfile.ZipFile(small) as source, zipfile.ZipFile("x.xlsx", "w", 8) as target:
        for name in source.namelist():
            content = source.read(name).replace(b"<sheetData />", b"<sheetData></sheetData>")
            target.writestr(name, content.replace(b"<sheetData>", b"<sheetData>" + rows))
    with pytest.raises(ValueError, match="huge workbook"):
        sls.load("x.xlsx")


def test_certify_reads_its_design_from_the_named_worksheet(command):
    book_of(TABLES).save("x.xlsx")
    status, out, err = command("certify x.xlsx --t 0 --worksheet new --json")
    (certificate,) = json.loads(out)["certificates"]
    assert (status, "worksheet" in err) == (0, False)
    assert certificate["value"] == pytest.approx(math.log(1 / 3))
    # The option names a worksheet of the candidates, and a design in plain text is still read.
    Path("d.csv").write_text("a,b\n1,0\n0,1\n1,1\n")
    assert command("certify d.csv --t 0 --candidates x.xlsx --worksheet new")[0] == 0
