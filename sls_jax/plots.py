"""Pictures of designs. Each function draws on `ax`, or on a new figure, and returns the figure.

They need the plot extra, which installs matplotlib.
"""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from . import assessment
from .base import checks
from .base.algebra import one_blas_thread
from .certificates.judge import Judge
from .criteria import criterion_name
from .designs import Design, SymmetricDesign
from .experiment.plans import Plan
from .solutions import Solution
from .spaces.base import Space, checked_space
from .spaces.candidates import Candidates
from .spaces.classes import WeightClasses
from .theorems import thresholds

__all__ = ["efficiency", "masses", "psi", "run_sheet"]

_MOST_POINTS, _MOST_CURVES = 20_000, 10
_INK, _ACCENT, _FAINT = "#1f4e79", "#c1440e", "#777777"


def psi(space: Space, design: Any, t: float, criterion: Any = "D", *, ax: Any = None) -> Any:
    """psi over the space against its bound. An optimal design touches it, and never crosses."""
    design = checked_space(space).admit(assessment.checked_design(design, "design"))
    space = Judge(space, criterion).space_for(design)
    space.require_scannable()
    with one_blas_thread():
        reading = space.criterion(criterion).read(space.design_moments(design), checks.t_value(t))
        if reading.singular:
            raise ValueError("the design is singular, so it has no psi to plot.")
        complete = space.extent <= _MOST_POINTS
        ids = space.ids if complete else np.sort(space.scan(reading.psi, _MOST_POINTS // 10).ids)
        x, label = _positions(space, ids)
        values = reading.psi(space.rows(ids))
    ax = _axes(ax)
    touching = values >= reading.bound * (1 - 1e-7)
    ax.plot(x[~touching], values[~touching], ".", color=_INK, label="below the bound")
    ax.plot(x[touching], values[touching], "o", color=_ACCENT, label="at or above it")
    ax.axhline(reading.bound, color=_FAINT, linestyle="--", zorder=0, label="bound")
    part = "" if complete else " (the highest points)"
    ax.set(
        xlabel=label,
        ylabel=r"$\psi$",
        title=f"{criterion_name(criterion)}-criterion, t = {t:g}{part}",
    )
    if label != "setting":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax.figure


def masses(solutions: Sequence[Solution], *, ax: Any = None) -> Any:
    """Where the mass of a sweep lies across t, with the paper's thresholds where they apply."""
    if (
        not isinstance(solutions, Sequence)
        or not solutions
        or not all(isinstance(x, Solution) for x in solutions)
    ):
        raise ValueError("solutions must be the result of a sweep.")
    ordered = sorted(solutions, key=lambda solution: solution.t)
    ts, shares = [each.t for each in ordered], [_shares(each.design) for each in ordered]
    peaks: dict[str, float] = {}
    for share in shares:
        peaks |= {name: max(mass, peaks.get(name, 0)) for name, mass in share.items()}
    shown = set(sorted(peaks, key=lambda name: -peaks[name])[:_MOST_CURVES])
    ax, first = _axes(ax), ordered[0]
    names = sorted((name for name in shown if peaks[name] > 1e-3), key=lambda n: (len(n), n))
    for name, style in zip(names, cycle(("-", "--", "-.", ":"))):  # Curves often coincide.
        curve = [share.get(name, 0) for share in shares]
        ax.plot(ts, curve, linestyle=style, marker="." if len(ts) < 40 else "", label=name)
    symmetric = all(each.design.class_masses is not None for each in (first, ordered[-1]))
    for name, value in thresholds(first.design.q, first.criterion).items() if symmetric else ():
        ax.axvline(value, color=_FAINT, linewidth=0.8)
        ax.annotate(
            f"$t_{name[1]}$", (value, 1), (3, -13), ax.get_xaxis_transform(), "offset points"
        )
    ax.set(xlabel="t", ylabel="total mass", ylim=(-0.03, 1.1))
    ax.set_title(f"{first.criterion}-optimal designs, q = {first.design.q}")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax.figure


def efficiency(design: Any, reference: Any, t: Any, criterion: Any = "D", *, ax: Any = None) -> Any:
    """The efficiency of a design or a plan across a grid of t. `reference` may be a space."""
    ts = np.sort(checks.t_grid(t))
    ratios = assessment.efficiency(design, reference, ts, criterion)
    ax = _axes(ax)
    ax.plot(ts, ratios, color=_INK, marker="." if len(ts) < 40 else "")
    ax.axhline(1, color=_FAINT, linestyle="--", linewidth=1)
    ax.set(
        xlabel="t", ylabel=f"{criterion_name(criterion)}-efficiency", title="Efficiency across t"
    )
    ax.set_ylim(min(0.95, ratios.min()) - 0.02, max(1, ratios.max()) + 0.01)
    return ax.figure


def run_sheet(plan: Plan, *, ax: Any = None) -> Any:
    """The runs of a plan as a grid. Each column is shaded by its own largest entry."""
    if not isinstance(plan, Plan):
        raise ValueError("plan must be the result of plan(...).")
    runs, q = plan.points.shape
    shades = plan.points / np.abs(plan.points).max(0).clip(np.finfo(float).tiny)
    ax, signed = _axes(ax), bool(shades.min() < 0)
    edges = np.arange(q + 1) - 0.5, np.arange(runs + 1) + 0.5
    lines = {"edgecolors": "#dddddd", "linewidth": 0.4} if max(runs, q) <= 80 else {}
    mesh = ax.pcolormesh(
        *edges, shades, cmap="RdBu" if signed else "Blues", vmin=-signed, vmax=1, **lines
    )
    if not np.isin(plan.points, (0, 1)).all():
        ax.figure.colorbar(mesh, ax=ax, label="entry / largest in its column")
    if q <= 40:
        crowded = sum(map(len, plan.names)) > 36
        ax.set_xticks(range(q), map(_literal, plan.names), rotation=90 if crowded else 0)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.set(ylabel="run", ylim=(runs + 0.5, 0.5))
    ax.set_title(f"{runs} runs, {plan.criterion}-efficiency {plan.efficiency:.1%}")
    return ax.figure


def _figure(columns: int = 1) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError('plots need matplotlib: pip install ".[plot]" in the checkout.') from None
    figure = Figure(figsize=(1.2 + 5.2 * columns, 4.2), dpi=130, layout="constrained")
    figure.subplots(1, columns)
    return figure


def _axes(ax: Any) -> Any:
    return _figure().axes[0] if ax is None else ax


def _positions(space: Space, ids: np.ndarray) -> tuple[np.ndarray, str]:
    if isinstance(space, WeightClasses):
        return ids + 1, "number of ones"
    if not isinstance(space, Candidates):
        return np.count_nonzero(space.rows(ids), axis=1), "number of objects in the run"
    settings = space.settings_at(ids)
    return (
        (settings, "setting")
        if settings is not None and settings.ndim == 1
        else (ids + 1, "candidate")
    )


def _shares(design: Design) -> dict[str, float]:
    if isinstance(design, SymmetricDesign):
        return {f"j = {j}": mass for j, mass in zip(design._classes, design._totals, strict=True)}
    if design.settings is None and design.class_totals is not None:
        return {f"j = {j}": mass for j, mass in enumerate(design.class_totals, 1)}
    heavy = np.argsort(-design.weights)[: 10 * _MOST_CURVES]
    places = design._points_at(heavy) if design.settings is None else design.settings[heavy]
    shares: dict[str, float] = {}
    for place, mass in zip(places, design.weights[heavy], strict=True):
        name = "x = " + ", ".join(f"{x:.4g}" for x in np.atleast_1d(place))
        shares[name] = shares.get(name, 0) + mass
    return shares


def _literal(name: str) -> str:
    return name.replace("$", r"\$")  # Otherwise matplotlib reads it as mathematics.
