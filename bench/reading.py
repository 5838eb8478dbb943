"""`load` beside `numpy.loadtxt`, on a million clean rows."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import sls_jax as sls

from .measuring import best_of, table


def rows(folder: str) -> Iterator[list[Any]]:
    random, path = np.random.default_rng(0), Path(folder, "table.csv")
    for name, values, style in (
        ("4 numbers of 6 digits", random.normal(size=(10**6, 4)), "%.6g"),
        ("4 numbers of 17 digits", random.normal(size=(10**6, 4)), "%.17g"),
        ("8 zeros and ones", random.integers(2, size=(10**6, 8)), "%d"),
    ):
        np.savetxt(
            path, values, style, ",", header=",".join("abcdefgh"[: values.shape[1]]), comments=""
        )
        theirs = best_of(3, partial(np.loadtxt, path, delimiter=",", skiprows=1))
        ours = best_of(3, partial(sls.load, path))
        yield [name, ours, theirs, ours / theirs]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        table("A million rows", ("each row", "load, s", "loadtxt, s", "ratio"), rows(folder))
