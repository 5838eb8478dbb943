"""The criteria that users name by a letter."""

from typing import TypeAlias

from .determinant import Determinant
from .interface import Criterion
from .prediction import Prediction
from .variance import VARIANCE

CriterionLike: TypeAlias = str | Criterion
NAMED = {each.name: each for each in (Determinant(), VARIANCE, Prediction())}


def checked_criterion(criterion: object) -> Criterion:
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, str) and criterion in NAMED:
        return NAMED[criterion]
    raise ValueError(
        f'unknown criterion {criterion!r}: choose "D", "A", "I", linear(K), '
        "subset(...) or custom(...)."
    )
