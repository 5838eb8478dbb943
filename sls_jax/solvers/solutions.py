"""What a solver returns, and how it prints."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..base.extras import DataFrame, data_frame_of
from ..base.labels import format_percent
from ..certificates.interface import OptimalityGap
from ..criteria.moments import Moments, information
from ..designs.design import Design
from ..problems.problem import Aggregate
from ..spaces.interface import Origin

STATUS_MESSAGES = {
    "converged": "The certificate holds over the whole space.",
    "max_iter": "The run stopped at max_iter, before the gap met the tolerance: raise max_iter.",
    "time_limit": "The time ran out, so this is the best design so far. Allow more time.",
    "stalled": (
        "The gap stopped falling. The tolerance is beyond this method at this precision, or the "
        'start gives no mass to a point that needs it: loosen tol, or use method="auto" in float64.'
    ),
    "rounding": (
        "The design meets the tolerance as float64 sees it, but not once the rounding errors are "
        "allowed for, as they are in the gap. Loosen tol; or centre and rescale the factors, or "
        'use a t further from 1, or method="auto".'
    ),
    "unresolved": (
        "The model changes too often or too sharply for its intervals to be resolved to the "
        "tolerance, so a better design may have been missed. Narrow them, or give grids."
    ),
    "singular": (
        'H became singular to working precision, so an earlier design is kept: use method="auto" '
        "in float64, or a t further from 1."
    ),
}
_SEARCHED = (
    "A search of the intervals found no point that breaks the certificate. That is no proof."
)
_CRAWLING = (
    "The run stopped at max_iter. The multiplicative method crawls near a threshold of t: "
    'raise max_iter, loosen tol, or use accelerate=True or method="auto".'
)
_LOOSE_BOUND = (
    "The gap stopped falling. It is measured from a ceiling above the optimum, so the design may "
    "be better than can be shown: loosen tol."
)


class ConvergenceWarning(RuntimeWarning):
    """A run stopped before its certificate met the tolerance.

    >>> import warnings
    >>> from sls_jax import binary, solve
    >>> with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
    ...     solve(binary(4, ([1, 2, 3, 4], 6)), 0.5, max_iter=0).status
    'max_iter'
    """


class SolutionBase:
    """A run that has ended with a design, for one t or for several scenarios."""

    status: str
    method: str
    certificate: str
    design: Design

    if TYPE_CHECKING:

        @property
        def origin(self) -> Origin: ...

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        if (self.status, self.certificate) == ("converged", "search"):
            return _SEARCHED
        if (self.status, self.certificate) == ("stalled", "relaxation"):
            return _LOOSE_BOUND
        if (self.status, self.method) == ("max_iter", "multiplicative"):
            return _CRAWLING
        space = self.origin.space
        if (
            self.status == "unresolved"
            and space is not None
            and space.unresolved_reason is not None
        ):
            return f"A better design may have been missed, since {space.unresolved_reason}."
        return STATUS_MESSAGES[self.status]

    def to_frame(self) -> DataFrame:
        """The design as a pandas frame."""
        return self.design.to_frame()


@dataclass(frozen=True, eq=False, repr=False)
class Solution(SolutionBase):
    """A design for one t, with its certificate.

    The optimum is at most `gap` above `value`, and the design's efficiency is at least
    `efficiency_bound`. Both hold whether or not the run converged. `certificate` says what shows
    it: a "formula", a "scan" of every point, or the ceiling of a "relaxation". On an interval it is
    a "search", which is no proof. If that search could not resolve the model, the status is
    "unresolved" and the bound is 0. A custom criterion has no `efficiency_bound`.

    >>> from sls_jax import binary, solve
    >>> found = solve(binary(4), 0.0, "A")
    >>> round(found.value, 9), found.gap < 1e-10, found.certificate
    (-10.0, True, 'formula')
    """

    t: float
    criterion: str
    method: str
    value: float
    gap: float
    efficiency_bound: float | None
    status: str
    iterations: int
    design: Design
    origin: Origin = field(default=Origin())
    certificate: str = "scan"

    def __post_init__(self) -> None:
        if self.origin.criterion is not None and not self.origin.criterion.has_efficiency:
            object.__setattr__(self, "efficiency_bound", None)

    @property
    def information(self) -> Float[np.ndarray, "q q"]:
        """H of the design, with any runs already made, for the user's own parameters."""
        moments = self.design.moments
        if self.origin.prior_runs is not None:
            prior_design, share, _ = self.origin.prior_runs
            sums = (1 - share) * moments.sums() + share * prior_design.moments.sums()
            moments = Moments.from_sums(sums)
        return np.asarray(information(moments, self.t))

    def __repr__(self) -> str:
        return repr(Sweep([self]))

    def _repr_html_(self) -> str:
        return Sweep([self])._repr_html_()


class Sweep(list[Solution]):
    """A list of solutions that prints as a table."""

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join(lines + (remarks_on(self[0].origin, True) if self else []))

    def to_frame(self) -> DataFrame:
        """A pandas frame with the figures of each t. Each design has a `to_frame` of its own."""
        return data_frame_of({name: [getattr(each, name) for each in self] for name in _COLUMNS})

    def _repr_html_(self) -> str:
        head, *body = self._rows()
        lines = [_html_row(head, "th"), *(_html_row(row, "td") for row in body)]
        return f"<table>{''.join(lines)}</table>"

    def _rows(self) -> list[Sequence[str]]:
        if len(self) <= 40:
            return [HEADINGS, *map(summary_row, self)]
        ends = [*map(summary_row, self[:5]), ["..."] * len(HEADINGS), *map(summary_row, self[-5:])]
        return [HEADINGS, *ends]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a sweep. `solutions` holds the values of t that had finished.

    >>> from sls_jax import binary, sweep
    >>> def impatient(done, total, detail):
    ...     if done:
    ...         raise KeyboardInterrupt
    >>> try:
    ...     sweep(binary(6, ([1, 2, 3, 4, 5, 6], 10)), [0.1, 0.5, 0.9], progress=impatient)
    ... except Interrupted as stop:
    ...     [found.t for found in stop.solutions]
    [0.1]
    """

    def __init__(self, solutions: Sweep) -> None:
        super().__init__(f"interrupted with {len(solutions)} values of t finished")
        self.solutions = solutions


_COLUMNS = (
    "t", "criterion", "value", "gap", "efficiency_bound", "certificate", "converged", "status",
    "iterations", "method",
)  # fmt: skip
HEADINGS = ("t", "value", "gap", "iter", "status", "mass")


def remarks_on(origin: Origin, only_models: bool = False) -> list[str]:
    """What a user should know of a problem. A formula hides its intercept, so it always tells."""
    space, criterion = origin.space, origin.criterion
    if space is None or criterion is None or (only_models and space.levels is None):
        return []
    if (
        criterion.name not in ("D", "A", "I")
        or origin.prior_runs is not None
        or not space.has_intercept()
    ):
        return []
    consequence = "so its optimal design is the same for every t."
    if space.levels is not None and "Intercept" not in space.names:  # A mixture, or 0 + a factor.
        return [f"The terms of this model can stand in for an intercept, {consequence}"]
    return [f"This model has an intercept, {consequence}"]


def summary_row(solution: Solution) -> tuple[str, ...]:
    return (
        format_t(solution.t),
        f"{solution.value:.9g}",
        f"{solution.gap:.1e}",
        str(solution.iterations),
        solution.status,
        solution.design.describe(),
    )


def format_t(t: float) -> str:
    short = f"{t:.12g}"
    return repr(t) if short == "1" else short


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def failure_message(solutions: Sequence[Solution]) -> str | None:
    failed = [solution for solution in solutions if not solution.converged]
    if not failed:
        return None
    first, more = failed[0], f" and {len(failed) - 1} more" if len(failed) > 1 else ""
    return f"t = {format_t(first.t)}{more} did not converge (gap {first.gap:.1e}). {first.message}"


@dataclass(frozen=True, eq=False, repr=False)
class RobustSolution(SolutionBase):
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
            least = format_percent(self.efficiencies.min(), 2, self.certificate == "relaxation")
            figures.append(f"least efficiency {least}")
        figures.append(f"gap {self.gap:.1e}")
        return (
            f"{self.goal.capitalize()} {self.criterion}-design for {self.prior.size:,} scenarios: "
            f"{', '.join(figures)}, {self.status}; {self.design.describe()}"
        )


def with_optimality(solution: Solution, optimality: OptimalityGap) -> Solution:
    """A solution with the value, the gap and the efficiency bound of another certificate."""
    return replace(
        solution,
        value=optimality.value,
        gap=optimality.gap,
        efficiency_bound=optimality.efficiency_bound,
    )


def aggregate_of(solution: RobustSolution) -> Aggregate:
    """A solution's goal and prior. Equal weights are left out, so that they fit any scenarios."""
    return Aggregate(solution.goal, solution.prior if np.ptp(solution.prior) else None)


def robust_failure_message(solution: RobustSolution) -> str | None:
    """What to tell a user whose robust design did not converge, or None if it did."""
    if solution.converged:
        return None
    return (
        f"The {solution.goal} design did not converge (gap {solution.gap:.1e}). {solution.message}"
    )


# What a robust solution has in common with a `Solution`.
SHARED_FIELDS = tuple(
    name
    for name in Solution.__annotations__
    if name in RobustSolution.__annotations__ and name != "design"
)
