"""Whole commands, with start-up and compilation, and the closed form."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import sls_jax as sls

from .measuring import best_of, seconds, table


class Sizes(NamedTuple):
    """The command lines and how often each is repeated, and the closed form's q and grid of t."""

    lines: tuple[str, ...]
    repeats: int
    closed_form_qs: tuple[int, ...]
    t_count: int


FULL = Sizes(
    lines=(
        "--help",
        "solve --q 8 --t 0.5",
        "solve --loads 1:12 --limit 31 --t 0.5",
        "solve --q 8 --t 0.5 --method multiplicative",
        "solve --q 16 --t 0:0.9:0.1 --method multiplicative",
        "solve --q 20 --t 0:0.9:0.1 --accelerate",
        "plan --q 20 --runs 60 --t 0.5",
        "gradcheck --q 20",
        "tables --check",
    ),
    repeats=3,
    closed_form_qs=(1000, 100_000),
    t_count=10_000,
)
TINY = Sizes(
    lines=(
        "--help",
        "solve --loads 1:5 --limit 6 --t 0.5",
        "solve --q 4 --t 0.5 --method multiplicative",
        "plan --q 3 --runs 6 --t 0.5",
    ),
    repeats=1,
    closed_form_qs=(10,),
    t_count=10,
)


def commands(sizes: Sizes) -> Iterator[list[Any]]:
    """The seconds that each command takes with an empty compilation cache, and then again."""
    importing = partial(subprocess.run, [sys.executable, "-c", "import jax"], check=True)
    yield ["(importing JAX alone)", "", best_of(sizes.repeats, importing)]
    for line in sizes.lines:
        with tempfile.TemporaryDirectory() as cache:
            call = partial(
                subprocess.run,
                [sys.executable, "-m", "sls_jax", *line.split()],
                env=os.environ | {"SLS_JAX_CACHE": cache},
                check=True,
                capture_output=True,
            )
            yield [f"`{line}`", seconds(call), best_of(sizes.repeats, call)]


def main(sizes: Sizes) -> None:
    table("Whole commands", ("sls-jax ...", "empty cache, s", "again, s"), commands(sizes))
    ts = np.linspace(0, 0.9999, sizes.t_count)
    rows = (
        [q, *(best_of(3, lambda q=q, c=c: sls.sweep(sls.binary(q), ts, c)) for c in "DA")]
        for q in sizes.closed_form_qs
    )
    table(f"The closed form, {sizes.t_count:,} values of t", ("q", "D, s", "A, s"), rows)
