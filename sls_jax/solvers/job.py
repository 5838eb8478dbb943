"""A problem joined with its method and its checkpoint."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.cluster import fail_together, identical_compilation
from .checkpoint import Checkpoint
from .closed_form import ClosedForm
from .driver import Driver
from .identity import require_same_everywhere
from .method import Method
from .options import METHODS, is_joint
from .problem import Problem
from .reducing import listable_solution
from .solutions import Sweep


class Job:
    """A sweep that has passed every check, and has not yet started.

    If `compared`, all processes must have the same one, even where each works by itself.
    """

    def __init__(self, problem: Problem, compared: bool = False) -> None:
        self.problem, options = problem, problem.options
        if compared or options.is_joint:
            require_same_everywhere(problem)
        # Imported on demand: JAX, optax and SciPy would add seconds to every start of the command.
        module, title = problem.program
        home = import_module(f".{module}", __package__)
        with _arithmetic(problem):
            self._method: Method | ClosedForm = getattr(home, title)(problem)
            path = options.checkpoint
            self._checkpoint = (
                None if path is None else Checkpoint(path, problem, self._method.identity())
            )

    def run(self, progress: checks.ProgressCallback | None) -> Sweep:
        with _arithmetic(self.problem):
            if isinstance(self._method, Method):
                found = Driver(self._method, self._checkpoint, progress).run()
                return Sweep(listable_solution(self.problem, each) for each in found)
            if self._checkpoint:  # Solving again is quicker than reading, so it holds no results.
                self._checkpoint.save({}, {})
            return self._method.solutions()


def company(method: object, accelerate: object, checkpoint: object) -> AbstractContextManager[None]:
    return fail_together() if is_joint(method, accelerate, checkpoint) else nullcontext()


@contextmanager
def _arithmetic(problem: Problem) -> Iterator[None]:
    """float64 for this call and this thread alone: the user's settings of JAX stay as they are."""
    with ExitStack() as stack:
        if METHODS[problem.method].uses_jax:
            import jax

            checks.numeric_array(jax.device_put(0), "this call")  # It is traced inside jit.
            stack.enter_context(jax.enable_x64(True))
        stack.enter_context(one_blas_thread())
        stack.enter_context(identical_compilation())
        yield
