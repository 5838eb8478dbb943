"""What `certify` returns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.hardware import scan_devices
from ..certificates.choice import certifier_for, needs_relaxation
from ..certificates.evaluation import whitening_of
from ..certificates.interface import OptimalityGap
from ..criteria.interface import Criterion
from ..criteria.named import CriterionLike, checked_criterion
from ..designs.design import Design, DesignLike, checked_design
from ..designs.orbits import on_orbits
from ..formulas.factors import is_table
from ..kernels.interface import masses_at_ids
from ..solvers.api import solve
from ..solvers.job import Job
from ..solvers.options import Options, usual_tol
from ..solvers.scenarios.problem import Aim, ScenarioProblem
from ..solvers.solutions import ConvergenceWarning, RobustSolution
from ..spaces.interface import (
    Space,
    checked_space,
    design_from_masses,
    labels_of,
    require_scannable,
)
from ..spaces.interval_search import search_space_of
from ..spaces.model import Model
from ..spaces.orbits import OrbitSpace, orbit_space_of
from ..spaces.prior_runs import PriorRunsLike, augment_criterion, augmentation_of_result


@dataclass(frozen=True, eq=False)
class Certificate:
    """The optimum is at most `gap` above `value`, and the efficiency at least `efficiency_bound`.

    `worst_point` has the largest psi: it is where more mass would help most. On a cube too large to
    scan, it is the worst that a search finds. `certificate` is as for a `Solution`.
    """

    value: float
    gap: float
    efficiency_bound: float | None
    worst_point: Float[np.ndarray, "q"]
    certificate: str = "scan"
    # What a tolerance is relative to, and the one that `solve` would aim at.
    bound: float = field(default=np.inf, repr=False)
    usual_tol: float = field(default=1e-10, repr=False)
    # The worst point as a setting in words, if the space has settings.
    worst_setting: str | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        verdict: OptimalityGap,
        space: Space,
        criterion: Criterion,
        worst: np.ndarray,
        kind: str,
    ) -> "Certificate":
        """The certificate of a verdict. `space` is the one that was scanned."""
        if space.unresolved_reason is not None:
            warnings.warn(f"no bound is known, since {space.unresolved_reason}.", stacklevel=3)
            verdict = verdict._replace(gap=np.inf, efficiency_bound=0.0)
        efficiency = verdict.efficiency_bound if criterion.has_efficiency else None
        settings = (
            space.settings_at(verdict.worst_points.ids) if verdict.worst_points.ids.size else None
        )
        words = None if settings is None else labels_of(space, settings).describe_settings()[0]
        tol = usual_tol(kind == "relaxation", space.rounding_noise_for(criterion))
        return cls(verdict.value, verdict.gap, efficiency, worst, kind, verdict.bound, tol, words)


def certify_across(
    space: object,
    design: Design,
    ts: ArrayLike,
    criterion: CriterionLike,
    aim: Aim,
    options: Options,
) -> Certificate:
    """A design does not tell the scenarios' best weights, so the problem is solved for them."""
    problem = ScenarioProblem(space, ts, criterion, aim, options)
    with one_blas_thread():
        design = problem.models[0].validate_design(design)
    if isinstance(problem.space, OrbitSpace) and not problem.space.has_same_groups(design):
        problem = ScenarioProblem(space, ts, criterion, aim, options, counts=False)
    (best,), certifier = Job(problem).run(options.progress), problem.certifier
    with one_blas_thread():
        (verdict,) = certifier.certify([design], problem.ts)
        verdict = verdict.with_upper_bound(np.nextafter(best.value + best.gap, np.inf))
        worst = certifier.worst_point(design, verdict, 0.0)
    return Certificate.of(
        verdict, problem.space, problem.criterion, worst, certifier.certificate_kind(design)
    )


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
    """Lemmas 3 and 4 for a `Design`, or for masses on the points of the space.

    On a cube it streams over the points and stores none. A singular design has the value -inf.
    A result of `maximin` or `bayesian` is judged by its own goal, if you give its models or its
    grid of t. A second stage is judged with its own `done`, unless you give another.

    >>> from sls_jax import Design, binary
    >>> found = certify(binary(2), Design([[1, 0], [0, 1]], [1, 1]), 0.0)
    >>> round(found.gap, 12), found.worst_point.tolist()
    (2.0, [1.0, 1.0])
    """
    own = augmentation_of_result(design)
    if own is not None and done is None and share is None:
        done, share = own.done, own.share
    if isinstance(design, RobustSolution) and (np.ndim(t) or isinstance(space, Sequence)):
        options = Options(device=device, progress=progress, done=done, share=share)
        aim = Aim.of(design)
        return certify_across(space, design.design, t, criterion, aim, options)
    space, t = checked_space(space), checks.checked_t(t)
    criterion = augment_criterion(space, checked_criterion(criterion), done, share)
    devices = scan_devices(device)

    def report(share: float) -> None:
        if progress is not None:
            progress(share, 1.0, f"t = {t:g}: certifying on {space}")

    with one_blas_thread():
        if isinstance(space, Model) and is_table(design):
            design = space.design_from_table(design)
        if isinstance(design, Design) or hasattr(design, "design"):
            design = space.validate_design(checked_design(design, "design"))
        else:
            require_scannable(space)
            design = design_from_masses(
                space,
                masses_at_ids(space.store, checks.checked_masses(design, "design", space.size)),
            )
        counts = (
            orbit_space_of(space, criterion)
            if on_orbits(design) or needs_relaxation(space)
            else None
        )
        is_counted = counts is not None and counts.has_same_groups(design)
        scanned = counts if counts and is_counted else search_space_of(space)
        certifier = certifier_for(scanned, criterion, devices, False)
        (verdict,) = certifier.certify([design], np.array([t]), report)
        # Where counts give the exact optimum, it is a lower ceiling than a relaxation's.
        is_loose = counts is not None and certifier.certificate_kind(design) == "relaxation"
        is_weak = criterion.allows_singular and certifier.certificate_kind(design) != "relaxation"
        is_weak |= space.is_continuous and criterion.has_efficiency and not verdict.singular
        if is_loose or (is_weak and _needs_second_opinion(space, design, verdict)):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                tol = 1e-12 + 4 * scanned.rounding_noise_for(criterion)
                best = solve(space, t, criterion, tol=tol, device=device)
            verdict = verdict.with_upper_bound(np.nextafter(best.value + best.gap, 0))
        worst, kind = certifier.worst_point(design, verdict, t), certifier.certificate_kind(design)
    return Certificate.of(verdict, scanned, criterion, worst, "scan" if is_loose else kind)


def _needs_second_opinion(space: Space, design: Design, own: OptimalityGap) -> bool:
    """An H that is singular, or nearly so, says little about the best generalised inverse."""
    if own.singular or own.gap <= 1e-10 * own.bound:
        return False
    frames = whitening_of(*space.sums([design]), np.zeros(1))
    return bool(own.gap < 1e-6 * own.bound or np.linalg.norm(frames.transform) > 1e3)
