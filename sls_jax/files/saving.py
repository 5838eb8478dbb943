"""Save a result as JSON, as CSV or as a workbook, without ever losing the user's work.

Saving has two steps. `result_bytes` makes the content of the file, and `write_output` seals that
content and writes it atomically. A *seal* is a checksum within the file, which shows whether the
file was changed later (see `seals`). What happens to a file that is at the path already depends on
what it is:

- An output of ours whose seal still matches is replaced. A copy is kept if the command read it.
- A run sheet that was edited, or any table with responses, makes the write fail.
- Any other file is kept under another name, such as NAME.kept.csv.
"""

import json
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..base import atomic
from ..base.extras import import_optional
from ..designs.design import Design
from ..plans.result import Plan
from ..solvers.solutions import RobustSolution, Solution
from ..spaces.interface import Origin, Record
from . import seals
from .records.designs import design_record, problem_record
from .records.long_form import long_form_rows
from .records.results import (
    plan_problem_record,
    plan_record,
    results_record,
    robust_solution_record,
    versioned_document,
)
from .sheets.writing import sheet_rows
from .table_reader import parse_table
from .tables import delimited
from .tables.format_column import SHEET_FORMAT
from .tables.table import Table
from .tables.workbooks import is_workbook, peek_into_archive, workbook_bytes

# Within these limits, CSV has a row for each point of a design on orbits, and not for each orbit.
_MAX_LISTED_ROWS = 20_000
_MAX_LISTED_OBJECTS = 64
# A file of this size or more is searched for responses only if it has the tags of a run sheet.
_MAX_SEARCHED_BYTES = 2**24

Savable = Solution | Sequence[Solution] | RobustSolution | Design | Plan


def save(path: atomic.PathLike, result: Savable) -> None:
    """Write any result, a design or a plan to a file, atomically.

    A run sheet that was edited is never replaced. Every other file at the path that is not an
    untouched output of sls_jax is kept under another name, with a `UserWarning`.

    Args:
        path: The file, whose ending chooses the format: .json or .csv, or for a plan also .xlsx.
            A plan in .csv or .xlsx is a run sheet.
        result: A `Solution` or a list of them, a `RobustSolution`, a `Design` or a `Plan`.

    Raises:
        ValueError: If the result is none of these or is too large to be read back, if the path has
            another ending or cannot be written, or if the file there holds responses or is a run
            sheet that was edited.

    Example:
        >>> from sls_jax import binary, load, solve
        >>> save("best.json", solve(binary(3), 0.5))
        >>> load("best.json")[0].converged
        True
    """
    writer = _writer_of(result)
    ending = check_destination(path, writer.is_table)
    note = write_output(path, writer.to_bytes(ending))
    if note:
        warnings.warn(note, UserWarning, stacklevel=2)


# The content of a file.


def result_bytes(result: Savable, ending: str, labels: Sequence[str] | None = None) -> bytes:
    """The content of a file with this ending. `labels` are the row names of a plan's candidates."""
    return _writer_of(result, labels).to_bytes(ending)


def table_bytes(ending: str, rows: Iterable[Sequence[object]]) -> bytes:
    """These rows as a workbook if the ending is ".xlsx", and otherwise as CSV."""
    return workbook_bytes(rows) if ending == ".xlsx" else delimited.csv_bytes(rows)


def json_bytes(content: Record) -> bytes:
    """A document as one line of JSON, with a blank seal as its last entry."""
    text = json.dumps(content | {"seal": seals.BLANK_SEAL}, allow_nan=False)
    return (text + "\n").encode()


class _Writer(NamedTuple):
    """How one result is saved.

    Attributes:
        to_bytes: Gives the content of the file, from the ending of its name.
        is_table: Whether the result is a table that a workbook may hold.
    """

    to_bytes: Callable[[str], bytes]
    is_table: bool = False


def _writer_of(result: Savable, labels: Sequence[str] | None = None) -> _Writer:
    """Choose the writer for whatever a user asks to save."""
    if isinstance(result, Plan):
        return _Writer(partial(_plan_bytes, result, labels), is_table=True)
    if isinstance(result, Design):
        return _Writer(partial(_design_bytes, result))
    if isinstance(result, RobustSolution):
        return _Writer(partial(_robust_solution_bytes, result))
    return _Writer(partial(_solutions_bytes, result))


def _plan_bytes(plan: Plan, labels: Sequence[str] | None, ending: str) -> bytes:
    if ending != ".json":
        return table_bytes(ending, sheet_rows(plan, labels))
    document = versioned_document(plan=plan_record(plan), problems=[plan_problem_record(plan)])
    return json_bytes(document)


def _design_bytes(design: Design, ending: str) -> bytes:
    document: Record = {
        "design": design_record(design),
        "problems": [problem_record(Origin(design.labels.space))],
    }
    return _document_bytes(document, [design], [document], ending)


def _robust_solution_bytes(solution: RobustSolution, ending: str) -> bytes:
    document = robust_solution_record(solution)
    result = document["compromise"] | {"design": document["design"]}
    return _document_bytes(document, [solution.design], [result], ending)


def _solutions_bytes(result: Solution | Sequence[Solution], ending: str) -> bytes:
    solutions = _checked_solutions(result)
    document = results_record(solutions)
    designs = [solution.design for solution in solutions]
    return _document_bytes(document, designs, document["results"], ending)


def _checked_solutions(result: object) -> list[Solution]:
    """The user's argument as a list of one or more solutions."""
    given = list(result) if isinstance(result, list | tuple) else [result]
    solutions = [item for item in given if isinstance(item, Solution)]
    if not solutions or len(solutions) < len(given):
        raise ValueError(
            "result must be a Solution, a list of them, a Design, a plan, or the result of "
            "maximin or bayesian."
        )
    return solutions


def _document_bytes(
    document: Record, designs: Sequence[Design], results: list[Record], ending: str
) -> bytes:
    """A document as JSON, or as CSV in long form.

    Args:
        document: The whole document.
        designs: The designs that it holds.
        results: For each design, the record that holds it under the key "design". For CSV, a small
            design on orbits is replaced there by the list of its points.
        ending: ".json" or ".csv".
    """
    if ending == ".json":
        return json_bytes(versioned_document(**document))
    on_orbits = {index: design for index, design in enumerate(designs) if design.on_orbits}
    can_list_points = (
        len(on_orbits) <= _MAX_LISTED_ROWS
        and all(design.q <= _MAX_LISTED_OBJECTS for design in on_orbits.values())
        and sum(design.length for design in on_orbits.values()) <= _MAX_LISTED_ROWS
    )
    if can_list_points:
        for index, design in on_orbits.items():
            results[index]["design"] = design_record(design, list_points=True)
    rows = long_form_rows(results, document["problems"], document.get("compromise"))
    return delimited.csv_bytes(rows)


# Putting the content in place.


def check_destination(path: atomic.PathLike, is_table: bool = False) -> str:
    """Refuse a path that `save` cannot write, and return its ending in lower case.

    Args:
        path: The file to be written.
        is_table: Whether the result may go into a workbook. That keeps 16 digits of a number, which
            serves a run sheet or a fit, and not a design.
    """
    ending = atomic.as_path(path).suffix.lower()
    is_known = ending in (".json", ".csv") or (is_table and ending == ".xlsx")
    if not is_known:
        choices = ".json or .csv, or in .xlsx" if is_table else ".json or .csv"
        raise ValueError(f"cannot tell which format {path} should have: end it in {choices}.")
    if ending == ".xlsx":
        import_optional("openpyxl", "an .xlsx file")
    check_replaceable(path)
    return ending


def check_replaceable(path: atomic.PathLike) -> bool:
    """Refuse a path that may not be written, and say whether a file there must be kept.

    Returns:
        Whether there is a file at the path that must get another name before the write.

    Raises:
        ValueError: If the path cannot be written, or the file there holds responses or is a run
            sheet that was edited.
    """
    atomic.check_writable(path)
    if not Path(path).exists():
        return False
    try:
        content = delimited.read_bytes(path)
    except ValueError:  # Too large or unreadable, and so not ours.
        return True
    if seals.is_untouched(content):
        return False
    reason = _reason_never_to_replace(content)
    if reason:
        raise ValueError(f"{path} {reason}, so it is never replaced: write to another file.")
    return True


def write_output(path: atomic.PathLike, content: bytes, inputs: Iterable[Path] = ()) -> str | None:
    """Seal the content and write it atomically.

    Args:
        path: The file to be written.
        content: Its bytes, with a blank seal among them.
        inputs: The files that the same command has read. Such a file is kept even if it is ours.

    Returns:
        A note that says where the file that was at the path is kept, or None if none is kept.
    """
    if len(content) > delimited.MAX_FILE_BYTES:
        raise ValueError(
            f"{path} would exceed {delimited.MAX_FILE_BYTES >> 20} MiB, and could not be read "
            "back: reduce the support of the designs, or save fewer."
        )
    target = Path(os.path.realpath(path))
    # The path is checked again, since a sheet may have been filled in while the work went on.
    must_keep = check_replaceable(path) or _is_among(target, inputs)
    kept = None
    try:
        with atomic.atomic_write(path) as stream:
            stream.write(seals.with_seal(content))
            stream.flush()
            # The old file gets its second name only now, so that a failed write leaves no copy.
            if must_keep:
                kept = _keep_under_free_name(target)
    except OSError:
        if kept is not None and target.exists():  # It was not replaced, so it needs no copy.
            with suppress(OSError):
                kept.unlink()
        raise
    if kept is None:
        return None
    shown = kept if Path(path).is_symlink() else Path(path).with_name(kept.name)
    return f"The file that was at {path} is kept as {shown}."


def _is_among(target: Path, files: Iterable[Path]) -> bool:
    """Whether the target exists, and is one of these files under any name."""
    return any(file.exists() and target.exists() and file.samefile(target) for file in files)


def _reason_never_to_replace(content: bytes) -> str | None:
    """The words that say why a file without a matching seal may not be replaced, or else None."""
    if is_workbook(content):
        searchable = peek_into_archive(content)
    else:
        searchable = content.replace(b"\0", b"")  # Without its zeros, UTF-16 reads as ASCII.
    is_sheet = SHEET_FORMAT.encode() in searchable
    table = None
    if is_sheet or len(content) < _MAX_SEARCHED_BYTES:
        with suppress(ValueError):
            table = parse_table(content, "", None, None)
    if table is not None and _has_responses(table):
        return "already holds responses"
    # A sheet of format version 1 has no seal, so it cannot be shown to be untouched. If it has no
    # responses and still ends in its own two columns, it is kept under another name.
    headings = table.names if table and table.names else ()
    is_version_1 = f"{SHEET_FORMAT}/2".encode() not in searchable
    is_blank_version_1 = is_version_1 and headings[-2:] == ("response", "format")
    if is_sheet and not is_blank_version_1:
        return "is a run sheet that has been edited"
    return None


def _has_responses(table: Table) -> bool:
    column = table.find_column("response")
    return column is not None and any(table.text(column))


def _keep_under_free_name(target: Path) -> Path:
    """Duplicate a file as the first of NAME.kept, NAME.kept-2, ... that is free; return that."""
    for number in count(1):
        infix = ".kept" if number == 1 else f".kept-{number}"
        kept = target.with_name(target.stem + infix + target.suffix)
        if not os.path.lexists(kept):
            break
    try:
        _duplicate(target, kept)
    except FileExistsError:  # Another process took the name just now.
        return _keep_under_free_name(target)
    return kept


def _duplicate(target: Path, kept: Path) -> None:
    """Give the file's content a second name, which must be free."""
    # A hard link needs no copying. But if the write then fails because some program has the file
    # open, Windows would not let us remove the link.
    if sys.platform != "win32":
        with suppress(OSError):  # Not every file system has links.
            os.link(target, kept)
            return
    kept.touch(exist_ok=False)
    try:
        shutil.copy2(target, kept)
    except OSError:
        kept.unlink()
        raise
