"""A plan as a picture."""

from typing import TYPE_CHECKING

import numpy as np

from ..plans.result import Plan
from ..spaces.interface import labels_of
from .drawing import draw_runs, escaped_label, given_or_new_axes, settings_matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def run_sheet(plan: Plan, *, ax: "Axes | None" = None) -> "Figure":
    """The runs of a plan against its one or two factors, or else as a shaded grid.

    >>> from sls_jax import binary, plan
    >>> run_sheet(plan(binary(7), 14, 0.5)).savefig("sheet.png")
    """
    if not isinstance(plan, Plan):
        raise ValueError("plan must be the result of plan(...).")
    axes, names, values = given_or_new_axes(ax), list(plan.design.columns()), plan.points
    axes.set_title(f"{len(values)} runs, {plan.describe_efficiency(1)}")
    if plan.settings is not None:
        if draw_runs(axes, labels_of(plan.space, plan.settings)):
            return axes.figure
        values = settings_matrix(plan.settings) - settings_matrix(plan.settings).min(0)
    (runs, q), shades = values.shape, values / np.abs(values).max(0).clip(np.finfo(float).tiny)
    signed = bool(shades.min() < 0)
    edges = np.arange(q + 1) - 0.5, np.arange(runs + 1) + 0.5
    lines = {"edgecolors": "#dddddd", "linewidth": 0.4} if max(runs, q) <= 80 else {}
    mesh = axes.pcolormesh(
        *edges, shades, cmap="RdBu" if signed else "Blues", vmin=-signed, vmax=1, **lines
    )
    if not np.isin(values, (0, 1)).all():
        scale = "entry / largest in its column" if plan.settings is None else "lowest to highest"
        axes.figure.colorbar(mesh, ax=axes, label=scale)
    if q <= 40:
        crowded = sum(map(len, names)) > 36
        axes.set_xticks(range(q), map(escaped_label, names), rotation=90 if crowded else 0)
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.set(ylabel="run", ylim=(runs + 0.5, 0.5))
    return axes.figure
