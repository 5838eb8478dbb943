"""Run `sls-jax solve --maximin` or `--bayesian`, and show and save what it found."""

from functools import partial

from ... import plots
from ...base.labels import format_percent
from ...files import saving
from ...files.records import results
from ...files.records.results import robust_solution_record
from ...solvers.dense import ALWAYS_LISTED
from ...solvers.job import Job
from ...solvers.robust import robust_solution
from ...solvers.solutions import RobustSolution, format_t, remarks_on, robust_failure_message
from ..outputs import OutputFiles
from ..printing import SEARCH_CAVEAT, print_json, print_notes, print_table, progress_bar
from .sweeps import ReportOptions, gather_masses, print_design, require_savable


def solve_and_report_robust(job: Job, wishes: ReportOptions, outputs: OutputFiles) -> int:
    """The exit status."""
    if outputs.plot and not job.working.problem.criterion.has_efficiency:
        raise ValueError("a custom criterion has no efficiency to plot: leave out --plot.")
    if outputs.out and not wishes.reduce:
        require_savable(job)
    with progress_bar(wishes.is_lead_process) as progress:
        found = robust_solution(job, progress, wishes.reduce)
    gather_masses([found.design], bool(outputs.out or outputs.plot))
    if wishes.is_lead_process:
        with outputs.write_before_printing(
            partial(saving.result_bytes, found), partial(plots.scenarios, found)
        ):
            if wishes.as_json:
                record = robust_solution_record(found, wishes.reduce, ALWAYS_LISTED)
                print_json(results.versioned_document(**record))
            else:
                _print_robust_solution(found, wishes.reduce)
        print_notes(*filter(None, [robust_failure_message(found)]))
        print_notes(*remarks_on(found.origin))
    return int(not found.converged)


def _print_robust_solution(found: RobustSolution, reduced: bool) -> None:
    is_bound, count = found.certificate == "relaxation", len(found.origins)
    columns = {"t": list(map(format_t, found.ts.tolist())) * count}
    if count > 1:
        columns = {"guess": [str(k + 1) for k in range(count) for _ in found.ts]} | columns
    if found.goal == "bayesian":
        columns["prior"] = [f"{x:.4g}" for x in found.prior.ravel()]
    if found.efficiencies is not None:
        shares = [format_percent(x, 2, is_bound) for x in found.efficiencies.ravel()]
        columns["efficiency" + " at least" * is_bound] = shares
    print_table(found.summary(), list(columns), zip(*columns.values(), strict=True))
    if found.certificate == "search":
        print(SEARCH_CAVEAT)
    space = found.origin.space
    if reduced or (space is not None and space.reports_points):
        print_design(found.design, "The design", reduced)
