"""The criteria that users name by a letter."""

from typing import TypeAlias

from .determinant import DeterminantCriterion
from .interface import Criterion
from .variance import A_CRITERION, PredictionCriterion

CriterionLike: TypeAlias = str | Criterion
NAMED_CRITERIA = {
    each.name: each for each in (DeterminantCriterion(), A_CRITERION, PredictionCriterion())
}


def checked_criterion(criterion: object) -> Criterion:
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, str) and criterion in NAMED_CRITERIA:
        return NAMED_CRITERIA[criterion]
    raise ValueError(
        f'unknown criterion {criterion!r}: choose "D", "A", "I", linear(K), '
        "subset(...) or custom(...)."
    )
