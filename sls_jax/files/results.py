"""`save` and `load`, for JSON and CSV."""

import json
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import atomic, checks
from ..base.extras import optional
from ..designs.design import Design
from ..designs.symmetric import counted
from ..experiment.plans.result import Plan
from ..solvers.scenarios.result import Compromise
from ..solvers.solutions import Solution, Sweep
from ..spaces.interface import Origin, Record, Space
from ..spaces.model import Model
from . import destinations, records, seals, sheets, text
from .columns import note_added, read_settings, roles_of
from .compromises import compromise_record, read_compromise
from .designs import design_record, read_design
from .logs import read_log
from .long_form import is_long_form, long_rows, read_long_form
from .models import model_design
from .plans import plan_problem, plan_record, read_scenarios
from .problems import LOST, problem_record, read_problem
from .table import Table
from .tables import parse_table
from .tags import VERSION
from .workbooks import workbook_bytes

# CSV lists the points of symmetric designs up to this many rows, and otherwise their classes.
_MOST_ROWS = 20_000

Savable = Solution | Sequence[Solution] | Compromise | Design | Plan


class Entry(NamedTuple):
    """One design of a file, with what the file knows of its problem."""

    design: Design
    t: float | None
    # The criterion's name, which the file may know even if it lacks K.
    criterion: str | None
    origin: Origin
    solution: Solution | None = None
    compromise: Compromise | None = None
    # The values of t and the models of a maximin plan.
    scenarios: tuple[Sequence[float], Sequence[Space]] = ((), ())

    @property
    def ts(self) -> list[float]:
        if self.compromise is not None:
            return list(self.compromise.ts.tolist())
        return list(self.scenarios[0]) or ([] if self.t is None else [self.t])


def save(path: atomic.PathLike, result: Savable) -> None:
    """Write any result, a design or a plan to a .json or .csv file, atomically.

    A plan in .csv or .xlsx is a run sheet. A sheet that was edited is never replaced. Every other
    file that is not an untouched output of sls_jax is kept under another name, with a warning.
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


def load(path: atomic.PathLike, *, encoding: str | None = None, decimal: str | None = None) -> Any:
    """What `save` wrote: a list of solutions, a result for several scenarios, or a `Design`.

    A plan comes back as a design with one point for each run, in order. So does any table of
    points, with equal weights unless it has a column "weight".
    """
    entries = load_entries(path, encoding, decimal, [])
    if entries and entries[0].solution is None:
        return entries[0].compromise or entries[0].design
    return Sweep(entry.solution for entry in entries if entry.solution)


def load_entries(
    path: atomic.PathLike,
    encoding: str | None,
    decimal: str | None,
    notes: list[str],
    space: Space | None = None,
) -> list[Entry]:
    """A table that is not one of ours is read as runs of the `space`, if there is one."""
    content, path = text.read_bytes(path), text.source_of(path)
    wanted = space.factor_names if isinstance(space, Model) else None
    is_json = content[:64].translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()[:1] == b"{"
    table = None if is_json else parse_table(content, str(path), encoding, decimal, wanted)
    try:
        if table is not None and not is_long_form(table):
            return [_entry_from_table(table, space)]
        try:
            return _entries(
                records.document(**read_long_form(table)) if table else json.loads(content)
            )
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from None
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        missing = f" It has no entry {error}." if isinstance(error, KeyError) else ""
        raise ValueError(f"{path} is damaged, or is not a saved design.{missing}") from None
    finally:
        notes += table.notes if table else []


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


def _entries(content: Record) -> list[Entry]:
    if content["format_version"] not in range(1, VERSION + 1):
        raise ValueError(
            f"it has format version {content['format_version']}, and this release reads up to "
            f"version {VERSION}. Upgrade sls-jax."
        )
    origins = [read_problem(record) for record in content.get("problems", [{}])]

    def origin(record: Record) -> Origin:
        return origins[record.get("problem", 0)]

    if content.get("compromise"):
        whole = read_compromise(content, origins)
        return [Entry(whole.design, None, whole.criterion, whole.origin, None, whole)]
    if "results" in content:
        found = [records.read_solution(record, origin(record)) for record in content["results"]]
        return [Entry(each.design, each.t, each.criterion, each.origin, each) for each in found]
    record = content["plan"] if "plan" in content else content["design"]
    t, own = None if record.get("t") is None else checks.t_value(record["t"]), origin(record)
    scenarios = read_scenarios(content.get("problems", [{}])[0], own.space)
    return [Entry(read_design(record, own), t, record.get("criterion"), own, scenarios=scenarios)]


def _entry_from_table(table: Table, space: Space | None) -> Entry:
    tags = table.tags()
    problem = (tags.problem or LOST) if tags and tags.headings else {}
    origin, heading = read_problem(problem), tags.headings[0] if tags and tags.headings else {}
    if heading.get("is_model") or (isinstance(space, Model) and not heading):
        model = origin.space if isinstance(origin.space, Model) else space
        if not isinstance(model, Model):
            raise ValueError(f"{table.source} has lost the rows that held its model: give --model.")
        design = model_design(table, model)
    else:
        design, heading = _table_design(table, origin, space)
    scenarios = read_scenarios(problem, origin.space)
    return Entry(design, heading.get("t"), heading.get("criterion"), origin, scenarios=scenarios)


def _table_design(table: Table, origin: Origin, space: Space | None) -> tuple[Design, Record]:
    """Also the heading, if the table is one sheet."""
    # In a run sheet, "weight" can only be the name of an object.
    weight = None if table.find("format") is not None else table.find("weight", "weights", "mass")
    roles = roles_of(table, weight, table.find("response"))
    if space is not None and roles.names and not roles.heading and len(roles.names) > space.q:
        is_named = set(space.names) <= set(roles.names)
        own = tuple(x for x in roles.names if (x in space.names if is_named else x != "y"))
        roles = roles._replace(points=list(map(table.column_of, own)), names=own)
    note_added(table, roles.added)
    if weight is not None and table.find("mass") == weight:
        table.notes.append(
            f'In {table.source}, column "mass" is read as the weights of the points.'
        )
    used = roles.points if weight is None else [*roles.points, weight]
    values = table.numbers(used)
    record = read_settings(table, roles.settings) | {
        "points": values[:, : len(roles.points)],
        "weights": np.ones(len(values)) if weight is None else values[:, -1],
        "names": roles.names,
        "log": read_log(table, used),
    }
    return read_design(record, origin), roles.heading
