"""The certificate of a design."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..base.devices import scan_devices
from ..certificates.choice import certifier_for, must_relax
from ..certificates.frames import frames_of
from ..certificates.interface import Verdict
from ..criteria.named import CriterionLike, checked_criterion
from ..designs.design import Design, DesignLike, checked_design
from ..designs.symmetric import counted
from ..formulas.factors import is_table
from ..kernels.interface import placed
from ..solvers.api import solve
from ..solvers.options import Options
from ..solvers.scenarios.problem import Aim
from ..solvers.scenarios.result import Compromise
from ..solvers.solutions import ConvergenceWarning
from ..spaces.continuum import searchable
from ..spaces.counts import counts_of
from ..spaces.interface import (
    Space,
    checked_space,
    require_scannable,
    spread_design,
)
from ..spaces.model import Model
from ..spaces.stages import Done, own_stage, staged
from .certificate import Certificate
from .scenarios import certify_across


def certify(
    space: Space | Sequence[Space],
    design: DesignLike | ArrayLike,
    t: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    device: str | None = None,
    progress: checks.Progress | None = None,
    done: Done = None,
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
    own = own_stage(design)
    if own is not None and done is None and share is None:
        done, share = own.done, own.share
    if isinstance(design, Compromise) and (np.ndim(t) or isinstance(space, Sequence)):
        options = Options(device=device, progress=progress, done=done, share=share)
        aim = Aim.of(design)
        return certify_across(space, design.design, t, criterion, aim, options)
    space, t = checked_space(space), checks.t_value(t)
    criterion = staged(space, checked_criterion(criterion), done, share)
    devices = scan_devices(device)

    def report(share: float) -> None:
        if progress is not None:
            progress(share, 1.0, f"t = {t:g}: certifying on {space}")

    with one_blas_thread():
        if isinstance(space, Model) and is_table(design):
            design = space.runs_of(design)
        if isinstance(design, Design) or hasattr(design, "design"):
            design = space.admit(checked_design(design, "design"))
        else:
            require_scannable(space)
            design = spread_design(
                space, placed(space.store, checks.masses(design, "design", space.size))
            )
        counts = counts_of(space, criterion) if counted(design) or must_relax(space) else None
        is_counted = counts is not None and counts.holds(design)
        scanned = counts if counts and is_counted else searchable(space)
        certifier = certifier_for(scanned, criterion, devices, False)
        (verdict,) = certifier.certify([design], np.array([t]), report)
        # Where counts give the exact optimum, it is a lower ceiling than a relaxation's.
        is_loose = counts is not None and certifier.kind(design) == "relaxation"
        is_weak = criterion.allows_singular and certifier.kind(design) != "relaxation"
        is_weak |= space.is_continuous and criterion.has_scale and not verdict.singular
        if is_loose or (is_weak and _needs_second_opinion(space, design, verdict)):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                tol = 1e-12 + 4 * scanned.noise_under(criterion)
                best = solve(space, t, criterion, tol=tol, device=device)
            verdict = verdict.under(np.nextafter(best.value + best.gap, 0))
        worst, kind = certifier.worst_point(design, verdict, t), certifier.kind(design)
    return Certificate.of(verdict, scanned, criterion, worst, "scan" if is_loose else kind)


def _needs_second_opinion(space: Space, design: Design, own: Verdict) -> bool:
    """An H that is singular, or nearly so, says little about the best generalised inverse."""
    if own.singular or own.gap <= 1e-10 * own.bound:
        return False
    frames = frames_of(*space.sums([design]), np.zeros(1))
    return bool(own.gap < 1e-6 * own.bound or np.linalg.norm(frames.triangle) > 1e3)
