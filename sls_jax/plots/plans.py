"""The plot of a plan's runs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..plans.result import Plan
from ..spaces.interface import labels_of
from .drawing import MAIN_COLOUR, FactorLayout, escaped_label, given_or_new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The most rows or columns of a grid that has lines between its cells.
_MAX_RULED_CELLS = 80
# The most columns of a grid that are named, and the most characters in names that are not turned.
_MAX_NAMED_COLUMNS = 40
_MAX_UPRIGHT_CHARACTERS = 36


def run_sheet(plan: Plan, *, ax: "Axes | None" = None) -> "Figure":
    """Plot the runs of a plan against its one or two factors, or else as a shaded grid.

    The grid has a row for each run, and a column for each factor or object.

    Args:
        plan: The result of `plan`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If `plan` is not a plan, or if matplotlib is not installed.

    Example:
        >>> from sls_jax import binary, plan
        >>> run_sheet(plan(binary(7), 14, 0.5)).savefig("sheet.png")
    """
    if not isinstance(plan, Plan):
        raise ValueError("plan must be the result of plan(...).")
    axes = given_or_new_axes(ax)
    names = list(plan.design.columns())
    axes.set_title(f"{len(plan.points)} runs, {plan.describe_efficiency(1)}")
    if plan.settings is None:
        _draw_grid(axes, plan.points, names, "entry / largest in its column")
        return axes.figure
    layout = FactorLayout.of(labels_of(plan.space, plan.settings))
    if len(layout.varying_factors) <= 2:
        _draw_run_counts(axes, layout)
    else:
        _draw_grid(axes, layout.table - layout.table.min(0), names, "lowest to highest")
    return axes.figure


def _draw_run_counts(axes: "Axes", layout: FactorLayout) -> None:
    """Draw the number of runs at each setting: as stems for one factor, and in discs for two."""
    factors = layout.varying_factors
    settings, counts = np.unique(layout.table[:, factors], axis=0, return_counts=True)
    layout.label_axis(axes.xaxis, factors[0])
    if len(factors) == 1:
        axes.vlines(settings[:, 0], 0, counts, MAIN_COLOUR)
        axes.plot(settings[:, 0], counts, "o", color=MAIN_COLOUR)
        axes.set(ylabel="runs", ylim=(0, 1.1 * counts.max()))
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return
    layout.label_axis(axes.yaxis, factors[1])
    axes.scatter(settings[:, 0], settings[:, 1], s=300, color=MAIN_COLOUR)
    for (x, y), count in zip(settings, counts, strict=True):
        axes.text(x, y, str(count), color="white", ha="center", va="center")
    axes.margins(0.12)


def _draw_grid(
    axes: "Axes", values: Float[np.ndarray, "runs columns"], names: Sequence[str], scale_label: str
) -> None:
    """Shade each entry by its ratio to the largest size in its column. The first run is on top."""
    runs, columns = values.shape
    shades = values / np.abs(values).max(0).clip(np.finfo(float).tiny)
    has_negatives = bool(shades.min() < 0)
    rules = {}
    if max(runs, columns) <= _MAX_RULED_CELLS:
        rules = {"edgecolors": "#dddddd", "linewidth": 0.4}
    mesh = axes.pcolormesh(
        np.arange(columns + 1) - 0.5,
        np.arange(runs + 1) + 0.5,
        shades,
        cmap="RdBu" if has_negatives else "Blues",
        vmin=-1 if has_negatives else 0,
        vmax=1,
        **rules,  # type: ignore[arg-type]
    )
    if not np.isin(values, (0, 1)).all():
        axes.figure.colorbar(mesh, ax=axes, label=scale_label)
    if columns <= _MAX_NAMED_COLUMNS:
        is_crowded = sum(map(len, names)) > _MAX_UPRIGHT_CHARACTERS
        axes.set_xticks(range(columns), map(escaped_label, names), rotation=90 if is_crowded else 0)
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(ylabel="run", ylim=(runs + 0.5, 0.5))
