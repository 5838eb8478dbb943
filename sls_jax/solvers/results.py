"""Choose, among the forms that a method offers of a design, the one to return."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from ..certificates.interface import OptimalityGap, t_too_close_to_one_error
from ..designs.design import Design
from ..kernels.interface import ScanProgress
from .dense import start_design
from .method import Method, Pause
from .problem import Problem


class Result(NamedTuple):
    """`is_own` unless the run offered no nonsingular design, so that this is the start."""

    design: Design
    verdict: OptimalityGap
    is_own: bool


def best_results(
    method: Method, ending: list[tuple[Pause, OptimalityGap]], report: ScanProgress
) -> list[Result]:
    """The first form nearly always holds, so those of all runs are certified together."""
    problem = method.problem
    forms = {pause.run: method.results(pause) for pause, guess in ending if not guess.singular}
    firsts = {run: next(each) for run, each in forms.items()}
    verdicts: dict[int, OptimalityGap] = {}
    for kind in dict.fromkeys(map(type, firsts.values())):
        runs = [run for run, design in firsts.items() if type(design) is kind]
        found = problem.certifier.certify([firsts[run] for run in runs], problem.ts[runs], report)
        verdicts |= dict(zip(runs, found, strict=True))
    return [
        _best(
            problem,
            pause,
            [(firsts[run], verdicts[run])] if run in forms else [],
            forms.get(run, iter(())),
            report,
        )
        for pause, _ in ending
        for run in [pause.run]
    ]


def _best(
    problem: Problem,
    pause: Pause,
    first: list[tuple[Design, OptimalityGap]],
    others: Iterator[Design],
    report: ScanProgress,
) -> Result:
    """The first design that meets the tolerance, or else the nearest."""
    certifier, holds, ts = problem.certifier, problem.tolerance.holds, problem.ts[[pause.run]]
    tried, ceiling = [], None
    for design, verdict in chain(
        first, ((x, certifier.certify([x], ts, report)[0]) for x in others)
    ):
        if problem.criterion.allows_singular and not (holds(verdict) or verdict.singular):
            ceiling = ceiling or certifier.upper_bound(pause.moments, float(ts[0]), report)
            verdict = verdict.with_upper_bound(ceiling)
        if holds(verdict):
            return Result(design, verdict, True)
        tried += [] if verdict.singular else [Result(design, verdict, True)]
    if tried:
        return min(tried, key=lambda result: result.verdict.gap)
    design = start_design(problem)
    (verdict,) = certifier.certify([design], ts, report)
    if verdict.singular:
        raise t_too_close_to_one_error(float(ts[0]))
    return Result(design, verdict, False)
