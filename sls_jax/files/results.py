"""`save` and `load`, for JSON and CSV."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import atomic
from ..designs import Design, SymmetricDesign
from ..experiment.plans import Plan
from ..solutions import Solution, Sweep
from . import records, sheets, text
from .long_form import is_long_form, long_rows, read_long_form
from .tables import Table, parse_table

# CSV lists the points of symmetric designs up to this many rows, and otherwise their classes.
_MOST_ROWS = 20_000


def save(path: atomic.PathLike, result: Solution | Sequence[Solution] | Design | Plan) -> None:
    """Write solutions, a design or a plan to a .json or .csv file, atomically.

    A plan in CSV is a run sheet.
    """
    as_json = check_destination(path)
    if isinstance(result, Plan):
        if as_json:
            write_json(path, records.document(plan=records.plan_record(result)))
        else:
            text.write_csv(path, sheets.sheet_rows(result))
        return
    if isinstance(result, Design):
        designs, entries = [result], [{"design": records.design_record(result)}]
    else:
        solutions = _checked_solutions(result)
        designs = [solution.design for solution in solutions]
        entries = [records.solution_record(solution) for solution in solutions]
    if as_json:
        content = entries[0] if isinstance(result, Design) else {"results": entries}
        write_json(path, records.document(**content))
        return
    even = [k for k, design in enumerate(designs) if isinstance(design, SymmetricDesign)]
    if (
        len(even) <= _MOST_ROWS
        and all(designs[k].q <= 64 for k in even)
        and sum(designs[k]._length for k in even) <= _MOST_ROWS
    ):
        for k in even:
            entries[k]["design"] = records.design_record(designs[k], listed=True)
    text.write_csv(path, long_rows(entries))


def load(path: atomic.PathLike, *, encoding: str | None = None, decimal: str | None = None) -> Any:
    """What `save` wrote: a list of solutions, or a `Design`.

    A plan comes back as a design with one point for each run, in order. So does any table of
    points, with equal weights unless it has a column "weight".
    """
    return load_noting(path, encoding, decimal, [])


def load_noting(
    path: atomic.PathLike, encoding: str | None, decimal: str | None, notes: list[str]
) -> Sweep | Design:
    content = text.read_bytes(path)
    is_json = content[:64].translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()[:1] == b"{"
    table = None if is_json else parse_table(content, str(path), encoding, decimal)
    notes += table.notes if table else []
    if table is not None and not is_long_form(table):
        return _design_from_table(table)
    try:
        if table is None:
            return _from_document(json.loads(content))
        entries = read_long_form(table)
        return _from_document(
            records.document(**({"results": entries} if "t" in entries[0] else entries[0]))
        )
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        missing = f" It has no entry {error}." if isinstance(error, KeyError) else ""
        raise ValueError(f"{path} is damaged, or is not a saved design.{missing}") from None


def check_destination(path: atomic.PathLike) -> bool:
    """Refuse a path that `save` cannot write, and say whether it asks for JSON."""
    suffix = atomic.as_path(path).suffix.lower()
    if suffix not in (".json", ".csv"):
        raise ValueError(f"cannot tell which format {path} should have: end it in .json or .csv.")
    atomic.check_writable(path)
    if suffix == ".csv":
        sheets.refuse_to_erase(path)
    return suffix == ".json"


def write_json(path: atomic.PathLike, content: records.Record) -> None:
    text.write_bytes(path, (json.dumps(content, allow_nan=False) + "\n").encode())


def _checked_solutions(result: Any) -> list[Solution]:
    solutions = list(result) if isinstance(result, list | tuple) else [result]
    if not solutions or not all(isinstance(solution, Solution) for solution in solutions):
        raise ValueError("result must be a Solution, a list of them, a Design or a plan.")
    return solutions


def _from_document(content: records.Record) -> Sweep | Design:
    if content["format_version"] != records.FORMAT_VERSION:
        raise ValueError(
            f"it has format version {content['format_version']}, and this release reads version "
            f"{records.FORMAT_VERSION}. Upgrade sls-jax."
        )
    if "results" in content:
        return Sweep(map(records.read_solution, content["results"]))
    return records.read_design(content["plan"] if "plan" in content else content["design"])


def _design_from_table(table: Table) -> Design:
    # In a run sheet, "weight" can only be the name of an object.
    weight = None if table.find("format") is not None else table.find("weight", "weights", "mass")
    columns = sheets.point_columns(table, weight, table.find("response"))
    values = table.numbers(columns if weight is None else [*columns, weight])
    record: records.Record = {
        "points": values[:, : len(columns)],
        "weights": np.ones(len(values)) if weight is None else values[:, -1],
        "names": table.names and [table.names[k] for k in columns],
    }
    if factors := sheets.setting_columns(table):
        settings = table.numbers(factors)
        record["settings"] = settings[:, 0] if table.find("setting") is not None else settings
    return records.read_design(record)
