"""What the plots share: figures, colours, and the drawing of values against a model's factors.

matplotlib is imported only when a figure is made, so the package works without it.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..designs.design import Design, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

# The indices of the settings that lie on one curve, and the curve's name in the legend.
Curve: TypeAlias = tuple[np.ndarray, str]

MAIN_COLOUR = "#1f4e79"
ACCENT_COLOUR = "#c1440e"
GUIDE_COLOUR = "#777777"

# The most curves that are drawn against one factor.
_MAX_CURVES = 8
# The most discs of a design that have their masses written beside them.
_MAX_LABELLED_DISCS = 16


def new_figure(columns: int = 1) -> "Figure":
    """An empty figure with so many axes side by side, or an error if matplotlib is missing."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError('plots need matplotlib: pip install ".[plot]" in the checkout.') from None
    figure = Figure(figsize=(1.2 + 5.2 * columns, 4.2), dpi=130, layout="constrained")
    figure.subplots(1, columns)
    return figure


def given_or_new_axes(ax: "Axes | None") -> Any:
    """The user's axes, or those of a new figure if there are none."""
    return new_figure().axes[0] if ax is None else ax


def escaped_label(text: object) -> str:
    """The text with its dollar signs escaped, which matplotlib would read as mathematics."""
    return str(text).replace("$", r"\$")


def settings_matrix(settings: np.ndarray | None) -> Float[np.ndarray, "n factors"]:
    """The settings with a column for each factor, even if there is only one."""
    assert settings is not None
    return settings.reshape(len(settings), -1)


class FactorLayout(NamedTuple):
    """Some settings, and the order in which their factors get the axes of a plot.

    Attributes:
        labels: The settings, with the names and the levels of the factors.
        table: The settings as a matrix.
        names: The name of each factor.
        varying_factors: The indices of the factors that vary, or of one if none does. Numeric
            factors come before text ones, and those with the most values first. Counts of
            2 * `_MAX_CURVES` or more are tied. The first factor gets the horizontal axis.
    """

    labels: Labels
    table: Float[np.ndarray, "n factors"]
    names: list[str]
    varying_factors: list[int]

    @classmethod
    def of(cls, labels: Labels) -> "FactorLayout":
        """The layout of the settings that these labels hold."""
        table = settings_matrix(labels.settings)
        names = list(labels._replace(settings=np.asarray(labels.settings)[:1]).columns())
        value_counts = [len(np.unique(column)) for column in table.T]

        def sort_key(factor: int) -> tuple[bool, int]:
            is_text = names[factor] in (labels.levels or {})
            return is_text, -min(value_counts[factor], 2 * _MAX_CURVES)

        order = sorted(range(len(names)), key=sort_key)
        varying = [factor for factor in order if value_counts[factor] > 1]
        return cls(labels, table, names, varying or order[:1])

    def is_text(self, factor: int) -> bool:
        """Whether the factor's levels are words."""
        return self.names[factor] in (self.labels.levels or {})

    def label_axis(self, axis: "Axis", factor: int) -> None:
        """Write the factor's name on an axis, and its levels if they are words."""
        axis.set_label_text(escaped_label(self.names[factor]))
        if levels := (self.labels.levels or {}).get(self.names[factor]):
            axis.set_ticks(range(len(levels)), list(map(escaped_label, levels)))

    def rows_by_curve(self) -> list[Curve] | None:
        """A curve along the first factor for each setting of the others, or None if too many."""
        others = self.varying_factors[1:]
        _, first_rows, curve_of_row = np.unique(
            self.table[:, others], return_index=True, return_inverse=True, axis=0
        )
        if len(first_rows) > _MAX_CURVES:
            return None
        names = [""]
        if others:
            other_names = [self.names[factor] for factor in others]
            labels = Labels(None, self.table[first_rows][:, others], other_names)
            names = labels._replace(levels=self.labels.levels).describe_settings()
        return [
            (np.flatnonzero(curve_of_row.ravel() == curve), escaped_label(name))
            for curve, name in enumerate(names)
        ]


def draw_psi(
    axes: "Axes",
    layout: FactorLayout,
    values: np.ndarray,
    bound: float,
    design: Design,
    design_values: np.ndarray,
) -> str:
    """Draw the sensitivity function psi, as curves or as a shaded map, with the design on top.

    Args:
        axes: Where to draw.
        layout: The settings at which psi is known.
        values: The value of psi at each of those settings.
        bound: The mean of psi under the design, which psi nowhere exceeds if that is optimal.
        design: The design that psi belongs to.
        design_values: The value of psi at each point of the design.

    Returns:
        Words to add to the title, if the map hides some factors.
    """
    is_heavy = design.weights > 1e-6
    support = settings_matrix(design.settings)[is_heavy]
    weights = design.weights[is_heavy]
    x_factor, *others = layout.varying_factors
    layout.label_axis(axes.xaxis, x_factor)
    curves = layout.rows_by_curve()
    has_two_numeric_factors = len(others) == 1 and not layout.is_text(others[0])
    if curves is not None and (len(curves) < 5 or not has_two_numeric_factors):
        _draw_psi_curves(axes, layout, curves, values, bound)
        _draw_design(axes, support[:, x_factor], design_values[is_heavy], weights)
        axes.legend(loc="best", fontsize="small")
        return ""
    _draw_psi_map(axes, layout, values, bound)
    _draw_design(axes, support[:, x_factor], support[:, others[0]], weights)
    return " (highest over the rest)" if len(others) > 1 else ""


def _draw_psi_curves(
    axes: "Axes", layout: FactorLayout, curves: list[Curve], values: np.ndarray, bound: float
) -> None:
    """Draw psi against the first factor along each curve, and its bound as a level line."""
    x_factor = layout.varying_factors[0]
    colour = None if len(curves) > 1 else MAIN_COLOUR
    for rows, name in curves:
        rows = rows[np.argsort(layout.table[rows, x_factor])]
        if layout.is_text(x_factor):
            style = "."
        elif len(rows) > 30:
            style = "-"
        else:
            style = ".-"
        positions = layout.table[rows, x_factor]
        axes.plot(positions, values[rows], style, color=colour, label=name or None)
    axes.axhline(bound, color=GUIDE_COLOUR, linestyle="--", zorder=0, label="bound")
    axes.set_ylabel(r"$\psi$")


def _draw_psi_map(axes: "Axes", layout: FactorLayout, values: np.ndarray, bound: float) -> None:
    """Shade psi / bound over the first two factors, at its highest over any others."""
    x_factor, y_factor = layout.varying_factors[:2]
    x_values, x_indices = np.unique(layout.table[:, x_factor], return_inverse=True)
    y_values, y_indices = np.unique(layout.table[:, y_factor], return_inverse=True)
    shades: ScalarMappable
    if len(x_values) * len(y_values) <= len(values):  # There are settings enough to fill a grid.
        heights = np.full((len(y_values), len(x_values)), np.nan)
        np.fmax.at(heights, (y_indices, x_indices), values / bound)
        shades = axes.pcolormesh(
            x_values,
            y_values,
            heights,
            cmap="Blues",
            shading="gouraud" if min(heights.shape) > 8 else "nearest",
        )
    else:
        order = np.argsort(values)  # The highest are drawn last, and so on top.
        table = layout.table[order]
        shades = axes.scatter(
            table[:, x_factor], table[:, y_factor], s=22, c=values[order] / bound, cmap="Blues"
        )
    axes.figure.colorbar(shades, ax=axes, label=r"$\psi$ / bound")
    layout.label_axis(axes.yaxis, y_factor)


def _draw_design(axes: "Axes", x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
    """Draw a disc at each distinct position (x, y), whose area grows with the mass there."""
    # Points whose positions round to the same five decimals of these scales share a disc.
    scales = [np.ptp(coordinate) + np.abs(coordinate).max() or 1 for coordinate in (x, y)]
    positions = np.round(np.column_stack([x, y]) / scales, 5)
    _, distinct, disc_of_point = np.unique(
        positions, return_index=True, return_inverse=True, axis=0
    )
    masses = np.bincount(disc_of_point.ravel(), weights)
    axes.scatter(
        x[distinct],
        y[distinct],
        s=15 + 160 * masses / masses.max(),
        c=ACCENT_COLOUR,
        edgecolors="white",
        zorder=3,
        clip_on=False,
        label="design",
    )
    if len(distinct) <= _MAX_LABELLED_DISCS:
        for point, mass in zip(distinct, masses, strict=True):
            axes.annotate(
                f"{mass:.0%}",
                (x[point], y[point]),
                (0, -17),
                textcoords="offset points",
                ha="center",
                color=ACCENT_COLOUR,
                fontsize="small",
                bbox={"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1},
            )
    axes.margins(0.09)
    axes.use_sticky_edges = False
