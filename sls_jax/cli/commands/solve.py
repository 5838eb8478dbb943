"""The command `sls-jax solve`, which finds optimal designs.

A `Job` solves one problem at all its values of t. The command makes a job for each space, or one
job for a robust (maximin or Bayesian) design. Making a job checks its problem and options, so a
mistake in any job is refused before the first starts. `cli.solving` then solves the jobs and
reports their results.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import options as shared
from ..number_lists import parse_numbers
from ..options import FILES_PANEL, LARGE_PROBLEMS_PANEL, option

if TYPE_CHECKING:
    from ...problems.problem import Aggregate, Problem
    from ...solvers.job import Job
    from ...solvers.options import Options
    from ..outputs import OutputFiles

# The heading under which --help groups the solver's options.
_METHOD_PANEL = "The method"


def solve(
    context: typer.Context,
    t: shared.AsymmetryGrid,
    q: shared.Sizes = None,
    criterion: shared.CriterionName = None,
    linear: shared.LinearCombinations = None,
    subset: shared.SubsetParameters = None,
    custom: shared.CustomFunction = None,
    maximin: shared.MaximinFlag = False,
    bayesian: shared.BayesianFlag = False,
    prior: shared.PriorWeights = None,
    done: shared.PriorRunsFile = None,
    share: shared.PriorRunsShare = None,
    space: shared.SpaceKind = None,
    candidates: shared.CandidatesFile = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    model: shared.ModelText = None,
    factor: shared.Factors = None,
    theta: shared.Guesses = None,
    names: shared.Names = None,
    method: Annotated[
        str,
        option(
            "--method",
            "auto, closed-form, newton, multiplicative, optax or search.",
            "NAME",
            _METHOD_PANEL,
        ),
    ] = "auto",
    accelerate: Annotated[
        bool,
        option(
            "--accelerate", "The multiplicative method in far fewer steps.", panel=_METHOD_PANEL
        ),
    ] = False,
    time_limit: Annotated[
        float | None,
        option(
            "--time-limit", "Stop after this long, with the best so far.", "SECONDS", _METHOD_PANEL
        ),
    ] = None,
    tol: shared.GapTolerance = None,
    delta: Annotated[
        float | None, option("--delta", "Stop at this absolute gap, as the paper does.", "X")
    ] = None,
    max_iter: Annotated[
        int | None, option("--max-iter", "The most steps for each t.", "N", _METHOD_PANEL)
    ] = None,
    start: Annotated[
        Path | None,
        option("--start", "Masses to start from, one for each point.", "FILE", _METHOD_PANEL),
    ] = None,
    optimizer: Annotated[
        str | None, option("--optimizer", "For optax: lbfgs, adam or sgd.", "NAME", _METHOD_PANEL)
    ] = None,
    reduce: Annotated[bool, option("--reduce", "Print each design on few points.")] = False,
    as_json: shared.JsonFlag = False,
    out: shared.OutputFile = None,
    plot: shared.PlotFile = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.WorksheetName = None,
    checkpoint: Annotated[
        Path | None,
        option("--checkpoint", "Save the run here, and resume from it.", "FILE", FILES_PANEL),
    ] = None,
    dtype: Annotated[
        str,
        option("--dtype", "float64, or float32 to halve the memory.", "NAME", LARGE_PROBLEMS_PANEL),
    ] = "float64",
    device: shared.Device = None,
    shard: Annotated[
        str, option("--shard", "What devices share: auto, t or cube.", "AXIS", LARGE_PROBLEMS_PANEL)
    ] = "auto",
    slurm: Annotated[
        bool, option("--slurm", "Join the other tasks of this srun.", panel=LARGE_PROBLEMS_PANEL)
    ] = False,
    coordinator: Annotated[
        str | None,
        option("--coordinator", "Where process 0 listens.", "HOST:PORT", LARGE_PROBLEMS_PANEL),
    ] = None,
    processes: Annotated[
        int | None, option("--processes", "How many take part.", "N", LARGE_PROBLEMS_PANEL)
    ] = None,
    process_id: Annotated[
        int | None, option("--process-id", "This one, from 0.", "N", LARGE_PROBLEMS_PANEL)
    ] = None,
) -> None:
    """Find the optimal design for each t, with its certificate."""
    ts = parse_numbers(t, "--t")  # A mistake here is refused before the slow imports.
    from ...base.cluster import require_same_problem
    from ...base.hardware import using_device
    from ...problems.problem import checked_problem
    from ...solvers.options import Options
    from ..inputs.criteria import CriterionOptions, aggregate_from_options, criterion_from_options
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions
    from ..outputs import OutputFiles
    from ..solving import ReportOptions, solve_and_report_robust, solve_and_report_sweeps

    process_group = context.obj  # The `ProcessGroup` that `cli.main.run_command` made.
    is_lead_process = process_group.join(slurm, coordinator, processes, process_id, device)
    context.with_resource(using_device(device))

    inputs = InputReader(encoding, decimal, worksheet)
    model_options = ModelOptions(model, factor, theta)
    space_options = SpaceOptions(q, space, candidates, loads, limit, names, model_options)
    spaces = inputs.read_spaces(space_options)
    criterion_options = CriterionOptions(criterion, linear, subset, custom)
    chosen_criterion = criterion_from_options(criterion_options, inputs, spaces[0])
    aggregate = aggregate_from_options(maximin, bayesian, prior)
    start_masses = inputs.read_masses(start)
    prior_runs = inputs.read_design(done, spaces[0])

    outputs = OutputFiles(out, plot, *inputs.paths)
    _require_separate_checkpoint(checkpoint, outputs)
    if len(spaces) > 1:
        _require_several_spaces_allowed(bool(model), aggregate, outputs)
    # The processes compare each job as it is made, but no single job shows these two options.
    require_same_problem({"q": str([one_space.q for one_space in spaces]), "--reduce": str(reduce)})

    options = Options(
        method=method,
        tol=tol,
        delta=delta,
        max_iter=max_iter,
        start=start_masses,
        optimizer=optimizer,
        dtype=dtype,
        device=device,
        shard=shard,
        accelerate=accelerate,
        time_limit=time_limit,
    )
    report = ReportOptions(is_lead_process, reduce, as_json)
    if aggregate is not None:
        problem = checked_problem(spaces, ts, chosen_criterion, aggregate, prior_runs, share)
        job = _new_job(problem, options, checkpoint)
        raise typer.Exit(solve_and_report_robust(job, report, outputs))
    jobs = []
    for one_space in spaces:
        problem = checked_problem(one_space, ts, chosen_criterion, None, prior_runs, share)
        if checkpoint is not None and len(spaces) > 1:
            jobs.append(_new_job(problem, options, f"{checkpoint}.q{one_space.q}"))
        else:
            jobs.append(_new_job(problem, options, checkpoint))
    raise typer.Exit(solve_and_report_sweeps(jobs, report, outputs))


def _require_separate_checkpoint(checkpoint: Path | None, outputs: "OutputFiles") -> None:
    """Refuse a checkpoint that is also the file of --out or --plot."""
    if checkpoint is None:
        return
    output_paths = [path for path in (outputs.out, outputs.plot) if path is not None]
    if checkpoint.resolve() in [path.resolve() for path in output_paths]:
        raise ValueError(f"{checkpoint} cannot be both the checkpoint and an output.")


def _require_several_spaces_allowed(
    are_models: bool, aggregate: "Aggregate | None", outputs: "OutputFiles"
) -> None:
    """Refuse the options that cannot go with more than one space.

    Models, one for each guess of theta, need an aggregate, which is --maximin or --bayesian. Cubes,
    one for each q, may have neither an aggregate nor --plot.
    """
    if are_models:
        if aggregate is None:
            raise ValueError(
                "several --theta need --maximin or --bayesian, for one design for all."
            )
    elif outputs.plot is not None:
        raise ValueError("--plot draws one space: give one value of --q.")
    elif aggregate is not None:
        raise ValueError(f"--{aggregate.goal} finds one design: give one value of --q.")


def _new_job(problem: "Problem", options: "Options", checkpoint: Path | str | None) -> "Job":
    """The job that solves a problem, which must be the same in every process."""
    from ...solvers.job import Job
    from ...solvers.route import route

    return Job(route(problem, replace(options, checkpoint=checkpoint)), compare_processes=True)
