"""Plans whose best is known: from catalogues, or by listing every one."""

import itertools
import math

import numpy as np

import sls_jax as sls

from . import equations

# The largest determinant of a 0/1 matrix of order 1, 2, ...: OEIS A003432.
LARGEST_DETERMINANTS = [
    1, 1, 2, 3, 5, 9, 32, 56, 144, 320, 1458, 3645, 9477, 25515, 131072, 327680, 1114112, 3411968,
    19531250, 56640625, 195312500,
]  # fmt: skip

# The arrays of up to 25 runs that all others come from, after Kuhfeld's catalogue (SAS, TS-723).
# A factor with k levels may give way to any array of k runs, and any factor may be dropped.
PARENTS = {
    4: [{2: 3}],
    8: [{2: 4, 4: 1}],
    9: [{3: 4}],
    12: [{2: 11}, {2: 4, 3: 1}, {2: 2, 6: 1}],
    16: [{2: 8, 8: 1}, {4: 5}],
    18: [{3: 6, 6: 1}],
    20: [{2: 19}, {2: 8, 5: 1}, {2: 2, 10: 1}],
    24: [{2: 23}, {2: 20, 4: 1}, {2: 13, 3: 1, 4: 1}, {2: 12, 12: 1}, {2: 11, 4: 1, 6: 1}],
    25: [{5: 6}],
}


def every_array(runs):
    """The numbers of levels of each orthogonal array with so many runs, in falling order."""
    parents = [[k for k, n in x.items() for _ in range(n)] for x in PARENTS.get(runs, [])]
    parents += [[k, runs // k] for k in range(2, runs) if runs % k == 0]
    found = set()
    waiting = [[runs], *parents]
    while waiting:
        if (levels := tuple(sorted(waiting.pop(), reverse=True))) not in found:
            found.add(levels)
            for k, size in enumerate(levels):
                inner = every_array(size) if size < runs else [()]
                waiting += [[*levels[:k], *own, *levels[k + 1 :]] for own in inner]
    return found


def main_effects(levels, as_matrix):
    """A model with text levels, or its matrix with the rows and the columns shuffled."""
    if not as_matrix:
        return sls.model(
            "~ .", {f"f{k}": [f"L{j}" for j in range(n)] for k, n in enumerate(levels)}
        )
    random = np.random.default_rng(0)
    digits = np.indices(levels, np.int8).reshape(len(levels), -1)
    digits = random.permutation(digits, axis=1)
    dummies = [own == level for own, n in zip(digits, levels, strict=True) for level in range(1, n)]
    return sls.candidates(random.permutation([digits[0] >= 0, *dummies]).T.astype(float))


def small_problem(seed, max_plans=200_000):
    """The arguments of `plan`, its `replicates`, and the best value in a list of every plan."""
    random = np.random.default_rng(seed)
    while True:
        q = int(random.integers(2, 5))
        family = random.integers(5)
        if family == 0:
            X = equations.cube(q)
            space = sls.binary(q)
        elif family == 1:
            X = np.array([x for x in itertools.product((0, 1, -1), repeat=q) if any(x)], float)
            space = sls.ternary(q)
        elif family == 2:
            loads = random.integers(1, 9, q := q + 1)
            limit = max(loads.max(), loads.sum() * random.uniform(0.3, 0.8))
            X = equations.cube(q)
            space = sls.binary(q, (loads, limit))
            X = X[X @ loads <= limit]
        else:
            x = np.sort(random.uniform(0, 3, (random.integers(q + 2, 30), 1)), axis=0)
            X = x ** np.arange(1, q + 1) if family == 3 else random.normal(1, 1, (len(x), q))
            space = sls.candidates(X)
        runs = q + int(random.integers(5))
        replicates = bool(random.integers(4))
        if 0 < math.comb(len(X) + replicates * (runs - 1), runs) <= max_plans:
            break
    t = float(random.choice([0, 0.5, 0.9, 0.99, random.uniform(0, 0.99)]))
    name = random.choice(["D", "D", "A", "A", "I", "linear", "Ds"])
    K = np.eye(q)
    K = {"I": X.T / len(X) ** 0.5, "linear": random.normal(size=(q, q)), "Ds": K[:, 1:]}.get(
        name, K
    )
    criterion = {"linear": sls.linear(K), "Ds": sls.subset(range(1, q))}.get(name, str(name))
    choose = itertools.combinations_with_replacement if replicates else itertools.combinations
    best = values(X[np.array(list(choose(range(len(X)), runs)))], t, K, name in ("D", "Ds")).max()
    return (space, runs, t, criterion), replicates, best


def values(plans, t, K, is_determinant):
    """The value of each plan, by equation (1). A singular one counts if it estimates K."""
    mean = plans.mean(1, keepdims=True)
    sizes, axes = np.linalg.eigh(plans.mT @ plans / plans.shape[1] - t * mean.mT * mean)
    is_null = sizes < 1e-13 * sizes[:, -1:]
    turned = axes.mT @ K
    spread = turned.mT @ (turned * np.where(is_null, 0, 1 / np.maximum(sizes, 1e-300))[..., None])
    found = -np.linalg.slogdet(spread)[1] if is_determinant else -np.trace(spread, 0, 1, 2)
    return np.where((np.abs(turned) * is_null[..., None]).max((1, 2)) < 1e-9, found, -np.inf)
