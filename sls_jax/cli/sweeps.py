"""Run the sweeps of `sls-jax solve`, and show and save what they found."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import plots
from ..designs import Design
from ..files import records, results
from ..solutions import HEADINGS, Interrupted, Solution, failure_message, show_t, summary_row
from ..solvers.api import Job
from ..spaces.candidates import Candidates
from ..spaces.spread import CubeDesign
from ..theory.reduction import reduce_support
from .outputs import save_figure
from .printing import note, print_json, print_table, progress_bar

_MOST_SHOWN = 40


class Wishes(NamedTuple):
    leads: bool
    reduce: bool
    as_json: bool
    out: Path | None
    plot: Path | None


def run(jobs: list[Job], criterion: Any, wishes: Wishes) -> int:
    """The exit status."""
    for job in jobs if wishes.out and not wishes.reduce else ():
        _require_savable(job)
    found: list[Solution] = []
    interrupted, refusal = False, None
    for job in jobs:
        try:
            with progress_bar(wishes.leads) as progress:
                solutions = list(job.run(progress))
        except KeyboardInterrupt as stop:
            solutions, interrupted = (
                list(stop.solutions) if isinstance(stop, Interrupted) else [],
                True,
            )
        if not interrupted:
            _share_masses(solutions, bool(wishes.reduce or wishes.out or wishes.plot))
        if wishes.reduce and not interrupted:
            try:
                solutions = [
                    replace(each, design=reduce_support(each.design)) for each in solutions
                ]
            except ValueError as error:  # The results are still worth showing.
                refusal = error
        if wishes.leads and solutions and not wishes.as_json:
            if found:
                print()
            _print_sweep(job, solutions, wishes.reduce and not interrupted and not refusal)
        found += solutions
        if interrupted:
            break
    if wishes.leads:
        _deliver(jobs[0], found, criterion, wishes, interrupted)
    if refusal:
        raise refusal
    return 130 if interrupted else int(not all(solution.converged for solution in found))


def _deliver(
    job: Job, found: list[Solution], criterion: Any, wishes: Wishes, interrupted: bool
) -> None:
    if wishes.as_json:
        entries = [records.solution_record(solution, whole=wishes.reduce) for solution in found]
        print_json(records.document(results=entries))
    if interrupted:
        note(f"Interrupted, with {len(found)} results finished.")
    if message := failure_message(found):
        note(message)
    if job.problem.space.has_intercept and job.problem.criterion_name in ("D", "A"):
        note("This model has an intercept, so its optimal design is the same for every t.")
    if wishes.out and found:
        results.save(wishes.out, found)
    if wishes.plot and found and not interrupted:
        one, space = found[0], job.problem.space
        figure = plots.masses(found) if len(found) > 1 else plots.psi(space, one, one.t, criterion)
        save_figure(wishes.plot, figure)


def _require_savable(job: Job) -> None:
    problem, space = job.problem, job.problem.space
    if problem.method in ("multiplicative", "optax") and not problem.is_symmetric:
        records.require_listable(space.size * space.q * len(problem.ts))


def _share_masses(solutions: list[Solution], wanted_whole: bool) -> None:
    """Fetch from the other processes what process 0 will need, while they are here to answer."""
    for solution in solutions:
        design = solution.design
        if isinstance(design, CubeDesign) and design._masses.shared:
            uneven = wanted_whole and design.class_masses is None
            if uneven or design._length <= records.ALWAYS_LISTED:
                design.weights  # noqa: B018


def _print_sweep(job: Job, solutions: list[Solution], reduced: bool) -> None:
    problem = job.problem
    title = f"{problem.criterion_name}-optimal designs on {problem.space}, {problem.method} method"
    print_table(title, HEADINGS, map(summary_row, solutions))
    if any("j=" in summary_row(solution)[-1] for solution in solutions[:1]):
        print("gap: the optimum is at most this far above the value.  j: the number of ones.")
    if not reduced and not (isinstance(problem.space, Candidates) and len(solutions) <= 10):
        return
    shown: Design | None = None
    for solution in solutions:
        if shown is not None and _same(shown, solution.design):
            print(f"At t = {show_t(solution.t)}: the same design.")
        else:
            shown = solution.design
            _print_design(shown, solution.t, reduced)


def _same(one: Design, other: Design) -> bool:
    return np.array_equal(one.points, other.points) and np.allclose(
        one.weights, other.weights, 0, 1e-7
    )


def _print_design(design: Design, t: float, whole: bool) -> None:
    order = np.arange(len(design.weights))
    if not whole:
        order = np.sort(np.argsort(-design.weights, kind="stable")[:_MOST_SHOWN])
        order = order[design.weights[order] >= 5e-7]
    part = "" if len(order) == design._support_size else f", the heaviest {len(order)} shown"
    rows = (
        [f"{design.weights[k]:.6g}", *(f"{x + 0:.6g}" for x in design.points[k])] for k in order
    )
    title = f"\nAt t = {show_t(t)}: {design._support_size:,} points{part}"
    print_table(title, ["weight", *design.names], rows)
