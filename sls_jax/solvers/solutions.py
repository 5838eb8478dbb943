"""The results of solving: `Solution`, `Sweep` and `RobustSolution`, and the text that they print.

A result has a design, a certificate of how near to optimal that design is, and a status that says
why the solver stopped. The messages that explain each status are here too, with the warning and the
exception for a solve that does not finish.
"""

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

# What each status means, and what the user can try.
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
# Messages that replace those above for one certificate, or for one method.
_CONVERGED_BY_SEARCH = (
    "A search of the intervals found no point that breaks the certificate. That is no proof."
)
_MULTIPLICATIVE_AT_MAX_ITER = (
    "The run stopped at max_iter. The multiplicative method crawls near a threshold of t: "
    'raise max_iter, loosen tol, or use accelerate=True or method="auto".'
)
_STALLED_UNDER_RELAXATION = (
    "The gap stopped falling. It is measured from a ceiling above the optimum, so the design may "
    "be better than can be shown: loosen tol."
)

# The headings of a printed sweep, one for each cell of `summary_row`.
HEADINGS = ("t", "value", "gap", "iter", "status", "mass")
# A longer sweep than this prints only a few rows from each end.
_MAX_PRINTED_ROWS = 40
_ROWS_AT_EACH_END = 5
# The attributes of a solution that are columns of a sweep's data frame.
_FRAME_COLUMNS = (
    "t", "criterion", "value", "gap", "efficiency_bound", "certificate", "converged", "status",
    "iterations", "method",
)  # fmt: skip


class ConvergenceWarning(RuntimeWarning):
    """The warning that a solver stopped before its certificate met the tolerance.

    The design is returned all the same. Its `status` and `message` say what happened.

    Example:
        >>> import warnings
        >>> from sls_jax import binary, solve
        >>> with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        ...     solve(binary(4, ([1, 2, 3, 4], 6)), 0.5, max_iter=0).status
        'max_iter'
    """


class Interrupted(KeyboardInterrupt):
    """The exception that Ctrl-C raises during a sweep, which carries the results so far.

    Attributes:
        solutions: The solutions for the values of t that had finished.

    Example:
        >>> from sls_jax import binary, sweep
        >>> def impatient(done, total, detail):
        ...     if done:
        ...         raise KeyboardInterrupt
        >>> try:
        ...     sweep(binary(6, ([1, 2, 3, 4, 5, 6], 10)), [0.1, 0.5, 0.9], progress=impatient)
        ... except Interrupted as stop:
        ...     [solution.t for solution in stop.solutions]
        [0.1]
    """

    def __init__(self, solutions: "Sweep") -> None:
        super().__init__(f"interrupted with {len(solutions)} values of t finished")
        self.solutions = solutions


class SolutionBase:
    """What the result for one t and the result for several scenarios have in common."""

    status: str
    method: str
    certificate: str
    design: Design

    if TYPE_CHECKING:

        @property
        def origin(self) -> Origin:
            """The problem that was solved. A subclass has this as a field or as a property."""

    @property
    def converged(self) -> bool:
        """Whether the certificate meets the tolerance."""
        return self.status == "converged"

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        if self.status == "converged" and self.certificate == "search":
            return _CONVERGED_BY_SEARCH
        if self.status == "stalled" and self.certificate == "relaxation":
            return _STALLED_UNDER_RELAXATION
        if self.status == "max_iter" and self.method == "multiplicative":
            return _MULTIPLICATIVE_AT_MAX_ITER
        space = self.origin.space
        if (
            self.status == "unresolved"
            and space is not None
            and space.unresolved_reason is not None
        ):
            return f"A better design may have been missed, since {space.unresolved_reason}."
        return STATUS_MESSAGES[self.status]

    def to_frame(self) -> DataFrame:
        """The design as a pandas frame.

        Returns:
            A frame with a row for each point, and its mass in the column `weight`.

        Raises:
            ValueError: If pandas is not installed, or the design has too many points to list.

        Example:
            >>> from sls_jax import binary, solve
            >>> solve(binary(2), 0.0).to_frame().columns.tolist()
            ['x1', 'x2', 'weight']
        """
        return self.design.to_frame()


@dataclass(frozen=True, eq=False, repr=False)
class Solution(SolutionBase):
    """A design for one t, with its certificate, as `solve` returns it.

    The figures `gap` and `efficiency_bound` hold whether or not the solver converged. The
    attribute `origin`, which records the problem, is internal.

    Attributes:
        t: The asymmetry of the errors.
        criterion: The name of the criterion.
        method: The name of the method that found the design.
        value: The criterion's value phi, which the design maximises.
        gap: The optimum is at most this far above `value`.
        efficiency_bound: The design's efficiency is at least this. It is None for a custom
            criterion.
        certificate: What shows those two bounds: a "formula", a "scan" of every point, or the upper
            bound of a "relaxation". On an interval it is a "search", which is no proof. If that
            search could not resolve the model, the status is "unresolved" and the efficiency bound
            is 0.
        status: Why the solver stopped: "converged", "max_iter", "time_limit", "stalled",
            "rounding", "unresolved" or "singular". `message` explains it.
        converged: Whether the status is "converged".
        message: What the status means, and what to try.
        iterations: The number of steps that the method took.
        design: The points and their masses. With runs already made, these are the new runs alone.
        information: The information matrix H of all the runs, for the user's own parameters.

    Example:
        >>> from sls_jax import binary, solve
        >>> solution = solve(binary(4), 0.0, "A")
        >>> round(solution.value, 9), solution.gap < 1e-10, solution.certificate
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
        """H = G - t g g' of the design, with any runs already made, for the user's parameters."""
        moments = self.design.moments
        prior_runs = self.origin.prior_runs
        if prior_runs is not None:
            share = prior_runs.share
            sums = (1 - share) * moments.sums() + share * prior_runs.design.moments.sums()
            moments = Moments.from_sums(sums)
        return np.asarray(information(moments, self.t))

    def __repr__(self) -> str:
        return repr(Sweep([self]))

    def _repr_html_(self) -> str:
        """The table that a notebook shows."""
        return Sweep([self])._repr_html_()


class Sweep(list[Solution]):
    """The solutions for a grid of t, as `sweep` returns them: a list that prints as a table."""

    def to_frame(self) -> DataFrame:
        """The figures of the solutions as a pandas frame. Each design has its own `to_frame`.

        Returns:
            A frame with a row for each t, and a column for each figure, such as `value` and `gap`.

        Raises:
            ValueError: If pandas is not installed.

        Example:
            >>> from sls_jax import binary, sweep
            >>> sweep(binary(4), [0.0, 0.5]).to_frame()["status"].tolist()
            ['converged', 'converged']
        """
        columns = {name: [getattr(solution, name) for solution in self] for name in _FRAME_COLUMNS}
        return data_frame_of(columns)

    def __repr__(self) -> str:
        rows = self._table_rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self:
            lines += remarks_on(self[0].origin, only_models=True)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """The table that a notebook shows."""
        headings, *body = self._table_rows()
        lines = [_html_row(headings, "th"), *(_html_row(row, "td") for row in body)]
        return f"<table>{''.join(lines)}</table>"

    def _table_rows(self) -> list[Sequence[str]]:
        """The cells of the table, headings first. A long sweep has dots in place of its middle."""
        if len(self) <= _MAX_PRINTED_ROWS:
            return [HEADINGS, *map(summary_row, self)]
        first_rows = map(summary_row, self[:_ROWS_AT_EACH_END])
        last_rows = map(summary_row, self[-_ROWS_AT_EACH_END:])
        return [HEADINGS, *first_rows, ["..."] * len(HEADINGS), *last_rows]


@dataclass(frozen=True, eq=False, repr=False)
class RobustSolution(SolutionBase):
    """A certified design for several scenarios: the result of `maximin` or `bayesian`.

    A scenario is one of the models at one of the values of t. The constructor is internal, and so
    are the attributes that are not listed here.

    Attributes:
        goal: "maximin" or "bayesian".
        ts: The values of t.
        prior: The weight of each scenario, with a row for each model and a column for each t.
        efficiencies: The design's efficiency in each scenario against that scenario's own optimum,
            in the same layout. It is None for a custom criterion.
        criterion: The name of the criterion.
        method: The name of the method that found the design.
        value: The least efficiency for "maximin", and the prior mean of phi for "bayesian".
        gap: No design has a value above `value + gap`.
        efficiency_bound: The design's efficiency against the best design for the same goal is at
            least this. It is None for a custom criterion.
        certificate: What shows those two bounds, as for a `Solution`.
        status: Why the solver stopped, as for a `Solution`.
        converged: Whether the status is "converged".
        message: What the status means, and what to try.
        iterations: The number of steps that the method took.
        design: The points and their masses. With several models, the points are the first model's.

    Example:
        >>> from sls_jax import binary, maximin
        >>> solution = maximin(binary(4), [0.0, 0.5, 0.99])
        >>> solution.converged, solution.efficiencies.shape
        (True, (1, 3))
        >>> round(solution.value, 6) == round(float(solution.efficiencies.min()), 6)
        True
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
    # The problem of each model.
    origins: tuple[Origin, ...] = field(default=())

    @property
    def origin(self) -> Origin:
        """The problem of the first model, to which the design's points belong."""
        return self.origins[0]

    def summary(self) -> str:
        """One line with the goal, the main figures, the status and the design."""
        figures = []
        if self.goal != "maximin":
            figures.append(f"mean value {self.value:.9g}")
        if self.efficiencies is not None and self.status != "unresolved":
            is_lower_bound = self.certificate == "relaxation"
            least = format_percent(self.efficiencies.min(), 2, is_lower_bound)
            figures.append(f"least efficiency {least}")
        figures.append(f"gap {self.gap:.1e}")
        return (
            f"{self.goal.capitalize()} {self.criterion}-design for {self.prior.size:,} scenarios: "
            f"{', '.join(figures)}, {self.status}; {self.design.describe()}"
        )

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *remarks_on(self.origin, only_models=True)])


# The fields, apart from the design, that a `RobustSolution` has in common with a `Solution`.
SHARED_FIELDS = tuple(
    name
    for name in Solution.__annotations__
    if name in RobustSolution.__annotations__ and name != "design"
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
    """A solution's goal and prior, as an `Aggregate`.

    A prior of equal weights becomes None, so that it suits any number of scenarios.
    """
    return Aggregate(solution.goal, solution.prior if np.ptp(solution.prior) else None)


def failure_message(solutions: Sequence[Solution]) -> str | None:
    """What to tell a user if some of these solutions did not converge, or None if all did."""
    failed = [solution for solution in solutions if not solution.converged]
    if not failed:
        return None
    first = failed[0]
    more = f" and {len(failed) - 1} more" if len(failed) > 1 else ""
    return f"t = {format_t(first.t)}{more} did not converge (gap {first.gap:.1e}). {first.message}"


def robust_failure_message(solution: RobustSolution) -> str | None:
    """What to tell a user whose robust design did not converge, or None if it did."""
    if solution.converged:
        return None
    return (
        f"The {solution.goal} design did not converge (gap {solution.gap:.1e}). {solution.message}"
    )


def remarks_on(origin: Origin, only_models: bool = False) -> list[str]:
    """The remarks to print under a result: that an intercept makes t irrelevant, if it does.

    Args:
        origin: The problem that the result belongs to.
        only_models: Whether to remark only on a model that was given as a formula. A formula hides
            its intercept, so its user is always told.
    """
    space = origin.space
    criterion = origin.criterion
    # Only a model that was given as a formula has `levels`.
    if space is None or criterion is None or (only_models and space.levels is None):
        return []
    if (
        criterion.name not in ("D", "A", "I")
        or origin.prior_runs is not None
        or not space.has_intercept()
    ):
        return []
    consequence = "so its optimal design is the same for every t."
    # The terms sum to a constant in a mixture experiment, and in "0 + a" for a categorical factor.
    if space.levels is not None and "Intercept" not in space.names:
        return [f"The terms of this model can stand in for an intercept, {consequence}"]
    return [f"This model has an intercept, {consequence}"]


def summary_row(solution: Solution) -> tuple[str, ...]:
    """The cells of a solution's row in a printed table, in the order of `HEADINGS`."""
    return (
        format_t(solution.t),
        f"{solution.value:.9g}",
        f"{solution.gap:.1e}",
        str(solution.iterations),
        solution.status,
        solution.design.describe(),
    )


def format_t(t: float) -> str:
    """A value of t to 12 digits, or with all its digits if it would otherwise read as 1."""
    short = f"{t:.12g}"
    return repr(t) if short == "1" else short


def _html_row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
