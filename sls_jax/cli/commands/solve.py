"""sls-jax solve"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from .. import options as shared
from ..number_lists import parse_numbers
from ..options import FILES_PANEL, LARGE_PROBLEMS_PANEL, option

_METHOD = "The method"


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
            _METHOD,
        ),
    ] = "auto",
    accelerate: Annotated[
        bool, option("--accelerate", "The multiplicative method in far fewer steps.", panel=_METHOD)
    ] = False,
    time_limit: Annotated[
        float | None,
        option("--time-limit", "Stop after this long, with the best so far.", "SECONDS", _METHOD),
    ] = None,
    tol: shared.GapTolerance = None,
    delta: Annotated[
        float | None, option("--delta", "Stop at this absolute gap, as the paper does.", "X")
    ] = None,
    max_iter: Annotated[
        int | None, option("--max-iter", "The most steps for each t.", "N", _METHOD)
    ] = None,
    start: Annotated[
        Path | None, option("--start", "Masses to start from, one for each point.", "FILE", _METHOD)
    ] = None,
    optimizer: Annotated[
        str | None, option("--optimizer", "For optax: lbfgs, adam or sgd.", "NAME", _METHOD)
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
    ts = parse_numbers(t, "--t")
    from ...base.cluster import require_same_problem
    from ...problems.problem import checked_problem
    from ...solvers.job import Job
    from ...solvers.options import Options
    from ...solvers.route import route
    from ..inputs.criteria import CriterionOptions, aggregate_from_options, criterion_from_options
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions
    from ..outputs import OutputFiles
    from ..solving import robust, sweeps

    leads = context.obj.join(slurm, coordinator, processes, process_id)
    inputs = InputReader(encoding, decimal, worksheet)
    spaces = inputs.read_spaces(
        SpaceOptions(q, space, candidates, loads, limit, names, ModelOptions(model, factor, theta))
    )
    chosen = criterion_from_options(
        CriterionOptions(criterion, linear, subset, custom), inputs, spaces[0]
    )
    aim, masses, made = (
        aggregate_from_options(maximin, bayesian, prior),
        inputs.read_masses(start),
        inputs.read_design(done, spaces[0]),
    )
    outputs = OutputFiles(out, plot, *inputs.paths)
    if checkpoint is not None and checkpoint.resolve() in [x.resolve() for x in (out, plot) if x]:
        raise ValueError(f"{checkpoint} cannot be both the checkpoint and an output.")
    if model and len(spaces) > 1 and aim is None:
        raise ValueError("several --theta need --maximin or --bayesian, for one design for all.")
    if plot is not None and len(spaces) > 1 and not model:
        raise ValueError("--plot draws one space: give one value of --q.")
    if aim is not None and len(spaces) > 1 and not model:
        raise ValueError(f"--{aim.goal} finds one design: give one value of --q.")
    several = checkpoint is not None and len(spaces) > 1
    options = Options(
        method=method,
        tol=tol,
        delta=delta,
        max_iter=max_iter,
        start=masses,
        optimizer=optimizer,
        dtype=dtype,
        device=device,
        shard=shard,
        accelerate=accelerate,
        time_limit=time_limit,
    )
    paths = [f"{checkpoint}.q{each.q}" if several else checkpoint for each in spaces]
    require_same_problem({"q": str([each.q for each in spaces]), "--reduce": str(reduce)})
    wishes = sweeps.ReportOptions(leads, reduce, as_json)
    if aim is not None:
        problem = checked_problem(spaces, ts, chosen, aim, made, share)
        job = Job(route(problem, replace(options, checkpoint=checkpoint)), compare_processes=True)
        raise typer.Exit(robust.solve_and_report_robust(job, wishes, outputs))
    jobs = []
    for one_space, path in zip(spaces, paths, strict=True):
        problem = checked_problem(one_space, ts, chosen, None, made, share)
        jobs.append(Job(route(problem, replace(options, checkpoint=path)), compare_processes=True))
    raise typer.Exit(sweeps.solve_and_report_sweeps(jobs, wishes, outputs))
