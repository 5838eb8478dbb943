"""What `fit` reads from a table: the runs, their rows in the file, and the notes."""

import numpy as np
import pytest

from sls_jax.cli.inputs import Inputs
from sls_jax.cli.models import ModelOptions
from sls_jax.cli.runs import read_runs


@pytest.fixture
def read(tmp_path):
    def call(content, *responses, model=None):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode())
        return read_runs(path, responses, ModelOptions(model), Inputs())

    return call


@pytest.mark.parametrize("model", [None, "~ x"])
def test_each_run_knows_its_row_in_the_file(read, model):
    runs = read("My trial\n\nx,y\n1,2\n2,NA\n\n3,5\n4,7\n", model=model)
    assert list(runs.rows) == [4, 7, 8]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_the_rows_of_a_long_table_allow_for_blank_lines(read, end):
    lines = ["x,y", *(f"{row},0.12345678" if row % 1000 else "" for row in range(2, 6000))]
    runs = read(end.join(lines))
    assert np.array_equal(runs.rows, runs.X[:, 0])
