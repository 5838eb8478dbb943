"""`certify`: how near to optimal any given design is, with a bound that allows for rounding."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.hardware import scan_devices, using_device
from ..certificates.evaluation import whitening_of
from ..certificates.interface import OptimalityGap, upper_bound_of
from ..criteria.named import CriterionLike
from ..designs.design import Design, DesignLike, checked_design
from ..kernels.interface import masses_at_ids
from ..problems.prior_runs import PriorRunsLike, prior_runs_of
from ..problems.problem import Aggregate, Problem, checked_problem
from ..solvers.certifiers import certifier_if_unsolvable, route_certificate
from ..solvers.job import Job
from ..solvers.options import Options, default_tol
from ..solvers.route import can_certify, certifier_on_points, route
from ..solvers.solutions import RobustSolution, aggregate_of
from ..spaces.interface import Space, labels_of


@dataclass(frozen=True, eq=False)
class Certificate:
    """What `certify` returns: the value of a design, and how far from the optimum it can be.

    Attributes:
        value: The design's criterion value phi, or -inf if it is singular. For a robust design it
            is the minimum efficiency or the prior mean of phi, as in a `RobustSolution`.
        gap: The optimum is at most this far above the value.
        efficiency_bound: The design's efficiency is at least this. None for a custom criterion.
        worst_point: The point where the sensitivity function psi is largest, so that more mass
            would help most. On a cube too large to scan, it is the largest that a search finds.
        certificate: What shows the gap: "formula", "scan", "relaxation" or "search", as for a
            `Solution`.
        bound: The scale of the gap: a tolerance `tol` is met if gap <= tol * bound. For one
            scenario it is the mean of psi under the design.
        usual_tol: The tolerance that `solve` would aim at.
        worst_setting: The worst point as settings in words, if the space has settings.

    Example:
        >>> from sls_jax import binary, theory
        >>> found = certify(binary(3), theory.p_odd(3), 0.5)
        >>> found.gap < 1e-12, found.certificate
        (True, 'formula')
    """

    value: float
    gap: float
    efficiency_bound: float | None
    worst_point: Float[np.ndarray, "q"]
    certificate: str = "scan"
    bound: float = field(default=np.inf, repr=False)
    usual_tol: float = field(default=1e-10, repr=False)
    worst_setting: str | None = field(default=None, repr=False)


def certify(
    space: Space | Sequence[Space],
    design: DesignLike | ArrayLike,
    t: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    device: str | None = None,
    progress: checks.ProgressCallback | None = None,
    done: PriorRunsLike = None,
    share: float | None = None,
) -> Certificate:
    """A bound on how far a design is from the optimum, by the equivalence theorem.

    The gap is the maximum of the sensitivity function psi over the space, less its mean under the
    design (the paper's Lemmas 3 and 4). It allows for rounding. On a cube the points are streamed,
    and none is stored. Where that bound would be loose, the optimum is found too, and the smaller
    gap is reported. On a cube that is too large to scan, the gap is the distance from the optimum
    if symmetry gives that, and otherwise from the upper bound of a convex relaxation.

    Args:
        space: The design space. For a result of `maximin` or `bayesian`, it may be its models.
        design: A design, a solution, a plan, a table of a model's runs, or a mass for each point.
        t: The asymmetry of the errors, in [0, 1). A result of `maximin` or `bayesian`, or a plan
            for several scenarios, is certified for its own goal if you give a grid of t, or a list
            of models.
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.
        device: "cpu" or "gpu" for all devices of that kind, or one device such as "gpu:1".
        progress: A function (done, total, detail), which is called during a long scan.
        done: Runs already made, as for `solve`. A result that was found with some brings its own.
        share: Their share of all the runs, in [0, 1).

    Returns:
        The value, the gap, a bound on the efficiency, and the point where more mass would help
        most. A singular design has the value -inf.

    Raises:
        ValueError: If an argument is invalid, or the design has a point outside the space.

    Example:
        >>> from sls_jax import Design, binary
        >>> found = certify(binary(2), Design([[1, 0], [0, 1]], [1, 1]), 0.0)
        >>> round(found.gap, 12), found.worst_point.tolist()
        (2.0, [1.0, 1.0])
    """
    with using_device(device):
        own_prior_runs = prior_runs_of(design)
        if own_prior_runs is not None and done is None and share is None:
            done = own_prior_runs.design
            share = own_prior_runs.share
        aggregate = _own_aggregate(design)
        if aggregate is not None and (np.ndim(t) or isinstance(space, Sequence)):
            options = Options(device=device, progress=progress)
            problem = checked_problem(space, t, criterion, aggregate, done, share)
            return _robust_certificate(problem, checked_design(design, "design"), options)
        problem = checked_problem(space, checks.checked_t(t), criterion, None, done, share)
        return _plain_certificate(problem, design, device, progress)


def certify_for_problem(
    problem: Problem, design: Design, device: str | None, progress: checks.ProgressCallback | None
) -> Certificate:
    """The result of `certify` for a `Problem`, which must be robust or have just one t."""
    with using_device(device):
        space = problem.space if problem.aggregate is None else problem.spaces
        checked = checked_problem(space, problem.ts, problem.criterion, problem.aggregate)
        problem = replace(checked, prior_runs=problem.prior_runs)
        if problem.aggregate is None:
            return _plain_certificate(problem, design, device, progress)
        return _robust_certificate(problem, design, Options(device=device, progress=progress))


def _own_aggregate(result: object) -> Aggregate | None:
    """The aggregate of a robust solution, or of a plan for several scenarios; or else None."""
    if isinstance(result, RobustSolution):
        return aggregate_of(result)
    return getattr(getattr(result, "problem", None), "aggregate", None)


def _plain_certificate(
    problem: Problem,
    given: DesignLike | ArrayLike,
    device: str | None,
    progress: checks.ProgressCallback | None,
) -> Certificate:
    """The certificate of a design for one scenario."""
    t = float(problem.ts[0])
    devices = scan_devices(device)

    def report(fraction: float) -> None:
        if progress is not None:
            progress(fraction, 1.0, f"t = {t:g}: certifying on {problem.space}")

    with one_blas_thread():
        design = _design_on(problem.space, given)
        space, certifier, uses_psi = route_certificate(problem, design, devices)
        (optimality,) = certifier.certify([design], problem.ts, report)
        kind = certifier.certificate_kind(design)
        # Solving gives a second upper bound on the optimum, which is sharper than a weak one.
        if uses_psi and _is_weak(problem, space, design, optimality):
            noise = space.rounding_noise_for(problem.criterion, problem.prior_runs)
            options = Options(tol=1e-12 + 4 * noise, device=device)
            (best,) = Job(route(problem, options)).solve()
            optimality = optimality.with_upper_bound(upper_bound_of(best.value, best.gap))
        worst_point = certifier.worst_point(design, optimality, t)
    return _certificate(problem, space, optimality, worst_point, kind)


def _robust_certificate(problem: Problem, design: Design, options: Options) -> Certificate:
    """The certificate of a design for several scenarios.

    The bound needs a weight for each scenario. A maximin design does not tell the best weights, so
    the problem is solved, which gives both those and an upper bound on the optimum.
    """
    with one_blas_thread():
        design = problem.space.unreduced_space.validate_design(design)
        certifier = certifier_if_unsolvable(problem)
    space = problem.space
    upper_bound = np.inf
    kind = "relaxation"
    if certifier is None:
        job = Job(route(problem, options, design))
        space = job.working.space
        if not job.working.method.uses_relaxation:  # Its upper bound depends on no design.
            (best,) = job.solve(options.progress)
            upper_bound = upper_bound_of(best.value, best.gap)
            kind = best.certificate
        # A design without the symmetry of the optimum is measured from that optimum alone.
        is_taken = can_certify(job.route, design)
        certifier = job.certifier if is_taken else certifier_on_points(job.route)
    with one_blas_thread():
        (optimality,) = certifier.certify([design], problem.ts.max(keepdims=True))
        optimality = optimality.with_upper_bound(upper_bound)
        worst_point = certifier.worst_point(design, optimality, 0.0)
    return _certificate(problem, space, optimality, worst_point, kind)


def _design_on(space: Space, given: DesignLike | ArrayLike) -> Design:
    """What the user gave, as a design that lies in the space."""
    runs = space.read_runs(given)
    if isinstance(runs, Design) or hasattr(runs, "design"):
        return space.validate_design(checked_design(runs, "design"))
    space.require_scannable()
    masses = checks.checked_masses(runs, "design", space.size)
    return space.design_from_masses(masses_at_ids(space.store, masses))


def _is_weak(problem: Problem, space: Space, design: Design, optimality: OptimalityGap) -> bool:
    """Whether a design's own psi may overstate its gap, so that solving would bound it better.

    An H that is singular, or nearly so, says little about the best generalised inverse. And on
    intervals, a design that is nearly optimal has a psi that is off by the square root of its
    loss in phi. `space` is the one in which the design was certified.
    """
    criterion = problem.criterion
    if optimality.singular or optimality.gap <= 1e-10 * optimality.bound:
        return False
    if not (criterion.allows_singular or (space.is_continuous and criterion.has_efficiency)):
        return False
    evaluated_in = problem.space if space.is_continuous else space
    whitening = whitening_of(*evaluated_in.sums([design]), np.zeros(1))
    is_nearly_singular = np.linalg.norm(whitening.transform) > 1e3
    return bool(optimality.gap < 1e-6 * optimality.bound or is_nearly_singular)


def _certificate(
    problem: Problem, space: Space, optimality: OptimalityGap, worst_point: np.ndarray, kind: str
) -> Certificate:
    """The `Certificate` that users get. The ids of the worst points refer to `space`."""
    if space.unresolved_reason is not None:
        warnings.warn(f"no bound is known, since {space.unresolved_reason}.", stacklevel=4)
        optimality = optimality._replace(gap=np.inf, efficiency_bound=0.0)
    ids = optimality.worst_points.ids
    settings = space.settings_at(ids) if ids.size else None
    words = None if settings is None else labels_of(space, settings).describe_settings()[0]
    noise = space.rounding_noise_for(problem.criterion, problem.prior_runs)
    return Certificate(
        value=optimality.value,
        gap=optimality.gap,
        efficiency_bound=optimality.efficiency_bound if problem.criterion.has_efficiency else None,
        worst_point=worst_point,
        certificate=kind,
        bound=optimality.bound,
        usual_tol=default_tol(kind == "relaxation", noise),
        worst_setting=words,
    )
