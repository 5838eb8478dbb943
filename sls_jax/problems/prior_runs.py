"""Check the runs that a user has already made."""

import os
import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks, labels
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

PriorRunsLike: TypeAlias = DesignLike | ArrayLike | None


def checked_done_and_share(
    space: Space, done: PriorRunsLike, share: float | None
) -> PriorRuns | None:
    """The prior runs that a user's `done` and `share` describe, or None if they count for nothing."""
    if done is None and share is None:
        return None
    if done is None or share is None:
        raise ValueError(
            "done and share go together: give the runs already made, and their share of all the "
            "runs. After 10 runs, with 30 to come, share is 0.25."
        )
    share = checked_share(share)
    design = space.align_design(_design(space, done))
    if np.abs(design.sums.high).max() > 1e200:
        raise ValueError("the runs in done are beyond the range of float64: rescale them.")
    return PriorRuns.of(design, share) if share else None


def prior_runs_of(result: object) -> PriorRuns | None:
    """The prior runs that a solution or a plan was found with, if any."""
    origin: Origin = getattr(result, "origin", Origin())
    return origin.prior_runs


def checked_single_runs(space: Space, done: PriorRunsLike) -> Design | None:
    """The runs already made, one by one, with whatever was written beside them.

    A plan brings its own earlier runs. Runs that have no response while others do are set aside.
    """
    if done is None:
        return None
    if isinstance(done, str | os.PathLike):
        raise ValueError("done takes runs, and not the name of a file: give load(path).")
    done = getattr(done, "every_run", done)
    was_not_made = None
    former: RunLog = {}
    source = None
    if isinstance(done, Design):
        if done.labels.skipped_runs is not None:
            done, was_not_made = restore_skipped_runs(done)
        done, former = _with_factors_of(space, done)
        source = done.labels
    given = _design(space, done)
    counts = given.run_counts
    if counts is None:
        raise ValueError(
            "done has shares of the runs, and a plan needs their number: give a sheet, a plan, or "
            "a table with a row for each run."
        )
    design = space.align_design(given)
    if space.settings is not None and design.settings is None:
        design = space.validate_design(design)
    checks.whole_number(int(counts.sum()), "the number of runs already made", most=10**6)
    log, response_name = _with_response(space, _log(space, done, given))
    _note_words_as_responses(log)
    log = {**log, **former}
    rows = np.arange(len(counts)).repeat(counts)
    places = rows if design.length == len(counts) else np.cumsum(counts > 0)[rows] - 1
    source = source or given.labels
    own_labels = labels_of(space, None if design.settings is None else design.settings[places])
    own_labels = own_labels._replace(
        names=space.basis.names or design.labels.names,
        log={name: [column[k] for k in rows.tolist()] for name, column in log.items()},
        response_name=response_name or source.response_name,
    )
    runs = Design(design.points[places], np.ones(len(rows))).with_labels(own_labels)
    if source.omitted:
        warnings.warn(
            "The cells of the runs already made go on the new sheet. These stay behind in their "
            f"file: {'; '.join(source.omitted)}.",
            stacklevel=3,
        )
    is_not_made = np.array(list(map(looks_missing, log.get("response", [None] * len(counts)))))
    if is_not_made.all():  # A sheet that is still to be filled in stands for its runs.
        is_not_made = ~is_not_made if was_not_made is None else was_not_made
    if is_not_made[rows].any():
        listed = _runs_named(log, np.flatnonzero(is_not_made).tolist())
        warnings.warn(f"With no response, these count as not made: {listed}.", stacklevel=3)
    if is_not_made[rows].all():
        raise ValueError("no run of done has both a response and a weight.")
    return set_aside_skipped_runs(runs, is_not_made[rows])


def _with_factors_of(model: Space, runs: Design) -> tuple[Design, RunLog]:
    """The runs of another model under this one, and the columns of the factors that it lacks.

    A factor that is new to the model may have been written down beside the runs.
    """
    if model.formula is None:
        return runs, {}
    if runs.settings is None or not runs.labels.factor_names or runs.run_counts is None:
        return runs, {}
    settings = runs.labels.columns()
    _require_earlier_levels(model.formula.factors, settings)
    log = dict(runs.labels.log or {})
    factors = model.factor_names or ()
    former = {name: column for name, column in settings.items() if name not in factors}
    added = [x for x in model.formula.factors if x.name not in settings and x.name in log]
    if not added:
        return runs, former
    for factor in added:
        cells = log.pop(factor.name)
        if gaps := [k for k, cell in enumerate(cells) if cell is None or not str(cell).strip()]:
            raise ValueError(
                f'the new factor "{factor.name}" has no value in {_runs_named(log, gaps)} of the '
                "runs already made: fill it in, or take those out of a copy of the sheet."
            )
        settings[factor.name] = cells if factor.is_text else list(map(typed_value_of, cells))
    design = model.design_at(encode_settings(model.formula.factors, settings), runs.run_counts)
    own = design.labels._replace(
        log=log, response_name=runs.labels.response_name, omitted=runs.labels.omitted
    )
    return design.with_labels(own), former


def _require_earlier_levels(factors: Sequence[Factor], settings: RunLog) -> None:
    for factor in factors:
        if factor.is_text and factor.name in settings:
            try:
                factor.encode(settings[factor.name])
            except ValueError as error:
                raise ValueError(
                    f"in the runs already made, {error} Keep their levels in the factor, or take "
                    "those runs out of a copy of the sheet."
                ) from None


def _runs_named(log: RunLog, places: Sequence[int]) -> str:
    numbers = log.get("run")
    return checks.format_list("run", [(numbers and numbers[k]) or k + 1 for k in places])


def _note_words_as_responses(log: RunLog) -> None:
    responses = log.get("response", ())
    # A reading such as "<0.05" was made, though it is no number.
    places = [
        k
        for k, cell in enumerate(responses)
        if isinstance(cell, str) and not (looks_missing(cell) or any(map(str.isdigit, cell)))
    ]
    if places:
        listed = _runs_named(log, places)
        warnings.warn(
            f'A response such as "{responses[places[0]]}" is no number, and yet these count as '
            f"made: {listed}. If a run failed, empty its response, and the plan will replace it.",
            stacklevel=4,
        )


def _log(space: Space, done: PriorRunsLike, given: Design) -> RunLog:
    """The log of a sheet, or the columns of a frame that are no factors, with a named index."""
    if not is_table(done):
        return given.labels.log or {}
    columns = columns_of(done, "done")
    factors = space.factor_names or space.names
    if not set(factors) <= set(columns):
        return {}
    log = {name: _plain_column(own) for name, own in columns.items() if name not in factors}
    # A frame that was read from a sheet has its column `format`, which the new sheet writes anew.
    log = {x: own for x, own in log.items() if not any(str(y)[:8] == "sls-jax-" for y in own)}
    index = labels.row_labels(done)
    heading = getattr(getattr(done, "index", None), "name", None)
    if index and not isinstance(heading, str) and all(isinstance(x, str) for x in index):
        heading = "label"
    if index and isinstance(heading, str) and heading not in columns:
        log = {heading: list(map(_plain, index))} | log
    return log


def _with_response(space: Space, log: RunLog) -> tuple[RunLog, str | None]:
    """The log with its responses under "response", and their own heading if that was another."""
    stated = None if space.formula is None else space.formula.text.response
    measure = find_response_heading(log, stated)
    if stated and find_heading(log, stated) not in (None, measure):
        warnings.warn(
            f'The runs already made have both "{measure}" and "{stated}". "{measure}" decides '
            f'which count as made, but fit will take "{stated}", which the model names.',
            stacklevel=4,
        )
    numeric = [name for name, column in log.items() if any(map(is_number, column))]
    numeric = [name for name in numeric if may_be_response(name)]
    if measure is None and (measure := guess_response_heading(numeric)):
        warnings.warn(
            f'Column "{measure}" of the runs already made is taken as their response, and is '
            'headed "response" on the new sheet. If it is not, add a column "response", which may '
            "be empty.",
            stacklevel=4,
        )
    elif measure is None and numeric:
        listed = checks.format_list("column", [f'"{name}"' for name in numeric])
        warnings.warn(
            f"The runs already made have numbers in {listed}, and none is known to be their "
            'response. To fit both stages together, rename that one "response".',
            stacklevel=4,
        )
    ours = {find_heading(log, name): name for name in ("run", "label")} | {measure: "response"}
    own_name = None if measure is None or measure.casefold() == "response" else measure
    return {ours.get(name, name): column for name, column in log.items()}, own_name


def _plain_column(column: Sequence[object] | np.ndarray) -> list[object]:
    is_single = str(getattr(column, "dtype", None)) == "float32"  # A series would widen its cells.
    return list(map(_plain, np.asarray(column) if is_single else column))


def _plain(cell: object) -> object:
    """A cell of a frame as a value of Python's own, or None for a gap."""
    if is_missing_value(cell):
        return None
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, np.floating):
        return float(str(cell))  # A float32 keeps the digits that it shows.
    return cell.item() if isinstance(cell, np.generic) else cell


def checked_share(share: object) -> float:
    part = checks.real_number(share, "share")
    if not 0 <= part < 1:
        raise ValueError(
            f"share must lie in [0, 1), not {part:g}: it is the runs already made, "
            "divided by those and the new ones together."
        )
    return part


def _design(space: Space, done: PriorRunsLike) -> Design:
    """A plain array has a run in each row. For a regression, that is its settings."""
    if isinstance(done, list) and len(done) == 1 and hasattr(done[0], "design"):
        done = done[0]  # As `load` gives a saved solution.
    if space.formula is not None and is_table(done):
        return checked_design(space.read_runs(done), "done")
    if is_table(done):  # It may also hold responses and remarks.
        columns, own = columns_of(done, "done"), space.factor_names or space.names
        if set(own) <= set(columns):
            done = np.column_stack([checks.finite_array(columns[x], f'done, "{x}"') for x in own])
    if isinstance(done, Design) or hasattr(done, "design"):
        design = checked_design(done, "done")
        factors = 0 if space.settings is None else space.settings[0].size
        if design.settings is not None or design.q != factors or factors == space.q:
            return design
    else:
        runs = checks.finite_array(done, "done")
        if space.settings is None:
            runs = checks.finite_array(done, "done", ndim=2)
        runs = runs.reshape(len(np.atleast_1d(runs)), -1)
        design = Design(runs, np.ones(len(runs))).with_labels(Labels(labels.column_labels(done)))
        if space.settings is None:
            return design
    as_settings = Labels(None, design.points, design.labels.names)
    weights = design.weights if design.run_counts is None else design.run_counts
    return Design(design.points, weights).with_labels(as_settings._replace(log=design.labels.log))
