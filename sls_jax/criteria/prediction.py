"""The I-criterion: the mean variance of a prediction over the space."""

from .basis import Basis
from .interface import Objective
from .variance import VARIANCE, Variance


class Prediction(Variance):
    name = "I"

    def on(self, basis: Basis) -> Objective:
        return Objective.of(VARIANCE, *basis.predictions)
