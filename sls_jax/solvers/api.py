"""The public functions that find optimal designs: `solve`, `sweep`, `maximin` and `bayesian`.

Each one checks its arguments, makes a `Problem` and its `Options`, and hands their `route`
to a `Job`.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Never

from numpy.typing import ArrayLike, DTypeLike

from ..base import checks
from ..base.atomic import PathLike
from ..base.cluster import fail_together, process_index
from ..base.hardware import using_device
from ..criteria.named import CriterionLike
from ..problems.prior_runs import PriorRunsLike
from ..problems.problem import Aggregate, checked_problem
from ..spaces.interface import Space
from .job import Job
from .options import Options, is_collective
from .robust import robust_solution
from .route import route
from .solutions import (
    ConvergenceWarning,
    RobustSolution,
    Solution,
    Sweep,
    failure_message,
    robust_failure_message,
)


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
    """The optimal design for one value of the asymmetry t, with its certificate.

    A design puts a mass p(x) on each point x of the space. Its information matrix is
    H = G - t g g', where G = sum p(x) x x' and g = sum p(x) x. The optimal design maximises
    phi(H), which is log det H for D, and -tr H^-1 for A.

    The certificate is the *gap*, by which the optimum exceeds the design's phi at most. The
    tolerance is relative to the *bound* of the equivalence theorem: q for D, and tr H^-1 for A.

    Args:
        space: The design space, from `binary`, `ternary`, `weight_classes`, `candidates`,
            `regression` or `model`.
        t: The asymmetry of the errors, in [0, 1). It is 0 if they are symmetric.
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.
        method: "closed-form", "newton", "multiplicative", "optax" or "search". "auto" takes the
            closed form where there is one, the search where a binary cube is too large to scan and
            has no symmetry, and otherwise Newton's method.
        tol: Stop at gap <= tol * bound, which does not depend on units. The default is 1e-10, or
            up to 1e-6 on intervals where rounding demands it. For the search it is 5e-3, since its
            gap is measured from an upper bound that lies above the optimum.
        delta: Stop at gap <= delta instead, as the paper does.
        max_iter: The most steps for each design. One that ends there is not `converged`.
        start: Masses to start from, one for each point, at any scale. By default they are equal,
            except that Newton's method and the search choose their own first points.
        optimizer: For "optax": "lbfgs", "adam", "sgd" or any optax optimiser.
        dtype: "float32" halves the memory of the multiplicative method's masses.
        device: "cpu" or "gpu" for all devices of that kind, or one device such as "gpu:1".
        shard: What the multiplicative method spreads over devices: "t", "cube" or "auto".
        checkpoint: A file to save to, and to resume from if it exists.
        progress: A function (done, total, detail), which is called as the work goes on.
        accelerate: Whether to use the multiplicative method with a step length of its own choosing.
        time_limit: Seconds, after which the best design so far is certified and returned.
        done: Runs already made: a design, a plan, or an array with a run in each row. They need
            not lie in the space. The design is then the new runs, and the value is that of all.
        share: Their share of all the runs, in [0, 1).

    Returns:
        The design, its value, and a gap by which the optimum exceeds that value at most.

    Raises:
        ValueError: If an argument is invalid, the method does not suit the problem, or the work
            would not fit in memory.

    Warns:
        ConvergenceWarning: If a design ends without meeting the tolerance.

    Example:
        >>> from sls_jax import binary
        >>> solve(binary(3), 0.5).design.class_totals.tolist()
        [0.0, 1.0, 0.0]
    """
    with _failing_together(method, accelerate, checkpoint), using_device(device):
        options = Options(
            method=method,
            tol=tol,
            delta=delta,
            max_iter=max_iter,
            start=start,
            optimizer=optimizer,
            dtype=dtype,
            device=device,
            shard=shard,
            checkpoint=checkpoint,
            progress=progress,
            accelerate=accelerate,
            time_limit=time_limit,
        )
        problem = checked_problem(space, checks.checked_t(t), criterion, None, done, share)
        solutions = Job(route(problem, options)).solve(progress)
        warn_of_failure(failure_message(solutions))
    return solutions[0]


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
    """The optimal design for each of several values of the asymmetry t, as `solve` defines it.

    It is quicker than a loop over `solve`, since most methods either start each t from the design
    for the one before, or work on many values of t at once.

    Args:
        space: The design space, from `binary`, `ternary`, `weight_classes`, `candidates`,
            `regression` or `model`.
        ts: The values of the asymmetry t, each in [0, 1).
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.
        method: "closed-form", "newton", "multiplicative", "optax" or "search". "auto" takes the
            closed form where there is one, the search where a binary cube is too large to scan and
            has no symmetry, and otherwise Newton's method.
        tol: Stop at gap <= tol * bound, which does not depend on units. The default is 1e-10, or
            up to 1e-6 on intervals where rounding demands it. For the search it is 5e-3, since its
            gap is measured from an upper bound that lies above the optimum.
        delta: Stop at gap <= delta instead, as the paper does.
        max_iter: The most steps for each design. One that ends there is not `converged`.
        start: Masses to start from, one for each point, at any scale. By default they are equal,
            except that Newton's method and the search choose their own first points.
        optimizer: For "optax": "lbfgs", "adam", "sgd" or any optax optimiser.
        dtype: "float32" halves the memory of the multiplicative method's masses.
        device: "cpu" or "gpu" for all devices of that kind, or one device such as "gpu:1".
        shard: What the multiplicative method spreads over devices: "t", "cube" or "auto".
        checkpoint: A file to save to, and to resume from if it exists.
        progress: A function (done, total, detail), which is called as the work goes on.
        accelerate: Whether to use the multiplicative method with a step length of its own choosing.
        time_limit: Seconds, after which the best design so far is certified and returned.
        done: Runs already made: a design, a plan, or an array with a run in each row. They need
            not lie in the space. The design is then the new runs, and the value is that of all.
        share: Their share of all the runs, in [0, 1).

    Returns:
        A list with one `Solution` for each t, in the order of `ts`. It prints as a table.

    Raises:
        ValueError: If an argument is invalid, the method does not suit the problem, or the work
            would not fit in memory.
        Interrupted: On Ctrl-C. It holds the solutions that had finished.

    Warns:
        ConvergenceWarning: If a design ends without meeting the tolerance.

    Example:
        >>> from sls_jax import binary
        >>> [round(found.value, 4) for found in sweep(binary(4), [0.0, 0.9], "A")]
        [-10.0, -14.4]
    """
    with _failing_together(method, accelerate, checkpoint), using_device(device):
        options = Options(
            method=method,
            tol=tol,
            delta=delta,
            max_iter=max_iter,
            start=start,
            optimizer=optimizer,
            dtype=dtype,
            device=device,
            shard=shard,
            checkpoint=checkpoint,
            progress=progress,
            accelerate=accelerate,
            time_limit=time_limit,
        )
        problem = checked_problem(space, ts, criterion, None, done, share)
        solutions = Job(route(problem, options)).solve(progress)
        warn_of_failure(failure_message(solutions))
    return solutions


def maximin(
    space: Space | Sequence[Space],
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
    **unknown: Never,
) -> RobustSolution:
    """The one design whose minimum efficiency over several scenarios is highest.

    A scenario is one value of t in one model. The design maximises the minimum over the scenarios
    k of its efficiency in k, which is measured against the optimal design for k alone.

    Args:
        space: One space, or a list of models on the same settings, one for each guess of theta.
        ts: The values of the asymmetry t, each in [0, 1).
        criterion: "D", "A", "I", the result of `linear` or `subset`, or a `Criterion`.
        method: "newton" or "search". "auto" chooses as for `sweep`, but has a closed form only on a
            ternary cube. The other methods need a smooth criterion.
        tol: Stop at gap <= tol * bound, which does not depend on units. The default is 1e-10, or
            up to 1e-6 on intervals where rounding demands it. For the search it is 5e-3, since its
            gap is measured from an upper bound that lies above the optimum.
        delta: Stop at gap <= delta instead, as the paper does.
        max_iter: The most steps for each design. One that ends there is not `converged`.
        start: Masses to start from, one for each point, at any scale. By default they are equal,
            except that Newton's method and the search choose their own first points.
        optimizer: Must keep its default, since only the optax method takes it.
        dtype: Must keep its default, since only the multiplicative method takes it.
        device: "cpu" or "gpu" for all devices of that kind, or one device such as "gpu:1".
        shard: Must keep its default, since only the multiplicative method takes it.
        checkpoint: A file to save to, and to resume from if it exists.
        progress: A function (done, total, detail), which is called as the work goes on.
        accelerate: Must keep its default, since only the multiplicative method takes it.
        time_limit: Seconds, after which the best design so far is certified and returned.
        done: Runs already made: a design, a plan, or an array with a run in each row. They need
            not lie in the space. The design is then the new runs, and the value is that of all.
        share: Their share of all the runs, in [0, 1).
        **unknown: Any other option is refused by name.

    Returns:
        The design, with its efficiency in each scenario. Its `value` is the least of those.

    Raises:
        ValueError: If an argument is invalid, the models are on different settings, or the
            criterion is a custom one, which has no efficiency.

    Warns:
        ConvergenceWarning: If a design ends without meeting the tolerance.

    Example:
        >>> from sls_jax import binary
        >>> round(maximin(binary(4), [0.0, 0.5, 0.99]).value, 5)
        0.94654
    """
    with _failing_together(method, accelerate, checkpoint), using_device(device):
        _refuse_unknown_options("maximin", unknown)
        options = Options(
            method=method,
            tol=tol,
            delta=delta,
            max_iter=max_iter,
            start=start,
            optimizer=optimizer,
            dtype=dtype,
            device=device,
            shard=shard,
            checkpoint=checkpoint,
            progress=progress,
            accelerate=accelerate,
            time_limit=time_limit,
        )
        problem = checked_problem(space, ts, criterion, Aggregate("maximin"), done, share)
        solution = robust_solution(Job(route(problem, options)), progress)
    warn_of_failure(robust_failure_message(solution))
    return solution


def bayesian(
    space: Space | Sequence[Space],
    ts: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    prior: ArrayLike | None = None,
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
    **unknown: Never,
) -> RobustSolution:
    """The one design with the highest prior mean of phi over several scenarios.

    A scenario is one value of t in one model. The design maximises the sum over the scenarios k of
    prior(k) * phi(H_k), where H_k is its information matrix in k.

    Args:
        space: One space, or a list of models on the same settings, one for each guess of theta.
        ts: The values of the asymmetry t, each in [0, 1).
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.
        prior: Weights at any scale, with a row for each model and a column for each t. They are
            equal by default.
        method: "newton", "multiplicative", "optax" or "search". "auto" chooses as for `sweep`,
            but has a closed form only on a ternary cube.
        tol: Stop at gap <= tol * bound, which does not depend on units. The default is 1e-10, or
            up to 1e-6 on intervals where rounding demands it. For the search it is 5e-3, since its
            gap is measured from an upper bound that lies above the optimum.
        delta: Stop at gap <= delta instead, as the paper does.
        max_iter: The most steps for each design. One that ends there is not `converged`.
        start: Masses to start from, one for each point, at any scale. By default they are equal,
            except that Newton's method and the search choose their own first points.
        optimizer: For "optax": "lbfgs", "adam", "sgd" or any optax optimiser.
        dtype: "float32" halves the memory of the multiplicative method's masses.
        device: "cpu" or "gpu" for all devices of that kind, or one device such as "gpu:1".
        shard: What the multiplicative method spreads over devices: "t", "cube" or "auto".
        checkpoint: A file to save to, and to resume from if it exists.
        progress: A function (done, total, detail), which is called as the work goes on.
        accelerate: Whether to use the multiplicative method with a step length of its own choosing.
        time_limit: Seconds, after which the best design so far is certified and returned.
        done: Runs already made: a design, a plan, or an array with a run in each row. They need
            not lie in the space. The design is then the new runs, and the value is that of all.
        share: Their share of all the runs, in [0, 1).
        **unknown: Any other option is refused by name.

    Returns:
        The design, with its efficiency in each scenario. Its `value` is the prior mean of phi.

    Raises:
        ValueError: If an argument is invalid, the prior has the wrong shape, or the models are on
            different settings.

    Warns:
        ConvergenceWarning: If a design ends without meeting the tolerance.

    Example:
        >>> from sls_jax import binary
        >>> bayesian(binary(4), [0.0, 0.99], prior=[3, 1]).efficiencies.round(3).tolist()
        [[0.99, 0.866]]
    """
    with _failing_together(method, accelerate, checkpoint), using_device(device):
        _refuse_unknown_options("bayesian", unknown)
        options = Options(
            method=method,
            tol=tol,
            delta=delta,
            max_iter=max_iter,
            start=start,
            optimizer=optimizer,
            dtype=dtype,
            device=device,
            shard=shard,
            checkpoint=checkpoint,
            progress=progress,
            accelerate=accelerate,
            time_limit=time_limit,
        )
        problem = checked_problem(space, ts, criterion, Aggregate("bayesian", prior), done, share)
        solution = robust_solution(Job(route(problem, options)), progress)
    warn_of_failure(robust_failure_message(solution))
    return solution


def warn_of_failure(message: str | None) -> None:
    """Give this message, if any, as a `ConvergenceWarning`. Only process 0 warns.

    The warning points at the caller of the function that calls this one.
    """
    if message is not None and process_index() == 0:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _failing_together(
    method: object, accelerate: object, checkpoint: object
) -> AbstractContextManager[None]:
    """A context in which an error in one process ends the others, if they work together."""
    return fail_together() if is_collective(method, accelerate, checkpoint) else nullcontext()


def _refuse_unknown_options(function: str, unknown: Mapping[str, object]) -> None:
    if unknown:
        raise ValueError(f'{function} has no option "{min(unknown)}": see help(sweep).')
