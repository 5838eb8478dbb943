"""A design for several scenarios, beside the design for one of them."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from ..base.algebra import one_blas_thread
from ..certificates.values import values_of
from ..criteria.interface import Criterion
from ..designs.design import Design
from ..solvers.api import solve
from ..solvers.scenarios.result import Compromise
from ..solvers.solutions import ConvergenceWarning, show_t
from ..spaces.counts import counts_of
from ..spaces.interface import Space
from .canvas import ACCENT, FAINT, INK, axes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def scenarios(result: Compromise, *, ax: "Axes | None" = None) -> "Figure":
    """The efficiencies of a result of `maximin` or `bayesian`, and of the middle scenario's design.

    The axis runs along t or along the models, whichever are more.

    >>> from sls_jax import binary, maximin
    >>> scenarios(maximin(binary(4), [0, 0.5, 0.9, 0.99])).savefig("scenarios.png")
    """
    if not isinstance(result, Compromise):
        raise ValueError("result must come from maximin or bayesian.")
    models, criterion = [x.space for x in result.origins if x.space], result.origin.criterion
    if result.efficiencies is None or criterion is None:
        raise ValueError("a custom criterion has no efficiency to plot.")
    if len(models) < len(result.origins):
        raise ValueError("the file did not hold its spaces, so solve again to plot.")
    order, middle = np.argsort(result.ts), (len(models) - 1) // 2
    ts, own = result.ts[order], result.efficiencies[:, order]
    t = float(ts[(len(ts) - 1) // 2])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        single = solve(models[middle], t, criterion).design
    with one_blas_thread():
        values, base = (_values(models, criterion, x, ts) for x in (single, result.design))
    other = own * criterion.efficiency(values, np.where(own > 0, base, -1), result.design.q)
    name = f"for t = {show_t(t)}" + (f", model {middle}" if len(models) > 1 else "")
    along_t, axes = len(ts) >= len(models), axes_of(ax)
    x = ts if along_t else np.arange(len(models))
    for shares, colour, label in ((other, INK, name), (own, ACCENT, result.goal)):
        style = {"color": colour, "marker": "." if len(x) < 40 else "", "linewidth": 1.3}
        axes.plot(x, shares.T if along_t else shares, **style)[0].set_label(label)
    axes.axhline(1, color=FAINT, linestyle="--", linewidth=1)
    axes.xaxis.get_major_locator().set_params(integer=not along_t)
    axes.set(xlabel="t" if along_t else "model", ylabel=f"{result.criterion}-efficiency")
    lines = f", a line for each {'model' if along_t else 't'}" if min(own.shape) > 1 else ""
    axes.set_title(f"Efficiency in each scenario{lines}")
    axes.legend(title="design", frameon=False)
    return axes.figure


def _values(
    models: list[Space], criterion: Criterion, design: Design, ts: np.ndarray
) -> np.ndarray:
    counts = counts_of(models[0], criterion, even_plain=True)
    models = [counts] if counts and counts.holds(design) else models
    return np.array([values_of(model, criterion, model.adopt(design), ts) for model in models])
