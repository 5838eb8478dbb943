"""`solve` and `sweep`: check the request, choose a method, and hand both to the driver."""

import warnings

from numpy.typing import ArrayLike, DTypeLike

from ..base import checks
from ..base.atomic import PathLike
from ..base.cluster import process_index
from ..criteria.named import CriterionLike
from ..spaces.interface import Space
from ..spaces.prior_runs import PriorRunsLike
from .job import Job, company
from .options import Options
from .problem import Problem
from .solutions import ConvergenceWarning, Solution, Sweep, failure_message


def solve(
    space: Space,
    t: float,
    criterion: CriterionLike = "D",
    *,
    method: str = "auto",
    tol: float | None = None,
    delta: float | None = None,
    max_iter: int | None = None,
    start: ArrayLike | None = None,
    optimizer: object = None,
    dtype: DTypeLike = "float64",
    device: str | None = None,
    shard: str = "auto",
    checkpoint: PathLike | None = None,
    progress: checks.ProgressCallback | None = None,
    accelerate: bool = False,
    time_limit: float | None = None,
    done: PriorRunsLike = None,
    share: float | None = None,
) -> Solution:
    """The optimal design for one t, with its certificate. The options are those of `sweep`.

    >>> from sls_jax import binary
    >>> solve(binary(3), 0.5).design.class_totals.tolist()
    [0.0, 1.0, 0.0]
    """
    with company(method, accelerate, checkpoint):
        options = Options(
            method,
            tol,
            delta,
            max_iter,
            start,
            optimizer,
            dtype,
            device,
            shard,
            checkpoint,
            progress,
            accelerate,
            time_limit,
            done,
            share,
        )
        return _run(Job(Problem(space, checks.checked_t(t), criterion, options)), progress)[0]


def sweep(
    space: Space,
    ts: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    method: str = "auto",
    tol: float | None = None,
    delta: float | None = None,
    max_iter: int | None = None,
    start: ArrayLike | None = None,
    optimizer: object = None,
    dtype: DTypeLike = "float64",
    device: str | None = None,
    shard: str = "auto",
    checkpoint: PathLike | None = None,
    progress: checks.ProgressCallback | None = None,
    accelerate: bool = False,
    time_limit: float | None = None,
    done: PriorRunsLike = None,
    share: float | None = None,
) -> Sweep:
    """A list with one `Solution` for each t, in the order of `ts`.

    Args:
        criterion: "D", "A", "I", `linear(K)`, `subset(parameters)` or `custom(function)`.
        method: "closed-form", "newton", "multiplicative", "optax" or "search". "auto" takes the
            closed form where there is one, the search where a constrained cube is too large to
            scan, and otherwise Newton's method.
        tol: Stop at gap <= tol * bound, which does not depend on units. The default is 1e-10, or
            5e-3 for the search, which only a relaxation certifies.
        delta: Stop at gap <= delta instead, as the paper does.
        max_iter: The most steps for each t. A run that ends there warns, and is not `converged`.
        start: Masses, one for each point, at any scale. Uniform by default.
        optimizer: For "optax": "lbfgs", "adam", "sgd" or any optax optimiser.
        dtype: "float32" halves the memory of the multiplicative method's masses.
        device: "cpu" or "gpu" for all devices of that kind, or one device such as "gpu:1".
        shard: What the multiplicative method spreads over devices: "t", "cube" or "auto".
        checkpoint: A file to save to, and to resume from if it exists.
        progress: A function (done, total, detail), called as the work goes on.
        accelerate: The multiplicative method with a step length of its own choosing.
        time_limit: Seconds, after which the best designs so far are certified and returned.
        done: Runs already made: a design, a plan, or an array with a run in each row. They need
            not lie in the space. The design is then the new runs, and the value that of all.
        share: Their share of all the runs, in [0, 1).

    >>> from sls_jax import binary
    >>> [round(found.value, 4) for found in sweep(binary(4), [0.0, 0.9], "A")]
    [-10.0, -14.4]
    """
    with company(method, accelerate, checkpoint):
        options = Options(
            method,
            tol,
            delta,
            max_iter,
            start,
            optimizer,
            dtype,
            device,
            shard,
            checkpoint,
            progress,
            accelerate,
            time_limit,
            done,
            share,
        )
        return _run(Job(Problem(space, ts, criterion, options)), progress)


def _run(job: Job, progress: checks.ProgressCallback | None) -> Sweep:
    solutions = job.run(progress)
    message = failure_message(solutions)
    if message and process_index() == 0:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solutions
