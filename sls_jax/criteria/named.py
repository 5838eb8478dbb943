"""The criteria that users name by a letter, and the check of a `criterion` argument."""

from typing import TypeAlias

from .determinant import DeterminantCriterion
from .interface import Criterion
from .variance import A_CRITERION, PredictionCriterion

# What a user may pass as a criterion: its letter, or the criterion itself.
CriterionLike: TypeAlias = str | Criterion
# The criteria "D", "A" and "I", by their letters.
NAMED_CRITERIA = {
    criterion.name: criterion
    for criterion in (DeterminantCriterion(), A_CRITERION, PredictionCriterion())
}


def checked_criterion(criterion: object) -> Criterion:
    """The criterion that a user's argument stands for.

    Raises:
        ValueError: If the argument is neither a `Criterion` nor the letter of one, or if it is a
            subclass that lacks a name or a degree.
    """
    if isinstance(criterion, Criterion):
        for attribute in ("name", "degree"):
            if not hasattr(criterion, attribute):
                raise ValueError(
                    f"the criterion {type(criterion).__name__} has no {attribute}: a subclass of "
                    "Criterion needs a name, a degree and a score."
                )
        return criterion
    if isinstance(criterion, str) and criterion in NAMED_CRITERIA:
        return NAMED_CRITERIA[criterion]
    raise ValueError(
        f'unknown criterion {criterion!r}: choose "D", "A", "I", linear(K), '
        "subset(...) or custom(...)."
    )
