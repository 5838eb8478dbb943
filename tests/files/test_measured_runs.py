"""What `fit` reads from a table: the runs, their rows in the file, and the notes."""

import numpy as np
import pytest

from sls_jax.cli.inputs.measured_runs import read_runs_to_fit
from sls_jax.cli.inputs.spaces import InputReader, ModelOptions


@pytest.fixture
def read(tmp_path):
    def call(content, *responses, model=None):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode())
        return read_runs_to_fit(path, responses, ModelOptions(model), InputReader())

    return call


@pytest.mark.parametrize("model", [None, "~ x"])
def test_each_run_knows_its_row_in_the_file(read, model):
    runs = read("My trial\n\nx,y\n1,2\n2,NA\n\n3,5\n4,7\n", model=model)
    assert list(runs.row_labels) == [4, 7, 8]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_the_rows_of_a_long_table_allow_for_blank_lines(read, end):
    lines = ["x,y", *(f"{row},0.12345678" if row % 1000 else "" for row in range(2, 6000))]
    runs = read(end.join(lines))
    assert np.array_equal(runs.row_labels, runs.X[:, 0])


@pytest.mark.parametrize("model", [None, "~ dose"])
@pytest.mark.parametrize("options", [("rep1", "rep2", "rep3"), ("rep1,rep2,REP3",)])
def test_replicates_are_stacked(read, model, options):
    runs = read("dose;rep1;rep2;rep3\n1;1,5;;1,7\n2;;NA;\n3;3,1;3,2;3,3\n", *options, model=model)
    doses, y = (runs.X["dose"], runs.X[runs.y]) if model else (runs.X[:, 0], runs.y)
    assert list(zip(doses, y, strict=True)) == [(1, 1.5), (1, 1.7), (3, 3.1), (3, 3.2), (3, 3.3)]
    assert runs.row_labels[:3] == ['2 ("rep1")', '2 ("rep3")', '4 ("rep1")']


def side_by_side(header):
    doses = np.arange(1.0, 9)
    responses = 10 * doses[:, None] + np.random.default_rng(0).normal(size=(8, 3)).round(2)
    return "\n".join([header, *(",".join(map(str, row)) for row in np.c_[doses, responses])])


@pytest.mark.parametrize("model", [None, "~ dose"])
@pytest.mark.parametrize("names", ["rep1,rep2,rep3", "Trial A,Trial B,Trial C", "OD1,OD2,OD3"])
def test_replicates_are_not_regressed_on_each_other(read, names, model):
    with pytest.raises(ValueError, match=f'give --response "{names.split(",")[0]}" --response'):
        read(side_by_side(f"dose,{names}"), model=model)


@pytest.mark.parametrize("model", ["~ dose", "y ~ dose"])
def test_replicates_are_not_left_out_in_silence(read, model):
    (note,) = read(side_by_side("dose,y,y.1,y.2"), model=model).notes
    assert 'leaves out columns "y.1", "y.2"' in note
    assert not read(side_by_side("dose,y,before,after"), model=model).notes
    with pytest.raises(ValueError, match='two columns named "y"'):
        read(side_by_side("dose,y,y,y"), model=model)


def test_columns_that_may_be_replicates_get_a_note(read):
    assert "replicates" in read(side_by_side("dose,Ann,Bo,Cy")).notes[0]
    assert "replicates" in read(side_by_side("dose,rep1,rep2,rep3"), "rep3").notes[0]
    assert "replicates" not in str(read("x1,x2,x3\n1,5,9\n2,3,1\n3,8,4\n4,1,7\n5,2,2\n").notes)


@pytest.mark.parametrize(
    ("content", "cure"),
    [
        ("x,y\n1,2\n2,3\n3,5\n", '--model "~ x"'),
        ("conc (mM),b,y\n1,1,2\n2,0,3\n3,1,5\n4,1,2\n", '--model "~ `conc (mM)` + b"'),
        ("1,2\n2,3\n3,5\n", "a column of ones"),
        ("one,x,y\n1,1,2\n1,2,3\n1,3,5\n", None),
        ("treated,y\n0,2\n1,3\n1,5\n", '--model "~ treated"'),
        ("a,b,y\n1,0,2\n0,1,3\n1,1,5\n", None),
        ("a,b,y\n0.33,0.66,2\n0,1,3\n0.5,0.5,5\n1,0,4\n", None),
    ],
)
def test_a_fit_through_the_origin_is_noted(read, content, cure):
    notes = [note for note in read(content).notes if "origin" in note]
    assert [cure in note for note in notes] == ([True] if cure else [])


@pytest.mark.parametrize("model", [None, "~ x"])
@pytest.mark.parametrize("cell", ["<0.05", "> 100", "ND", "n.d.", "BLQ", "<LOD", "OVRFLW"])
def test_a_censored_response_is_not_to_be_deleted(read, cell, model):
    with pytest.raises(ValueError, match=r"row 2, .*censored.*deleting the row would bias"):
        read(f"x,y\n1,{cell}\n2,3\n3,4\n", model=model)


def test_numbers_with_units_are_pointed_out(read, capsys):
    with pytest.raises(ValueError, match=r"row 2, .*put any unit in the column's heading"):
        read("x,y\n5%,1\n10%,2\n")
    read("x,y\n5 mg,1\n10 mg,2\n")
    assert '"5 mg" as a number' in capsys.readouterr().err
    read(",x,y\nlow,1,1\nhigh,2,2\nlow,3,3\n")
    assert "labels repeat (low, high)" in capsys.readouterr().err


def test_a_block_that_comes_twice_is_noted_without_run_numbers(read):
    rows = "".join(f"1,{k},{k * k}.5\n" for k in range(6))
    assert not read(f"one,x,y\n{rows}").notes
    (note,) = read(f"one,x,y\n{rows}{rows}").notes
    assert "rows 8, 9, 10, 11, 12, 13 as in rows 2, 3" in note
