"""The choice of a certifier: what bounds the optimum of a problem, or a given design's gap.

`route` calls this for the problems that it solves, and `certify` for a design from anywhere. A cube
that can be scanned is. Beyond that, the bound is an optimum that symmetry gives, or else that of a
relaxation. A *robust* problem has one design for several scenarios, each a model at one t.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..base.hardware import Devices
from ..certificates.aggregates import AggregateFunction, MinimumEfficiency, PriorMean
from ..certificates.evaluation import orbit_space_holding, uses_formula
from ..certificates.formula import FormulaCertifier
from ..certificates.interface import Certifier, upper_bound_of
from ..certificates.known_optimum import KnownOptimumCertifier
from ..certificates.relaxation.certifier import RelaxationCertifier
from ..certificates.scan import ScanCertifier
from ..certificates.scenarios import ScenarioCertifier
from ..criteria.compound import CompoundObjective
from ..designs.design import Design
from ..problems.problem import Problem
from ..spaces.interface import Space
from ..spaces.interval_search import search_space_of
from ..spaces.orbits import orbit_space_of
from .closed_form import example_1_optimum
from .options import Options

if TYPE_CHECKING:
    from .reference import ReferenceOptima

# Gives the reference optima. They may take long, so they are found only when they are needed.
Reference: TypeAlias = Callable[[], "ReferenceOptima"]


class CertificateRoute(NamedTuple):
    """How a given design is to be certified.

    Attributes:
        space: The space whose points the certificate names.
        certifier: What bounds the optimum.
        uses_psi: Whether that bound comes from the design's own psi.
    """

    space: Space
    certifier: Certifier
    uses_psi: bool


def route_certificate(
    problem: Problem, design: Design, devices: Devices | None
) -> CertificateRoute:
    """Choose the space and the certifier for a design that came from anywhere."""
    space = problem.space
    if uses_formula(space, problem, design):
        return CertificateRoute(space, FormulaCertifier(space, problem, devices, False), True)
    space = space.unreduced_space
    # A scan could add nothing to the formula for a design that is as good as Example 1.
    if example_1_optimum(problem) is not None and _is_balanced(design):
        known = _known_optimum_certifier(space, problem, strict=False)
        assert known is not None
        return CertificateRoute(space, known, False)
    space = orbit_space_holding(space, problem, design) or search_space_of(space)
    certifier = certifier_for(space, problem, devices, strict=False)
    return CertificateRoute(space, certifier, uses_psi=space.is_scannable)


def certifier_for(
    space: Space, problem: Problem, devices: Devices | None, *, strict: bool
) -> Certifier:
    """The cheapest certifier that takes any design on this space.

    If `strict`, the combinations K'theta that the criterion concerns must be exactly estimable from
    a singular design, and not just to within rounding.
    """
    if space.store.lattice is not None and not space.is_scannable:
        known = _known_optimum_certifier(space, problem, strict)
        if known is not None:
            return known
        if not space.allows_relaxation:
            space.require_scannable()
        require_criterion_for_space(space, problem)
        return RelaxationCertifier(space, problem, strict)
    if space.is_symmetric:
        return FormulaCertifier(space, problem, devices, strict)
    return ScanCertifier(search_space_of(space), problem, devices, strict)


def certifier_if_unsolvable(problem: Problem) -> Certifier | None:
    """The certifier of a robust problem that its prior runs put beyond every solver, or None.

    A plan may be made for such a problem. It is measured from the optima without those runs.
    """
    free = _only_relaxation(problem)
    if free is None:
        return None
    from .reference import reference_optima

    optima = reference_optima(free)
    optima = optima._replace(lower_bounds=np.full(problem.shape, -np.inf))
    return certifier_from_optima(problem, lambda: optima)


def certifier_from_optima(problem: Problem, reference: Reference) -> Certifier:
    """The certifier of a robust problem that makes no scan, and has only these upper bounds."""
    aggregate = minimum_efficiency(problem, reference) or PriorMean()
    return scenario_certifier(problem, problem.space, problem.spaces, aggregate, None, reference)


def is_solved_by_symmetry(problem: Problem) -> bool:
    """Whether a closed form or a cube's orbits give the optimum of each scenario."""
    space = problem.space
    if space.is_symmetric and problem.has_symmetric_criterion:
        return True
    if example_1_optimum(problem) is not None:
        return True
    return orbit_space_of(space, problem.criterion, problem.prior_runs) is not None


def without_prior_runs(problem: Problem) -> Problem | None:
    """The problem with all its runs still to choose, if its optimum bounds that of this problem.

    It does on a cube that holds the prior runs, since all the runs together are a design on it.
    """
    if problem.space.store.lattice is None or problem.prior_runs is None:
        return None
    try:
        problem.space.validate_design(problem.prior_runs.design)
    except ValueError:
        return None
    return replace(problem, prior_runs=None)


def _known_optimum_certifier(
    cube: Space, problem: Problem, strict: bool
) -> KnownOptimumCertifier | None:
    """The certifier that measures a design from an exact optimum, or None if there is none."""
    problem = replace(problem, spaces=(cube,), aggregate=None)
    if is_solved_by_symmetry(problem):
        is_formula = problem.has_symmetric_criterion and cube.is_symmetric
        kind = "formula" if is_formula or example_1_optimum(problem) else "scan"
        return KnownOptimumCertifier(cube, problem, strict, partial(_optimum_at, problem), kind)
    free = _only_relaxation(problem)
    if free is None:
        return None
    return KnownOptimumCertifier(cube, problem, strict, partial(_optimum_at, free), "relaxation")


def _only_relaxation(problem: Problem) -> Problem | None:
    """The problem without its prior runs, if symmetry solves that, and no other bound exists."""
    space = problem.space
    if space.is_scannable or space.allows_relaxation or is_solved_by_symmetry(problem):
        return None
    free = without_prior_runs(problem)
    return free if free is not None and is_solved_by_symmetry(free) else None


def _optimum_at(problem: Problem, t: float) -> float:
    """A tight upper bound on the optimum at this t, for a problem that symmetry solves."""
    optimum = example_1_optimum(problem)
    if optimum is not None:  # Its design, which may be large, is not needed.
        return upper_bound_of(optimum.value, optimum.gap)
    from .reference import reference_optima

    optima = reference_optima(replace(problem, ts=np.array([t])), Options(tol=1e-12))
    return float(optima.upper_bounds[0, 0])


def _is_balanced(design: Design) -> bool:
    """Whether a design has the moments of Example 1, to within rounding."""
    mean, covariance = design.moments
    return bool(max(np.abs(mean).max(), np.abs(covariance - np.eye(design.q)).max()) < 1e-12)


def minimum_efficiency(problem: Problem, reference: Reference) -> MinimumEfficiency | None:
    """The aggregate of a maximin problem, or None for a Bayesian one."""
    if problem.aggregate is None or problem.aggregate.goal != "maximin":
        return None
    upper_bounds, lower_bounds, _ = reference()
    q = problem.space.q
    return MinimumEfficiency.against(
        problem.criterion, q, upper_bounds.ravel(), lower_bounds.ravel()
    )


def scenario_certifier(
    problem: Problem,
    space: Space,
    models: Sequence[Space],
    aggregate: AggregateFunction,
    devices: Devices | None,
    reference: Reference | None,
) -> ScenarioCertifier:
    """The certifier of a robust problem. Given a `reference`, it uses that in place of a scan."""
    objectives = [problem.objective_on(model) for model in models]
    weights = aggregate.weights(problem.prior.ravel())
    return ScenarioCertifier(
        space=space,
        models=models,
        problem=problem,
        compound=CompoundObjective.from_objectives(objectives, problem.ts, weights),
        aggregate=aggregate,
        devices=devices,
        upper_bounds=None if reference is None else lambda: reference().upper_bounds.ravel(),
        certifier_of_model=partial(certifier_for, problem=problem, devices=None, strict=False),
    )


def require_criterion_for_space(space: Space, problem: Problem) -> None:
    """Refuse a custom criterion where only a relaxation could certify, before it is compiled."""
    if space.needs_relaxation and not problem.criterion.has_efficiency:
        raise ValueError(
            f"a custom criterion is certified by a scan of every allowed point, and {space} has "
            'too many: use "D", "A", linear(K) or subset, or fewer objects.'
        )
