"""`load`: from any file of ours, or any table of points, to designs and their problems."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..base import atomic, checks
from ..designs.design import Design
from ..solvers.solutions import RobustSolution, Solution, Sweep
from ..spaces.interface import Origin, Record, Space
from .records import results
from .records.designs import UNKNOWN_PROBLEM_RECORD, read_design, read_problem
from .records.fits import fit_record_from_table, read_fit
from .records.long_form import is_long_form, read_long_form
from .records.results import read_plan, read_robust_solution, read_scenarios
from .sheets.runs import read_model_design, with_log
from .table_reader import parse_table
from .tables import delimited
from .tables.column_roles import column_roles_of, note_added_columns, read_settings, weight_column
from .tables.format_column import FILE_FORMAT_VERSION, FIT_FORMAT
from .tables.table import Table


class SavedDesign(NamedTuple):
    """One design of a file, with what the file knows of its problem."""

    design: Design
    t: float | None
    # The criterion's name, which the file may know even if it lacks K.
    criterion: str | None
    origin: Origin
    solution: Solution | None = None
    robust_solution: RobustSolution | None = None
    # The values of t and the models of a maximin plan.
    scenarios: tuple[Sequence[float], Sequence[Space]] = ((), ())

    @property
    def ts(self) -> list[float]:
        if self.robust_solution is not None:
            return list(self.robust_solution.ts.tolist())
        return list(self.scenarios[0]) or ([] if self.t is None else [self.t])


def load(
    path: atomic.PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    worksheet: str | None = None,
) -> Any:
    """What `save` wrote: a list of solutions, a result for several scenarios, or a `Design`.

    A plan comes back as a design with one point for each run, in order. So does any table of
    points, with equal weights unless it has a column "weight". A fit comes back as its figures.
    What may mean a wrong result, such as a hidden row or a run that comes twice, gives a warning.

    Args:
        path: A .json, .csv, .xlsx or .npy file, or any table in text.
        encoding: The code page of a text file, if it is not UTF-8 or UTF-16.
        decimal: The decimal mark, "." or ",", where the numbers leave it in doubt.
        worksheet: The worksheet to read in a workbook. By default it is the first visible one,
            unless another is a run sheet.

    >>> from sls_jax import binary, plan, save
    >>> save("sheet.csv", plan(binary(3), 6, 0.5))
    >>> load("sheet.csv").points.shape
    (6, 3)
    """
    if not isinstance(worksheet, str | None):
        raise ValueError(f"worksheet must be the name of a worksheet, not {worksheet!r}.")
    notes: list[str] = []
    with _opened(path, encoding, decimal, notes, None, worksheet) as content:
        if content.is_fit():
            return read_fit(content.fit_record())
        entries = content.saved_designs(None)
    for note in notes:
        if isinstance(note, delimited.WarningNote):
            warnings.warn(note.replace("--worksheet", "worksheet="), UserWarning, stacklevel=2)
    if entries and entries[0].solution is None:
        return entries[0].robust_solution or entries[0].design
    return Sweep(entry.solution for entry in entries if entry.solution)


def load_saved_designs(
    path: atomic.PathLike,
    encoding: str | None,
    decimal: str | None,
    notes: list[str],
    space: Space | None = None,
    worksheet: str | None = None,
) -> list[SavedDesign]:
    """A table that is not one of ours is read as runs of the `space`, if there is one."""
    wanted = None if space is None or space.formula is None else space.factor_names
    with _opened(path, encoding, decimal, notes, wanted, worksheet) as content:
        if content.is_fit():
            raise ValueError(
                f"{delimited.source_name(path)} holds a fit: give a design or a run sheet."
            )
        return content.saved_designs(space)


class _OpenedTable(NamedTuple):
    """A file that is a plain table, of runs or of a fit's estimates."""

    table: Table

    def is_fit(self) -> bool:
        """Whether the file holds a fit."""
        tags = self.table.tags()
        return tags is not None and tags.format_name == FIT_FORMAT

    def fit_record(self) -> Record:
        """The record of the fit that the file holds."""
        return fit_record_from_table(self.table)

    def saved_designs(self, space: Space | None) -> list[SavedDesign]:
        """The one design of the table, read as runs of the `space` unless it knows its own."""
        return [_entry_from_table(self.table, space)]


class _OpenedDocument(NamedTuple):
    """A file of records: JSON, or CSV in long form."""

    document: Record

    def is_fit(self) -> bool:
        """Whether the file holds a fit."""
        return "fit" in self.document

    def fit_record(self) -> Record:
        """The record of the fit that the file holds."""
        record: Record = self.document["fit"]
        return record

    def saved_designs(self, space: Space | None) -> list[SavedDesign]:
        """The designs of the document, which needs no `space` to be read."""
        return _entries_from_document(self.document)


@contextmanager
def _opened(
    path: atomic.PathLike,
    encoding: str | None,
    decimal: str | None,
    notes: list[str],
    wanted: Sequence[str] | None,
    worksheet: str | None,
) -> Iterator[_OpenedTable | _OpenedDocument]:
    """A table of runs or of estimates, or else a document. Errors in reading it name the file."""
    content, path = delimited.read_bytes(path), delimited.source_name(path)
    is_json = content[:64].translate(None, b"\0\xef\xbb\xbf\xff\xfe").lstrip()[:1] == b"{"
    table = None if is_json else parse_table(content, path, encoding, decimal, wanted, worksheet)
    try:
        if table is not None and not is_long_form(table):
            yield _OpenedTable(table)
            return
        try:
            found = (
                results.versioned_document(**read_long_form(table))
                if table
                else json.loads(content)
            )
            if found["format_version"] not in range(1, FILE_FORMAT_VERSION + 1):
                raise ValueError(
                    f"it has format version {found['format_version']}, and this release reads up "
                    f"to version {FILE_FORMAT_VERSION}. Upgrade sls-jax."
                )
            yield _OpenedDocument(found)
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from None
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        missing = f" It has no entry {error}." if isinstance(error, KeyError) else ""
        raise ValueError(f"{path} is damaged, or is not a saved design.{missing}") from None
    finally:
        notes += table.notes if table else []


def _entries_from_document(content: Record) -> list[SavedDesign]:
    """The designs of a document: its results, or its one robust result, plan or design."""
    origins = [read_problem(record) for record in content.get("problems", [{}])]

    def origin(record: Record) -> Origin:
        return origins[record.get("problem", 0)]

    if content.get("compromise"):
        whole = read_robust_solution(content, origins)
        return [SavedDesign(whole.design, None, whole.criterion, whole.origin, None, whole)]
    if "results" in content:
        found = [results.read_solution(record, origin(record)) for record in content["results"]]
        return [
            SavedDesign(each.design, each.t, each.criterion, each.origin, each) for each in found
        ]
    record = content["plan"] if "plan" in content else content["design"]
    t, own = None if record.get("t") is None else checks.checked_t(record["t"]), origin(record)
    scenarios = read_scenarios(content.get("problems", [{}])[0], own.space)
    design = read_plan(record, own)
    return [SavedDesign(design, t, record.get("criterion"), own, scenarios=scenarios)]


def _entry_from_table(table: Table, space: Space | None) -> SavedDesign:
    tags = table.tags()
    problem = (tags.problem or UNKNOWN_PROBLEM_RECORD) if tags and tags.metadata else {}
    origin, heading = read_problem(problem), tags.metadata[0] if tags and tags.metadata else {}
    is_given_model = space is not None and space.formula is not None
    if heading.get("is_model") or (is_given_model and not heading):
        model = origin.space
        if model is None or model.formula is None:
            model = space if is_given_model else None
        if model is None:
            raise ValueError(f"{table.source} has lost the rows that held its model: give --model.")
        design = read_model_design(table, model)
    else:
        design, heading = _table_design(table, origin, space)
    scenarios = read_scenarios(problem, origin.space)
    return SavedDesign(
        design, heading.get("t"), heading.get("criterion"), origin, scenarios=scenarios
    )


def _table_design(table: Table, origin: Origin, space: Space | None) -> tuple[Design, Record]:
    """Also the heading, if the table is one sheet."""
    # In a run sheet, "weight" can only be the name of an object.
    is_sheet = table.find_column("format") is not None
    weight = None if is_sheet else weight_column(table, "weight", "weights", "mass")
    roles = column_roles_of(table, weight, table.find_column("response"))
    if space is not None and roles.names and not roles.metadata and len(roles.names) > space.q:
        is_named = set(space.names) <= set(roles.names)
        own = tuple(x for x in roles.names if (x in space.names if is_named else x != "y"))
        roles = roles._replace(points=list(map(table.column_of, own)), names=own)
    if not table.planned_columns:  # A sheet names its factors, so that no other column is in doubt.
        note_added_columns(table, roles.added)
    used = roles.points if weight is None else [*roles.points, weight]
    values = table.numbers(used)
    record = read_settings(table, roles.settings) | {
        "points": values[:, : len(roles.points)],
        "weights": np.ones(len(values)) if weight is None else values[:, -1],
        "names": roles.names,
    }
    return with_log(read_design(record, origin), table, [*used, *roles.settings]), roles.metadata
