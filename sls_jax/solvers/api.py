"""`solve` and `sweep`: check the request, choose a method, and hand both to the driver."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module

from numpy.typing import ArrayLike, DTypeLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.atomic import PathLike
from ..base.cluster import process_index, together
from ..criteria.named import CriterionLike
from ..spaces.interface import Space
from .checkpoint import Checkpoint
from .closed_form.method import ClosedForm
from .driver import Driver
from .identity import require_same_everywhere
from .method import Method
from .options import METHODS, Options, is_joint
from .problem import Problem
from .reducing import listable_solution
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
    progress: checks.Progress | None = None,
    accelerate: bool = False,
    time_limit: float | None = None,
) -> Solution:
    """The optimal design for one t, with its certificate. The options are those of `sweep`.

    >>> from sls_jax import binary
    >>> solve(binary(3), 0.5).design.class_totals.tolist()
    [0.0, 1.0, 0.0]
    """
    with _company(method, accelerate, checkpoint):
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
        )
        return _run(Job(space, checks.t_value(t), criterion, options), progress)[0]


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
    progress: checks.Progress | None = None,
    accelerate: bool = False,
    time_limit: float | None = None,
) -> Sweep:
    """A list with one `Solution` for each t, in the order of `ts`.

    Args:
        criterion: "D", "A", "I" or `linear(K)`.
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

    >>> from sls_jax import binary
    >>> [round(found.value, 4) for found in sweep(binary(4), [0.0, 0.9], "A")]
    [-10.0, -14.4]
    """
    with _company(method, accelerate, checkpoint):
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
        )
        return _run(Job(space, ts, criterion, options), progress)


class Job:
    """A sweep that has passed every check, and has not yet started.

    If `compared`, all processes must have the same one, even where each works by itself.
    """

    def __init__(
        self,
        space: Space,
        ts: ArrayLike,
        criterion: CriterionLike,
        options: Options,
        compared: bool = False,
    ) -> None:
        self.problem = problem = Problem(space, ts, criterion, options)
        if compared or options.is_joint:
            require_same_everywhere(problem)
        # Imported on demand: JAX, optax and SciPy would add seconds to every start of the command.
        home = import_module(f".{problem.method.replace('-', '_')}.method", __package__)
        with _arithmetic(problem):
            self._method: Method | ClosedForm = getattr(home, METHODS[problem.method].title)(
                problem
            )
            path = options.checkpoint
            self._checkpoint = (
                None if path is None else Checkpoint(path, problem, self._method.identity())
            )

    def run(self, progress: checks.Progress | None) -> Sweep:
        with _arithmetic(self.problem):
            if isinstance(self._method, Method):
                found = Driver(self._method, self._checkpoint, progress).run()
                return Sweep(listable_solution(self.problem, each) for each in found)
            if self._checkpoint:  # Solving again is quicker than reading, so it holds no results.
                self._checkpoint.save({}, {})
            return self._method.solutions()


def _company(
    method: object, accelerate: object, checkpoint: object
) -> AbstractContextManager[None]:
    return together() if is_joint(method, accelerate, checkpoint) else nullcontext()


def _run(job: Job, progress: checks.Progress | None) -> Sweep:
    solutions = job.run(progress)
    message = failure_message(solutions)
    if message and process_index() == 0:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solutions


@contextmanager
def _arithmetic(problem: Problem) -> Iterator[None]:
    """float64 for this call and this thread alone: the user's settings of JAX stay as they are."""
    with ExitStack() as stack:
        if METHODS[problem.method].uses_jax:
            import jax

            checks.numeric_array(jax.device_put(0), "this call")  # It is traced inside jit.
            stack.enter_context(jax.enable_x64(True))
        stack.enter_context(one_blas_thread())
        yield
