"""Reading tables as people save them, and lists of numbers as people type them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sls_jax as sls
from sls_jax.cli.number_lists import parse_numbers, parse_sizes
from sls_jax.files.table_reader import parse_table, read_table
from sls_jax.files.tables import delimited

VALUES = [[1, 0.5, -2], [0, 1250.25, 3e-5]]
NAMES = ("a", "größe", "c")
CLEAN = "a,größe,c\n1,0.5,-2\n0,1250.25,3e-5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    content = content.encode() if isinstance(content, str) else content
    return parse_table(content, "file", options.get("encoding"), options.get("decimal"))


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,,,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "   ", " , ", "|")),
        *(
            title + CLEAN
            for title in ("Trial 7\n", "Trial 7, March\n\n", "# a, b\n", "Date,2026\n")
        ),
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", " "),
        GERMAN.replace("1250", "1.250"),
        CLEAN.replace("1250.25", '"1,250.25"').replace("-2", "\u22122"),
        '"","a","größe","c"\n"1",1,0.5,-2\n"2",0,1250.25,3e-5\n',
        '"a" "größe" "c"\n"1" 1 0.5 -2\n"2" 0 1250.25 3e-5\n',
        "sample,a,größe,c\nfirst,1,0.5,-2\nsecond,0,1250.25,3e-5",
        ",a,größe,c\n,1,0.5,-2\n,0,1250.25,3e-5",
    ],
)
def test_files_as_people_save_them(content):
    table = read(content)
    assert table.numbers().tolist() == VALUES
    assert table.names == NAMES


@pytest.mark.parametrize("start", ["", "My trial\n", "My trial, in March\n"])
def test_without_a_header(start):
    table = read(start + CLEAN.partition("\n")[2])
    assert (table.numbers().tolist(), table.names) == (VALUES, None)


def test_what_is_passed_over_is_noted():
    title, names = read("Trial 7\nmass,a,b\n10g,1,2\n20g,3,4").notes
    assert "row 1 is read as a title" in title
    assert "column 1 is read as row names" in names


def test_a_bare_array_from_pandas():
    assert read(",0,1\n0,5,6\n1,7,8\n2,9,9").numbers().tolist() == [[5, 6], [7, 8], [9, 9]]


def test_npy_and_code_pages(tmp_path):
    np.save(tmp_path / "x.npy", VALUES)
    assert read_table(tmp_path / "x.npy").numbers().tolist() == VALUES
    assert read("ř,b\n1,2".encode("cp1250"), encoding="cp1250").names == ("ř", "b")
    assert "Windows-1252" in read("ř,b\n1,2".encode("cp1250")).notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n", "no row of numbers"),
        ("a,b\n1,2\n\n3,\n", r'row 4, column 2 \("b"\) is empty'),
        ("1,,3\n4,5,6\n7,8,9", "row 1, column 2 is empty"),
        (",2,4\n4,5,6\n7,8,9", "row 1, column 1 is empty"),
        (",1,2\n4,5,6\n7,8,9", "row 1"),
        ("1,x\n4,5\n7,8", 'row 1, column 2: "x"'),
        ("a,b\n#DIV/0!,1\n2,3", "row 2, column 1"),
        ("#N/A,1\n2,3\n4,5", "row 1, column 1"),
        ("n,a,b\nfirst,,\nsecond,1,2\nthird,3,4", "row 2, column 2"),
        ("a,b\nten,two\n1,2\n3,4", "row 2, column 1"),
        ("NA,NA\n4,5\n7,8", "row 1, column 1"),
        ("a,b\n1,nan\n2,3", "not a finite number"),
        ("a,b\n1,1e999\n2,3", "too large"),
        ("a,b\n1,2\n3,4,5\n6,7", "row 3 has a cell in column 3"),
        ("a\tb\n1,234\t2\n5\t6", "row 2, column 1.*ambiguous"),
        ("a;b\n1.234;2\n5;6", "ambiguous"),
        ("a;b\n1,5;2,5\n2.125;6", "row 3, column 1.*decimal mark"),
        ("a,b\n1,5,2,5\n3,5,4,5", "names 2 columns"),
        ("a b\n3 1 2\n7 3 4\n9 1 1", "names 2 columns"),
        ("n,a,b\nx,1,2\ny,3,4\nTotal,4,6", "Total"),
        ("0,1,2\n1,0,1\n1,1,0", "may be a header"),
        ("a,b\n1,2\n3,4\nmeasured by the night shift", "row 4"),
        (b"PK\x03\x04", "workbook"),
        (b"\x93NUMPY\x01", "damaged"),
    ],
)
def test_what_cannot_be_read_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content).numbers()


def test_the_decimal_option_settles_an_ambiguity():
    assert read("a\tb\n1,234\t2", decimal=",").numbers().tolist() == [[1.234, 2]]
    assert read("a\tb\n1,234\t2", decimal=".").numbers().tolist() == [[1234, 2]]


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as stream:
        stream.truncate(delimited.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="256 MiB"):
        read_table(tmp_path / "big.csv")


cells = st.one_of(st.integers(-3, 3).map(float), st.floats(-1e9, 1e9))


@settings(max_examples=400)
@given(
    st.integers(2, 4).flatmap(
        lambda q: st.lists(st.lists(cells, min_size=q, max_size=q), min_size=1, max_size=5)
    ),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_any_table_is_read_rightly_or_called_ambiguous(rows, marks, end, encoding, header):
    lines = [[repr(x).removesuffix(".0").replace(".", marks[1]) for x in row] for row in rows]
    lines = [[f"v{k}" for k in range(len(rows[0]))], *lines] if header else lines
    try:
        outcome = read(end.join(map(marks[0].join, lines)).encode(encoding)).numbers().tolist()
    except ValueError as error:
        outcome = str(error)
    assert outcome == rows or "ambiguous" in outcome or "may be a header" in outcome


@settings(max_examples=600)
@given(st.one_of(st.binary(max_size=30), st.text('01a,;. \t\n"-e#', max_size=30).map(str.encode)))
def test_any_bytes_give_finite_numbers_or_a_value_error(content):
    try:
        values = read(content).numbers()
    except ValueError as error:
        values = str(error)
    assert values.startswith("file") if isinstance(values, str) else np.isfinite(values).all()


@given(st.integers(0, 500), st.integers(1, 50), st.integers(0, 9))
def test_a_range_includes_its_end_exactly(start, step, count):
    text = ":".join(str(x / 1000) for x in (start, start + count * step, step))
    assert parse_numbers([text], "--t") == [(start + k * step) / 1000 for k in range(count + 1)]


@settings(max_examples=500)
@given(st.text("019.:,-e nai", max_size=12))
def test_any_text_gives_a_grid_or_names_the_option(text):
    try:
        grid = parse_numbers([text], "--t")
    except ValueError as error:
        grid = str(error)
    assert grid.startswith("--t") if isinstance(grid, str) else np.isfinite(grid).all() and grid


def test_lists_and_ranges_mix():
    assert parse_numbers(["0.5,0:0.25:0.1", "0.9:0.7:-0.2"], "--t") == [0.5, 0, 0.1, 0.2, 0.9, 0.7]
    assert parse_sizes(["4:6,10"], "--q") == [4, 5, 6, 10]


@pytest.mark.parametrize("mark", [",", ";", "\t"])
def test_truth_values_in_a_matrix(mark):
    content = "a,b\nTRUE,FALSE\nFALSE,True\ntrue,1\n".replace(",", mark)
    assert read(content).numbers().tolist() == [[1, 0], [0, 1], [1, 1]]
    with pytest.raises(ValueError, match=r'row 3, column 2 .*"TRUE"'):
        read("a,b\n1,2.5\n0,TRUE\n").numbers()


RUNS = ["a,1,10.2", "b,2,19.9", "c,4,41.5", "d,8,79.1", "e,9,93.3"]


@pytest.mark.parametrize("wanted", [None, ["x", "y"]])
@pytest.mark.parametrize(
    ("place", "row"),
    [
        (5, "Total:,24,244"),
        (5, "Mean,4.8,48.8"),
        (5, "SD,3.56,36.3"),
        (5, "max,9,93.3"),
        (5, "f,,244"),
        (3, "subtotal,7,71.6"),
        (3, "group mean,,23.9"),
        (0, "Mittelwert,4.8,48.8"),
    ],
)
def test_a_row_of_summaries_is_refused(place, row, wanted):
    content = "\n".join(["name,x,y", *RUNS[:place], row, *RUNS[place:]])
    with pytest.raises(ValueError, match=f"row {place + 2} .* not a run"):
        parse_table(content.encode(), "file", None, None, wanted)


@pytest.mark.parametrize(
    "content",
    [
        "fraction,x,y\nfree,1,3.5\ntotal,1,9.5\nfree,2,4.5\ntotal,2,13.5",
        "by,x,y\nJK,1,3.5\nAB,2,9.5\nJK,3,4.5\nSD,4,13.5",
        "grade,x,y\nlow,1,3.5\nhigh,3,9.5\naverage,2,6.5\nlow,1,3.7",
        "x,y,notes\n1,3.5,\n2,9.5,mean of two reads\n3,4.5,",
        "a,b,c,d,y\n1,0,0,0,10.1\n0,1,0,0,20.1\n0,0,1,0,30.1\n0,0,0,1,40.2\n1,1,1,1,100.5",
        "x,y\n10,1.25\n20,2.25\n30,3.25\n40,4.25\n25,2.75",
        "x,z\n0,3\n1,2\n2,1\n3,0\n1.5,1.5",
        "a,b,c\n1,0,0\n0,1,0\n0,0,1\n.5,.5,0\n.5,0,.5\n0,.5,.5\n0.333,0.333,0.333",
    ],
)
def test_a_run_is_not_taken_for_a_summary(content):
    table = parse_table(content.encode(), "file", None, None, content.split("\n")[0].split(","))
    assert len(table.rows) == content.count("\n")
    assert "rows above" not in str(table.notes)


@pytest.mark.parametrize("wanted", [None, ["dose mg", "y"]])
@pytest.mark.parametrize("count", [2, 3000])
@pytest.mark.parametrize("header", ["y,dose mg,z", "Y,Dose Mg,Z"])
def test_a_repeated_header_puts_its_rows_in_order(wanted, count, header):
    content = (
        "dose mg,z,y\n" + "1.000000,2,3\n" * 2 + f"{header}\n" + "3,1.000000,2.0000000\n" * count
    )
    table = parse_table(content.encode(), "file", None, None, wanted)
    assert table.numbers().tolist() == [[1, 2, 3]] * (2 + count)


def test_a_repeated_header_may_add_a_column_and_not_rename_one():
    content = b"x,y\n1,2\n3,4\ny,notes,x\n6,late,5\n"
    table = parse_table(content, "file", None, None, ["x", "y"])
    assert table.numbers([0, 1]).tolist() == [[1, 2], [3, 4], [5, 6]]
    with pytest.raises(ValueError, match='row 3 is a second header, which has "w" and lacks "z"'):
        read("x,z,y\n1,2,3\ny,x,w\n3,1,2\n")


def test_a_row_that_may_be_a_summary_is_noted():
    notes = read("\n".join(["name,x,y", *RUNS, "SD,3,30"])).notes
    assert 'row 7 starts with "SD"' in notes[0]


@pytest.mark.parametrize(
    "rows",
    [
        ["name,x,y", *RUNS, "f,4.8,48.80"],
        ["dose", "5", "10", "20", "40", "50", "125"],
        ["x,y", "0,0.00", "10,0.11", "20,0.21", "30,0.32", "40,0.43", "100,1.07"],
    ],
)
def test_a_row_that_may_agree_by_design_or_by_chance_is_kept_with_a_note(rows):
    table = read("\n".join(rows))
    assert len(table.rows) == 6
    assert "row 7 holds the" in table.notes[0]


def test_levels_that_are_spelt_like_headings_are_no_header():
    table = parse_table(b"a,b\nb,a\nb,c\nc,a\n", "file", None, None, ["a", "b"])
    assert table.text(0) == ["b", "b", "c"]


@pytest.mark.parametrize("label", ["", "total,"])
def test_a_long_table_with_a_row_of_totals(label):
    values = np.random.default_rng(0).integers(10**5, 10**6, (5000, 3))
    rows = [f"{label and f'r{k},'}{x},{z},{y}" for k, (x, z, y) in enumerate(values)]
    place = 2500 if label else 5000
    rows.insert(place, label + "{},{},{}".format(*values[:place].sum(0)))
    with pytest.raises(ValueError, match=f"row {place + 2} "):
        read("\n".join([f"{label and 'name,'}x,z,y", *rows]))


@pytest.mark.parametrize("cell", ["1e-99999999999999999999", "0E+99999999999999999999"])
def test_a_zero_with_a_huge_exponent_is_read(cell, tmp_path):
    (tmp_path / "x.csv").write_text(f"a,b\n1,2\n3,5\n4,7\n8,1\n{cell},3\n")
    assert sls.load(tmp_path / "x.csv").points.tolist() == [[1, 2], [3, 5], [4, 7], [8, 1], [0, 3]]
