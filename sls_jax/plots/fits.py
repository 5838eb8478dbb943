"""Plots of a fit: the fitted mean beside the data, and the distribution of the residuals."""

from typing import TYPE_CHECKING

import numpy as np

from ..fits.data import FitData
from ..fits.result import Fit
from .drawing import (
    ACCENT_COLOUR,
    GUIDE_COLOUR,
    MAIN_COLOUR,
    Curve,
    FactorLayout,
    escaped_label,
    given_or_new_axes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def fit(result: Fit, *, ax: "Axes | None" = None) -> "Figure":
    """Plot the data and the fitted mean against a factor.

    There is a curve for each setting of the other factors. The responses are plotted against their
    fitted means instead if those curves are too many, or if more than three factors vary. The same
    holds for a fit that has no function for its mean: one to a plain matrix, or one that has been
    pickled.

    Args:
        result: The result of `sls_jax.fit`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If `result` is not a fit with its data, or if matplotlib is not installed.

    Example:
        >>> import sls_jax as sls
        >>> X = np.arange(30.0)[:, None]
        >>> result = sls.fit(X, 2 * X[:, 0] + np.random.default_rng(0).exponential(size=30) - 1)
        >>> fit(result).savefig("fit.png")
    """
    data = _checked_data_of(result)
    axes = given_or_new_axes(ax)
    layout = FactorLayout.of(data.labels)
    curves = layout.rows_by_curve()
    axes.set(ylabel=escaped_label(data.response_name), title="The data and the SLS fit")
    if curves is None or data.mean is None or len(layout.varying_factors) > 3:
        fitted = data.response - result.residuals
        axes.plot(fitted, data.response, ".", color=MAIN_COLOUR)
        axes.axline((fitted[0], fitted[0]), slope=1, color=ACCENT_COLOUR)
        axes.set_xlabel("fitted mean")
    else:
        _draw_fitted_curves(axes, data, result.theta, layout, curves)
    return axes.figure


def residuals(result: Fit, *, ax: "Axes | None" = None) -> "Figure":
    """Plot a histogram of a fit's SLS residuals, beside the normal density with the same spread.

    The title gives t, and the skewness of the ordinary least-squares residuals that t came from.

    Args:
        result: The result of `sls_jax.fit`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The figure.

    Raises:
        ValueError: If `result` is not a fit with its data, or if matplotlib is not installed.

    Example:
        >>> import sls_jax as sls
        >>> X = np.arange(30.0)[:, None]
        >>> result = sls.fit(X, 2 * X[:, 0] + np.random.default_rng(0).exponential(size=30) - 1)
        >>> residuals(result).savefig("residuals.png")
    """
    _checked_data_of(result)
    axes = given_or_new_axes(ax)
    values = result.residuals
    bins = int(np.clip(1.5 * len(values) ** 0.5, 6, 60))
    axes.hist(values, bins, density=True, color=MAIN_COLOUR, edgecolor="white")

    spread = values.std()
    grid = np.linspace(min(-3 * spread, values.min()), max(3 * spread, values.max()), 200)
    normal = np.exp(-((grid / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
    axes.plot(grid, normal, color=ACCENT_COLOUR, label="normal, with the same spread")
    axes.axvline(0, color=GUIDE_COLOUR, linewidth=0.8)

    centred = result.ols_residuals - result.ols_residuals.mean()
    skewness = np.mean((centred / centred.std()) ** 3)
    title = f"Residuals: skewness {skewness:.2f}, t = {result.t:.2f}"
    axes.set(xlabel="residual", ylabel="density", title=title)
    axes.legend(fontsize="small", frameon=False)
    return axes.figure


def _draw_fitted_curves(
    axes: "Axes", data: FitData, theta: np.ndarray, layout: FactorLayout, curves: list[Curve]
) -> None:
    """Draw the responses and the mean at theta against the first factor, along each curve."""
    assert data.mean is not None
    x_factor = layout.varying_factors[0]
    layout.label_axis(axes.xaxis, x_factor)
    positions = layout.table[:, x_factor]
    is_smooth = not layout.is_text(x_factor) and data.is_smooth
    grid = np.linspace(positions.min(), positions.max(), 400) if is_smooth else np.unique(positions)
    setting_shape = np.asarray(data.labels.settings).shape[1:]
    has_several = len(curves) > 1
    for rows, name in curves:
        dot_colour = None if has_several else MAIN_COLOUR
        (dots,) = axes.plot(positions[rows], data.response[rows], ".", color=dot_colour, label=name)
        table = np.tile(layout.table[rows[0]], (len(grid), 1))
        table[:, x_factor] = grid
        means = data.mean(table.reshape(-1, *setting_shape), theta)
        mean_colour = dots.get_color() if has_several else ACCENT_COLOUR
        axes.plot(grid, means, "-" if is_smooth else "_", color=mean_colour, markersize=30)
    if has_several:
        axes.legend(fontsize="small")
    axes.margins(x=0.04 if is_smooth else 0.2)


def _checked_data_of(result: object) -> FitData:
    """The data of a fit, or an error if the user's argument is not a fit that has any."""
    if not isinstance(result, Fit) or result.observed is None:
        raise ValueError("result must come from fit.")
    return result.observed
