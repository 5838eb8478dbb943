"""A model as it was read, in a few plain lines, so that a user can see a misreading at once."""

from collections.abc import Sequence

from .factors import Factor
from .formula import Formula

_MOST_PARAMETERS = 30
_MOST_FACTORS = 12
_MOST_LEVELS = 8


def describe(formula: Formula) -> list[str]:
    """The model, its parameters, the factors that are numbers, and the levels of the others.

    >>> from sls_jax import interval, model
    >>> space = model("~ resin + heat", {"resin": ["epoxy", "acrylic"], "heat": interval(20, 80)})
    >>> print(*describe(space.formula), sep="\\n")
    Model: ~ resin + heat
    Parameters (3): Intercept, resin[T.acrylic], heat
    Numbers: heat (20 to 80)
    Levels of resin: epoxy (reference), acrylic
    """
    source = " ".join(formula.text.source.split())
    if formula.is_linear and "Intercept" not in formula.names:
        source += " (no intercept)"
    parameters = _abbreviated(formula.names, _MOST_PARAMETERS)
    lines = [f"Model: {source}", f"Parameters ({len(formula.names)}): {parameters}"]

    if formula.numeric:
        ranges = [f"{factor.name} ({_range_of(factor)})" for factor in formula.numeric]
        lines.append(f"Numbers: {_abbreviated(ranges, _MOST_FACTORS)}")

    references = formula.references
    categorical = [factor for factor in formula.factors if factor.name in references]
    if len(categorical) <= _MOST_FACTORS:
        lines += [_levels_line(factor, references[factor.name]) for factor in categorical]
    else:
        pairs = [f"{x.name} = {references[x.name] or '(none)'}" for x in categorical]
        lines.append(f"Reference levels: {', '.join(pairs)}")

    used = {factor.name for factor in (*formula.numeric, *categorical)}
    if unused := [factor.name for factor in formula.factors if factor.name not in used]:
        lines.append(f"Not in the model: {_abbreviated(unused, _MOST_FACTORS)}")
    return lines


def _range_of(factor: Factor) -> str:
    low = factor.codes.min()
    high = factor.codes.max()
    # Far from zero, as timestamps are, the ends need more digits to show their distance.
    digits = 6 if high - low >= 1e-3 * max(abs(low), abs(high)) else 13
    return f"{low:.6g}" if low == high else f"{low:.{digits}g} to {high:.{digits}g}"


def _levels_line(factor: Factor, reference: str | None) -> str:
    others = [label for label in factor.labels if label != reference]
    if reference is None:
        return f"Levels of {factor.name}: {_abbreviated(others, _MOST_LEVELS)} (no reference level)"
    levels = [f"{reference} (reference)", *others]
    return f"Levels of {factor.name}: {_abbreviated(levels, _MOST_LEVELS)}"


def _abbreviated(items: Sequence[str], most: int) -> str:
    if len(items) <= most + 1:
        return ", ".join(items)
    return f"{', '.join(items[:most])} and {len(items) - most:,} more"
