"""`save`, to JSON, CSV and workbooks."""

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
from .records import results
from .records.designs import design_record, problem_record
from .records.long_form import long_form_rows
from .records.results import plan_problem_record, plan_record, robust_solution_record
from .sheets import writing
from .table_reader import parse_table
from .tables import delimited
from .tables.format_column import SHEET_FORMAT
from .tables.workbooks import is_workbook, peek_into_archive, workbook_bytes

# CSV lists the points of symmetric designs up to this many rows, and otherwise their classes.
_MOST_ROWS = 20_000

Savable = Solution | Sequence[Solution] | RobustSolution | Design | Plan


def save(path: atomic.PathLike, result: Savable) -> None:
    """Write any result, a design or a plan to a .json or .csv file, atomically.

    A plan in .csv or .xlsx is a run sheet. A sheet that was edited is never replaced. Every other
    file that is not an untouched output of sls_jax is kept under another name, with a warning.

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


def result_bytes(result: Savable, ending: str, labels: Sequence[str] | None = None) -> bytes:
    """The content of a file with this ending. `labels` are the row names of a plan's candidates."""
    return _writer_of(result, labels).to_bytes(ending)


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
        return table_bytes(ending, writing.sheet_rows(plan, labels))
    return json_bytes(
        results.versioned_document(plan=plan_record(plan), problems=[plan_problem_record(plan)])
    )


def _design_bytes(design: Design, ending: str) -> bytes:
    content: Record = {"design": design_record(design)}
    content["problems"] = [problem_record(Origin(design.labels.space))]
    return _document_bytes(content, [design], [content], ending)


def _robust_solution_bytes(solution: RobustSolution, ending: str) -> bytes:
    content = robust_solution_record(solution)
    entry = content["compromise"] | {"design": content["design"]}
    return _document_bytes(content, [solution.design], [entry], ending)


def _solutions_bytes(result: Solution | Sequence[Solution], ending: str) -> bytes:
    solutions = _checked_solutions(result)
    content = results.results_record(solutions)
    designs = [solution.design for solution in solutions]
    return _document_bytes(content, designs, content["results"], ending)


def _document_bytes(
    content: Record, designs: Sequence[Design], entries: list[Record], ending: str
) -> bytes:
    """A document as JSON, or as CSV in long form.

    Args:
        content: The whole document.
        designs: The designs that it holds.
        entries: For each design, the record that holds it under the key "design".
        ending: ".json" or ".csv".
    """
    if ending == ".json":
        return json_bytes(results.versioned_document(**content))
    even = [k for k, design in enumerate(designs) if design.on_orbits]
    if (
        len(even) <= _MOST_ROWS
        and all(designs[k].q <= 64 for k in even)
        and sum(designs[k].length for k in even) <= _MOST_ROWS
    ):
        for k in even:
            entries[k]["design"] = design_record(designs[k], listed=True)
    return delimited.csv_bytes(
        long_form_rows(entries, content["problems"], content.get("compromise"))
    )


def check_destination(path: atomic.PathLike, is_table: bool = False) -> str:
    """Refuse a path that `save` cannot write, and give its ending.

    A workbook keeps 16 digits of a number, which serves a sheet or a fit, and not a design.
    """
    ending = atomic.as_path(path).suffix.lower()
    if ending not in (".json", ".csv", *[".xlsx"] * is_table):
        known = ".json or .csv" + ", or in .xlsx" * is_table
        raise ValueError(f"cannot tell which format {path} should have: end it in {known}.")
    if ending == ".xlsx":
        import_optional("openpyxl", "an .xlsx file")
    check_replaceable(path)
    return ending


def table_bytes(ending: str, rows: Iterable[Sequence[object]]) -> bytes:
    return workbook_bytes(rows) if ending == ".xlsx" else delimited.csv_bytes(rows)


def json_bytes(content: Record) -> bytes:
    return (json.dumps(content | {"seal": seals.BLANK_SEAL}, allow_nan=False) + "\n").encode()


def _checked_solutions(result: object) -> list[Solution]:
    given = list(result) if isinstance(result, list | tuple) else [result]
    solutions = [each for each in given if isinstance(each, Solution)]
    if not solutions or len(solutions) < len(given):
        raise ValueError(
            "result must be a Solution, a list of them, a Design, a plan, or the result of "
            "maximin or bayesian."
        )
    return solutions


def check_replaceable(path: atomic.PathLike) -> bool:
    """Refuse a path that may not be written, and say whether a file there must be kept."""
    atomic.check_writable(path)
    if not Path(path).exists():
        return False
    try:
        content = delimited.read_bytes(path)
    except ValueError:  # Too large or unreadable, and so not ours.
        return True
    if seals.is_untouched(content):
        return False
    cause = _why_precious(content)
    if cause:
        raise ValueError(f"{path} {cause}, so it is never replaced: write to another file.")
    return True


def write_output(path: atomic.PathLike, content: bytes, inputs: Iterable[Path] = ()) -> str | None:
    """Seal the content and write it. If an earlier file had to move aside, a note says where to."""
    if len(content) > delimited.MAX_FILE_BYTES:
        raise ValueError(
            f"{path} would exceed {delimited.MAX_FILE_BYTES >> 20} MiB, "
            "and could not be read back: "
            "reduce the support of the designs, or save fewer."
        )
    target = Path(os.path.realpath(path))
    # Looked at again, since a sheet may have been filled in while the work went on.
    keeps = check_replaceable(path) or any(
        x.exists() and target.exists() and x.samefile(target) for x in inputs
    )
    kept = None
    try:
        with atomic.atomic_write(path) as stream:
            stream.write(seals.with_seal(content))
            stream.flush()
            kept = _keep(target) if keeps else None
    except OSError:
        if kept is not None and target.exists():  # It was not replaced, so it needs no copy.
            with suppress(OSError):
                kept.unlink()
        raise
    if kept is None:
        return None
    shown = kept if Path(path).is_symlink() else Path(path).with_name(kept.name)
    return f"The file that was at {path} is kept as {shown}."


def _why_precious(content: bytes) -> str | None:
    """Whether this is a run sheet that someone has worked on."""
    narrow = (
        peek_into_archive(content) if is_workbook(content) else content.replace(b"\0", b"")
    )  # UTF-16.
    is_sheet = SHEET_FORMAT.encode() in narrow
    try:
        table = parse_table(content, "", None, None) if len(content) < 2**24 or is_sheet else None
    except ValueError:
        table = None
    column = table.find_column("response") if table else None
    if table and column is not None and any(table.text(column)):
        return "already holds responses"
    # Version 1 has no seal. Such a sheet that looks blank is moved aside, which loses nothing.
    names = table.names if table and table.names else ()
    is_blank = names[-2:] == ("response", "format") and f"{SHEET_FORMAT}/2".encode() not in narrow
    return "is a run sheet that has been edited" if is_sheet and not is_blank else None


def _keep(target: Path) -> Path:
    for number in count(1):
        mark = ".kept" if number == 1 else f".kept-{number}"
        kept = target.with_name(target.stem + mark + target.suffix)
        if not os.path.lexists(kept):
            break
    try:
        _duplicate(target, kept)
    except FileExistsError:  # Another process took the name just now.
        return _keep(target)
    return kept


def _duplicate(target: Path, kept: Path) -> None:
    """Give the file's content a second name, which must be free."""
    # Windows would not let us take back a link to a file that some program has open.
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
