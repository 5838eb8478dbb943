"""Notes on models that can be used as they were read, but may not be what was meant."""

import numpy as np
from jaxtyping import Float

from .formula import Formula


def notes_on_model(
    formula: Formula,
    settings: Float[np.ndarray, "n factors"] | None = None,
    check_levels: bool = True,
) -> list[str]:
    """What is doubtful about a formula and its factors. A clean model has no notes.

    Nothing here warns or raises. Call this before the model's rank is tested. Then warn of each
    note, or add the notes to the message if that test fails, since they may give the cause.

    Args:
        formula: The model, joined with its factors.
        settings: The runs, as `factors.encoded` gives them, or None for a product of the factors.
        check_levels: False if the factors are those of a `Model`, whose levels were looked at
            when it was made.

    Returns:
        Whole sentences, each of which names its column or its term.
    """
    return [
        f'the factor "{factor.name}" never varies: it is always "{factor.labels[0]}".'
        for factor in formula.factors
        if len(factor.values) == 1
        and (factor in formula.numeric or factor.name in formula.references)
    ]
