"""Plots of designs: the sensitivity function psi over a space, and masses and efficiencies by t."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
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
from ..spaces.interface import PlotAxis, Space, checked_space, design_moments, labels_of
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

# A plot of psi shows all of a space with up to this many points. Of a larger one it shows this many
# of the highest, or a sample of this size if the space is too large to scan.
_MAX_POINTS = 20_000
_SAMPLE_SIZE = 2_000
# The most curves in a plot of masses.
_MAX_CURVES = 10


def psi(
    space: Space,
    design: DesignLike,
    t: float,
    criterion: CriterionLike = "D",
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the sensitivity function psi of a design over a space, against its bound.

    By the equivalence theorem, a design is optimal if psi(x) <= bound at every point x. It then
    touches the bound at the design's own points. psi is drawn over the factors if the space has
    any. A large space without factors is shown by its highest points, or by a sample.

    Args:
        space: The design space.
        design: A design, a solution or a plan in that space.
        t: The asymmetry of the errors, in [0, 1).
        criterion: "D", "A", "I", the result of `linear`, `subset` or `custom`, or a `Criterion`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If an argument is invalid, if the design is singular or leaves the space, if
            the space is too large to scan, or if matplotlib is not installed.

    Example:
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
    t = float(problem.ts[0])
    space = simplest_space(problem.space, problem, design)
    with one_blas_thread():
        evaluation = problem.objective_on(space).evaluate(design_moments(space, design), t)
        if evaluation.singular:
            raise ValueError("the design is singular, so it has no psi to plot.")
        axes = given_or_new_axes(ax)
        title = f"{problem.criterion.name}-criterion, t = {t:g}"
        if space.settings is not None and design.settings is not None:
            settings, rows = space.plot_grid()
            values = np.asarray(evaluation.psi(rows))
            design_values = np.asarray(evaluation.psi(space.basis.rows(design.points).high))
            layout = FactorLayout.of(labels_of(space, settings))
            remark = draw_psi(axes, layout, values, float(evaluation.bound), design, design_values)
            axes.set_title(title + remark)
            return axes.figure
        rows, axis, remark = _points_to_show(space, design, evaluation.psi)
        values = np.asarray(evaluation.psi(rows))

    x = axis.positions
    touches = values >= evaluation.bound * (1 - 1e-7)
    axes.plot(x[~touches], values[~touches], ".", color=MAIN_COLOUR, label="below the bound")
    axes.plot(x[touches], values[touches], "o", color=ACCENT_COLOUR, label="at or above it")
    axes.axhline(evaluation.bound, color=GUIDE_COLOUR, linestyle="--", zorder=0, label="bound")
    axes.set(xlabel=axis.label, ylabel=r"$\psi$", title=title + remark)
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend()
    return axes.figure


def _points_to_show(
    space: Space, design: Design, psi: Quadratic
) -> tuple[np.ndarray, PlotAxis, str]:
    """The points at which psi is drawn, in a space without factors.

    Returns:
        The points in the coordinates that psi takes, their places on the horizontal axis, and words
        to add to the title if they are only a part of the space.
    """
    store = space.store
    cube = store.lattice
    if cube is not None and not space.is_scannable:
        random = np.random.default_rng(0)
        spanning = cube.spanning_points if cube.constrained else np.eye(cube.q)
        others = random_feasible_points(
            cube.constraints, spanning, _SAMPLE_SIZE, random, tilt_scale=1.0
        )
        if cube.levels == 3:
            others = others * random.choice([-1, 1], others.shape)
        if design.on_orbits:
            support = design.on_orbits.draws(_SAMPLE_SIZE, random)
        else:
            support = design.support()[0]
        rows = np.vstack([support[:_SAMPLE_SIZE], others])
        axis = PlotAxis(np.count_nonzero(rows, axis=1), OBJECT_COUNT_LABEL)
        return rows, axis, " (a sample of the points)"
    if store.extent <= _MAX_POINTS:
        ids = store.ids
        remark = ""
    else:
        ids = np.sort(store.scan(psi, _SAMPLE_SIZE).ids)
        remark = " (the highest points)"
    return store.rows(ids), space.plot_axis(ids), remark


def masses(solutions: Sequence[Solution], *, ax: "Axes | None" = None) -> "Figure":
    """Plot where the mass of the optimal design lies, against t.

    Each of the heaviest points gets a curve. On a binary cube, a curve is instead the total mass of
    the points with j ones. For symmetric D- and A-optimal designs there, lines mark the values of t
    at which the optimum changes its form. On a single interval the points move with t, so each is
    drawn as a disc whose area is its mass.

    Args:
        solutions: The result of `sweep`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If `solutions` is not a list of solutions, or if matplotlib is not installed.

    Example:
        >>> from sls_jax import binary, sweep
        >>> masses(sweep(binary(6), np.linspace(0, 0.99, 100), "A")).savefig("masses.png")
    """
    if (
        not isinstance(solutions, Sequence)
        or not solutions
        or not all(isinstance(solution, Solution) for solution in solutions)
    ):
        raise ValueError("solutions must be the result of a sweep.")
    by_t = sorted(solutions, key=lambda solution: solution.t)
    space = by_t[0].origin.space
    axes = given_or_new_axes(ax)
    if space and space.is_continuous and len(space.factor_names or ()) == 1:
        _draw_moving_points(axes, by_t)
    else:
        _draw_mass_curves(axes, by_t)
    return axes.figure


def _draw_moving_points(axes: "Axes", solutions: Sequence[Solution]) -> None:
    """Draw the points of designs on one interval against t, as discs whose areas are the masses."""
    for solution in solutions:
        settings = settings_matrix(solution.design.settings)[:, 0]
        ts = np.full(len(settings), solution.t)
        axes.scatter(ts, settings, s=300 * solution.design.weights, c=MAIN_COLOUR)
    FactorLayout.of(solutions[0].design.labels).label_axis(axes.yaxis, 0)
    axes.set(xlabel="t", title=f"{solutions[0].criterion}-optimal designs: area is mass")
    axes.margins(0.08)


def _draw_mass_curves(axes: "Axes", solutions: Sequence[Solution]) -> None:
    """Draw the masses that reach the highest values against t. The solutions are in order of t."""
    ts = [solution.t for solution in solutions]
    masses_by_t = [_named_masses(solution.design) for solution in solutions]
    peaks: dict[str, float] = {}
    for named_masses in masses_by_t:
        for name, mass in named_masses.items():
            peaks[name] = max(mass, peaks.get(name, 0))
    heaviest = sorted(peaks, key=lambda name: -peaks[name])[:_MAX_CURVES]
    names = [name for name in heaviest if peaks[name] > 1e-3]
    names.sort(key=lambda name: (len(name), name))
    for name, style in zip(names, cycle(("-", "--", "-.", ":"))):  # Curves often coincide.
        curve = [named_masses.get(name, 0) for named_masses in masses_by_t]
        axes.plot(ts, curve, linestyle=style, marker=_marker_for(len(ts)), label=name)

    first = solutions[0]
    if first.design.class_masses is not None and solutions[-1].design.class_masses is not None:
        for name, threshold in thresholds(first.design.q, first.criterion).items():
            axes.axvline(threshold, color=GUIDE_COLOUR, linewidth=0.8)
            axes.annotate(
                f"$t_{name[1]}$",
                xy=(threshold, 1),
                xytext=(3, -13),
                xycoords=axes.get_xaxis_transform(),
                textcoords="offset points",
            )
    axes.set(xlabel="t", ylabel="total mass", ylim=(-0.03, 1.1))
    axes.set_title(f"{first.criterion}-optimal designs, q = {first.design.q}")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _named_masses(design: Design) -> dict[str, float]:
    """The mass of each number of ones, or else of each heavy point, under its name in a legend."""
    if distribution := design.class_distribution():
        return {f"j = {j}": mass for j, mass in zip(*distribution, strict=True)}
    heavy = np.argsort(-design.weights)[: 10 * _MAX_CURVES]
    if design.settings is None:
        points = design.points_at(heavy)
        names = ["x = " + ", ".join(f"{entry:.4g}" for entry in point) for point in points]
    else:
        names = design.labels._replace(settings=design.settings[heavy]).describe_settings()
    named_masses: dict[str, float] = {}
    for name, mass in zip(map(escaped_label, names), design.weights[heavy], strict=True):
        named_masses[name] = named_masses.get(name, 0) + mass
    return named_masses


def efficiency(
    design: DesignLike,
    reference: DesignLike | Space,
    t: ArrayLike,
    criterion: CriterionLike = "D",
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """Plot the efficiency of a design against t, as `sls_jax.efficiency` gives it.

    Args:
        design: A design, a solution or a plan.
        reference: The same, or a space, which stands for its optimum at each t.
        t: A grid of values of the asymmetry, each in [0, 1).
        criterion: "D", "A", "I", the result of `linear` or `subset`, or a `Criterion`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If `sls_jax.efficiency` refuses the arguments, or if matplotlib is not
            installed.

    Example:
        >>> from sls_jax import binary, solve
        >>> design = solve(binary(4), 0.5)
        >>> efficiency(design, binary(4), [0, 0.5, 0.9, 0.99]).savefig("efficiency.png")
    """
    ts = np.sort(checks.checked_t_grid(t))
    ratios = np.asarray(comparing.efficiency(design, reference, ts, criterion))
    return draw_efficiency(given_or_new_axes(ax), ts, ratios, checked_criterion(criterion).name)


def draw_efficiency(axes: "Axes", ts: np.ndarray, ratios: np.ndarray, criterion: str) -> "Figure":
    """Draw the efficiencies `ratios` against t, under the criterion with this name."""
    axes.plot(ts, ratios, color=MAIN_COLOUR, marker=_marker_for(len(ts)))
    axes.axhline(1, color=GUIDE_COLOUR, linestyle="--", linewidth=1)
    axes.set(xlabel="t", ylabel=f"{criterion}-efficiency", title="Efficiency across t")
    axes.set_ylim(min(0.95, ratios.min()) - 0.02, max(1, ratios.max()) + 0.01)
    return given_or_new_axes(axes).figure


def scenarios(result: RobustSolution, *, ax: "Axes | None" = None) -> "Figure":
    """Plot the efficiency of a robust design in each scenario, which is one model at one t.

    For comparison, the plot also shows the design that is optimal for the middle model at the
    middle t. The horizontal axis runs along t or along the models, whichever are more.

    Args:
        result: The result of `maximin` or `bayesian`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If `result` is not such a result, if its criterion is a custom one, if it was
            loaded from a file without its spaces, or if matplotlib is not installed.

    Example:
        >>> from sls_jax import binary, maximin
        >>> scenarios(maximin(binary(4), [0, 0.5, 0.9, 0.99])).savefig("scenarios.png")
    """
    if not isinstance(result, RobustSolution):
        raise ValueError("result must come from maximin or bayesian.")
    models = [origin.space for origin in result.origins if origin.space]
    criterion = result.origin.criterion
    if result.efficiencies is None or criterion is None:
        raise ValueError("a custom criterion has no efficiency to plot.")
    if len(models) < len(result.origins):
        raise ValueError("the file did not hold its spaces, so solve again to plot.")
    order = np.argsort(result.ts)
    ts = result.ts[order]
    robust = result.efficiencies[:, order]
    problem = Problem(tuple(models), ts, criterion, None, result.origin.prior_runs)
    middle, middle_name = _efficiencies_of_middle_design(problem, result.design, robust)

    axes = given_or_new_axes(ax)
    is_along_t = len(ts) >= len(models)
    x = ts if is_along_t else np.arange(len(models))
    for efficiencies, colour, label in (
        (middle, MAIN_COLOUR, middle_name),
        (robust, ACCENT_COLOUR, result.goal),
    ):
        curves = efficiencies.T if is_along_t else efficiencies
        lines = axes.plot(x, curves, color=colour, marker=_marker_for(len(x)), linewidth=1.3)
        lines[0].set_label(label)
    axes.axhline(1, color=GUIDE_COLOUR, linestyle="--", linewidth=1)
    axes.xaxis.get_major_locator().set_params(integer=not is_along_t)
    axes.set(xlabel="t" if is_along_t else "model", ylabel=f"{result.criterion}-efficiency")
    title = "Efficiency in each scenario"
    if min(robust.shape) > 1:
        title += ", a line for each model" if is_along_t else ", a line for each t"
    axes.set_title(title)
    axes.legend(title="design", frameon=False)
    return axes.figure


def _efficiencies_of_middle_design(
    problem: Problem, robust_design: Design, robust_efficiencies: Float[np.ndarray, "models ts"]
) -> tuple[Float[np.ndarray, "models ts"], str]:
    """How the optimal design of the middle scenario fares in all the scenarios.

    The design is compared with the robust one, whose efficiencies are known, so that no other
    scenario has to be solved.

    Returns:
        The efficiency in each scenario, and the design's name in the legend.
    """
    model_index = (len(problem.spaces) - 1) // 2
    t = float(problem.ts[(len(problem.ts) - 1) // 2])
    middle_problem = replace(problem, spaces=(problem.spaces[model_index],), ts=np.array([t]))
    middle_design = Job(route(middle_problem, Options())).solve()[0].design
    with one_blas_thread():
        middle_values = _values_in_scenarios(problem, middle_design)
        robust_values = _values_in_scenarios(problem, robust_design)
    # Where the robust design is singular its value is minus infinity, so a finite one stands in.
    # The ratio there is then multiplied by an efficiency of 0.
    robust_values = np.where(robust_efficiencies > 0, robust_values, -1)
    ratios = problem.criterion.efficiency(middle_values, robust_values, robust_design.q)
    name = f"for t = {format_t(t)}"
    if len(problem.spaces) > 1:
        name += f", model {model_index}"
    return robust_efficiencies * ratios, name


def _values_in_scenarios(problem: Problem, design: Design) -> np.ndarray:
    """The criterion's value for a design in each scenario.

    A design may be stored with one mass for each orbit, which is a set of points that the problem
    treats alike. It is then evaluated on the orbits, so that its points need not be listed.
    """
    orbits = orbit_space_of(
        problem.space, problem.criterion, problem.prior_runs, include_unconstrained=True
    )
    if orbits is not None and orbits.has_same_groups(design):
        problem = replace(problem, spaces=(orbits,))
    return scenario_values(problem, design)


def _marker_for(point_count: int) -> str:
    """The marker of a curve through so many points: a dot, or none if dots would crowd it."""
    return "." if point_count < 40 else ""
