"""`save`, to JSON, CSV and workbooks."""

import json
import warnings
from collections.abc import Iterable, Sequence

from ..base import atomic
from ..base.extras import optional
from ..designs.design import Design
from ..designs.symmetric import counted
from ..experiment.plans.result import Plan
from ..solvers.scenarios.result import Compromise
from ..solvers.solutions import Solution
from ..spaces.interface import Origin, Record, Space
from . import destinations, records, seals, sheets, text
from .compromises import compromise_record
from .designs import design_record
from .long_form import long_rows
from .plans import plan_problem, plan_record
from .problems import problem_record
from .workbooks import workbook_bytes

# CSV lists the points of symmetric designs up to this many rows, and otherwise their classes.
_MOST_ROWS = 20_000

Savable = Solution | Sequence[Solution] | Compromise | Design | Plan


def save(path: atomic.PathLike, result: Savable) -> None:
    """Write any result, a design or a plan to a .json or .csv file, atomically.

    A plan in .csv or .xlsx is a run sheet. A sheet that was edited is never replaced. Every other
    file that is not an untouched output of sls_jax is kept under another name, with a warning.

    >>> from sls_jax import binary, load, solve
    >>> save("best.json", solve(binary(3), 0.5))
    >>> load("best.json")[0].converged
    True
    """
    note = destinations.write(
        path, encoded(result, check_destination(path, isinstance(result, Plan)))
    )
    if note:
        warnings.warn(note, UserWarning, stacklevel=2)


def encoded(result: Savable, ending: str, labels: Sequence[str] | None = None) -> bytes:
    """`labels` are the row names of a plan's candidates."""
    if isinstance(result, Plan):
        if ending != ".json":
            return table_bytes(ending, sheets.sheet_rows(result, labels))
        return json_bytes(
            records.document(plan=plan_record(result), problems=[plan_problem(result)])
        )
    content: Record
    if isinstance(result, Design):
        content = {"design": design_record(result)}
        designs, entries = [result], [content]
        home = result.labels.home
        content["problems"] = [problem_record(Origin(home if isinstance(home, Space) else None))]
    elif isinstance(result, Compromise):
        content = compromise_record(result)
        designs, entries = [result.design], [content["compromise"] | {"design": content["design"]}]
    else:
        solutions = _checked_solutions(result)
        content = records.results_record(solutions)
        designs, entries = [solution.design for solution in solutions], content["results"]
    if ending == ".json":
        return json_bytes(records.document(**content))
    even = [k for k, design in enumerate(designs) if counted(design)]
    if (
        len(even) <= _MOST_ROWS
        and all(designs[k].q <= 64 for k in even)
        and sum(designs[k].length for k in even) <= _MOST_ROWS
    ):
        for k in even:
            entries[k]["design"] = design_record(designs[k], listed=True)
    return text.csv_bytes(long_rows(entries, content["problems"], content.get("compromise")))


def check_destination(path: atomic.PathLike, is_table: bool = False) -> str:
    """Refuse a path that `save` cannot write, and give its ending.

    A workbook keeps 16 digits of a number, which serves a sheet or a fit, and not a design.
    """
    ending = atomic.as_path(path).suffix.lower()
    if ending not in (".json", ".csv", *[".xlsx"] * is_table):
        known = ".json or .csv" + ", or in .xlsx" * is_table
        raise ValueError(f"cannot tell which format {path} should have: end it in {known}.")
    if ending == ".xlsx":
        optional("openpyxl", "an .xlsx file")
    destinations.check(path)
    return ending


def table_bytes(ending: str, rows: Iterable[Sequence[object]]) -> bytes:
    return workbook_bytes(rows) if ending == ".xlsx" else text.csv_bytes(rows)


def json_bytes(content: Record) -> bytes:
    return (json.dumps(content | {"seal": seals.BLANK}, allow_nan=False) + "\n").encode()


def _checked_solutions(result: object) -> list[Solution]:
    given = list(result) if isinstance(result, list | tuple) else [result]
    solutions = [each for each in given if isinstance(each, Solution)]
    if not solutions or len(solutions) < len(given):
        raise ValueError(
            "result must be a Solution, a list of them, a Design, a plan, or the result of "
            "maximin or bayesian."
        )
    return solutions
