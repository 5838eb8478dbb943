"""sls-jax solve"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from . import options as shared
from .grids import parse_numbers
from .options import FILES, LARGE, option

_METHOD = "The method"


def solve(
    context: typer.Context,
    t: shared.Grid,
    q: shared.Sizes = None,
    criterion: shared.Criterion = None,
    linear: shared.Linear = None,
    subset: shared.Subset = None,
    custom: shared.Custom = None,
    maximin: shared.Maximin = False,
    bayesian: shared.Bayesian = False,
    prior: shared.Prior = None,
    done: shared.Done = None,
    share: shared.Share = None,
    space: shared.SpaceKind = None,
    candidates: shared.Candidates = None,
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
    tol: shared.Tolerance = None,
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
    as_json: shared.Json = False,
    out: shared.Out = None,
    plot: shared.Plot = None,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.Worksheet = None,
    checkpoint: Annotated[
        Path | None, option("--checkpoint", "Save the run here, and resume from it.", "FILE", FILES)
    ] = None,
    dtype: Annotated[
        str, option("--dtype", "float64, or float32 to halve the memory.", "NAME", LARGE)
    ] = "float64",
    device: shared.Device = None,
    shard: Annotated[
        str, option("--shard", "What devices share: auto, t or cube.", "AXIS", LARGE)
    ] = "auto",
    slurm: Annotated[
        bool, option("--slurm", "Join the other tasks of this srun.", panel=LARGE)
    ] = False,
    coordinator: Annotated[
        str | None, option("--coordinator", "Where process 0 listens.", "HOST:PORT", LARGE)
    ] = None,
    processes: Annotated[
        int | None, option("--processes", "How many take part.", "N", LARGE)
    ] = None,
    process_id: Annotated[
        int | None, option("--process-id", "This one, from 0.", "N", LARGE)
    ] = None,
) -> None:
    """Find the optimal design for each t, with its certificate."""
    ts = parse_numbers(t, "--t")
    from ..base.cluster import require_same
    from ..solvers.job import Job
    from ..solvers.options import Options
    from ..solvers.problem import Problem
    from ..solvers.scenarios.problem import ScenarioProblem
    from . import compromises, sweeps
    from .aims import CriterionOptions, aim_of, criterion_of
    from .inputs import Inputs, SpaceOptions
    from .models import ModelOptions
    from .outputs import Outputs

    leads = context.obj.join(slurm, coordinator, processes, process_id)
    inputs = Inputs(encoding, decimal, worksheet)
    spaces = inputs.spaces(
        SpaceOptions(q, space, candidates, loads, limit, names, ModelOptions(model, factor, theta))
    )
    chosen = criterion_of(CriterionOptions(criterion, linear, subset, custom), inputs, spaces[0])
    aim, masses, made = (
        aim_of(maximin, bayesian, prior),
        inputs.masses(start),
        inputs.design(done, spaces[0]),
    )
    outputs = Outputs(out, plot, *inputs.paths)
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
        method,
        tol,
        delta,
        max_iter,
        masses,
        optimizer,
        dtype,
        device,
        shard,
        None,
        None,
        accelerate,
        time_limit,
        made,
        share,
    )
    paths = [f"{checkpoint}.q{each.q}" if several else checkpoint for each in spaces]
    require_same({"q": str([each.q for each in spaces]), "--reduce": str(reduce)})
    wishes = sweeps.Wishes(leads, reduce, as_json)
    if aim is not None:
        problem = ScenarioProblem(spaces, ts, chosen, aim, replace(options, checkpoint=checkpoint))
        raise typer.Exit(compromises.run(Job(problem, compared=True), wishes, outputs))
    jobs = [
        Job(Problem(x, ts, chosen, replace(options, checkpoint=path)), compared=True)
        for x, path in zip(spaces, paths, strict=True)
    ]
    raise typer.Exit(sweeps.run(jobs, wishes, outputs))
