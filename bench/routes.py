"""Every cell of the tables of routes in docs/methods.md: solve, plan, and certify both results."""

import time
import warnings
from typing import Any, NamedTuple

import sls_jax as sls
from oracles.cube_problems import Cell, cells, check_whole

from .measuring import table


class Sizes(NamedTuple):
    """One cell in so many is run, and its plan has so many seconds."""

    stride: int
    seconds: float


FULL = Sizes(stride=1, seconds=2.0)
TINY = Sizes(stride=45, seconds=0.2)


def row(cell: Cell, seconds: float) -> list[Any]:
    """The status of one cell's solution, the efficiency of its plan, and the seconds for all."""
    began = time.perf_counter()
    status, efficiency = check_whole(cell, seconds)
    shown = "" if efficiency is None else f"{efficiency:.2%}"
    return [cell.row, cell.column, cell.q, cell.text, status, shown, time.perf_counter() - began]


def main(sizes: Sizes) -> None:
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    chosen = [cell for cell in cells() if not cell.text.startswith("no")][:: sizes.stride]
    headings = ("criterion", "cube", "q", "route", "status", "plan's efficiency", "s")
    table("Routes on cubes", headings, (row(cell, sizes.seconds) for cell in chosen))
