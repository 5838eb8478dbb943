"""Judge a design that came from anywhere: its certificate, and its efficiency against another."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .base import checks
from .base.algebra import one_blas_thread
from .base.devices import scan_devices
from .certificates.judge import Judge
from .criteria import criterion_name
from .designs import Design, SymmetricDesign, labelled_design
from .solutions import ConvergenceWarning, Solution
from .solvers.api import solve, sweep
from .spaces.base import Space, checked_space, columns_by_name
from .spaces.candidates import Candidates
from .spaces.cube import Cube
from .spaces.finder import Finder
from .spaces.regression import Regression
from .spaces.spread import CubeDesign, spread_design


@dataclass(frozen=True, eq=False)
class Certificate:
    """The optimum is at most `gap` above `value`, and the efficiency at least `efficiency_bound`.

    `worst_point` has the largest psi: it is where more mass would help most.
    """

    value: float
    gap: float
    efficiency_bound: float
    worst_point: Float[np.ndarray, "q"]


def certify(
    space: Space,
    design: Any,
    t: float,
    criterion: Any = "D",
    *,
    device: str | None = None,
    progress: checks.Progress | None = None,
) -> Certificate:
    """Lemmas 3 and 4 for a `Design`, or for masses on the points of the space.

    On a cube it streams over the points and stores none. A singular design has the value -inf.

    >>> from sls_jax import Design, binary
    >>> found = certify(binary(2), Design([[1, 0], [0, 1]], [1, 1]), 0.0)
    >>> round(found.gap, 12), found.worst_point.tolist()
    (2.0, [1.0, 1.0])
    """
    space, t, _ = checked_space(space), checks.t_value(t), criterion_name(criterion)
    judge = Judge(space, criterion, scan_devices(device))

    def report(share: float) -> None:
        if progress is not None:
            progress(share, 1.0, f"t = {t:g}: scanning {space}")

    with one_blas_thread():
        if isinstance(design, Design | Solution) or hasattr(design, "design"):
            design = space.admit(checked_design(design, "design"))
        else:
            space.require_scannable()
            design = spread_design(space, space.place(checks.masses(design, "design", space.size)))
        judge.space_for(design).require_scannable()
        verdict = judge.verdict(design, t, report)
        if judge.needs_second_opinion(design, verdict):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                best = solve(space, t, criterion, tol=1e-12, device=device)
            verdict = verdict.under(np.nextafter(best.value + best.gap, 0))
    worst = judge.space_for(design).points_at(verdict.scan.ids)[0]
    return Certificate(verdict.value, verdict.gap, verdict.efficiency_bound, worst)


def efficiency(design: Any, reference: Any, t: Any, criterion: Any = "D") -> Any:
    """The share of the runs that `reference` would need to do as well as `design`.

    That is (det H / det H_ref)^(1/q) for D, and the ratio of the variances otherwise. If
    `reference` is a space, it stands for the optimal design at each t. A grid of t gives an array.

    >>> from sls_jax import binary, theory
    >>> efficiency(theory.p_odd(3), binary(3), [0.5, 0.9], "A").round(4).tolist()
    [1.0, 0.8]
    """
    ts, name = checks.t_grid(t), criterion_name(criterion)
    with one_blas_thread():
        if isinstance(reference, Space):
            space, design = reference, reference.admit(checked_design(design, "design"))
            values = Judge(space, criterion).values(design, ts)
            best = np.array([found.value for found in sweep(space, ts, criterion)])
        else:
            if name == "I":
                raise ValueError('"I" averages over a space: give that space as the reference.')
            pair = checked_design(design, "design"), checked_design(reference, "reference")
            space, *designs = _common_space(*pair)
            values, best = (Judge(space, criterion).values(each, ts) for each in designs)
    if np.isinf(best).any():
        raise ValueError("reference is singular, so no efficiency can be measured against it.")
    ratios = relative_efficiency(values, best, name, space.q)
    return ratios if np.ndim(t) else float(ratios[0])


def relative_efficiency(value: Any, best: Any, criterion: str, q: int) -> Any:
    return np.exp((value - best) / q) if criterion == "D" else best / value


def checked_design(design: Any, name: str) -> Design:
    """The design itself, or that of a solution or a plan."""
    design = getattr(design, "design", design)
    if not isinstance(design, Design):
        raise ValueError(
            f"{name} must be a Design(points, weights), but its type is {type(design).__name__}."
        )
    return design


def _common_space(design: Design, reference: Design) -> tuple[Space, Design, Design]:
    """A space in which both can be read, and both as the reference's model sees them."""
    if design.settings is not None and isinstance(reference._home, Regression):
        return reference._home, reference._home.under_model(design), reference
    if design.settings is not None and reference.settings is not None:
        design = _at_known_settings(design, reference)
    q, names = reference.q, reference._names
    cube = Cube(q, 2, None, names)
    order = columns_by_name(design, cube)
    if order != sorted(order) and not isinstance(design, SymmetricDesign):
        design = Design(design.points[:, order], design.weights)
    if any(isinstance(each, SymmetricDesign | CubeDesign) for each in (design, reference)):
        return cube, design, reference
    both = np.vstack([design._support()[0], reference._support()[0]])
    try:
        return Candidates(both, names), design, reference
    except ValueError:  # Both are singular, as c-optimal designs may be: add rows to span.
        axes = np.diag(np.where(both.any(0), np.abs(both).max(0), 1))
        return Candidates(np.vstack([both, axes]), names), design, reference


def _at_known_settings(design: Design, reference: Design) -> Design:
    """A reference without its model still has that model's gradients at its own settings."""
    ids, found = np.zeros(0, int), np.array([False])
    if np.asarray(design.settings).shape[1:] == np.asarray(reference.settings).shape[1:]:
        ids, found = Finder(np.asarray(reference.settings)).find(np.asarray(design.settings))
    if not found.all():
        raise ValueError(
            "the reference was saved without its model, so the design's settings cannot be judged "
            "under that model: give regression(...) as the reference."
        )
    return labelled_design(reference.points[ids], design.weights, reference._names)
