"""Read and check the runs that a user has already made, which are given as `done`.

These are the *prior runs*. `done` may be a design, a solution, a plan, a loaded sheet, a data
frame, or an array with a run in each row. A *sheet* is the file in which a plan lists its runs, and
in which the user writes the responses. `done` is read in one of two ways:

- An approximate design needs only the measure of the prior runs, and their share of all the runs.
  `checked_done_and_share` gives those. It takes `done` as a design: every run that is listed
  counts, and a plan stands for its new runs alone.
- A plan needs the runs one by one, since its sheet repeats them with their *log*: the responses and
  whatever else was written beside them. `checked_single_runs` gives those. It also reads the log:
  a run without a response counts as not made, and a plan brings the runs that preceded it. Most of
  this module serves that reading.

The class `PriorRuns`, which holds the result, is in `designs.prior_runs`.

The `stacklevel` of each warning here points at the caller of the function that calls this module.
"""

import os
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
from ..base.hardware import require_memory
from ..designs.design import Design, DesignLike, Labels, RunLog, checked_design
from ..designs.prior_runs import PriorRuns
from ..designs.run_log import (
    find_heading,
    find_response_heading,
    guess_response_heading,
    is_number,
    looks_missing,
    may_be_response,
    restore_skipped_runs,
    set_aside_skipped_runs,
    typed_value_of,
)
from ..formulas.factors import Factor, columns_of, encode_settings, is_missing_value, is_table
from ..spaces.interface import Origin, Space, labels_of

# The most prior runs that a plan takes.
_MAX_RUNS = 10**6
# Prior runs with larger moments than this could make later products overflow.
_MAX_MOMENT = 1e200
# The memory that each of the q^2 moments takes while it is found accurately.
_BYTES_PER_MOMENT = 80
# A sheet names its file format in a column `format`, whose cells begin with this.
_FORMAT_PREFIX = "sls-jax-"

# What a user may give as `done`.
PriorRunsLike: TypeAlias = DesignLike | ArrayLike | None


def checked_done_and_share(
    space: Space, done: PriorRunsLike, share: float | None
) -> PriorRuns | None:
    """The prior runs that a user's `done` and `share` describe.

    The result is None if neither is given, or if the share is 0.
    """
    if done is None and share is None:
        return None
    if done is None or share is None:
        raise ValueError(
            "done and share go together: give the runs already made, and their share of all the "
            "runs. After 10 runs, with 30 to come, share is 0.25."
        )
    share = checked_share(share)
    _refuse_file_name(done)
    design = space.align_design(_design_of(space, done))  # With its columns in the space's order.
    require_memory(_BYTES_PER_MOMENT * space.q**2, "the information of done", "Use fewer objects.")
    if np.abs(design.sums.high).max() > _MAX_MOMENT:
        raise ValueError("the runs in done are beyond the range of float64: rescale them.")
    return PriorRuns.of(design, share) if share else None


def checked_share(share: object) -> float:
    """A user's `share` as a number in [0, 1)."""
    number = checks.real_number(share, "share")
    if not 0 <= number < 1:
        raise ValueError(
            f"share must lie in [0, 1), not {number:g}: it is the runs already made, "
            "divided by those and the new ones together."
        )
    return number


def _refuse_file_name(done: object) -> None:
    if isinstance(done, str | os.PathLike):
        raise ValueError("done takes runs, and not the name of a file: give load(path).")


def prior_runs_of(result: object) -> PriorRuns | None:
    """The prior runs that a solution or a plan was found with, if any."""
    origin: Origin = getattr(result, "origin", Origin())
    return origin.prior_runs


def checked_single_runs(space: Space, done: PriorRunsLike) -> Design | None:
    """The runs of a user's `done` as a design with a point for each run, and with their log.

    If `done` is a `Plan`, the runs that preceded it count too. Runs that have no response while
    others do count as not made: they are left out of the design, and kept in its labels.
    """
    if done is None:
        return None
    _refuse_file_name(done)
    done = getattr(done, "every_run", done)
    was_skipped = None
    dropped_factors: RunLog = {}
    sheet_labels = None
    if isinstance(done, Design):
        if done.labels.skipped_runs is not None:
            done, was_skipped = restore_skipped_runs(done)
        done, dropped_factors = _with_factors_of(space, done)
        sheet_labels = done.labels
    given = _design_of(space, done)
    sheet_labels = sheet_labels or given.labels

    counts = given.run_counts
    if counts is None:
        raise ValueError(
            "done has shares of the runs, and a plan needs their number: give a sheet, a plan, or "
            "a table with a row for each run."
        )
    design = space.align_design(given)
    if space.settings is not None and design.settings is None:
        design = space.validate_design(design)  # This finds the setting of each point.
    checks.whole_number(int(counts.sum()), "the number of runs already made", maximum=_MAX_RUNS)

    log, response_name = _with_standard_headings(space, _log_of(space, done, given))
    _warn_of_words_as_responses(log)
    log = {**log, **dropped_factors}
    runs = _one_by_one(space, design, counts, log, response_name or sheet_labels.response_name)
    if sheet_labels.omitted:
        warnings.warn(
            "The cells of the runs already made go on the new sheet. These stay behind in their "
            f"file: {'; '.join(sheet_labels.omitted)}.",
            stacklevel=3,
        )
    return set_aside_skipped_runs(runs, _which_were_not_made(log, counts, was_skipped))


# The runs


def _design_of(space: Space, done: PriorRunsLike) -> Design:
    """A user's `done`, in any of its forms, as a design that is yet to be aligned with the space.

    A plain array has a run in each row. For a regression, that row is the run's setting.
    """
    if isinstance(done, list) and len(done) == 1 and hasattr(done[0], "design"):
        done = done[0]  # As `load` gives a saved solution.
    if is_table(done):
        if space.formula is not None:
            return checked_design(space.read_runs(done), "done")
        columns = columns_of(done, "done")
        names = space.factor_names or space.names
        if set(names) <= set(columns):  # The table may also hold responses and remarks.
            done = np.column_stack(
                [checks.finite_array(columns[name], f'done, "{name}"') for name in names]
            )

    if isinstance(done, Design) or hasattr(done, "design"):
        design = checked_design(done, "done")
        factor_count = 0 if space.settings is None else space.settings[0].size
        points_are_settings = (
            design.settings is None and design.q == factor_count and factor_count != space.q
        )
    else:
        runs = checks.finite_array(done, "done")
        if space.settings is None:
            runs = checks.finite_array(done, "done", ndim=2)
        runs = runs.reshape(len(np.atleast_1d(runs)), -1)
        design = Design(runs, np.ones(len(runs))).with_labels(Labels(labels.column_labels(done)))
        points_are_settings = space.settings is not None
    if not points_are_settings:
        return design
    weights = design.weights if design.run_counts is None else design.run_counts
    as_settings = Labels(
        settings=design.points, factor_names=design.labels.names, log=design.labels.log
    )
    return Design(design.points, weights).with_labels(as_settings)


def _with_factors_of(model: Space, runs: Design) -> tuple[Design, RunLog]:
    """Carry runs that were made for another model over to the factors of this one.

    A factor that is new to the model may have been written down beside the runs, in their log.

    Returns:
        The runs, with any such factors added to their settings; and a column for each of their
        former factors that this model lacks.
    """
    if model.formula is None:
        return runs, {}
    if runs.settings is None or not runs.labels.factor_names or runs.run_counts is None:
        return runs, {}
    factors = model.formula.factors
    settings = runs.labels.columns()
    _require_known_levels(factors, settings)
    log = dict(runs.labels.log or {})
    factor_names = model.factor_names or ()
    dropped = {name: column for name, column in settings.items() if name not in factor_names}
    added = [factor for factor in factors if factor.name not in settings and factor.name in log]
    if not added:
        return runs, dropped
    for factor in added:
        cells = log.pop(factor.name)
        empty = [k for k, cell in enumerate(cells) if cell is None or not str(cell).strip()]
        if empty:
            raise ValueError(
                f'the new factor "{factor.name}" has no value in {_name_runs(log, empty)} of the '
                "runs already made: fill it in, or take those out of a copy of the sheet."
            )
        settings[factor.name] = cells if factor.is_text else list(map(typed_value_of, cells))
    design = model.design_at(encode_settings(factors, settings), runs.run_counts)
    with_log = design.labels._replace(
        log=log, response_name=runs.labels.response_name, omitted=runs.labels.omitted
    )
    return design.with_labels(with_log), dropped


def _require_known_levels(factors: Sequence[Factor], settings: RunLog) -> None:
    """Raise a ValueError if the prior runs have a text level that the model's factor lacks."""
    for factor in factors:
        if factor.is_text and factor.name in settings:
            try:
                factor.encode(settings[factor.name])
            except ValueError as error:
                raise ValueError(
                    f"in the runs already made, {error} Keep their levels in the factor, or take "
                    "those runs out of a copy of the sheet."
                ) from None


def _one_by_one(
    space: Space, design: Design, counts: np.ndarray, log: RunLog, response_name: str | None
) -> Design:
    """A design with a point of weight 1 for each run, and a row of the log beside it.

    Args:
        space: The space of the plan.
        design: The prior runs, aligned with that space.
        counts: The number of runs in each row that the user gave.
        log: The columns beside those rows.
        response_name: The user's heading of the responses, if it was not "response".
    """
    rows = np.arange(len(counts)).repeat(counts)
    indices = rows
    if design.length != len(counts):  # Aligning the design dropped the rows that have no run.
        indices = np.cumsum(counts > 0)[rows] - 1
    settings = None if design.settings is None else design.settings[indices]
    run_labels = labels_of(space, settings)._replace(
        names=space.basis.names or design.labels.names,
        log={name: [column[k] for k in rows.tolist()] for name, column in log.items()},
        response_name=response_name,
    )
    return Design(design.points[indices], np.ones(len(rows))).with_labels(run_labels)


def _which_were_not_made(
    log: RunLog, counts: np.ndarray, was_skipped: np.ndarray | None
) -> np.ndarray:
    """For each run, whether it counts as not made. A warning names those that do.

    Args:
        log: The columns beside the rows that the user gave.
        counts: The number of runs in each of those rows.
        was_skipped: Which of the rows had been set aside already, if any had.
    """
    responses = log.get("response", [None] * len(counts))
    is_row_skipped = np.array([looks_missing(cell) for cell in responses])
    if is_row_skipped.all():  # A sheet that is still to be filled in stands for its runs.
        is_row_skipped = np.zeros_like(is_row_skipped) if was_skipped is None else was_skipped
    is_run_skipped = is_row_skipped[np.arange(len(counts)).repeat(counts)]
    if is_run_skipped.any():
        listed = _name_runs(log, np.flatnonzero(is_row_skipped).tolist())
        warnings.warn(f"With no response, these count as not made: {listed}.", stacklevel=4)
    if is_run_skipped.all():
        raise ValueError("no run of done has both a response and a weight.")
    return is_run_skipped


# Their log


def _log_of(space: Space, done: PriorRunsLike, given: Design) -> RunLog:
    """The log of the prior runs, which `given` holds unless `done` is a data frame.

    The log of a frame is its columns that are not factors. Its index comes first, if that labels
    the runs. A frame that lacks a column for some factor has no log.
    """
    if not is_table(done):
        return given.labels.log or {}
    columns = columns_of(done, "done")
    factor_names = space.factor_names or space.names
    if not set(factor_names) <= set(columns):
        return {}
    log = {}
    for name, column in columns.items():
        if name in factor_names:
            continue
        cells = _python_values(column)
        # A frame that was read from a sheet has its column `format`, which a sheet writes anew.
        if not any(str(cell).startswith(_FORMAT_PREFIX) for cell in cells):
            log[name] = cells
    index = labels.row_labels(done)
    if not index:
        return log
    heading = getattr(getattr(done, "index", None), "name", None)
    if not isinstance(heading, str) and all(isinstance(label, str) for label in index):
        heading = "label"
    if isinstance(heading, str) and heading not in columns:
        return {heading: [_python_value(label) for label in index]} | log
    return log


def _with_standard_headings(space: Space, log: RunLog) -> tuple[RunLog, str | None]:
    """Give a log the headings "run", "label" and "response", where it has such columns.

    A warning says so if the column of responses had to be guessed, or could not be.

    Returns:
        The log, and the former heading of its responses if that was not "response".
    """
    # The response that the model's formula names, as in "y ~ x".
    modelled = None if space.formula is None else space.formula.text.response
    response = find_response_heading(log, modelled)
    if modelled and find_heading(log, modelled) not in (None, response):
        warnings.warn(
            f'The runs already made have both "{response}" and "{modelled}". "{response}" decides '
            f'which count as made, but fit will take "{modelled}", which the model names.',
            stacklevel=4,
        )
    if response is None:
        response = _guessed_response_heading(log)
    new_headings = {
        find_heading(log, "run"): "run",
        find_heading(log, "label"): "label",
        response: "response",
    }
    renamed = {new_headings.get(name, name): column for name, column in log.items()}
    if response is None or response.casefold() == "response":
        return renamed, None
    return renamed, response


def _guessed_response_heading(log: RunLog) -> str | None:
    """The numeric column that is likely to hold the responses, if any, with a warning."""
    numeric = [
        name
        for name, column in log.items()
        if any(map(is_number, column)) and may_be_response(name)
    ]
    response = guess_response_heading(numeric)
    if response:
        warnings.warn(
            f'Column "{response}" of the runs already made is taken as their response, and is '
            'headed "response" on the new sheet. If it is not, add a column "response", which may '
            "be empty.",
            stacklevel=5,
        )
    elif response is None and numeric:
        listed = checks.format_list("column", [f'"{name}"' for name in numeric])
        warnings.warn(
            f"The runs already made have numbers in {listed}, and none is known to be their "
            'response. To fit both stages together, rename that one "response".',
            stacklevel=5,
        )
    return response


def _warn_of_words_as_responses(log: RunLog) -> None:
    """Warn of responses such as "failed", since their runs count as made."""
    responses = log.get("response", ())
    # A run with a response such as "<0.05" was made, though that is no number.
    rows = [
        k
        for k, cell in enumerate(responses)
        if isinstance(cell, str) and not (looks_missing(cell) or any(map(str.isdigit, cell)))
    ]
    if rows:
        listed = _name_runs(log, rows)
        warnings.warn(
            f'A response such as "{responses[rows[0]]}" is no number, and yet these count as '
            f"made: {listed}. If a run failed, empty its response, and the plan will replace it.",
            stacklevel=4,
        )


def _name_runs(log: RunLog, rows: Sequence[int]) -> str:
    """Name the runs in these rows for a message, by their numbers on the sheet if they have any."""
    numbers = log.get("run")
    names = [numbers[k] if numbers and numbers[k] else k + 1 for k in rows]
    return checks.format_list("run", names)


def _python_values(column: Sequence[object] | np.ndarray) -> list[object]:
    """The cells of a frame's column as values of Python's own types."""
    if str(getattr(column, "dtype", None)) == "float32":
        column = np.asarray(column)  # A series would widen its cells to float64.
    return [_python_value(cell) for cell in column]


def _python_value(cell: object) -> object:
    """A cell of a frame as a value of Python's own types, or None if it is missing."""
    if is_missing_value(cell):
        return None
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.floating):
        return float(str(cell))  # A float32 keeps the digits that it shows.
    return cell.item() if isinstance(cell, np.generic) else cell
