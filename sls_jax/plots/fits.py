"""A fit beside its data, and what is left over."""

from typing import TYPE_CHECKING

import numpy as np

from ..fits.data import FitData
from ..fits.result import Fit
from .drawing import (
    ACCENT_COLOUR,
    GUIDE_COLOUR,
    MAIN_COLOUR,
    FactorLayout,
    escaped_label,
    given_or_new_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit(result: Fit, *, ax: "Axes | None" = None) -> "Figure":
    """The data and the fitted mean against a factor. With many factors, against each other.

    >>> import sls_jax as sls
    >>> X = np.arange(30.0)[:, None]
    >>> found = sls.fit(X, 2 * X[:, 0] + np.random.default_rng(0).exponential(size=30) - 1)
    >>> fit(found).savefig("fit.png")
    """
    seen, axes = _observed(result), given_or_new_axes(ax)
    layout, fitted = FactorLayout.of(seen.labels), seen.response - result.residuals
    lines, x = layout.rows_by_curve(), layout.varying_factors[0]
    axes.set(ylabel=escaped_label(seen.response_name), title="The data and the SLS fit")
    if lines is None or seen.mean is None or len(layout.varying_factors) > 3:
        axes.plot(fitted, seen.response, ".", color=MAIN_COLOUR)
        axes.axline((fitted[0], fitted[0]), slope=1, color=ACCENT_COLOUR)
        axes.set_xlabel("fitted mean")
        return axes.figure
    layout.label_axis(axes.xaxis, x)
    own = layout.table[:, x]
    is_smooth = not layout.is_text(x) and seen.is_smooth
    along = np.linspace(own.min(), own.max(), 400) if is_smooth else np.unique(own)
    for rows, name in lines:
        colour = None if len(lines) > 1 else MAIN_COLOUR
        (dots,) = axes.plot(own[rows], seen.response[rows], ".", color=colour, label=name)
        table = np.tile(layout.table[rows[0]], (len(along), 1))
        table[:, x] = along
        means = seen.mean(
            table.reshape(-1, *np.asarray(seen.labels.settings).shape[1:]), result.theta
        )
        colour = dots.get_color() if len(lines) > 1 else ACCENT_COLOUR
        axes.plot(along, means, "-" if is_smooth else "_", color=colour, markersize=30)
    if len(lines) > 1:
        axes.legend(fontsize="small")
    axes.margins(x=0.04 if is_smooth else 0.2)
    return axes.figure


def residuals(result: Fit, *, ax: "Axes | None" = None) -> "Figure":
    """Their histogram beside the normal curve, with their skewness and t.

    >>> import sls_jax as sls
    >>> X = np.arange(30.0)[:, None]
    >>> found = sls.fit(X, 2 * X[:, 0] + np.random.default_rng(0).exponential(size=30) - 1)
    >>> residuals(found).savefig("residuals.png")
    """
    _observed(result)
    axes, values, spread = given_or_new_axes(ax), result.residuals, result.residuals.std()
    bins = int(np.clip(1.5 * len(values) ** 0.5, 6, 60))
    axes.hist(values, bins, density=True, color=MAIN_COLOUR, edgecolor="white")
    along = np.linspace(min(-3 * spread, values.min()), max(3 * spread, values.max()), 200)
    normal = np.exp(-((along / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    axes.plot(along, normal, color=ACCENT_COLOUR, label="normal, with the same spread")
    axes.axvline(0, color=GUIDE_COLOUR, linewidth=0.8)
    first = result.ols_residuals - result.ols_residuals.mean()  # Those that t was taken from.
    title = f"Residuals: skewness {np.mean((first / first.std()) ** 3):.2f}, t = {result.t:.2f}"
    axes.set(xlabel="residual", ylabel="density", title=title)
    axes.legend(fontsize="small", frameon=False)
    return axes.figure


def _observed(result: object) -> FitData:
    if not isinstance(result, Fit) or result.observed is None:
        raise ValueError("result must come from fit.")
    return result.observed
