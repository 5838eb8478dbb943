"""Figures, made only when one is asked for."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, ACCENT, FAINT = "#1f4e79", "#c1440e", "#777777"


def new_figure(columns: int = 1) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ValueError('plots need matplotlib: pip install ".[plot]" in the checkout.') from None
    figure = Figure(figsize=(1.2 + 5.2 * columns, 4.2), dpi=130, layout="constrained")
    figure.subplots(1, columns)
    return figure


def literal(text: object) -> str:
    return str(text).replace("$", r"\$")  # Otherwise matplotlib reads it as mathematics.


def axes_of(ax: "Axes | None") -> Any:
    return new_figure().axes[0] if ax is None else ax
