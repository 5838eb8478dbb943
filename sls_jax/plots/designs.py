"""psi over a space, and masses and efficiencies across t."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.algebra import one_blas_thread
from ..certificates.evaluation import scenario_values, simplest_space
from ..comparison import efficiency as comparing
from ..criteria.moments import Quadratic
from ..criteria.named import CriterionLike, checked_criterion
from ..designs.design import Design, DesignLike, checked_design
from ..designs.paper_measures import thresholds
from ..kernels.cube.constraints import random_feasible_points
from ..problems.prior_runs import checked_done_and_share, prior_runs_of
from ..problems.problem import Problem
from ..solvers.job import Job
from ..solvers.options import Options
from ..solvers.route import route
from ..solvers.solutions import RobustSolution, Solution, format_t
from ..spaces.cube import OBJECT_COUNT_LABEL
from ..spaces.interface import (
    Space,
    checked_space,
    design_moments,
    labels_of,
)
from ..spaces.orbits import orbit_space_of
from .drawing import (
    ACCENT_COLOUR,
    GUIDE_COLOUR,
    MAIN_COLOUR,
    FactorLayout,
    draw_psi,
    escaped_label,
    given_or_new_axes,
    settings_matrix,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_POINTS, _MOST_CURVES = 20_000, 10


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
    prior_runs = prior_runs_of(design)
    space = checked_space(space)
    design = space.validate_design(checked_design(design, "design"))
    criterion = checked_criterion(criterion)
    if prior_runs is not None:
        prior_runs = checked_done_and_share(space, prior_runs.design, prior_runs.share)
    ts = np.array([checks.checked_t(t)])
    return draw_sensitivity(Problem((space,), ts, criterion, None, prior_runs), design, ax)


def draw_sensitivity(problem: Problem, design: Design, ax: "Axes | None") -> "Figure":
    """Draw psi for a design that lies in the problem's first space, at its first t."""
    criterion = problem.criterion
    t = float(problem.ts[0])
    space = simplest_space(problem.space, problem, design)
    if not space.needs_relaxation:
        space.require_scannable()
    with one_blas_thread():
        reading = problem.objective_on(space).evaluate(design_moments(space, design), t)
        if reading.singular:
            raise ValueError("the design is singular, so it has no psi to plot.")
        axes, title = given_or_new_axes(ax), f"{criterion.name}-criterion, t = {t:g}"
        if space.settings is not None and design.settings is not None:
            settings, rows = space.plot_grid()
            both = rows, space.basis.rows(design.points).high
            values, heights = (np.asarray(reading.psi(each)) for each in both)
            layout = FactorLayout.of(labels_of(space, settings))
            axes.set_title(
                title + draw_psi(axes, layout, values, float(reading.bound), design, heights)
            )
            return axes.figure
        rows, x, label, part = _shown_points(space, design, reading.psi)
        values = np.asarray(reading.psi(rows))
    touching = values >= reading.bound * (1 - 1e-7)
    axes.plot(x[~touching], values[~touching], ".", color=MAIN_COLOUR, label="below the bound")
    axes.plot(x[touching], values[touching], "o", color=ACCENT_COLOUR, label="at or above it")
    axes.axhline(reading.bound, color=GUIDE_COLOUR, linestyle="--", zorder=0, label="bound")
    axes.set(xlabel=label, ylabel=r"$\psi$", title=title + part)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return axes.figure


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
        return _places(given_or_new_axes(ax), ordered)
    ts, shares = [each.t for each in ordered], [_shares(each.design) for each in ordered]
    peaks: dict[str, float] = {}
    for share in shares:
        peaks |= {name: max(mass, peaks.get(name, 0)) for name, mass in share.items()}
    shown = set(sorted(peaks, key=lambda name: -peaks[name])[:_MOST_CURVES])
    axes, first = given_or_new_axes(ax), ordered[0]
    names = sorted((name for name in shown if peaks[name] > 1e-3), key=lambda n: (len(n), n))
    for name, style in zip(names, cycle(("-", "--", "-.", ":"))):  # Curves often coincide.
        curve = [share.get(name, 0) for share in shares]
        axes.plot(ts, curve, linestyle=style, marker="." if len(ts) < 40 else "", label=name)
    symmetric = all(each.design.class_masses is not None for each in (first, ordered[-1]))
    for name, value in thresholds(first.design.q, first.criterion).items() if symmetric else ():
        axes.axvline(value, color=GUIDE_COLOUR, linewidth=0.8)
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
    ts = np.sort(checks.checked_t_grid(t))
    ratios = np.asarray(comparing.efficiency(design, reference, ts, criterion))
    return draw_efficiency(given_or_new_axes(ax), ts, ratios, checked_criterion(criterion).name)


def draw_efficiency(axes: "Axes", ts: np.ndarray, ratios: np.ndarray, criterion: str) -> "Figure":
    axes.plot(ts, ratios, color=MAIN_COLOUR, marker="." if len(ts) < 40 else "")
    axes.axhline(1, color=GUIDE_COLOUR, linestyle="--", linewidth=1)
    axes.set(xlabel="t", ylabel=f"{criterion}-efficiency", title="Efficiency across t")
    axes.set_ylim(min(0.95, ratios.min()) - 0.02, max(1, ratios.max()) + 0.01)
    return given_or_new_axes(axes).figure


def _places(axes: "Axes", solutions: Sequence[Solution]) -> "Figure":
    """On an interval the points move with t, so each is a disc whose area is its mass."""
    for each in solutions:
        places, weights = settings_matrix(each.design.settings)[:, 0], each.design.weights
        axes.scatter(np.full(len(places), each.t), places, 300 * weights, MAIN_COLOUR)
    FactorLayout.of(solutions[0].design.labels).label_axis(axes.yaxis, 0)
    axes.set(xlabel="t", title=f"{solutions[0].criterion}-optimal designs: area is mass")
    axes.margins(0.08)
    return given_or_new_axes(axes).figure


def _shown_points(
    space: Space, design: Design, psi: Quadratic
) -> tuple[np.ndarray, np.ndarray, str, str]:
    """Rows, their places on the axis, its label, and which part of the space they are."""
    store = space.store
    lattice = store.lattice
    count = _MOST_POINTS // 10
    if lattice is not None and space.needs_relaxation:
        random = np.random.default_rng(0)
        others = random_feasible_points(
            lattice.constraints, lattice.spanning_points, count, random, tilt_scale=1.0
        )
        own = design.on_orbits.draws(count, random) if design.on_orbits else design.support()[0]
        rows = np.vstack([own[:count], others])
        return rows, rows.sum(1), OBJECT_COUNT_LABEL, " (a sample of the points)"
    is_whole = store.extent <= _MOST_POINTS
    ids = store.ids if is_whole else np.sort(store.scan(psi, count).ids)
    axis = space.plot_axis(ids)
    return store.rows(ids), axis.positions, axis.label, "" if is_whole else " (the highest points)"


def _shares(design: Design) -> dict[str, float]:
    if law := design.class_distribution():
        return {f"j = {j}": mass for j, mass in zip(*law, strict=True)}
    heavy = np.argsort(-design.weights)[: 10 * _MOST_CURVES]
    if design.settings is None:
        names = ["x = " + ", ".join(f"{x:.4g}" for x in row) for row in design.points_at(heavy)]
    else:
        names = design.labels._replace(settings=design.settings[heavy]).describe_settings()
    shares: dict[str, float] = {}
    for name, mass in zip(map(escaped_label, names), design.weights[heavy], strict=True):
        shares[name] = shares.get(name, 0) + mass
    return shares


def scenarios(result: RobustSolution, *, ax: "Axes | None" = None) -> "Figure":
    """The efficiencies of a result of `maximin` or `bayesian`, and of the middle scenario's design.

    The axis runs along t or along the models, whichever are more.

    >>> from sls_jax import binary, maximin
    >>> scenarios(maximin(binary(4), [0, 0.5, 0.9, 0.99])).savefig("scenarios.png")
    """
    if not isinstance(result, RobustSolution):
        raise ValueError("result must come from maximin or bayesian.")
    models, criterion = [x.space for x in result.origins if x.space], result.origin.criterion
    if result.efficiencies is None or criterion is None:
        raise ValueError("a custom criterion has no efficiency to plot.")
    if len(models) < len(result.origins):
        raise ValueError("the file did not hold its spaces, so solve again to plot.")
    order, middle = np.argsort(result.ts), (len(models) - 1) // 2
    ts, own = result.ts[order], result.efficiencies[:, order]
    t = float(ts[(len(ts) - 1) // 2])
    problem = Problem(tuple(models), ts, criterion, None, result.origin.prior_runs)
    in_the_middle = replace(problem, spaces=(models[middle],), ts=np.array([t]))
    single = Job(route(in_the_middle, Options())).solve()[0].design
    with one_blas_thread():
        values, base = (_values(problem, x) for x in (single, result.design))
    other = own * criterion.efficiency(values, np.where(own > 0, base, -1), result.design.q)
    name = f"for t = {format_t(t)}" + (f", model {middle}" if len(models) > 1 else "")
    along_t, axes = len(ts) >= len(models), given_or_new_axes(ax)
    x = ts if along_t else np.arange(len(models))
    for shares, colour, label in ((other, MAIN_COLOUR, name), (own, ACCENT_COLOUR, result.goal)):
        style = {"color": colour, "marker": "." if len(x) < 40 else "", "linewidth": 1.3}
        axes.plot(x, shares.T if along_t else shares, **style)[0].set_label(label)
    axes.axhline(1, color=GUIDE_COLOUR, linestyle="--", linewidth=1)
    axes.xaxis.get_major_locator().set_params(integer=not along_t)
    axes.set(xlabel="t" if along_t else "model", ylabel=f"{result.criterion}-efficiency")
    lines = f", a line for each {'model' if along_t else 't'}" if min(own.shape) > 1 else ""
    axes.set_title(f"Efficiency in each scenario{lines}")
    axes.legend(title="design", frameon=False)
    return axes.figure


def _values(problem: Problem, design: Design) -> np.ndarray:
    """The value of a design in each scenario, by way of orbits if it is held on them."""
    orbits = orbit_space_of(
        problem.space, problem.criterion, problem.prior_runs, include_unconstrained=True
    )
    if orbits is not None and orbits.has_same_groups(design):
        problem = replace(problem, spaces=(orbits,))
    return scenario_values(problem, design)
