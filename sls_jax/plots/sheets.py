"""A plan as a picture."""

from typing import TYPE_CHECKING

import numpy as np

from ..experiment.plans.api import Plan
from .canvas import axes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def run_sheet(plan: Plan, *, ax: "Axes | None" = None) -> "Figure":
    """The runs of a plan as a grid. Each column is shaded by its own largest entry."""
    if not isinstance(plan, Plan):
        raise ValueError("plan must be the result of plan(...).")
    runs, q = plan.points.shape
    shades = plan.points / np.abs(plan.points).max(0).clip(np.finfo(float).tiny)
    axes, signed = axes_of(ax), bool(shades.min() < 0)
    edges = np.arange(q + 1) - 0.5, np.arange(runs + 1) + 0.5
    lines = {"edgecolors": "#dddddd", "linewidth": 0.4} if max(runs, q) <= 80 else {}
    mesh = axes.pcolormesh(
        *edges, shades, cmap="RdBu" if signed else "Blues", vmin=-signed, vmax=1, **lines
    )
    if not np.isin(plan.points, (0, 1)).all():
        axes.figure.colorbar(mesh, ax=axes, label="entry / largest in its column")
    if q <= 40:
        crowded = sum(map(len, plan.names)) > 36
        axes.set_xticks(range(q), map(_literal, plan.names), rotation=90 if crowded else 0)
    axes.yaxis.get_major_locator().set_params(integer=True)
    axes.set(ylabel="run", ylim=(runs + 0.5, 0.5))
    axes.set_title(f"{runs} runs, {plan.merit(1)}")
    return axes.figure


def _literal(name: str) -> str:
    return name.replace("$", r"\$")  # Otherwise matplotlib reads it as mathematics.
