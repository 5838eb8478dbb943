"""What `maximin` and `bayesian` return."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from ...base.labels import percent
from ...designs.design import Design
from ...spaces.interface import Origin
from ..solutions import Ended, Solution, remarks_on


@dataclass(frozen=True, eq=False, repr=False)
class Compromise(Ended):
    """One design for every scenario: each of some models at each of the values `ts`.

    `value` is the least efficiency if the `goal` is "maximin", and the prior mean of phi if it is
    "bayesian". No design has a value over `value + gap`. `efficiencies` are against each scenario's
    own optimum, and None for a custom criterion. The other figures are as for a `Solution`.
    """

    goal: str
    ts: Float[np.ndarray, "t"]
    prior: Float[np.ndarray, "models t"]
    efficiencies: Float[np.ndarray, "models t"] | None
    criterion: str
    method: str
    value: float
    gap: float
    efficiency_bound: float | None
    status: str
    iterations: int
    certificate: str
    design: Design
    # One for each model.
    origins: tuple[Origin, ...] = field(default=())

    @property
    def origin(self) -> Origin:
        return self.origins[0]

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *remarks_on(self.origin, True)])

    def summary(self) -> str:
        figures = [] if self.goal == "maximin" else [f"mean value {self.value:.9g}"]
        if self.efficiencies is not None and self.status != "unresolved":
            least = percent(self.efficiencies.min(), 2, self.certificate == "relaxation")
            figures.append(f"least efficiency {least}")
        figures.append(f"gap {self.gap:.1e}")
        return (
            f"{self.goal.capitalize()} {self.criterion}-design for {self.prior.size:,} scenarios: "
            f"{', '.join(figures)}, {self.status}; {self.design.describe()}"
        )


# What a compromise has in common with a `Solution`.
FIGURES = tuple(
    name
    for name in Solution.__annotations__
    if name in Compromise.__annotations__ and name != "design"
)
