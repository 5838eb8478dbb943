"""Seeded problems with scenarios, runs already made, subsets and custom criteria, in 80 digits."""

import warnings
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

import exact
import jax.numpy as jnp
import numpy as np

import sls_jax as sls

GOALS = ("one t", "maximin", "bayesian")
CRITERIA = ("D", "A", "I", "c", "K", "Ds", "custom")
# Each with the built-in criterion that it equals.
CUSTOM = {
    "D": sls.custom(lambda H: jnp.linalg.slogdet(H)[1]),
    "A": sls.custom(lambda H: -jnp.trace(jnp.linalg.inv(H))),
}


class Study(NamedTuple):
    """`rule` is the criterion as `exact.terms` takes it, and `made` has `done` for each model."""

    goal: str
    models: list
    grids: list
    ts: np.ndarray
    prior: np.ndarray
    criterion: Any
    rule: Any
    made: list
    options: dict
    condition: float

    def solve(self, **options):
        space, options = self.models if self.models[1:] else self.models[0], self.options | options
        with warnings.catch_warnings(action="ignore", category=sls.ConvergenceWarning):
            if self.goal == "one t":
                return sls.solve(space, self.ts[0], self.criterion, **options)
            options |= {"prior": self.prior} if self.goal == "bayesian" else {}
            return getattr(sls, self.goal)(space, self.ts, self.criterion, **options)

    def terms(self, design):
        """For each scenario."""
        for model, X, done in zip(self.models, self.grids, self.made, strict=True):
            points = design.points
            if self.models[1:]:
                points = X[[model.settings.tolist().index(x) for x in design.settings]]
            for t in self.ts:
                yield exact.terms(X, points, design.weights, t, self.rule, done)

    def optima(self):
        """Values that designs reach, each within about 1e-12 of its scenario's optimum."""
        for model, X, done in zip(self.models, self.grids, self.made, strict=True):
            for t in self.ts:
                alone = self._replace(goal="one t", models=[model], grids=[X], ts=[t], made=[done])
                yield next(alone.terms(alone.solve(tol=1e-13).design))[0]


def study(seed, kind, goal, name):
    random = np.random.default_rng([seed, 1])
    name = "Ds" if (name, goal) == ("custom", "maximin") else name
    built_in = {"Ds": "D", "custom": "DA"[random.integers(2)]}.get(name, name)
    case = exact.problem(seed, "cube" if kind == "classes" else kind, built_in)
    models, criterion, rule, q = [case.space], case.chosen, case.criterion, case.X.shape[1]
    if name == "Ds":
        rule = tuple(random.permutation(q)[: random.integers(1, q + 1)].tolist())
    criterion = (
        sls.subset(rule) if name == "Ds" else CUSTOM[rule] if name == "custom" else criterion
    )
    if kind == "regression" and goal != "one t":
        grid = case.space.settings
        for half in np.ptp(grid) * 10 ** random.uniform(-1, 1, 2):
            with suppress(ValueError):  # Far from zero, a narrow grid cannot tell the parameters.
                models.append(sls.regression(exact.emax, [2, half, 1], grid))
    grids = [case.X] + [model.points for model in models[1:]]
    ts = np.append(case.t, random.random(0 if goal == "one t" else random.integers(1, 4)) ** 0.3)
    prior = random.random((len(models), len(ts))) + 0.01
    prior[-1, -1] *= len(ts) == 1 or random.random() < 0.8
    options, made = {}, [None] * len(models)
    if random.random() < 0.5:
        runs, share = random.integers(len(case.X), size=random.integers(1, 8)), random.random()
        stretch = 1 if kind == "regression" else random.choice([1, 1.5])
        made = [(stretch * X[runs], np.ones(len(runs)), share) for X in grids]
        done = case.space.settings[runs] if kind == "regression" else made[0][0]
        options = {"done": done, "share": share}
    condition = max(case._replace(X=X).condition for X in grids)
    return Study(goal, models, grids, ts, prior, criterion, rule, made, options, condition)


def faults(case, found, tol):
    """Lemma 4 confirms a gap where it can. Any other gap is false if a rival design beats it."""
    with exact.precisely():
        optima = list(case.optima()) if case.goal == "maximin" else None
        value, bound, most = _judged(case, found.design, optima)
        claimed, gap = Decimal(found.value), Decimal(found.gap)
        wrong = ["value"] if abs(claimed - value) > gap else []
        if most is None or most > claimed + gap:
            most = _judged(case, case.solve(tol=1e-13).design, optima)[0]
        wrong += ["gap"] if most > claimed + gap else []
        return wrong + (
            ["converged"] if found.converged and gap > Decimal(1.001 * tol) * bound else []
        )


def _judged(case, design, optima):
    """The goal's value, its scale, and the ceiling of Lemma 4 if there is one."""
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
