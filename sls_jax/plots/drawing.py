"""Figures, made only when one is asked for."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..designs.design import Design, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

MAIN_COLOUR, ACCENT_COLOUR, GUIDE_COLOUR = "#1f4e79", "#c1440e", "#777777"


def new_figure(columns: int = 1) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError('plots need matplotlib: pip install ".[plot]" in the checkout.') from None
    figure = Figure(figsize=(1.2 + 5.2 * columns, 4.2), dpi=130, layout="constrained")
    figure.subplots(1, columns)
    return figure


def escaped_label(text: object) -> str:
    return str(text).replace("$", r"\$")  # Otherwise matplotlib reads it as mathematics.


def given_or_new_axes(ax: "Axes | None") -> Any:
    return new_figure().axes[0] if ax is None else ax


_MOST_LINES = 8


class FactorLayout(NamedTuple):
    """`varying_factors` lists the factors that vary, those with the most values first."""

    labels: Labels
    table: Float[np.ndarray, "n factors"]
    names: list[str]
    varying_factors: list[int]

    @classmethod
    def of(cls, labels: Labels) -> "FactorLayout":
        table = settings_matrix(labels.settings)
        names = list(labels._replace(settings=np.asarray(labels.settings)[:1]).columns())
        counts = [len(np.unique(column)) for column in table.T]
        is_text = [name in (labels.levels or {}) for name in names]
        order = sorted(
            range(len(names)), key=lambda k: (is_text[k], -min(counts[k], 2 * _MOST_LINES))
        )
        return cls(labels, table, names, [k for k in order if counts[k] > 1] or order[:1])

    def is_text(self, factor: int) -> bool:
        return self.names[factor] in (self.labels.levels or {})

    def label_axis(self, axis: "Axis", factor: int) -> None:
        axis.set_label_text(escaped_label(self.names[factor]))
        if levels := (self.labels.levels or {}).get(self.names[factor]):
            axis.set_ticks(range(len(levels)), list(map(escaped_label, levels)))

    def rows_by_curve(self) -> list[tuple[np.ndarray, str]] | None:
        """The rows and the name of each setting of the other factors, unless there are too many."""
        others = self.varying_factors[1:]
        kinds, first, owner = np.unique(self.table[:, others], True, True, axis=0)
        if len(kinds) > _MOST_LINES:
            return None
        own = Labels(None, self.table[first][:, others], [self.names[k] for k in others])
        words = own._replace(levels=self.labels.levels).describe_settings() if others else [""]
        return [(np.flatnonzero(owner.ravel() == k), escaped_label(x)) for k, x in enumerate(words)]


def settings_matrix(settings: np.ndarray | None) -> Float[np.ndarray, "n factors"]:
    assert settings is not None
    return settings.reshape(len(settings), -1)


def draw_psi(
    axes: "Axes",
    layout: FactorLayout,
    values: np.ndarray,
    bound: float,
    design: Design,
    own: np.ndarray,
) -> str:
    """psi over the settings, and the design on it with its `own` values. It says what is hidden."""
    heavy, (x, *rest) = design.weights > 1e-6, layout.varying_factors
    support, weights = settings_matrix(design.settings)[heavy], design.weights[heavy]
    layout.label_axis(axes.xaxis, x)
    if (lines := layout.rows_by_curve()) is not None and (
        len(rest) != 1 or len(lines) < 5 or layout.is_text(rest[0])
    ):
        for rows, name in lines:
            rows = rows[np.argsort(layout.table[rows, x])]
            style = "." if layout.is_text(x) else "-" if len(rows) > 30 else ".-"
            colour = None if len(lines) > 1 else MAIN_COLOUR
            axes.plot(layout.table[rows, x], values[rows], style, color=colour, label=name or None)
        axes.axhline(bound, color=GUIDE_COLOUR, linestyle="--", zorder=0, label="bound")
        axes.set_ylabel(r"$\psi$")
        draw_design(axes, support[:, x], own[heavy], weights)
        axes.legend(loc="best", fontsize="small")
        return ""
    y = rest[0]
    (xs, across), (ys, up) = (np.unique(layout.table[:, k], return_inverse=True) for k in (x, y))
    shades: ScalarMappable
    if len(xs) * len(ys) <= len(values):
        heights = np.full((len(ys), len(xs)), np.nan)
        np.fmax.at(heights, (up, across), values / bound)
        shades = axes.pcolormesh(
            xs,
            ys,
            heights,
            cmap="Blues",
            shading="gouraud" if min(heights.shape) > 8 else "nearest",
        )
    else:
        order = np.argsort(values)
        table = layout.table[order]
        shades = axes.scatter(table[:, x], table[:, y], 22, values[order] / bound, cmap="Blues")
    axes.figure.colorbar(shades, ax=axes, label=r"$\psi$ / bound")
    layout.label_axis(axes.yaxis, y)
    draw_design(axes, support[:, x], support[:, y], weights)
    return " (highest over the rest)" * (len(rest) > 1)


def draw_design(axes: "Axes", x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
    """A disc for each place, whose area is its share of the runs."""
    scales = [np.ptp(each) + np.abs(each).max() or 1 for each in (x, y)]
    keys = np.round(np.column_stack([x, y]) / scales, 5)
    _, first, owner = np.unique(keys, True, True, axis=0)
    totals = np.bincount(owner.ravel(), weights)
    style = {"edgecolors": "white", "zorder": 3, "clip_on": False, "label": "design"}
    axes.scatter(x[first], y[first], 15 + 160 * totals / totals.max(), ACCENT_COLOUR, **style)  # type: ignore[arg-type]
    for place, total in zip(first, totals, strict=True) if len(first) <= 16 else ():
        axes.annotate(
            f"{total:.0%}",
            (x[place], y[place]),
            (0, -17),
            textcoords="offset points",
            ha="center",
            color=ACCENT_COLOUR,
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 1},
        )
    axes.margins(0.09)
    axes.use_sticky_edges = False


def draw_runs(axes: "Axes", labels: Labels) -> bool:
    """The runs of a plan against one factor or two, if it has no more."""
    layout = FactorLayout.of(labels)
    if len(layout.varying_factors) > 2:
        return False
    places, counts = np.unique(layout.table[:, layout.varying_factors], axis=0, return_counts=True)
    layout.label_axis(axes.xaxis, layout.varying_factors[0])
    if len(layout.varying_factors) == 1:
        axes.vlines(places[:, 0], 0, counts, MAIN_COLOUR)
        axes.plot(places[:, 0], counts, "o", color=MAIN_COLOUR)
        axes.set(ylabel="runs", ylim=(0, 1.1 * counts.max()))
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        return True
    layout.label_axis(axes.yaxis, layout.varying_factors[1])
    axes.scatter(places[:, 0], places[:, 1], s=300, color=MAIN_COLOUR)
    for place, count in zip(places, counts, strict=True):
        axes.text(place[0], place[1], str(count), color="white", ha="center", va="center")
    axes.margins(0.12)
    return True
