"""A problem that has been routed and has passed every check, and is ready to be solved."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.cluster import identical_compilation
from ..base.hardware import float64_on, local_devices_of, using_device
from .checkpoint import Checkpoint
from .closed_form import closed_form_solutions
from .driver import Driver
from .identity import require_same_everywhere
from .reducing import listable_solution
from .route import Route
from .solutions import Sweep
from .working import WorkingProblem


class Job:
    """A route with its solver and its checkpoint. It can be solved once.

    A `Route` is the choice of working space, solver and certifier. Whatever can be checked before
    solving is checked as the job is made. So the command line makes all its jobs first, and a
    fault in the last does not come to light after hours of work on the others.

    Args:
        route: How the problem is to be solved.
        compare_processes: Whether all processes must have the same problem, even where each works
            by itself.

    Attributes:
        route: The same route.
        working: Its problem, in the working space.
        certifier: Its certifier. Once a maximin problem is solved, this has the weights of the
            scenarios that the solver found.
    """

    def __init__(self, route: Route, *, compare_processes: bool = False) -> None:
        options = route.working.options
        self.route = route
        self.working = self.route.working
        self.certifier = self.route.certifier
        if compare_processes or options.is_collective:
            require_same_everywhere(self.working)
        self._solver = None
        self._checkpoint = None
        with _numerical_settings(self.working):
            if self.route.new_solver is not None:
                self._solver = self.route.new_solver()
            if options.checkpoint is not None:
                identity = None if self._solver is None else self._solver.traits.identity
                self._checkpoint = Checkpoint(options.checkpoint, self.route, identity)
                if self._solver is not None:
                    self._solver = self._solver.resuming(self._checkpoint.unfinished.values())

    def solve(self, progress: checks.ProgressCallback | None = None) -> Sweep:
        """The solution for each t, in the order of the grid. A robust problem has just one."""
        with _numerical_settings(self.working):
            if self._solver is None:  # The optimum has a closed form.
                if self._checkpoint is not None:
                    # Solving again is quicker than reading, so the file holds no results.
                    self._checkpoint.save({}, {})
                return closed_form_solutions(self.working)
            driver = Driver(self.route, self._solver, self._checkpoint, progress)
            solutions = driver.solve()
            self.certifier = self.certifier.with_scenario_weights(driver.scenario_weights)
            return Sweep(listable_solution(self.route, solution) for solution in solutions)


@contextmanager
def _numerical_settings(working: WorkingProblem) -> Iterator[None]:
    """A context with the user's devices, one BLAS thread, and float64 if the method needs that.

    In it, all processes also compile identical programs. The user's settings return afterwards.
    """
    with ExitStack() as stack:
        stack.enter_context(using_device(working.options.device))
        if working.method.uses_jax:
            import jax

            stack.enter_context(float64_on(local_devices_of(working.devices)[0]))
            # This refuses a call from inside `jit`, where even a constant is a tracer.
            checks.numeric_array(jax.device_put(0), "this call")
        stack.enter_context(one_blas_thread())
        stack.enter_context(identical_compilation())
        yield
