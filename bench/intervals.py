"""500 seeded models on 1 to 6 intervals, checked on the dense grids of their oracle."""

import multiprocessing
from collections.abc import Iterator
from typing import NamedTuple

from oracles.interval_problems import CRITERIA, Outcome, solve_and_check

from .measuring import table


class Sizes(NamedTuple):
    """The number of models. The criteria take turns, so four is the fewest."""

    count: int


FULL = Sizes(count=500)
TINY = Sizes(count=4)

# A plan costs more than a design. This number has no factor in common with the 4 criteria and
# the 6 counts of intervals, so the plans meet all of them.
PLAN_EVERY = 5


def trial(seed: int) -> Outcome:
    """Solve and check one model, and print its outcome if anything is amiss."""
    outcome = solve_and_check(seed, with_plan=seed % PLAN_EVERY == 0)
    if outcome.faults or outcome.status != "converged":
        print(outcome, flush=True)
    return outcome


def groups(outcomes: list[Outcome]) -> Iterator[tuple[str, list[Outcome]]]:
    """The outcomes together, by criterion, and by the number of intervals."""
    yield "all", outcomes
    for criterion in CRITERIA:
        yield criterion, [x for x in outcomes if x.criterion == criterion]
    for count in sorted({x.interval_count for x in outcomes}):
        name = "1 interval" if count == 1 else f"{count} intervals"
        yield name, [x for x in outcomes if x.interval_count == count]


def summary(name: str, group: list[Outcome]) -> list[object]:
    converged = [x for x in group if x.status == "converged"]
    return [
        name,
        len(group),
        sum(bool(x.faults) for x in group),
        f"{len(converged) / len(group):.1%}",
        f"{max(x.excess for x in converged):.0e}",
        sum(x.plan_efficiency is not None for x in group),
    ]


def main(sizes: Sizes) -> None:
    # Each model compiles programs of its own, which a long-lived process would pile up.
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=5) as pool:
        outcomes = pool.map(trial, range(sizes.count), 4)
    headings = ("problems", "count", "false", "converged", "largest excess", "plans judged")
    table("On intervals", headings, (summary(*group) for group in groups(outcomes)))
