"""The one place that asks what kind a problem is, and chooses how to solve and certify it.

`route` chooses three things:

- The working space. Symmetry can replace the 2^q - 1 points of a cube by a few orbits, intervals
  need a set of candidates that grows, and several models have their rows side by side.
- The solver, with its parts.
- The certifier, which bounds the optimum by a formula, a scan of every point, a known optimum, or a
  relaxation. `certifiers` holds that part of the choice.

In a *plain* problem each t gets a design of its own, and the work on it is a task. In a *robust*
problem one design serves all the scenarios, each of which is one model at one t. An *orbit* is a
set of points that the problem's symmetry makes alike.

The solvers are imported only once chosen, since JAX, optax and SciPy take seconds to import.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.hardware import require_memory
from ..certificates.aggregates import MinimumEfficiency, PriorMean
from ..certificates.formula import FormulaCertifier, SymmetricMassCertifier
from ..certificates.interface import Certifier
from ..certificates.relaxation.certifier import RelaxationCertifier
from ..certificates.relaxation.optima import RelaxedOptima
from ..designs.design import Design
from ..problems.problem import Problem
from ..spaces.cube import MAX_RELAXED_Q
from ..spaces.interface import Space
from ..spaces.interval_search import AdaptiveCandidates, search_space_of
from ..spaces.orbits import WeightClasses, orbit_space_of
from ..spaces.stacked_models import StackedModels
from .certifiers import (
    Reference,
    certifier_for,
    certifier_from_optima,
    minimum_efficiency,
    require_criterion_for_space,
    scenario_certifier,
)
from .closed_form import CLOSED_FORM_CRITERIA, example_1_optimum
from .identity import was_begun_on_points
from .interface import Solver
from .options import METHODS, Method, Options
from .working import WorkingProblem

# A function that tries many tasks at once, given their indices. For each one that it solves, it
# yields the index, the design and the number of steps. The driver then certifies them.
Shortcut: TypeAlias = Callable[[list[int]], Iterable[tuple[int, Design, int]]]
# To certify a design that lacks the symmetry of a robust problem, that problem is solved on all the
# points up to this q, which gives the best worst point. Beyond it, so many scans take too long.
_MAX_Q_SOLVED_FOR_DESIGN = 24


class Route(NamedTuple):
    """How a problem is to be solved.

    Attributes:
        working: The problem in its working space.
        new_solver: Makes the solver, which may take memory and devices. It is None if the optimum
            has a closed form, so that there is nothing to iterate.
        certifier: What bounds the optimum.
        shortcut: What the driver tries before the solver, if anything.
        relaxation: The certifier again, if it bounds the optimum without any design.
        reference: For a robust problem, finds the optimum of each scenario by itself, once.
    """

    working: WorkingProblem
    new_solver: Callable[[], Solver] | None
    certifier: Certifier
    shortcut: Shortcut | None = None
    relaxation: RelaxationCertifier | None = None
    reference: Reference | None = None


def route(problem: Problem, options: Options, design: Design | None = None) -> Route:
    """Choose the working space, the solver and the certifier, or say why there are none.

    For a maximin problem this can take long, since it first solves each scenario by itself.

    Args:
        problem: What is to be optimised.
        options: What the user asked of the solver.
        design: A design that the certifier of a robust problem should take too, if a scan allows.
    """
    deadline = time.monotonic() + (options.time_limit or np.inf)
    problem = replace(problem, spaces=tuple(space.listed_space for space in problem.spaces))
    require_criterion_for_space(problem.space, problem)
    if problem.aggregate is None:
        return _plain_route(problem, options, deadline)
    with one_blas_thread():
        return _robust_route(problem, problem.aggregate.goal, options, deadline, design)


def certifier_on_points(chosen: Route) -> Certifier:
    """A certifier for any design of a robust problem, even one that lacks the route's symmetry.

    It makes no scan, and bounds the optimum by the scenarios' own optima.
    """
    assert chosen.reference is not None
    return certifier_from_optima(chosen.working.problem, chosen.reference)


def can_certify(chosen: Route, design: Design) -> bool:
    """Whether the certifier of a robust problem's route takes this design, which may be any."""
    orbits = chosen.working.space.as_orbits
    if orbits is not None:
        return orbits.has_same_groups(design)
    return chosen.new_solver is not None


def can_solve_together(problem: Problem) -> bool:
    """Whether a problem has several models, small enough to be solved as one batch."""
    if len(problem.spaces) == 1 or problem.space.is_continuous:
        return False
    from .newton.path import suits_path_following

    return suits_path_following(problem.space.store, problem.objective_on(problem.space))


def _plain_route(problem: Problem, options: Options, deadline: float) -> Route:
    """The route of a problem in which each t gets a design of its own."""
    space = problem.space
    is_unrestricted = options.method == "auto" and options.start is None
    orbits = None
    if is_unrestricted:
        orbits = orbit_space_of(space, problem.criterion, problem.prior_runs)
    if orbits is not None and was_begun_on_points(options.checkpoint, space):
        orbits = None
    method = _plain_method(orbits or space, problem, options)
    _require_space_for_options(space, options)
    is_symmetric = space.is_symmetric and problem.has_symmetric_criterion and options.start is None
    if is_symmetric and is_unrestricted and method.name != "closed-form":
        method = METHODS["newton"]
        space = WeightClasses(space.q, space.basis.names)  # Some optimum is symmetric too.
    _require_feasible(orbits or space, method, options)

    working_space = orbits or search_space_of(space)
    working = _working_problem(
        problem, options, method, working_space, space, problem.ts, deadline, is_symmetric
    )
    _require_nonsingular_user_start(working)
    if method.uses_relaxation:
        relaxation = RelaxationCertifier(
            space, problem, strict=True, deadline=working.local_deadline
        )
        new_solver = partial(_solver, working, relaxation)
        return Route(working, new_solver, certifier=relaxation, relaxation=relaxation)
    if method.name == "closed-form":
        return Route(working, None, _closed_form_certifier(working))
    certifier = _plain_certifier(working)
    return Route(working, partial(_solver, working, certifier), certifier, _shortcut(working))


def _plain_method(space: Space, problem: Problem, options: Options) -> Method:
    """The method that was asked for, if it applies; or for "auto", the quickest that does."""
    name = options.method
    if _takes_example_1(problem, options):
        return METHODS["closed-form"]
    has_formula = (
        space.is_symmetric
        and problem.has_symmetric_criterion
        and problem.criterion.name in CLOSED_FORM_CRITERIA
    )
    if name == "closed-form" and not has_formula:
        raise ValueError(
            'method="closed-form" covers the D- and A-criteria on the binary cube without '
            "constraints or runs already made, and the paper's Example 1 on the ternary cube, not "
            f'{problem.criterion.name} on {space}: use method="auto".'
        )
    if name == "auto" and has_formula:
        return METHODS["closed-form"]
    return _iterative_method(space, name)


def _takes_example_1(problem: Problem, options: Options) -> bool:
    """Whether the paper's Example 1 solves a problem, and the options leave it to do so."""
    if options.method not in ("auto", "closed-form") or example_1_optimum(problem) is None:
        return False
    if options.method == "closed-form":
        return True
    return options.start is None and not was_begun_on_points(options.checkpoint, problem.space)


def _closed_form_certifier(working: WorkingProblem) -> Certifier:
    """The certifier of a closed form. It sets up nothing until it is given a design."""
    return FormulaCertifier(working.space, working.problem, working.scan_devices, strict=True)


def _iterative_method(space: Space, name: str) -> Method:
    """The method of this name. "auto" is Newton's method, unless the space is too large to scan."""
    if name == "auto":
        name = "search" if space.needs_relaxation else "newton"
    return METHODS[name]


def _plain_certifier(working: WorkingProblem) -> Certifier:
    """The certifier of a plain problem, by formula or by scan.

    The multiplicative method keeps symmetric masses symmetric, and its certifier relies on that.
    """
    space = working.space
    problem = working.problem
    strict = not space.is_continuous  # No float64 setting lies exactly at a singular optimum.
    if working.method.is_sharded and working.is_symmetric and space.store.lattice is not None:
        return SymmetricMassCertifier(space, problem, working.scan_devices, strict)
    return certifier_for(space, problem, working.scan_devices, strict=strict)


def _shortcut(working: WorkingProblem) -> Shortcut | None:
    """Path following, where Newton's method has a sweep with few parameters and few points."""
    if working.method.name != "newton" or working.start is not None:
        return None
    from .newton.path import follow_path, suits_path_following

    if not suits_path_following(working.store, working.objective):
        return None
    return partial(follow_path, working)


def _robust_route(
    problem: Problem, goal: str, options: Options, deadline: float, design: Design | None
) -> Route:
    """The route of a problem in which one design serves all the scenarios."""
    from .reference import scenario_optima

    largest_t = problem.ts.max(keepdims=True)
    if _takes_example_1(problem, options):
        cube = problem.space
        method = METHODS["closed-form"]
        _require_feasible(cube, method, options)
        working = _working_problem(problem, options, method, cube, cube, largest_t, deadline)
        reference = cache(partial(scenario_optima, working))
        return Route(working, None, _closed_form_certifier(working), reference=reference)

    may_use_orbits = (
        options.start is None and options.shard != "cube" and options.method != "search"
    )
    if isinstance(problem.space, WeightClasses):
        # The weight classes come back below, as the orbits of the cube.
        problem = replace(problem, spaces=(problem.space.unreduced_space,))
        may_use_orbits = True
    models = _scenario_spaces(problem, options, design) if may_use_orbits else problem.spaces
    method = _robust_method(models[0], goal, options.method)
    _require_feasible(models[0], method, options)
    needed = 400 * problem.scenario_count * models[0].basis.dimension ** 2
    require_memory(needed, "these scenarios", "Use fewer.")
    if len(models) > 1 and not models[0].is_continuous:
        space: Space = StackedModels(models, method.uses_jax)
    else:
        space = search_space_of(*models)
    _require_space_for_options(space, options)
    working = _working_problem(problem, options, method, space, space, largest_t, deadline)

    # Each scenario's own optimum is a plain problem, which is routed in its turn.
    reference = cache(partial(scenario_optima, working))
    maximin = minimum_efficiency(problem, reference)
    certifier = scenario_certifier(
        problem,
        space,
        models,
        maximin or PriorMean(),
        working.scan_devices,
        reference if method.uses_relaxation else None,
    )
    if method.uses_relaxation:
        relaxed_optima = RelaxedOptima(space, problem, working.local_deadline)
        certifier = replace(certifier, relaxed_optima=relaxed_optima)
    working = replace(working, compound=certifier.compound)
    _require_nonsingular_user_start(working)
    new_solver = partial(_solver, working, certifier, maximin)
    return Route(working, new_solver, certifier, reference=reference)


def _scenario_spaces(problem: Problem, options: Options, design: Design | None) -> Sequence[Space]:
    """The orbits of a cube, if it has few and nothing calls for its points; or else the spaces."""
    cube = problem.space
    criterion = problem.criterion
    prior_runs = problem.prior_runs
    orbits = orbit_space_of(cube, criterion, prior_runs, include_unconstrained=True)
    if orbits is None or was_begun_on_points(options.checkpoint, cube):
        return problem.spaces
    if not cube.is_scannable:
        return [orbits]
    if design is not None and not orbits.has_same_groups(design):
        return problem.spaces if cube.q <= _MAX_Q_SOLVED_FOR_DESIGN else [orbits]
    # Programs that ask for a mass at every point rely on getting one for a subset, and after prior
    # runs that are not held on these orbits.
    if options.method in METHODS and METHODS[options.method].stores_all_masses:
        if not (criterion.is_symmetric or criterion.supports_orbits):
            return problem.spaces
        if prior_runs is not None and not orbits.has_same_groups(prior_runs.design):
            return problem.spaces
    return [orbits]


def _robust_method(space: Space, goal: str, name: str) -> Method:
    """The method for a robust problem, or an error if the one that was asked for cannot do."""
    if name == "closed-form":
        raise ValueError(f'no closed form covers several scenarios on {space}: use method="auto".')
    if goal == "maximin" and name not in ("auto", "newton", "search"):
        raise ValueError(
            "the least efficiency has corners, and the multiplicative method (accelerated or not) "
            'and optax need a smooth criterion: use method="auto", or bayesian.'
        )
    return _iterative_method(space, name)


def _require_space_for_options(space: Space, options: Options) -> None:
    """Refuse the options that need a cube, on a space that is none."""
    if options.method == "search" and not space.allows_relaxation:
        raise ValueError(
            f'method="search" needs a binary cube of at most {MAX_RELAXED_Q:,} objects, not '
            f'{space}: use method="auto".'
        )
    if options.shard == "cube" and space.store.lattice is None:
        raise ValueError(f'shard="cube" needs binary or ternary, not {space}: use shard="t".')


def _require_feasible(space: Space, method: Method, options: Options) -> None:
    """Refuse a method, or a start, that cannot work on this space."""
    has_start = options.start is not None
    if method.uses_relaxation and has_start:
        raise ValueError(f"the search on {space} chooses its own points: leave out start.")
    if has_start or not (method.uses_relaxation or method.name == "closed-form"):
        space.require_scannable()
    if space.is_continuous and (method.name != "newton" or has_start):
        raise ValueError(
            "only Newton's method, with no start, can search an interval: use "
            'method="auto", or give that factor a grid.'
        )


def _working_problem(
    problem: Problem,
    options: Options,
    method: Method,
    space: Space,
    result_space: Space,
    ts: np.ndarray,
    deadline: float,
    is_symmetric: bool = False,
) -> WorkingProblem:
    """The working problem on this space, with the defaults of the options filled in."""
    noise = space.rounding_noise_for(problem.criterion, problem.prior_runs)
    start = None
    if options.start is not None:
        start = checks.checked_masses(options.start, "start", result_space.size)
    return WorkingProblem(
        problem=problem,
        options=options,
        method=method,
        space=space,
        result_space=result_space,
        ts=ts,
        tolerance=options.tolerance(method.uses_relaxation, noise),
        max_iter=method.max_iter if options.max_iter is None else options.max_iter,
        noise=noise,
        start=start,
        is_symmetric=is_symmetric,
        deadline=deadline,
    )


def _require_nonsingular_user_start(working: WorkingProblem) -> None:
    """Refuse a user's start that is singular at t = 0, where H is largest, and so at every t."""
    if working.start is None:
        return
    if working.objective.evaluate(working.start_moments, 0.0).singular:
        raise ValueError(
            "start is singular: the points that it gives mass to cannot estimate the "
            "parameters. Spread it over more points."
        )


def _solver(
    working: WorkingProblem, certifier: Certifier, maximin: MinimumEfficiency | None = None
) -> Solver:
    """The solver of the chosen method. `maximin` is the aggregate, if that is the goal."""
    match working.method.name:
        case "multiplicative":
            from .multiplicative.solver import MultiplicativeSolver

            return MultiplicativeSolver(working)
        case "optax":
            from .gradient_ascent import OptaxSolver

            return OptaxSolver(working)
        case "search":
            from .search.solver import SearchSolver

            assert working.store.lattice is not None  # Only a cube allows a relaxation.
            return SearchSolver(working, working.store.lattice, maximin)
        case "newton":
            return _newton_solver(working, certifier, maximin)
    raise NotImplementedError(f"route has no solver for the method {working.method.name}.")


def _newton_solver(
    working: WorkingProblem, certifier: Certifier, maximin: MinimumEfficiency | None
) -> Solver:
    """Newton's method, with the parts that the problem needs."""
    from .newton import local_search
    from .newton.inner import InnerSolver
    from .newton.maximin import MaximinInnerSolver
    from .newton.refiner import Refiner
    from .newton.solver import NewtonSolver, scan_size_of

    inner = InnerSolver(working) if maximin is None else MaximinInnerSolver(working, maximin)
    refiner = Refiner(inner)
    if isinstance(working.store, AdaptiveCandidates):
        from .newton.intervals import IntervalRefiner

        refiner = IntervalRefiner(inner, working.store, scan_size_of(working))
    search = None
    cube = working.store.lattice
    if cube is not None and local_search.is_worthwhile(cube, working.objective):
        search = local_search.EnteringPointSearch(cube, working.objective)
    return NewtonSolver(working, certifier, inner, refiner, search)
