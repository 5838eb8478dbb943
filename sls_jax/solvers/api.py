"""`solve` and `sweep`: check the request, choose a method, and hand both to the driver."""

import warnings
from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.algebra import host_precision
from ..base.atomic import PathLike
from ..base.devices import find_devices
from ..criteria import criterion_name
from ..solutions import ConvergenceWarning, Solution, Sweep, show_t
from ..spaces.base import Space, checked_space
from ..spaces.classes import WeightClasses
from ..spaces.cube import Cube
from .checkpoint import Checkpoint
from .closed_form import solve_closed_form, too_close_to_one
from .driver import Driver
from .multiplicative import Multiplicative
from .problem import Method, Problem, Tolerance

MAX_ITER = {"multiplicative": 100_000, "newton": 200, "optax": 5_000, "closed-form": 0}


def solve(
    space: Space,
    t: float,
    criterion: Any = "D",
    *,
    method: str = "auto",
    tol: float = 1e-10,
    delta: float | None = None,
    max_iter: int | None = None,
    start: Any = None,
    optimizer: Any = None,
    dtype: Any = "float64",
    device: str | None = None,
    shard: str = "auto",
    checkpoint: PathLike | None = None,
    progress: checks.Progress | None = None,
) -> Solution:
    """The optimal design for one t, with its certificate. The options are those of `sweep`.

    >>> from sls_jax import binary
    >>> solve(binary(3), 0.5).design.class_totals.tolist()
    [0.0, 1.0, 0.0]
    """
    options = dict(locals())
    return _run(ts=checks.t_value(options.pop("t")), **options)[0]


def sweep(
    space: Space,
    ts: Any,
    criterion: Any = "D",
    *,
    method: str = "auto",
    tol: float = 1e-10,
    delta: float | None = None,
    max_iter: int | None = None,
    start: Any = None,
    optimizer: Any = None,
    dtype: Any = "float64",
    device: str | None = None,
    shard: str = "auto",
    checkpoint: PathLike | None = None,
    progress: checks.Progress | None = None,
) -> Sweep:
    """A list with one `Solution` for each t, in the order of `ts`.

    Args:
        criterion: "D", "A", "I" or `linear(K)`.
        method: "closed-form", "newton", "multiplicative" or "optax". "auto" takes the closed form
            where there is one, and otherwise Newton's method.
        tol: Stop at gap <= tol * bound, which does not depend on units.
        delta: Stop at gap <= delta instead, as the paper does.
        max_iter: The most steps for each t. A run that ends there warns, and is not `converged`.
        start: Masses, one for each point, at any scale. Uniform by default.
        optimizer: For "optax": "lbfgs", "adam", "sgd" or any optax optimiser.
        dtype: "float32" halves the memory of the multiplicative method's masses.
        device: "cpu" or "gpu" for all devices of that kind, or one device such as "gpu:1".
        shard: What the multiplicative method spreads over devices: "t", "cube" or "auto".
        checkpoint: A file to save to, and to resume from if it exists.
        progress: A function (done, total, detail), called as the work goes on.

    >>> from sls_jax import binary
    >>> [round(found.value, 4) for found in sweep(binary(4), [0.0, 0.9], "A")]
    [-10.0, -14.4]
    """
    return _run(**locals())


def _run(*, checkpoint: PathLike | None, progress: checks.Progress | None, **request: Any) -> Sweep:
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function (done, total, detail), not {progress!r}.")
    with host_precision():
        problem = _checked_problem(**request)
        store = (
            None if checkpoint is None else Checkpoint(checkpoint, problem, request["criterion"])
        )
        if problem.method == "closed-form":
            if store:  # Solving again is quicker than reading, so only the problem is recorded.
                store.open()
                store.save({}, {})
            solutions = solve_closed_form(problem)
        else:
            method = _method(problem)
            _require_regular_start(problem)
            solutions = Driver(method, store, progress).run()
    _warn_of_failures(solutions)
    return solutions


def _checked_problem(
    space: Space,
    ts: Any,
    criterion: Any,
    method: str,
    tol: float,
    delta: float | None,
    max_iter: int | None,
    start: Any,
    optimizer: Any,
    dtype: Any,
    device: str | None,
    shard: str,
) -> Problem:
    space, grid, name = checked_space(space), checks.t_grid(ts), criterion_name(criterion)
    method = _chosen_method(space, name, checks.one_of(method, "method", ("auto", *MAX_ITER)))
    relative = np.float64(checks.positive_number(tol, "tol"))
    tolerance = Tolerance(np.float64(0), relative)
    if delta is not None:
        tolerance = Tolerance(np.float64(checks.positive_number(delta, "delta")), np.float64(0))
    steps = (
        MAX_ITER[method]
        if max_iter is None
        else checks.whole_number(max_iter, "max_iter", 0, 2**62)
    )
    precision = _checked_dtype(dtype)
    checks.one_of(shard, "shard", ("auto", "t", "cube"))
    for option, is_set, owner in (
        ("optimizer", optimizer is not None, "optax"),
        ('dtype="float32"', precision == np.float32, "multiplicative"),
        ("shard", shard != "auto", "multiplicative"),
    ):
        if is_set and method != owner:
            raise ValueError(f'{option} applies to method="{owner}" only: choose that method.')
    if shard == "cube" and not isinstance(space, Cube):
        raise ValueError(f'shard="cube" needs binary or ternary, not {space}: use shard="t".')
    if method == "optax":
        from .autodiff import checked_optimizer

        optimizer = checked_optimizer(optimizer)
    if method != "closed-form" or start is not None:
        space.require_scannable()
    if start is not None:
        start = checks.masses(start, "start", space.size)
    bound = (WeightClasses(space.q) if method == "closed-form" else space).criterion(criterion)
    devices = find_devices(device)
    problem = Problem(
        space,
        grid,
        bound,
        name,
        method,
        tolerance,
        steps,
        start,
        precision,
        devices,
        shard,
        optimizer,
    )
    if start is not None and space.criterion(criterion).read(problem.start_moments, 0.0).singular:
        raise ValueError(
            "start is singular: the points that it gives mass to cannot estimate the parameters. "
            "Spread it over more points."
        )
    return problem


def _chosen_method(space: Space, criterion: str, method: str) -> str:
    plain = isinstance(space, WeightClasses) or (isinstance(space, Cube) and space.is_symmetric)
    has_formula = plain and criterion in ("D", "A")
    if method == "closed-form" and not has_formula:
        raise ValueError(
            'method="closed-form" covers the D- and A-criteria on the binary cube without '
            f'constraints, not {criterion} on {space}: use method="auto".'
        )
    if method == "auto":
        return "closed-form" if has_formula else "newton"
    return method


def _checked_dtype(dtype: Any) -> np.dtype:
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError):
        name = dtype
    return np.dtype(checks.one_of(name, "dtype", ("float64", "float32")))


def _method(problem: Problem) -> Method:
    # Imported on demand: optax and SciPy would add a second to every start of the command.
    if problem.method == "optax":
        from .autodiff import Optax

        return Optax(problem)
    if problem.method == "newton":
        from .newton import Newton

        return Newton(problem)
    return Multiplicative(problem)


def _require_regular_start(problem: Problem) -> None:
    """H falls as t rises, so the largest t is the one to test."""
    space, t = problem.space, float(problem.ts.max())
    # A constrained cube's uniform moments cost a pass over it, which Newton's method can skip.
    if problem.method == "newton" and isinstance(space, Cube) and space.extent > 2**16:
        return
    if problem.criterion.read(problem.start_moments, t).singular:
        raise too_close_to_one(t)


def _warn_of_failures(solutions: Sweep) -> None:
    failed = [solution for solution in solutions if not solution.converged]
    if failed and jax.process_index() == 0:
        first, more = failed[0], f" and {len(failed) - 1} more" if len(failed) > 1 else ""
        text = (
            f"t = {show_t(first.t)}{more} did not converge (gap {first.gap:.1e}). {first.message}"
        )
        warnings.warn(text, ConvergenceWarning, stacklevel=4)
