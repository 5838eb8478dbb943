"""`solve` and `sweep`: check the request, choose a method, and hand both to the driver."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.atomic import PathLike
from ..base.devices import process_index, scan_devices
from ..certificates.verdicts import too_close_to_one
from ..criteria import criterion_name
from ..solutions import ConvergenceWarning, Solution, Sweep, failure_message
from ..spaces.base import Space, checked_space
from ..spaces.classes import WeightClasses
from ..spaces.cube import Cube
from .checkpoint import Checkpoint
from .closed_form import solve_closed_form
from .driver import Driver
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


class Job:
    """A sweep that has passed every check, and has not yet started."""

    def __init__(self, *, checkpoint: PathLike | None, **request: Any) -> None:
        self.problem = problem = _checked_problem(**request)
        self._method: Method | None = None
        self._store: Checkpoint | None = None
        if problem.method == "closed-form" and checkpoint is None:
            return
        with _arithmetic(problem):
            if checkpoint is not None:
                self._store = Checkpoint(checkpoint, problem)
            if problem.method != "closed-form":
                self._method = _method(problem)
                _require_regular_start(problem)

    def run(self, progress: checks.Progress | None) -> Sweep:
        if self._method is not None:
            with _arithmetic(self.problem):
                return Driver(self._method, self._store, progress).run()
        if self._store:  # Solving again is quicker than reading, so only the problem is recorded.
            self._store.save({}, {})
        return solve_closed_form(self.problem)


def _run(*, progress: checks.Progress | None, **request: Any) -> Sweep:
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function (done, total, detail), not {progress!r}.")
    solutions = Job(**request).run(progress)
    message = failure_message(solutions)
    if message and process_index() == 0:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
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
    if method == "auto" and name == "I" and start is None and space.is_symmetric:
        space = WeightClasses(space.q, space.given_names)  # The optimum is symmetric too.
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
    scan_devices(device)  # A device that is not there is an error, even if it would go unused.
    problem = Problem(
        space,
        grid,
        bound,
        criterion,
        method,
        tolerance,
        steps,
        start,
        precision,
        device,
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
    has_formula = space.is_symmetric and criterion in ("D", "A")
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


@contextmanager
def _arithmetic(problem: Problem) -> Iterator[None]:
    """float64 for this call and this thread alone: the user's settings of JAX stay as they are."""
    with ExitStack() as stack:
        if problem.method in ("multiplicative", "optax"):
            import jax

            checks.numeric_array(jax.device_put(0), "this call")  # It is traced inside jit.
            stack.enter_context(jax.enable_x64(True))
        stack.enter_context(one_blas_thread())
        yield


def _method(problem: Problem) -> Method:
    # Imported on demand: JAX, optax and SciPy would add seconds to every start of the command.
    if problem.method == "optax":
        from .autodiff import Optax

        return Optax(problem)
    if problem.method == "newton":
        from .newton import Newton

        return Newton(problem)
    from .multiplicative import Multiplicative

    return Multiplicative(problem)


def _require_regular_start(problem: Problem) -> None:
    """H falls as t rises, so the largest t is the one to test."""
    space, t = problem.space, float(problem.ts.max())
    # A constrained cube's uniform moments cost a pass over it, which Newton's method can skip.
    if problem.method == "newton" and isinstance(space, Cube) and space.extent > 2**16:
        return
    if problem.criterion.read(problem.start_moments, t).singular:
        raise too_close_to_one(t)
