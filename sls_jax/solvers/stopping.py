"""How a task ends: whether it has stalled, which design it returns, and with what status.

A task is the work on one t, and its gap is how far the optimum can exceed its design's value. The
driver steers by estimates of the gap, in plain float64. Only a certificate, which allows for
rounding, can make a task "converged". A *proposal* is a design that the solver offers to have
certified.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Generic, NamedTuple

import numpy as np

from ..base.algebra import Array
from ..certificates.interface import OptimalityGap, t_too_close_to_one_error
from ..criteria.moments import Moments, information
from ..designs.design import Design
from ..kernels.interface import ScanProgress
from .dense import start_design
from .interface import Arrays, Proposal, Solver, SolverTraits, StateT
from .options import Tolerance
from .route import Route
from .solutions import Solution

# A gap of up to this many rounding errors may be noise.
_NOISY_GAP = 1000
# A change in H, or a gap, of up to this many rounding errors is as good as none.
_NEGLIGIBLE = 8
# The I-criterion takes a mean over the intervals by quadrature. A larger relative error than this
# is put down to that quadrature, and not to rounding.
_MAX_ROUNDING_NOISE = 1e-9


class ExaminedTask(NamedTuple, Generic[StateT]):
    """A task's state, with its t, the moments of its design, and the estimate of its gap."""

    state: StateT
    t: float
    moments: Moments
    estimate: OptimalityGap


@dataclass
class ProgressMonitor:
    """Tells when a task has stalled, by comparing it with how it stood at the last check.

    The checks grow rarer as the steps grow many, so that slow progress has time to show.

    Attributes:
        next_check: The number of steps at which the next check is due.
        least_gap: The smallest gap at any check.
        matrix: H at the last check.
    """

    next_check: int = 0
    least_gap: float = np.inf
    matrix: Array | None = None

    def has_stalled(self, task: ExaminedTask, traits: SolverTraits, tolerance: Tolerance) -> bool:
        """Whether more steps cannot help. If a check is due, this makes it."""
        gap = task.estimate.gap
        bound = task.estimate.bound
        steps = task.state.iterations
        rounding = traits.epsilon * bound
        # A tolerance below the solver's rounding is given up as soon as the gap reaches that.
        is_hopeless = gap <= _NEGLIGIBLE * rounding and tolerance.limit(bound) < rounding
        has_stalled = task.state.is_stuck or is_hopeless
        if steps < self.next_check:
            return bool(has_stalled)
        matrix = information(task.moments, task.t)
        if self.matrix is not None and gap >= 0.9 * self.least_gap:
            change = np.abs(matrix - self.matrix).max() / np.abs(matrix).max()
            is_still = change <= _NEGLIGIBLE * traits.epsilon + traits.jitter * gap / bound
            has_stalled = has_stalled or is_still or gap <= _NOISY_GAP * rounding
        self.least_gap = min(self.least_gap, gap)
        self.matrix = matrix
        self.next_check = steps + max(traits.patience, steps // 2)
        return bool(has_stalled)

    def to_arrays(self) -> Arrays:
        """The monitor as entries of a checkpoint."""
        return {
            "watch.next_check": np.asarray(self.next_check),
            "watch.gap": np.asarray(self.least_gap),
            "watch.matrix": np.asarray(self.matrix),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "ProgressMonitor":
        """The monitor that `to_arrays` stored."""
        return cls(
            next_check=int(arrays["watch.next_check"]),
            least_gap=float(arrays["watch.gap"]),
            matrix=arrays["watch.matrix"],
        )


class CertifiedDesign(NamedTuple):
    """The design that a task would return, with its certificate.

    Attributes:
        design: The design.
        optimality: Its value and its certified gap.
        scenario_weights: For a maximin problem, the weights of the scenarios in that certificate.
        is_start: Whether the solver proposed nothing nonsingular, so that this is the start.
    """

    design: Design
    optimality: OptimalityGap
    scenario_weights: np.ndarray | None
    is_start: bool = False


def best_designs(
    route: Route, solver: Solver[StateT], tasks: list[ExaminedTask[StateT]], report: ScanProgress
) -> list[CertifiedDesign]:
    """For each task, the first proposal that meets the tolerance, or else as `_best` chooses."""
    proposals = {
        number: solver.proposals(task.state)
        for number, task in enumerate(tasks)
        if not task.estimate.singular
    }
    # The first proposal nearly always holds, so those of all tasks are certified together. A batch
    # takes designs that are held in one form.
    batches: dict[type, dict[int, Proposal]] = {}
    for number, remaining in proposals.items():
        first = next(remaining)
        batches.setdefault(type(first.design), {})[number] = first
    firsts: dict[int, CertifiedDesign] = {}
    for batch in batches.values():
        ts = [tasks[number].t for number in batch]
        firsts.update(zip(batch, _certified(route, list(batch.values()), ts, report), strict=True))

    def certified_proposals(number: int) -> Iterator[CertifiedDesign]:
        if number not in proposals:
            return iter(())
        ts = [tasks[number].t]
        others = (_certified(route, [other], ts, report)[0] for other in proposals[number])
        return chain([firsts[number]], others)

    return [
        _best(route, task, certified_proposals(number), report) for number, task in enumerate(tasks)
    ]


def _certified(
    route: Route, proposals: list[Proposal], ts: list[float], report: ScanProgress
) -> list[CertifiedDesign]:
    """Proposals with their certificates. Those with scenario weights come one at a time."""
    weights = proposals[0].scenario_weights
    designs = [proposal.design for proposal in proposals]
    gaps = route.certifier.with_scenario_weights(weights).certify(designs, np.array(ts), report)
    return [
        CertifiedDesign(design, optimality, weights)
        for design, optimality in zip(designs, gaps, strict=True)
    ]


def _best(
    route: Route,
    task: ExaminedTask,
    certified_proposals: Iterable[CertifiedDesign],
    report: ScanProgress,
) -> CertifiedDesign:
    """The first certified proposal that meets the tolerance, or else the one with the least gap.

    If all of them are singular, or there is none, the result is the starting design.
    """
    working = route.working
    upper_bound = None
    tried = []
    for proposal in certified_proposals:
        optimality = proposal.optimality
        if optimality.singular:
            continue
        is_met = working.tolerance.is_met_by(optimality)
        if not is_met and working.problem.criterion.allows_singular:
            # A singular design has no psi of its own, but the iterate's psi bounds the optimum.
            if upper_bound is None:
                certifier = route.certifier.with_scenario_weights(proposal.scenario_weights)
                upper_bound = certifier.upper_bound(task.moments, task.t, report)
            proposal = proposal._replace(optimality=optimality.with_upper_bound(upper_bound))
        if working.tolerance.is_met_by(proposal.optimality):
            return proposal
        tried.append(proposal)
    if tried:
        return min(tried, key=lambda proposal: proposal.optimality.gap)
    start = Proposal(start_design(working), task.state.scenario_weights)
    (result,) = _certified(route, [start], [task.t], report)
    if result.optimality.singular:
        raise t_too_close_to_one_error(task.t)
    return result._replace(is_start=True)


def final_status(
    reason: str, estimate: OptimalityGap, result: CertifiedDesign, tolerance: Tolerance
) -> str | None:
    """The status of a task that stopped for this reason, now that its design is certified.

    It is None if the task should go on: its estimate met the tolerance, and its certificate missed.
    """
    if tolerance.is_met_by(result.optimality):
        return "converged"
    # A task that a limit cut short may have nothing to propose yet, although its H is sound.
    if result.is_start and reason not in ("time_limit", "max_iter"):
        return "singular"
    if reason == "converged":
        return None
    if reason == "stalled" and tolerance.is_met_by(estimate):
        return "rounding"
    return reason


def solution_of(
    route: Route, index: int, design: Design, optimality: OptimalityGap, status: str, steps: int
) -> Solution:
    """The `Solution` of a task.

    The status becomes "unresolved" if the space's intervals could not be searched or integrated
    finely enough, and "rounding" if the task stalled at the rounding error of the space's rows.
    """
    working = route.working
    space = working.space
    efficiency_bound = optimality.efficiency_bound
    if space.unresolved_reason is not None:
        status = status if status == "time_limit" else "unresolved"
        efficiency_bound = 0.0
    elif status == "stalled":
        if optimality.gap <= 100 * space.row_rounding_error * optimality.bound:
            status = "rounding"
    elif status == "rounding" and working.noise > max(space.noise, _MAX_ROUNDING_NOISE):
        status = "unresolved"
    return Solution(
        t=float(working.ts[index]),
        criterion=working.problem.criterion.name,
        method=working.method.name,
        value=optimality.value,
        gap=optimality.gap,
        efficiency_bound=efficiency_bound,
        status=status,
        iterations=steps,
        design=design,
        origin=working.origin,
        certificate=route.certifier.certificate_kind(design),
    )
