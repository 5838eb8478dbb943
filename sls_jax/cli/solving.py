"""Solve the jobs of `sls-jax solve`, and print and save their results.

A sweep has an optimal design for each value of t, and the command makes one sweep for each q.
With --maximin or --bayesian it finds instead one robust design for all the scenarios. Where
several processes take part, all of them solve, and only process 0, the lead, prints and writes.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import plots
from ..base.cluster import process_count, true_in_any_process
from ..base.labels import format_percent
from ..designs.design import Design
from ..files import saving
from ..files.records import results
from ..files.records.designs import require_listable
from ..solvers.dense import ALWAYS_LISTED
from ..solvers.job import Job
from ..solvers.reducing import reduced_solution
from ..solvers.robust import robust_solution
from ..solvers.solutions import (
    HEADINGS,
    Interrupted,
    RobustSolution,
    Solution,
    failure_message,
    format_t,
    remarks_on,
    robust_failure_message,
    summary_row,
)
from .exit_status import FAILURE, INTERRUPTED, SUCCESS
from .outputs import OutputFiles
from .printing import (
    SEARCH_CAVEAT,
    format_cell,
    print_json,
    print_notes,
    print_table,
    progress_bar,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Without --reduce, a sweep of more designs than this prints none of their points.
_MAX_PRINTED_DESIGNS = 10
# Without --reduce, at most this many of a design's points are printed, and none with less mass
# than this.
_MAX_PRINTED_POINTS = 40
_MIN_PRINTED_WEIGHT = 5e-7
# Designs are printed as the same if their points (relatively) and weights agree this closely.
_SAME_DESIGN_TOLERANCE = 1e-7


class ReportOptions(NamedTuple):
    """How `sls-jax solve` is to report its results.

    Attributes:
        is_lead_process: Whether this process is the one that prints and writes.
        reduce: Whether each design is to be reduced to few support points, and printed whole.
        as_json: Whether to print JSON in place of tables.
    """

    is_lead_process: bool
    reduce: bool
    as_json: bool


class _SolvedSweep(NamedTuple):
    """A job with the solutions that it has finished, and whether their supports were reduced."""

    job: Job
    solutions: list[Solution]
    is_reduced: bool = False


def solve_and_report_sweeps(jobs: list[Job], report: ReportOptions, outputs: OutputFiles) -> int:
    """Solve the sweep of each job, print and save the solutions, and return the exit status.

    What was finished is reported even after Ctrl-C, a ValueError or an OSError. After such an error
    a lone process goes on to the other jobs. The last error is raised after the report.
    """
    if outputs.out and not report.reduce:
        for job in jobs:
            _require_savable(job)
    needs_all_masses = true_in_any_process(bool(report.reduce or outputs.out or outputs.plot))
    sweeps: list[_SolvedSweep] = []
    is_interrupted = False
    last_error = None
    for job in jobs:
        try:
            with progress_bar(report.is_lead_process) as progress:
                solutions = job.solve(progress)
                sweeps.append(_SolvedSweep(job, solutions))
            _gather_masses([solution.design for solution in solutions], needs_all_masses)
            if report.reduce:
                reduced = [reduced_solution(job.route, solution) for solution in solutions]
                sweeps[-1] = _SolvedSweep(job, reduced, is_reduced=True)
        except Interrupted as interruption:
            # A sharded design has masses in the other processes, which may be gone.
            local = [
                solution for solution in interruption.solutions if not solution.design.is_sharded
            ]
            sweeps.append(_SolvedSweep(job, local))
            is_interrupted = True
            break
        except KeyboardInterrupt:
            is_interrupted = True
            break
        except (ValueError, OSError) as error:  # The results so far are still worth having.
            last_error = error
            if process_count() > 1:
                break
    finished = [solution for sweep in sweeps for solution in sweep.solutions]
    if report.is_lead_process and (finished or last_error is None):
        _report_sweeps(sweeps, finished, report, outputs, is_interrupted)
    if last_error is not None:
        raise last_error
    if is_interrupted:
        return INTERRUPTED
    return SUCCESS if all(solution.converged for solution in finished) else FAILURE


def solve_and_report_robust(job: Job, report: ReportOptions, outputs: OutputFiles) -> int:
    """Find a maximin or Bayesian design, print and save it, and return the exit status."""
    if outputs.plot and not job.working.problem.criterion.has_efficiency:
        raise ValueError("a custom criterion has no efficiency to plot: leave out --plot.")
    if outputs.out and not report.reduce:
        _require_savable(job)
    with progress_bar(report.is_lead_process) as progress:
        solution = robust_solution(job, progress, report.reduce)
    _gather_masses([solution.design], needs_all_masses=bool(outputs.out or outputs.plot))
    if report.is_lead_process:
        _report_robust_solution(solution, report, outputs)
    return SUCCESS if solution.converged else FAILURE


def _require_savable(job: Job, count: int | None = None) -> None:
    """Refuse a job if `count` of its designs, by default all, have too many points for a file."""
    working = job.working
    count = len(working.ts) if count is None else count
    if working.method.stores_all_masses and not working.is_symmetric:
        require_listable(working.space.size * working.space.q * count)


def _can_be_saved(sweep: _SolvedSweep) -> bool:
    """Whether the finished designs of a sweep have few enough points for a file."""
    try:
        if not sweep.is_reduced:
            _require_savable(sweep.job, len(sweep.solutions))
    except ValueError:
        return False
    return True


def _gather_masses(designs: list[Design], needs_all_masses: bool) -> None:
    """Fetch from the other processes the masses that process 0 will need, while they can answer.

    Args:
        designs: The designs to report. A sharded one has its masses spread over the processes.
        needs_all_masses: Whether the designs are to be reduced, saved or drawn. Even then, a large
            symmetric design needs only the mass of each weight class. A small design is always
            fetched, since its JSON lists every mass.
    """
    for design in designs:
        if not design.is_sharded:
            continue
        needs_each_point = needs_all_masses and design.class_masses is None
        if needs_each_point or design.length <= ALWAYS_LISTED:
            design.weights  # noqa: B018 (Reading the weights gathers them, and they are kept.)


def _report_sweeps(
    sweeps: list[_SolvedSweep],
    solutions: list[Solution],
    report: ReportOptions,
    outputs: OutputFiles,
    is_interrupted: bool,
) -> None:
    """Save, draw and print the sweeps, all of whose solutions are in `solutions`."""
    content = None
    figure = None
    # Ctrl-C may have come before --reduce made the designs short enough for a file.
    is_too_long = is_interrupted and not all(_can_be_saved(sweep) for sweep in sweeps)
    if solutions and not is_too_long:
        content = partial(saving.result_bytes, solutions)
    if solutions and not is_interrupted:
        figure = partial(_draw_sweep, sweeps[0].job, solutions)
    with outputs.write_before_printing(content, figure):
        if report.as_json:
            record = results.results_record(solutions, report.reduce, ALWAYS_LISTED)
            print_json(results.versioned_document(**record))
        else:
            nonempty_sweeps = [sweep for sweep in sweeps if sweep.solutions]
            for index, sweep in enumerate(nonempty_sweeps):
                if index > 0:
                    print()
                _print_sweep(sweep)
    if is_interrupted:
        print_notes(f"Interrupted, with {len(solutions)} results finished.")
    if solutions and is_too_long and outputs.out:
        print_notes("They were not yet reduced, and are too long to save.")
    if message := failure_message(solutions):
        print_notes(message)
    if solutions:
        print_notes(*remarks_on(solutions[0].origin))


def _draw_sweep(job: Job, solutions: list[Solution]) -> "Figure":
    """Draw the masses against t, or the sensitivity function psi if there is only one t."""
    if len(solutions) > 1:
        return plots.masses(solutions)
    solution = solutions[0]
    working = job.working
    return plots.psi(working.result_space, solution, solution.t, working.problem.criterion)


def _print_sweep(sweep: _SolvedSweep) -> None:
    """Print a table with a row for each t, its footnotes, and the designs if they are wanted."""
    solutions = sweep.solutions
    print_table(_sweep_title(sweep.job), HEADINGS, map(summary_row, solutions))
    mass_summary = summary_row(solutions[0])[-1]
    if "j=" in mass_summary:
        print("gap: the optimum is at most this far above the value.  j: the number of ones.")
    if solutions[0].certificate == "relaxation":
        least_bound = min(solution.efficiency_bound or 0.0 for solution in solutions)
        percentage = format_percent(least_bound, 2, True)
        print(f"Against the ceiling of a relaxation, the efficiency is at least {percentage}.")
    if solutions[0].certificate == "search":
        print(SEARCH_CAVEAT)
    space = sweep.job.working.result_space
    if sweep.is_reduced or (space.reports_points and len(solutions) <= _MAX_PRINTED_DESIGNS):
        _print_designs(sweep)


def _sweep_title(job: Job) -> str:
    working = job.working
    problem = working.problem
    title = (
        f"{problem.criterion.name}-optimal designs on {working.space}, {working.method.name} method"
    )
    if problem.prior_runs is not None:
        title += f", after a share of {problem.prior_runs.share:g}"
    if working.options.accelerate:
        title += ", accelerated"
    return title


def _print_designs(sweep: _SolvedSweep) -> None:
    """Print the design at each t, or one line where it is the same as the last one printed."""
    last_printed: Design | None = None
    for solution in sweep.solutions:
        heading = f"At t = {format_t(solution.t)}"
        if last_printed is not None and _are_same_design(last_printed, solution.design):
            print(f"{heading}: the same design.")
        else:
            last_printed = solution.design
            _print_design(solution.design, heading, all_points=sweep.is_reduced)


def _are_same_design(first: Design, second: Design) -> bool:
    return (
        first.points.shape == second.points.shape
        and np.allclose(first.points, second.points, rtol=_SAME_DESIGN_TOLERANCE, atol=0)
        and np.allclose(first.weights, second.weights, rtol=0, atol=_SAME_DESIGN_TOLERANCE)
    )


def _report_robust_solution(
    solution: RobustSolution, report: ReportOptions, outputs: OutputFiles
) -> None:
    """Save, draw and print a robust design."""
    content = partial(saving.result_bytes, solution)
    figure = partial(plots.scenarios, solution)
    with outputs.write_before_printing(content, figure):
        if report.as_json:
            record = results.robust_solution_record(solution, report.reduce, ALWAYS_LISTED)
            print_json(results.versioned_document(**record))
        else:
            _print_robust_solution(solution, is_reduced=report.reduce)
    if message := robust_failure_message(solution):
        print_notes(message)
    print_notes(*remarks_on(solution.origin))


def _print_robust_solution(solution: RobustSolution, is_reduced: bool) -> None:
    """Print a table with a row for each scenario, and the design if it is wanted."""
    guess_count = len(solution.origins)
    columns: dict[str, list[str]] = {}
    if guess_count > 1:
        columns["guess"] = [str(guess + 1) for guess in range(guess_count) for _ in solution.ts]
    columns["t"] = [format_t(t) for t in solution.ts.tolist()] * guess_count
    if solution.goal == "bayesian":
        columns["prior"] = [f"{weight:.4g}" for weight in solution.prior.ravel()]
    if solution.efficiencies is not None:
        is_lower_bound = solution.certificate == "relaxation"
        heading = "efficiency at least" if is_lower_bound else "efficiency"
        columns[heading] = [
            format_percent(efficiency, 2, is_lower_bound)
            for efficiency in solution.efficiencies.ravel()
        ]
    print_table(solution.summary(), list(columns), zip(*columns.values(), strict=True))
    if solution.certificate == "search":
        print(SEARCH_CAVEAT)
    space = solution.origin.space
    if is_reduced or (space is not None and space.reports_points):
        _print_design(solution.design, "The design", all_points=is_reduced)


def _print_design(design: Design, heading: str, all_points: bool) -> None:
    """Print a design's points with their weights: all of them, or else only the heaviest."""
    if all_points:
        indices = np.arange(len(design.weights))
    else:
        heaviest = np.argsort(-design.weights, kind="stable")[:_MAX_PRINTED_POINTS]
        indices = np.sort(heaviest)
        indices = indices[design.weights[indices] >= _MIN_PRINTED_WEIGHT]
    title = f"\n{heading}: {design.support_size:,} points"
    if len(indices) != design.support_size:
        title += f", the heaviest {len(indices)} shown"
    # A design on the chosen points alone gives their columns, under the same labels.
    settings = None if design.settings is None else design.settings[indices]
    chosen_points = Design(design.points_at(indices), np.ones(len(indices)))
    columns = chosen_points.with_labels(design.labels._replace(settings=settings)).columns()
    weight_cells = (f"{weight:.6g}" for weight in design.weights[indices])
    point_cells = (map(format_cell, column) for column in columns.values())
    print_table(title, ["weight", *columns], zip(weight_cells, *point_cells, strict=True))
