"""Judge a design that came from anywhere: its certificate, and its efficiency against another."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .base import checks
from .base.algebra import one_blas_thread
from .base.devices import scan_devices
from .certificates import Verdict, examine
from .criteria import Criterion, Moments, Variance, criterion_name
from .designs import Design, SymmetricDesign
from .solutions import ConvergenceWarning, Solution
from .solvers.api import solve, sweep
from .spaces.base import Space, checked_space
from .spaces.candidates import Candidates
from .spaces.classes import WeightClasses
from .spaces.cube import binary
from .spaces.spread import CubeDesign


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
    space, t, name = checked_space(space), checks.t_value(t), criterion_name(criterion)
    devices = scan_devices(device)

    def report(share: float) -> None:
        if progress is not None:
            progress(share, 1.0, f"t = {t:g}: scanning {space}")

    with one_blas_thread():
        if isinstance(design, Design | Solution) or hasattr(design, "design"):
            design = checked_design(design, "design", space.q)
            space = simplest_space(space, name, design)
            space.require_scannable()
            moments = space.design_moments(design)
        else:
            space.require_scannable()
            moments = space.mass_moments(space.place(checks.masses(design, "design", space.size)))
        bound = space.criterion(criterion)
        verdict = examine(space, bound, moments, t, 1, devices, report)
        if _needs_second_opinion(space, bound, moments, verdict):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                best = solve(space, t, criterion, tol=1e-12, device=device)
            verdict = verdict.tightened(best.value, best.efficiency_bound)
    worst = space.points_at(verdict.scan.ids)[0]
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
            design = checked_design(design, "design", reference.q)
            space = simplest_space(reference, name, design)
            values = _values(space.criterion(criterion), space.design_moments(design), ts)
            best = np.array([found.value for found in sweep(reference, ts, criterion)])
        else:
            if name == "I":
                raise ValueError('"I" averages over a space: give that space as the reference.')
            design = checked_design(design, "design")
            pair = design, checked_design(reference, "reference", design.q)
            space, moments = _common_frame(name, pair)
            values, best = (_values(space.criterion(criterion), each, ts) for each in moments)
    if np.isinf(best).any():
        raise ValueError("reference is singular, so no efficiency can be measured against it.")
    ratios = relative_efficiency(values, best, name, design.q)
    return ratios if np.ndim(t) else float(ratios[0])


def relative_efficiency(value: Any, best: Any, criterion: str, q: int) -> Any:
    return np.exp((value - best) / q) if criterion == "D" else best / value


def checked_design(design: Any, name: str, q: int | None = None) -> Design:
    """The design itself, or that of a solution or a plan."""
    design = getattr(design, "design", design)
    if not isinstance(design, Design):
        raise ValueError(
            f"{name} must be a Design(points, weights), but its type is {type(design).__name__}."
        )
    if q is not None and design.q != q:
        raise ValueError(f"the points of {name} have {design.q} entries, and they need {q}.")
    return design


def simplest_space(space: Space, criterion: str, design: Design) -> Space:
    """Where everything is symmetric, psi is constant on a class, so q points stand for all."""
    plain = space.is_symmetric and criterion != "linear"
    return WeightClasses(space.q) if plain and isinstance(design, SymmetricDesign) else space


def _needs_second_opinion(space: Space, bound: Criterion, moments: Moments, own: Verdict) -> bool:
    """A singular H has many generalised inverses, and most of them give a loose bound."""
    if own.singular or not isinstance(bound, Variance) or not bound.partial:
        return False
    return bool(space.determinant().read(moments, 0.0).singular)


def _common_frame(criterion: str, designs: tuple[Design, Design]) -> tuple[Space, list[Moments]]:
    q = designs[0].q
    if criterion != "linear" and all(isinstance(design, SymmetricDesign) for design in designs):
        classes = WeightClasses(q)
        return classes, [classes.design_moments(design) for design in designs]
    if any(isinstance(design, SymmetricDesign | CubeDesign) for design in designs):
        return binary(q), [design._moments for design in designs]
    (first, first_weights), (second, second_weights) = (design._support() for design in designs)
    both = np.vstack([first, second])
    try:
        space = Candidates(both, None)
    except ValueError:  # Both are singular, as c-optimal designs may be: add rows to span.
        axes = np.diag(np.where(both.any(0), np.abs(both).max(0), 1))
        space = Candidates(np.vstack([both, axes]), None)
    rows = np.split(space.all_rows, [len(first), len(both)])
    return space, [Moments.of(rows[0], first_weights), Moments.of(rows[1], second_weights)]


def _values(criterion: Criterion, moments: Moments, ts: np.ndarray) -> np.ndarray:
    step = max(1, 2**20 // moments.covariance.size)
    readings = (criterion.read(moments, ts[low : low + step]) for low in range(0, len(ts), step))
    return np.concatenate([np.where(each.singular, -np.inf, each.value) for each in readings])
