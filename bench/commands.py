"""Whole commands, with start-up and compilation, and the closed form."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import sls_jax as sls

from .measuring import best_of, seconds, table

LINES = (
    "--help",
    "solve --q 8 --t 0.5",
    "solve --loads 1:12 --limit 31 --t 0.5",
    "solve --q 8 --t 0.5 --method multiplicative",
    "solve --q 16 --t 0:0.9:0.1 --method multiplicative",
    "solve --q 20 --t 0:0.9:0.1 --accelerate",
    "plan --q 20 --runs 60 --t 0.5",
    "gradcheck --q 20",
    "tables --check",
)


def commands() -> Iterator[list[Any]]:
    importing = partial(subprocess.run, [sys.executable, "-c", "import jax"], check=True)
    yield ["(importing JAX alone)", "", best_of(3, importing)]
    for line in LINES:
        with tempfile.TemporaryDirectory() as cache:
            call, environment = (
                [sys.executable, "-m", "sls_jax", *line.split()],
                os.environ | {"SLS_JAX_CACHE": cache},
            )

            def run(call: list[str] = call, environment: dict[str, str] = environment) -> None:
                subprocess.run(call, env=environment, check=True, capture_output=True)

            yield [f"`{line}`", seconds(run), best_of(3, run)]


def main() -> None:
    table("Whole commands", ("sls-jax ...", "empty cache, s", "again, s"), commands())
    ts = np.linspace(0, 0.9999, 10_000)
    rows = (
        [q, *(best_of(3, lambda q=q, c=c: sls.sweep(sls.binary(q), ts, c)) for c in "DA")]
        for q in (1000, 100_000)
    )
    table("The closed form, 10,000 values of t", ("q", "D, s", "A, s"), rows)
