"""7,300 seeded problems, with every answer checked in 80 digits."""

import itertools
import multiprocessing
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import sls_jax as sls
from oracles import high_precision, scenario_problems, seeded_problems
from tests.support.devices import as_a_large_cube

from .measuring import table


class Sizes(NamedTuple):
    """The seeds of each kind of trial. A seed also picks the method."""

    seeds: Sequence[int]
    scenario_seeds: Sequence[int]
    large_cube_seeds: Sequence[int]


FULL = Sizes(seeds=range(5000), scenario_seeds=range(2000), large_cube_seeds=range(300))
TINY = Sizes(seeds=(0, 1, 4, 7, 9), scenario_seeds=(0, 1, 2), large_cube_seeds=(4,))

LARGE_CUBE_METHOD = "accelerated, as a large cube"
METHODS = ("auto",) * 7 + (
    "newton",
    "newton",
    "accelerated",
    "accelerated",
    "multiplicative",
    "optax",
)


class Outcome(NamedTuple):
    """One problem, how its solve ended, and what was false."""

    seed: int
    family: str
    criterion: str
    method: str
    condition: float
    status: str
    faults: list[str]


def trial(seed: int) -> Outcome:
    """Solve, certify and reduce one problem, and check all three."""
    # Listed points are the ones that can be ill-conditioned, so they come twice as often.
    families = seeded_problems.FAMILIES + seeded_problems.FAMILIES[:3]
    family, name, method = (
        options[seed % len(options)] for options in (families, "DAIcK", METHODS)
    )
    return checked(seed, family, name, method)


def large_cube_trial(seed: int) -> Outcome:
    """A trial of the sweep without masses, on a small cube that is treated as a large one."""
    family = ("cube", "limited", "ternary")[seed % 3]
    return checked(seed, family, "DAIcK"[seed % 5], LARGE_CUBE_METHOD)


def checked(seed: int, family: str, name: str, method: str) -> Outcome:
    """The outcome of a seeded problem of this family, with this criterion and method."""
    name = "A" if family == "classes" and name in "cK" else name
    case = seeded_problems.problem(seed, family, name)
    space, X, t, criterion = case
    warnings.simplefilter("ignore", sls.ConvergenceWarning)
    options = {"accelerate": True} if "accelerated" in method else {"method": method}
    with as_a_large_cube() if method == LARGE_CUBE_METHOD else nullcontext():
        found = sls.solve(space, t, case.sls_criterion, **options)
    faults = seeded_problems.faults(X, found.design, t, criterion, found, 1e-10)
    again = sls.certify(space, found, t, case.sls_criterion)
    faults += [
        f"certify's {x}" for x in seeded_problems.faults(X, found.design, t, criterion, again)
    ]
    if found.converged and abs(again.efficiency_bound - found.efficiency_bound) > 1e-10:
        faults.append("certify differs")
    try:
        reduced = sls.reduce_support(found)
    except ValueError:
        faults.append("refused")
    else:
        truth = high_precision.evaluate(X, reduced.points, reduced.weights, t, criterion)
        if abs(float(truth.value) - found.value) > 1e-10 * float(truth.bound):
            faults.append("reduction")
    return Outcome(
        seed,
        family,
        name,
        method if "accelerated" in method else found.method,
        case.condition,
        found.status,
        faults,
    )


def scenario_trial(seed: int) -> Outcome:
    """A trial with scenarios, prior runs, subsets or a custom criterion. Its method is the goal."""
    choices = seeded_problems.FAMILIES, scenario_problems.GOALS, scenario_problems.CRITERIA
    family, goal, name = (options[seed % len(options)] for options in choices)
    case = scenario_problems.problem(seed, family, goal, name)
    tol = 1e-4 if seed % 5 == 0 else 1e-10
    try:
        found = case.solve(tol=tol)
    except ValueError as error:
        if "too ill-conditioned for a custom" not in str(error):
            raise
        return Outcome(seed, family, name, goal, case.condition, "refused", ["refused"])
    faults = scenario_problems.faults(case, found, tol)
    return Outcome(seed, family, found.criterion, goal, case.condition, found.status, faults)


def summary(outcomes: list[Outcome], key: Callable[[Outcome], Any]) -> Iterator[list[Any]]:
    """A row for each group of outcomes that have the same key."""
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[key(outcome)].append(outcome)
    for name, group in sorted(groups.items()):
        fractions = [
            f"{sum(x.status == 'converged' for x in part) / len(part):.1%}" if part else ""
            for part in (
                [x for x in group if (x.condition < 1e10) == mild] for mild in (True, False)
            )
        ]
        false = sum(bool(set(x.faults) - {"refused"}) for x in group)
        yield [name, len(group), false, *fractions, sum("refused" in x.faults for x in group)]


def report(title: str, outcomes: list[Outcome], refusals: str) -> None:
    """Print the table, and then each outcome with a false claim."""
    keys = (lambda x: "all", lambda x: x.method, lambda x: x.criterion, lambda x: x.family)
    headings = ("problems", "count", "false", "converged, below 1e10", "above", refusals)
    table(title, headings, itertools.chain(*(summary(outcomes, key) for key in keys)))
    for outcome in outcomes:
        if set(outcome.faults) - {"refused"}:
            print(outcome)


def main(sizes: Sizes) -> None:
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=10) as pool:
        outcomes = pool.map(large_cube_trial, sizes.large_cube_seeds, 50)
        report("Without masses in 80 digits", outcomes, "reductions refused")
        report("In 80 digits", pool.map(trial, sizes.seeds, 50), "reductions refused")
        report(
            "Studies in 80 digits", pool.map(scenario_trial, sizes.scenario_seeds, 50), "refused"
        )
