"""psi over a space, and masses and efficiencies across t."""

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..assessment import efficiency as comparing
from ..base import checks
from ..base.algebra import one_blas_thread
from ..certificates.choice import must_relax
from ..certificates.values import simplest_space
from ..criteria.moments import Quadratic
from ..criteria.named import CriterionLike, checked_criterion
from ..designs.design import Design, DesignLike, checked_design
from ..designs.measures import thresholds
from ..designs.symmetric import counted
from ..formulas.grids import product_of
from ..kernels.feasible import scattered
from ..kernels.lattice import Lattice
from ..solvers.solutions import Solution
from ..spaces.candidates import Candidates
from ..spaces.classes import WeightClasses
from ..spaces.interface import (
    Space,
    checked_space,
    design_moments,
    labels_of,
    objective_of,
    require_scannable,
)
from ..spaces.model import Model
from ..spaces.stages import own_stage, staged
from .canvas import ACCENT, FAINT, INK, axes_of, literal
from .factors import Layout, draw_psi, table_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_POINTS, _MOST_CURVES = 20_000, 10
_OBJECTS = "number of objects in the run"


def psi(
    space: Space,
    design: DesignLike,
    t: float,
    criterion: CriterionLike = "D",
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """psi over the space against its bound. An optimal design touches it, and never crosses.

    >>> from sls_jax import binary, solve
    >>> psi(binary(5), solve(binary(5), 0.5), 0.5).savefig("psi.png")
    """
    own = own_stage(design)
    space = checked_space(space)
    design = space.admit(checked_design(design, "design"))
    criterion = checked_criterion(criterion)
    criterion = staged(space, criterion, own.done, own.share) if own else criterion
    space = simplest_space(space, criterion, design)
    if not must_relax(space):
        require_scannable(space)
    with one_blas_thread():
        reading = objective_of(space, criterion).read(
            design_moments(space, design), checks.t_value(t)
        )
        if reading.singular:
            raise ValueError("the design is singular, so it has no psi to plot.")
        axes, title = axes_of(ax), f"{criterion.name}-criterion, t = {t:g}"
        if space.settings is not None and design.settings is not None:
            settings, rows = _drawn_settings(space)
            both = rows, space.basis.rows(design.points).high
            values, heights = (np.asarray(reading.psi(each)) for each in both)
            layout = Layout.of(labels_of(space, settings))
            axes.set_title(
                title + draw_psi(axes, layout, values, float(reading.bound), design, heights)
            )
            return axes.figure
        rows, x, label, part = _shown_points(space, design, reading.psi)
        values = np.asarray(reading.psi(rows))
    touching = values >= reading.bound * (1 - 1e-7)
    axes.plot(x[~touching], values[~touching], ".", color=INK, label="below the bound")
    axes.plot(x[touching], values[touching], "o", color=ACCENT, label="at or above it")
    axes.axhline(reading.bound, color=FAINT, linestyle="--", zorder=0, label="bound")
    axes.set(xlabel=label, ylabel=r"$\psi$", title=title + part)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return axes.figure


def _drawn_settings(space: Space) -> tuple[np.ndarray | None, np.ndarray]:
    """The settings at which psi is drawn, and their rows. A steep interval gets more of them."""
    if not (isinstance(space, Model) and space.is_continuous and len(space.formula.intervals) < 3):
        return space.settings, space.store.all_rows
    grids = [np.unique(column) for column in space.table.T]
    for column in space.formula.curved_intervals:
        axis = space.axes[column]
        if not axis.is_served_by(grids[column]):
            grids[column] = np.union1d(grids[column], axis.by_length(len(grids[column])))
    table = product_of(grids)
    return space.as_settings(table), space.basis.rows(space.gradients(table)).high


def masses(solutions: Sequence[Solution], *, ax: "Axes | None" = None) -> "Figure":
    """Where the mass of a sweep lies across t, with the paper's thresholds where they apply.

    >>> from sls_jax import binary, sweep
    >>> masses(sweep(binary(6), np.linspace(0, 0.99, 100), "A")).savefig("masses.png")
    """
    if (
        not isinstance(solutions, Sequence)
        or not solutions
        or not all(isinstance(x, Solution) for x in solutions)
    ):
        raise ValueError("solutions must be the result of a sweep.")
    ordered = sorted(solutions, key=lambda solution: solution.t)
    if (
        (space := ordered[0].origin.space)
        and space.is_continuous
        and len(space.factor_names or ()) == 1
    ):
        return _places(axes_of(ax), ordered)
    ts, shares = [each.t for each in ordered], [_shares(each.design) for each in ordered]
    peaks: dict[str, float] = {}
    for share in shares:
        peaks |= {name: max(mass, peaks.get(name, 0)) for name, mass in share.items()}
    shown = set(sorted(peaks, key=lambda name: -peaks[name])[:_MOST_CURVES])
    axes, first = axes_of(ax), ordered[0]
    names = sorted((name for name in shown if peaks[name] > 1e-3), key=lambda n: (len(n), n))
    for name, style in zip(names, cycle(("-", "--", "-.", ":"))):  # Curves often coincide.
        curve = [share.get(name, 0) for share in shares]
        axes.plot(ts, curve, linestyle=style, marker="." if len(ts) < 40 else "", label=name)
    symmetric = all(each.design.class_masses is not None for each in (first, ordered[-1]))
    for name, value in thresholds(first.design.q, first.criterion).items() if symmetric else ():
        axes.axvline(value, color=FAINT, linewidth=0.8)
        axes.annotate(
            f"$t_{name[1]}$", (value, 1), (3, -13), axes.get_xaxis_transform(), "offset points"
        )
    axes.set(xlabel="t", ylabel="total mass", ylim=(-0.03, 1.1))
    axes.set_title(f"{first.criterion}-optimal designs, q = {first.design.q}")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes.figure


def efficiency(
    design: DesignLike,
    reference: DesignLike | Space,
    t: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """The efficiency of a design or a plan across a grid of t. `reference` may be a space.

    >>> from sls_jax import binary, solve
    >>> efficiency(solve(binary(4), 0.5), binary(4), [0, 0.5, 0.9, 0.99]).savefig("efficiency.png")
    """
    ts = np.sort(checks.t_grid(t))
    ratios = np.asarray(comparing.efficiency(design, reference, ts, criterion))
    return draw_efficiency(axes_of(ax), ts, ratios, checked_criterion(criterion).name)


def draw_efficiency(axes: "Axes", ts: np.ndarray, ratios: np.ndarray, criterion: str) -> "Figure":
    axes.plot(ts, ratios, color=INK, marker="." if len(ts) < 40 else "")
    axes.axhline(1, color=FAINT, linestyle="--", linewidth=1)
    axes.set(xlabel="t", ylabel=f"{criterion}-efficiency", title="Efficiency across t")
    axes.set_ylim(min(0.95, ratios.min()) - 0.02, max(1, ratios.max()) + 0.01)
    return axes_of(axes).figure


def _places(axes: "Axes", solutions: Sequence[Solution]) -> "Figure":
    """On an interval the points move with t, so each is a disc whose area is its mass."""
    for each in solutions:
        places, weights = table_of(each.design.settings)[:, 0], each.design.weights
        axes.scatter(np.full(len(places), each.t), places, 300 * weights, INK)
    Layout.of(solutions[0].design.labels).mark(axes.yaxis, 0)
    axes.set(xlabel="t", title=f"{solutions[0].criterion}-optimal designs: area is mass")
    axes.margins(0.08)
    return axes_of(axes).figure


def _shown_points(
    space: Space, design: Design, psi: Quadratic
) -> tuple[np.ndarray, np.ndarray, str, str]:
    """Rows, their places on the axis, its label, and which part of the space they are."""
    store, count = space.store, _MOST_POINTS // 10
    if isinstance(store, Lattice) and must_relax(space):
        random = np.random.default_rng(0)
        others = scattered(store.constraints, store.spanning_points, count, random, lean=1.0)
        own = form.draws(count, random) if (form := counted(design)) else design.support()[0]
        rows = np.vstack([own[:count], others])
        return rows, rows.sum(1), _OBJECTS, " (a sample of the points)"
    is_whole = store.extent <= _MOST_POINTS
    ids = store.ids if is_whole else np.sort(store.scan(psi, count).ids)
    return store.rows(ids), *_positions(space, ids), "" if is_whole else " (the highest points)"


def _positions(space: Space, ids: np.ndarray) -> tuple[np.ndarray, str]:
    if isinstance(space, WeightClasses):
        return ids + 1, "number of ones"
    if not isinstance(space, Candidates):
        return np.count_nonzero(space.store.rows(ids), axis=1), _OBJECTS
    return ids + 1, "candidate"


def _shares(design: Design) -> dict[str, float]:
    if law := design.law():
        return {f"j = {j}": mass for j, mass in zip(*law, strict=True)}
    heavy = np.argsort(-design.weights)[: 10 * _MOST_CURVES]
    if design.settings is None:
        names = ["x = " + ", ".join(f"{x:.4g}" for x in row) for row in design.points_at(heavy)]
    else:
        names = design.labels._replace(settings=design.settings[heavy]).words()
    shares: dict[str, float] = {}
    for name, mass in zip(map(literal, names), design.weights[heavy], strict=True):
        shares[name] = shares.get(name, 0) + mass
    return shares
