"""Run the sweeps of `sls-jax solve`, and show and save what they found."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ... import plots
from ...base.cluster import process_count, true_in_any_process
from ...base.labels import format_percent
from ...designs.design import Design
from ...files import saving
from ...files.records import results
from ...files.records.designs import require_listable
from ...solvers.dense import ALWAYS_LISTED
from ...solvers.job import Job
from ...solvers.reducing import reduced_solution
from ...solvers.solutions import (
    HEADINGS,
    Interrupted,
    Solution,
    failure_message,
    format_t,
    remarks_on,
    summary_row,
)
from ..outputs import OutputFiles
from ..printing import (
    SEARCH_CAVEAT,
    format_cell,
    print_json,
    print_notes,
    print_table,
    progress_bar,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHOWN = 40


class _SolvedSweep(NamedTuple):
    job: Job
    solutions: list[Solution]
    reduced: bool = False


class ReportOptions(NamedTuple):
    is_lead_process: bool
    reduce: bool
    as_json: bool


def solve_and_report_sweeps(jobs: list[Job], wishes: ReportOptions, outputs: OutputFiles) -> int:
    """The exit status."""
    for job in jobs if outputs.out and not wishes.reduce else ():
        require_savable(job)
    sweeps: list[_SolvedSweep] = []
    wanted_whole = true_in_any_process(bool(wishes.reduce or outputs.out or outputs.plot))
    interrupted, refusal = False, None
    for job in jobs:
        try:
            with progress_bar(wishes.is_lead_process) as progress:
                sweeps.append(_SolvedSweep(job, job.solve(progress)))
            gather_masses([each.design for each in sweeps[-1].solutions], wanted_whole)
            if wishes.reduce:
                sweeps[-1] = _SolvedSweep(
                    job, [reduced_solution(job.route, x) for x in sweeps[-1].solutions], True
                )
        except Interrupted as stop:
            # The other processes may be gone, with their masses.
            sweeps.append(_SolvedSweep(job, [x for x in stop.solutions if not x.design.is_sharded]))
            interrupted = True
            break
        except KeyboardInterrupt:
            interrupted = True
            break
        except (ValueError, OSError) as error:  # The results so far are still worth having.
            refusal = error
            if process_count() > 1:
                break
    found = [solution for sweep in sweeps for solution in sweep.solutions]
    if wishes.is_lead_process and (found or not refusal):
        _deliver(sweeps, found, wishes, outputs, interrupted)
    if refusal:
        raise refusal
    return 130 if interrupted else int(not all(solution.converged for solution in found))


def _deliver(
    sweeps: list[_SolvedSweep],
    found: list[Solution],
    wishes: ReportOptions,
    outputs: OutputFiles,
    interrupted: bool,
) -> None:
    def figure() -> "Figure":
        one, working = found[0], sweeps[0].job.working
        return (
            plots.masses(found)
            if found[1:]
            else plots.psi(working.result_space, one, one.t, working.problem.criterion)
        )

    content = partial(saving.result_bytes, found) if found else None
    with outputs.write_before_printing(content, figure if found and not interrupted else None):
        if wishes.as_json:
            record = results.results_record(found, wishes.reduce, ALWAYS_LISTED)
            print_json(results.versioned_document(**record))
        for number, sweep in enumerate(x for x in sweeps if x.solutions and not wishes.as_json):
            print(end="\n" if number else "")
            _print_sweep(*sweep)
    if interrupted:
        print_notes(f"Interrupted, with {len(found)} results finished.")
    if message := failure_message(found):
        print_notes(message)
    print_notes(*remarks_on(found[0].origin) if found else ())


def require_savable(job: Job) -> None:
    working = job.working
    if working.method.stores_all_masses and not working.is_symmetric:
        require_listable(working.space.size * working.space.q * len(working.ts))


def gather_masses(designs: list[Design], wanted_whole: bool) -> None:
    """Fetch from the other processes what process 0 will need, while they are here to answer."""
    for design in designs:
        if design.is_sharded:
            uneven = wanted_whole and design.class_masses is None
            if uneven or design.length <= ALWAYS_LISTED:
                design.weights  # noqa: B018


def _print_sweep(job: Job, solutions: list[Solution], reduced: bool) -> None:
    working = job.working
    problem = working.problem
    title = (
        f"{problem.criterion.name}-optimal designs on {working.space}, {working.method.name} method"
    )
    title += f", after a share of {stage.share:g}" if (stage := problem.prior_runs) else ""
    title += ", accelerated" if working.options.accelerate else ""
    print_table(title, HEADINGS, map(summary_row, solutions))
    if any("j=" in summary_row(solution)[-1] for solution in solutions[:1]):
        print("gap: the optimum is at most this far above the value.  j: the number of ones.")
    if solutions[0].certificate == "relaxation":
        least = format_percent(min(each.efficiency_bound or 0.0 for each in solutions), 2, True)
        print(f"Against the ceiling of a relaxation, the efficiency is at least {least}.")
    if solutions[0].certificate == "search":
        print(SEARCH_CAVEAT)
    if not reduced and not (working.result_space.reports_points and len(solutions) <= 10):
        return
    shown: Design | None = None
    for solution in solutions:
        if shown is not None and _same(shown, solution.design):
            print(f"At t = {format_t(solution.t)}: the same design.")
        else:
            shown = solution.design
            print_design(shown, f"At t = {format_t(solution.t)}", reduced)


def _same(one: Design, other: Design) -> bool:
    return (
        one.points.shape == other.points.shape
        and np.allclose(one.points, other.points, 1e-7, 0)
        and np.allclose(one.weights, other.weights, 0, 1e-7)
    )


def print_design(design: Design, heading: str, whole: bool) -> None:
    order = np.arange(len(design.weights))
    if not whole:
        order = np.sort(np.argsort(-design.weights, kind="stable")[:_MOST_SHOWN])
        order = order[design.weights[order] >= 5e-7]
    part = "" if len(order) == design.support_size else f", the heaviest {len(order)} shown"
    settings = None if design.settings is None else design.settings[order]
    shown = Design(design.points_at(order), np.ones(len(order)))
    columns = shown.with_labels(design.labels._replace(settings=settings)).columns()
    cells = (map(format_cell, column) for column in columns.values())
    rows = zip((f"{x:.6g}" for x in design.weights[order]), *cells, strict=True)
    title = f"\n{heading}: {design.support_size:,} points{part}"
    print_table(title, ["weight", *columns], rows)
