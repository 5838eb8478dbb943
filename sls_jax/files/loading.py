"""Load a file that sls_jax wrote, or any table of points, as designs with their problems.

A file is opened as one of two things. A *document* is a tree of dictionaries, called records. JSON
holds it directly, and CSV in *long form*, which has a row for each point of each design (see
`records`). Anything else is a plain *table*: a run sheet, the estimates of a fit, or the user's own
list of points. `load` is the public function, and the command line uses `load_saved_designs`.
"""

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
from .records.designs import UNKNOWN_PROBLEM_RECORD, read_design, read_problem
from .records.fits import fit_record_from_table, read_fit
from .records.long_form import is_long_form, read_long_form
from .records.results import (
    read_plan,
    read_robust_solution,
    read_scenarios,
    read_solution,
    versioned_document,
)
from .sheets.planned_factors import planned_rows
from .sheets.runs import read_model_design, with_log
from .table_reader import parse_table
from .tables import delimited
from .tables.column_roles import (
    ColumnRoles,
    column_roles_of,
    note_added_columns,
    read_settings,
    weight_column,
)
from .tables.format_column import FILE_FORMAT_VERSION, FIT_FORMAT
from .tables.table import Table

# The bytes of a byte order mark, and the zeros with which UTF-16 pads an ASCII character.
_ENCODING_BYTES = b"\0\xef\xbb\xbf\xff\xfe"


class SavedDesign(NamedTuple):
    """One design of a file, with what the file knows of its problem.

    Attributes:
        design: The design. A plan has a point for each run.
        t: The asymmetry that the design was made for, or None unless the file gives one value.
        criterion: The criterion's name, which the file may know even if it lacks the matrix K.
        origin: The space, the criterion and the prior runs, as far as the file holds them.
        solution: The result that the design belongs to, if it was solved for one t.
        robust_solution: The result that it belongs to, if it is a maximin or Bayesian design.
        scenarios: The values of t and the models of a maximin plan.
        has_prior_runs: Whether the design is a plan that lists runs already made among its own.
    """

    design: Design
    t: float | None
    criterion: str | None
    origin: Origin
    solution: Solution | None = None
    robust_solution: RobustSolution | None = None
    scenarios: tuple[Sequence[float], Sequence[Space]] = ((), ())
    has_prior_runs: bool = False

    @property
    def ts(self) -> list[float]:
        """Every value of t that the design was made for, or none if the file does not say."""
        if self.robust_solution is not None:
            return list(self.robust_solution.ts.tolist())
        scenario_ts, _ = self.scenarios
        if scenario_ts:
            return list(scenario_ts)
        return [] if self.t is None else [self.t]


def load(
    path: atomic.PathLike,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    worksheet: str | None = None,
) -> Any:
    """Read back what `save` wrote, or read any table of points as a design.

    Whatever may mean a wrong result, such as a hidden row or a run that comes twice, gives a
    `UserWarning`.

    Args:
        path: A .json, .csv, .xlsx or .npy file, or any table in text.
        encoding: The code page of a text file, if it is not UTF-8 or UTF-16.
        decimal: The decimal mark, "." or ",", where the numbers leave it in doubt.
        worksheet: The worksheet to read in a workbook. By default it is the first visible one,
            unless another is a run sheet.

    Returns:
        A list of `Solution`, a `RobustSolution` or a `Design`, whichever was saved. A plan comes
        back as a design with one point for each run, in order. So does any table of points, with
        equal weights unless it has a column "weight". A fit comes back as an object that has its
        figures as attributes.

    Raises:
        ValueError: If the file cannot be read, is damaged, has a newer format than this release
            knows, or is a table with a cell or a row that cannot belong to a run.

    Example:
        >>> from sls_jax import binary, plan, save
        >>> save("sheet.csv", plan(binary(3), 6, 0.5))
        >>> load("sheet.csv").points.shape
        (6, 3)
    """
    if not isinstance(worksheet, str | None):
        raise ValueError(f"worksheet must be the name of a worksheet, not {worksheet!r}.")
    notes: list[str] = []
    with _open_file(path, encoding, decimal, notes, None, worksheet) as opened:
        if opened.is_fit():
            return read_fit(opened.fit_record())
        saved = opened.saved_designs(None)
    for note in notes:
        if isinstance(note, delimited.WarningNote):
            warnings.warn(note.replace("--worksheet", "worksheet="), UserWarning, stacklevel=2)
    if saved and saved[0].solution is None:
        return saved[0].robust_solution or saved[0].design
    return Sweep(entry.solution for entry in saved if entry.solution)


def load_saved_designs(
    path: atomic.PathLike,
    encoding: str | None,
    decimal: str | None,
    notes: list[str],
    space: Space | None = None,
    worksheet: str | None = None,
) -> list[SavedDesign]:
    """Read every design in a file, each with what the file knows of its problem.

    Args:
        path: The file.
        encoding: The encoding of a text file, or None to detect it.
        decimal: The decimal mark, or None to infer it from the cells.
        notes: The list to which remarks on how the file was read are added.
        space: The space whose runs a table holds, if the table does not record that itself.
        worksheet: The worksheet to read in a workbook, or None for the likeliest.

    Raises:
        ValueError: If the file holds a fit, and wherever `load` raises it.
    """
    wanted = None if space is None or space.formula is None else space.factor_names
    with _open_file(path, encoding, decimal, notes, wanted, worksheet) as opened:
        if opened.is_fit():
            raise ValueError(
                f"{delimited.source_name(path)} holds a fit: give a design or a run sheet."
            )
        return opened.saved_designs(space)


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
        return [_saved_design_in_table(self.table, space)]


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
        return _saved_designs_in_document(self.document)


@contextmanager
def _open_file(
    path: atomic.PathLike,
    encoding: str | None,
    decimal: str | None,
    notes: list[str],
    wanted: Sequence[str] | None,
    worksheet: str | None,
) -> Iterator[_OpenedTable | _OpenedDocument]:
    """Open a file as a table or as a document, for a block that reads it.

    An error that a damaged file causes in the block becomes a ValueError that names the file. When
    the block ends, the table's notes are added to `notes`. `encoding`, `decimal`, `wanted` and
    `worksheet` are those of `parse_table`.
    """
    content = delimited.read_bytes(path)
    source = delimited.source_name(path)
    table = None
    if not _is_json(content):
        table = parse_table(content, source, encoding, decimal, wanted, worksheet)
    try:
        if table is not None and not is_long_form(table):
            yield _OpenedTable(table)
            return
        try:
            yield _OpenedDocument(_read_document(content, table))
        except ValueError as error:
            raise ValueError(f"cannot load {source}: {error}") from None
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        missing = f" It has no entry {error}." if isinstance(error, KeyError) else ""
        raise ValueError(f"{source} is damaged, or is not a saved design.{missing}") from None
    finally:
        if table is not None:
            notes.extend(table.notes)


def _is_json(content: bytes) -> bool:
    """Whether the first visible character of the content is a brace, in UTF-8 or UTF-16."""
    return content[:64].translate(None, _ENCODING_BYTES).lstrip().startswith(b"{")


def _read_document(content: bytes, long_form: Table | None) -> Record:
    """The document in a table in long form, or else in JSON, if we can read its version."""
    document: Record
    if long_form is None:
        document = json.loads(content)
    else:
        document = versioned_document(**read_long_form(long_form))
    version = document["format_version"]
    if version not in range(1, FILE_FORMAT_VERSION + 1):
        raise ValueError(
            f"it has format version {version}, and this release reads up "
            f"to version {FILE_FORMAT_VERSION}. Upgrade sls-jax."
        )
    return document


def _saved_designs_in_document(document: Record) -> list[SavedDesign]:
    """The designs of a document: its results, or its one robust result, plan or design."""
    problems = document.get("problems", [{}])
    origins = [read_problem(problem) for problem in problems]

    def origin_of(record: Record) -> Origin:
        return origins[record.get("problem", 0)]

    if document.get("compromise"):  # The file's key for a maximin or Bayesian design.
        robust = read_robust_solution(document, origins)
        return [
            SavedDesign(
                robust.design, None, robust.criterion, robust.origin, robust_solution=robust
            )
        ]
    if "results" in document:
        solutions = [read_solution(record, origin_of(record)) for record in document["results"]]
        return [
            SavedDesign(solution.design, solution.t, solution.criterion, solution.origin, solution)
            for solution in solutions
        ]
    record = document["plan"] if "plan" in document else document["design"]
    t = None if record.get("t") is None else checks.checked_t(record["t"])
    origin = origin_of(record)
    scenarios = read_scenarios(problems[0], origin.space)
    design = read_plan(record, origin)
    saved = SavedDesign(design, t, record.get("criterion"), origin, scenarios=scenarios)
    return [saved._replace(has_prior_runs=bool(record.get("done")))]


def _saved_design_in_table(table: Table, space: Space | None) -> SavedDesign:
    """The design of a run sheet or of any table, whose columns hold factors or points."""
    # A run sheet describes itself in the tags of its column "format". Their metadata are a short
    # record of the plan, such as its t and the names of its factors.
    tags = table.tags()
    metadata: Record = {}
    problem: Record = {}
    if tags and tags.metadata:
        metadata = tags.metadata[0]
        problem = tags.problem or UNKNOWN_PROBLEM_RECORD
    origin = read_problem(problem)
    given_model = _model_or_none(space)
    if metadata.get("is_model") or (given_model is not None and not metadata):
        model = _model_or_none(origin.space)
        if model is None:
            model = given_model
        if model is None:
            raise ValueError(f"{table.source} has lost the rows that held its model: give --model.")
        design = read_model_design(table, model)
    else:
        design, metadata = _read_points(table, origin, space)
    scenarios = read_scenarios(problem, origin.space)
    saved = SavedDesign(
        design, metadata.get("t"), metadata.get("criterion"), origin, scenarios=scenarios
    )
    return saved._replace(has_prior_runs=any("stage" in row for row in planned_rows(table)))


def _model_or_none(space: Space | None) -> Space | None:
    """The space if it is a model with a formula, and otherwise None."""
    return None if space is None or space.formula is None else space


def _read_points(table: Table, origin: Origin, space: Space | None) -> tuple[Design, Record]:
    """Read a table that has a column for each parameter, and perhaps one of weights.

    Returns:
        The design, and the metadata of a run sheet. Those are empty for any other table, and for
        one that joins sheets which were planned for different t.
    """
    # In a run sheet, "weight" can only be the name of an object.
    is_sheet = table.find_column("format") is not None
    weights_column = None if is_sheet else weight_column(table, "weight", "weights", "mass")
    roles = column_roles_of(table, weights_column, table.find_column("response"))
    if space is not None:
        roles = _without_surplus_columns(table, roles, space)
    if not table.planned_columns:  # A sheet names its factors, so that no other column is in doubt.
        note_added_columns(table, roles.added)
    used = roles.points if weights_column is None else [*roles.points, weights_column]
    values = table.numbers(used)
    record = read_settings(table, roles.settings) | {
        "points": values[:, : len(roles.points)],
        "weights": np.ones(len(values)) if weights_column is None else values[:, -1],
        "names": roles.names,
    }
    design = with_log(read_design(record, origin), table, [*used, *roles.settings])
    return design, roles.metadata


def _without_surplus_columns(table: Table, roles: ColumnRoles, space: Space) -> ColumnRoles:
    """The roles with fewer columns of points, if a user's table has more than the space's q.

    The columns that have the space's names are kept if all are there. Otherwise a column "y" is
    taken for the response, and dropped.
    """
    if not roles.names or roles.metadata or len(roles.names) <= space.q:
        return roles
    if set(space.names) <= set(roles.names):
        names = tuple(name for name in roles.names if name in space.names)
    else:
        names = tuple(name for name in roles.names if name != "y")
    return roles._replace(points=list(map(table.column_of, names)), names=names)
