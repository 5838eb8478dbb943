"""Seeded problems with scenarios, prior runs, subsets and custom criteria, checked in 80 digits."""

import warnings
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import sls_jax as sls

from . import high_precision, seeded_problems

GOALS = ("one t", "maximin", "bayesian")
CRITERIA = ("D", "A", "I", "c", "K", "Ds", "custom")
# Each with the built-in criterion that it equals.
CUSTOM = {
    "D": sls.custom(lambda H: jnp.linalg.slogdet(H)[1]),
    "A": sls.custom(lambda H: -jnp.trace(jnp.linalg.inv(H))),
}


class ScenarioProblem(NamedTuple):
    """A problem whose scenarios are each model at each t.

    `grids` has each model's points. `rule` is the criterion as `high_precision.terms` takes it,
    and `prior_runs` has that function's `done` for each model.
    """

    goal: str
    models: list
    grids: list
    ts: np.ndarray
    prior: np.ndarray
    criterion: Any
    rule: Any
    prior_runs: list
    options: dict
    condition: float

    def solve(self, **options):
        """The solution that sls_jax finds."""
        space = self.models if self.models[1:] else self.models[0]
        options = self.options | options
        with warnings.catch_warnings(action="ignore", category=sls.ConvergenceWarning):
            if self.goal == "one t":
                return sls.solve(space, self.ts[0], self.criterion, **options)
            options |= {"prior": self.prior} if self.goal == "bayesian" else {}
            return getattr(sls, self.goal)(space, self.ts, self.criterion, **options)

    def terms(self, design):
        """phi, psi and the bound of a design, for each scenario."""
        for model, X, done in zip(self.models, self.grids, self.prior_runs, strict=True):
            points = design.points
            if self.models[1:]:
                points = X[[model.settings.tolist().index(x) for x in design.settings]]
            for t in self.ts:
                yield high_precision.terms(X, points, design.weights, t, self.rule, done)

    def optima(self):
        """Values that designs reach, each within about 1e-12 of its scenario's optimum."""
        for model, X, done in zip(self.models, self.grids, self.prior_runs, strict=True):
            for t in self.ts:
                alone = self._replace(
                    goal="one t", models=[model], grids=[X], ts=[t], prior_runs=[done]
                )
                yield next(alone.terms(alone.solve(tol=1e-13).design))[0]


def problem(seed, family, goal, name):
    """A seeded problem, for one of GOALS and the criterion of CRITERIA that has this name."""
    random = np.random.default_rng([seed, 1])
    name = "Ds" if (name, goal) == ("custom", "maximin") else name
    built_in = {"Ds": "D", "custom": "DA"[random.integers(2)]}.get(name, name)
    case = seeded_problems.problem(seed, "cube" if family == "classes" else family, built_in)
    models = [case.space]
    criterion = case.sls_criterion
    rule = case.criterion
    q = case.X.shape[1]
    if name == "Ds":
        rule = tuple(random.permutation(q)[: random.integers(1, q + 1)].tolist())
    criterion = (
        sls.subset(rule) if name == "Ds" else CUSTOM[rule] if name == "custom" else criterion
    )
    if family == "regression" and goal != "one t":
        grid = case.space.settings
        for half in np.ptp(grid) * 10 ** random.uniform(-1, 1, 2):
            with suppress(ValueError):  # Far from zero, a narrow grid cannot tell the parameters.
                models.append(sls.regression(seeded_problems.emax, [2, half, 1], grid))
    grids = [case.X] + [model.points for model in models[1:]]
    ts = np.append(case.t, random.random(0 if goal == "one t" else random.integers(1, 4)) ** 0.3)
    prior = random.random((len(models), len(ts))) + 0.01
    prior[-1, -1] *= len(ts) == 1 or random.random() < 0.8
    options = {}
    prior_runs = [None] * len(models)
    if random.random() < 0.5:
        runs = random.integers(len(case.X), size=random.integers(1, 8))
        share = random.random()
        stretch = 1 if family == "regression" else random.choice([1, 1.5])
        prior_runs = [(stretch * X[runs], np.ones(len(runs)), share) for X in grids]
        done = case.space.settings[runs] if family == "regression" else prior_runs[0][0]
        options = {"done": done, "share": share}
    condition = max(case._replace(X=X).condition for X in grids)
    return ScenarioProblem(
        goal, models, grids, ts, prior, criterion, rule, prior_runs, options, condition
    )


def faults(case, found, tol):
    """Each way in which a solution says something false.

    Lemma 4 confirms a gap where it can. Any other gap is false if a rival design beats it.
    """
    with high_precision.enough_digits():
        optima = list(case.optima()) if case.goal == "maximin" else None
        value, bound, upper_bound = _evaluate(case, found.design, optima)
        claimed = Decimal(found.value)
        gap = Decimal(found.gap)
        wrong = ["value"] if abs(claimed - value) > gap else []
        if upper_bound is None or upper_bound > claimed + gap:
            upper_bound = _evaluate(case, case.solve(tol=1e-13).design, optima)[0]
        wrong += ["gap"] if upper_bound > claimed + gap else []
        return wrong + (
            ["converged"] if found.converged and gap > Decimal(1.001 * tol) * bound else []
        )


def _evaluate(case, design, optima):
    """The goal's value, its scale, and the upper bound of Lemma 4 if there is one."""
    values, psis, bounds = zip(*case.terms(design), strict=True)
    if optima is not None:
        is_log = isinstance(case.rule, tuple) or (isinstance(case.rule, str) and case.rule == "D")
        triples = zip(values, optima, bounds, strict=True)
        return min(((x - y) / r).exp() if is_log else y / x for x, y, r in triples), 1, None
    prior = np.vectorize(Decimal)(case.prior.ravel())
    kept = [k for k, weight in enumerate(prior) if weight]
    value, bound = (sum(prior[k] * x[k] for k in kept) / prior.sum() for x in (values, bounds))
    if any(psis[k] is None for k in kept):
        return value, bound, None
    return value, bound, value + sum(prior[k] * psis[k] for k in kept).max() / prior.sum() - bound
