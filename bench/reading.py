"""`load` beside `numpy.loadtxt`, on a million clean rows."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from .measuring import best_of, table


class Sizes(NamedTuple):
    """The number of rows in each file, and the table's title, which says it in words."""

    row_count: int
    title: str


FULL = Sizes(row_count=10**6, title="A million rows")
TINY = Sizes(row_count=1000, title="A thousand rows")


def rows(folder: str, count: int) -> Iterator[list[Any]]:
    """The seconds that each reader takes, for three files of `count` rows."""
    random = np.random.default_rng(0)
    path = Path(folder, "table.csv")
    for name, values, style in (
        ("4 numbers of 6 digits", random.normal(size=(count, 4)), "%.6g"),
        ("4 numbers of 17 digits", random.normal(size=(count, 4)), "%.17g"),
        ("8 zeros and ones", random.integers(2, size=(count, 8)), "%d"),
    ):
        np.savetxt(
            path, values, style, ",", header=",".join("abcdefgh"[: values.shape[1]]), comments=""
        )
        theirs = best_of(3, partial(np.loadtxt, path, delimiter=",", skiprows=1))
        ours = best_of(3, partial(sls.load, path))
        yield [name, ours, theirs, ours / theirs]


def main(sizes: Sizes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        headings = ("each row", "load, s", "loadtxt, s", "ratio")
        table(sizes.title, headings, rows(folder, sizes.row_count))
