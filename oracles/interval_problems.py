"""Seeded models on 1 to 6 intervals, and a check of their designs on dense grids.

A model is a sum of parts, each with factors and parameters of its own. A part is written twice:
as text for sls_jax, and in NumPy, where a complex step gives its gradient. The check lays a dense
grid on each part from that part's parameters, so it knows where the features are, and needs none
of the package's searches on intervals.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import sls_jax as sls

CRITERIA = ("D", "A", "I", "c")
# How far a figure may lie on the wrong side, as a fraction, before it counts as false.
SLACK = 1e-7


class Part(NamedTuple):
    """One term of a model.

    `text` has the factors x and z, and the names of `theta`. `grids` are dense, x first.
    """

    family: str
    text: str
    mean: Callable
    theta: dict
    grids: list

    def gradients(self, table):
        """The gradient of the mean at each row of settings, by a complex step."""
        theta = np.array(list(self.theta.values()), complex)
        steps = 1e-40 * np.maximum(np.abs(theta), 1e-30)
        with np.errstate(all="ignore"):
            columns = [
                self.mean(*table.T, *(theta + 1j * step * unit)).imag / step
                for step, unit in zip(steps, np.eye(len(theta)), strict=True)
            ]
        return np.column_stack(columns)


def between(random, low, high):
    """A number with four digits, uniform in its logarithm."""
    return float(f"{np.exp(random.uniform(np.log(low), np.log(high))):.4g}")


def dense(low, high, *extra):
    """An even grid from low to high, with the extra points that lie within it."""
    points = np.concatenate([np.linspace(low, high, 1500), *extra])
    return np.unique(np.clip(points, low, high))


def hill(random):
    """A Hill curve, whose midpoint may be tiny beside the interval."""
    high = between(random, 1, 1e4)
    h = between(random, 0.6, 12)
    p = between(random, 1e-6 * high, high / 2)
    grid = dense(
        0, high, np.geomspace(1e-14 * p, high, 2000), p * np.exp(np.linspace(-9, 9, 2000) / h)
    )

    def mean(x, a, p, h):
        return np.where(x > 0, a / (1 + (p / np.where(x > 0, x, 1)) ** h), 0)

    return Part("sigmoid", "{a}*{x}^{h}/({p}^{h}+{x}^{h})", mean, {"a": 1, "p": p, "h": h}, [grid])


def logistic(random):
    """A logistic curve, which may rise in a tiny part of the interval."""
    high = between(random, 1, 1e3)
    m = float(f"{random.uniform(0.05, 0.95) * high:.5g}")
    s = between(random, 2e-5 * high, high / 8)
    return Part(
        "sigmoid",
        "{a}/(1+exp(-({x}-{m})/{s}))",
        lambda x, a, m, s: a * (1 + np.tanh((x - m) / s / 2)) / 2,
        {"a": between(random, 0.1, 100), "m": m, "s": s},
        [dense(0, high, m + s * np.linspace(-40, 40, 4000))],
    )


def exponentials(random):
    """A sum or a difference of two decays, at rates up to 3,000 times apart."""
    a = between(random, 0.01, 1)
    b = between(random, 4 * a, 3000 * a)
    high = between(random, 2 / a, 200 / a)
    grid = dense(0, high, np.geomspace(1e-5 / b, high, 4000))
    if random.random() < 0.5:
        return Part(
            "exponentials",
            "{c}*(exp(-{a}*{x})-exp(-{b}*{x}))",
            lambda x, c, a, b: c * (np.exp(-a * x) - np.exp(-b * x)),
            {"c": between(random, 1, 50), "a": a, "b": b},
            [grid],
        )
    return Part(
        "exponentials",
        "{c}*exp(-{a}*{x})+{d}*exp(-{b}*{x})",
        lambda x, c, a, d, b: c * np.exp(-a * x) + d * np.exp(-b * x),
        {"c": between(random, 1, 10), "a": a, "d": between(random, 1, 10), "b": b},
        [grid],
    )


def peak(random):
    """A Lorentzian or a Gaussian peak, which may be very narrow."""
    low, high = [(0, 100), (400, 4000), (-5, 5)][random.integers(3)]
    m = float(f"{low + random.uniform(0.05, 0.95) * (high - low):.6g}")
    s = between(random, 2e-5 * (high - low), (high - low) / 8)
    theta = {"a": between(random, 0.1, 100), "m": m, "s": s}
    grid = dense(low, high, m + s * np.sinh(np.linspace(-12, 12, 5000)) / 2)
    if random.random() < 0.5:
        text = "{a}/(1+(({x}-{m})/{s})^2)"
        return Part("peak", text, lambda x, a, m, s: a / (1 + ((x - m) / s) ** 2), theta, [grid])
    text = "{a}*exp(-({x}-{m})^2/(2*{s}^2))"
    return Part(
        "peak", text, lambda x, a, m, s: a * np.exp(-(((x - m) / s) ** 2) / 2), theta, [grid]
    )


def logarithms(random):
    """A polynomial in log(x), over three to ten decades."""
    low = 10.0 ** -random.integers(2, 11)
    high = low * 10.0 ** random.integers(3, 11)
    names = "abc"[: random.integers(1, 4)]
    return Part(
        "logarithms",
        "+".join(f"{{{name}}}*log({{x}})^{k + 1}" for k, name in enumerate(names)),
        lambda x, *b: sum(each * np.log(x) ** (k + 1) for k, each in enumerate(b)),
        dict.fromkeys(names, 1),
        [dense(low, high, np.geomspace(low, high, 4000))],
    )


def inhibition(random):
    """Competitive inhibition of an enzyme, in which two factors act together."""
    k = between(random, 0.01, 20)
    i = between(random, 0.01, 20)
    grid = np.append(0, np.geomspace(1e-4, 100, 220))
    return Part(
        "two factors",
        "{v}*{x}/({k}*(1+{z}/{i})+{x})",
        lambda x, z, v, k, i: v * x / (k * (1 + z / i) + x),
        {"v": 1, "k": k, "i": i},
        [grid, grid],
    )


def spot(random):
    """A peak in two factors, which a line through the region seldom meets."""
    m, n = random.uniform(1, 9, 2).round(3).tolist()
    s = between(random, 0.005, 1)
    shifts = s * np.linspace(-7, 7, 221)
    return Part(
        "two factors",
        "{a}*exp(-(({x}-{m})^2+({z}-{n})^2)/(2*{s}^2))",
        lambda x, z, a, m, n, s: a * np.exp(-((x - m) ** 2 + (z - n) ** 2) / (2 * s**2)),
        {"a": 1, "m": m, "n": n, "s": s},
        [np.unique(np.clip([0, 10, *(centre + shifts)], 0, 10)) for centre in (m, n)],
    )


def modified(part):
    """The part, multiplied by a straight line in a covariate."""
    return Part(
        part.family,
        f"({part.text})*(1+{{g}}*{{z}})",
        lambda x, z, *theta: part.mean(x, *theta[:-1]) * (1 + theta[-1] * z),
        part.theta | {"g": 0.5},
        [*part.grids, np.array([0.0, 1.0])],
    )


def covariate(random):
    """A straight line or a parabola in a factor of its own."""
    low, high = [(0, 1), (-1, 1), (20, 80)][random.integers(3)]
    if random.random() < 0.7:
        return Part(
            "covariate", "{b}*{x}", lambda x, b: b * x, {"b": 1}, [np.array([low, high], float)]
        )
    text = "{b}*{x}+{c}*{x}^2"
    theta = {"b": 1, "c": 1}
    return Part("covariate", text, lambda x, b, c: b * x + c * x * x, theta, [dense(low, high)])


INTERCEPT = Part("intercept", "{base}", lambda base: base + np.zeros(1), {"base": 1}, [])
CURVES = (hill, logistic, exponentials, peak, logarithms)


def parts_of(random, interval_count):
    """Random parts that have this many factors in all."""
    parts = []
    while (left := interval_count - sum(len(part.grids) for part in parts)) > 0:
        curved = sum(part.family != "covariate" for part in parts)
        if curved and (curved == 3 or random.random() < 0.65):
            parts.append(covariate(random))
        elif left > 1 and random.random() < 0.12:
            parts.append([inhibition, spot][random.integers(2)](random))
        else:
            part = CURVES[random.integers(len(CURVES))](random)
            parts.append(modified(part) if left > 1 and random.random() < 0.2 else part)
    return parts + [INTERCEPT] * bool(random.random() < 0.5)


def product(axes):
    """Every combination of the points of the axes, one to a row."""
    if not axes:
        return np.zeros((1, 0))
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


class IntervalProblem:
    """One seeded problem, with its gradients on dense grids, in well-conditioned coordinates."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.criterion = CRITERIA[seed % 4]
        self.interval_count = 1 + seed // 4 % 6
        self.t = [0.0, 0.3, 0.5, 0.7, 0.9][random.integers(5)]
        self.parts = parts_of(random, self.interval_count)
        texts = []
        self.factors = {}
        self.theta = {}
        for k, part in enumerate(self.parts):
            texts.append(part.text.format(**{x: f"{x}{k}" for x in ("x", "z", *part.theta)}))
            self.theta |= {f"{name}{k}": value for name, value in part.theta.items()}
            for name, grid in zip("xz", part.grids, strict=False):
                self.factors[f"{name}{k}"] = sls.interval(grid[0], grid[-1])
        self.text = " + ".join(texts)

        self.blocks = [part.gradients(product(part.grids)) for part in self.parts]
        pool = self.random_gradients(3000)
        sizes = np.abs(pool).max(0)
        triangle = np.linalg.qr(pool / sizes / np.sqrt(len(pool)), mode="r")
        self.change = np.linalg.inv(triangle) / sizes[:, None]
        self.c = self.some_combination()
        if self.criterion == "I":
            self.targets = self.root_of_mean()
        else:
            self.targets = self.change.T @ (
                self.c[:, None] if self.criterion == "c" else np.eye(len(sizes))
            )

    def some_combination(self):
        """One parameter, a sum of all, or the difference between two predictions."""
        q = len(self.theta)
        choice = self.random.integers(3)
        first, second = self.random_gradients(2)
        if choice == 0 or np.abs((first - second) @ self.change).max() < 0.1:
            return np.eye(q)[self.random.integers(q)]
        return first - second if choice == 1 else self.random.normal(size=q)

    def random_gradients(self, count):
        """The gradients at random points of the dense grids."""
        return np.hstack(
            [block[self.random.integers(len(block), size=count)] for block in self.blocks]
        )

    def gradients(self, settings):
        """The gradient of the whole model at each setting."""
        table = np.reshape(settings, (-1, self.interval_count))
        own = np.split(table, np.cumsum([len(part.grids) for part in self.parts]), axis=1)
        blocks = [part.gradients(x) for part, x in zip(self.parts, own, strict=False)]
        return np.hstack([np.broadcast_to(x, (len(table), x.shape[1])) for x in blocks])

    def root_of_mean(self):
        """A root of the mean of z z' over the region, by three Gauss nodes in each grid cell."""
        nodes, weights = np.polynomial.legendre.leggauss(3)
        means = []
        roots = []
        first = 0
        for part in self.parts:
            axes = [
                (x[:-1, None] + np.outer(np.diff(x), nodes + 1) / 2).ravel() for x in part.grids
            ]
            sizes = [np.outer(np.diff(x) / np.ptp(x), weights / 2).ravel() for x in part.grids]
            volumes = product(sizes).prod(1)
            rows = part.gradients(product(axes)) @ self.change[first : first + len(part.theta)]
            first += len(part.theta)
            means.append(volumes @ rows)
            roots.append(np.linalg.qr(np.sqrt(volumes)[:, None] * (rows - means[-1]), mode="r"))
        return np.linalg.qr(np.vstack([sum(means), *roots]), mode="r").T

    def evaluate(self, gradients, weights, targets=None):
        """phi, its bound, and psi as a function of gradients, by equations (1) to (5).

        A singular design has a value if it estimates the targets, and no psi.
        """
        targets = self.targets if targets is None else targets
        rows = gradients @ self.change
        weights = weights / weights.sum()
        t = self.t
        mean = weights @ rows
        root = np.vstack([np.sqrt(weights)[:, None] * (rows - mean), np.sqrt(1 - t) * mean])
        _, sizes, axes = np.linalg.svd(root, full_matrices=False)
        kept = sizes > 1e-7 * sizes[0]
        inverse_root = axes[kept].T / sizes[kept]
        missed = targets - axes[kept].T @ (axes[kept] @ targets)
        if self.criterion == "D":
            value = 2 * np.log(sizes).sum() - 2 * np.linalg.slogdet(self.change)[1]
            bound = len(sizes)
            factor = inverse_root
        else:
            bound = ((inverse_root.T @ targets) ** 2).sum()
            value = -bound
            factor = inverse_root @ (inverse_root.T @ targets)
        if kept.sum() < len(mean):
            estimates = self.criterion != "D" and np.linalg.norm(missed) < 1e-6 * np.linalg.norm(
                targets
            )
            return (value if estimates else -np.inf), bound, None
        return value, bound, (self.change @ factor, mean @ factor)

    def peaks(self, psi, start_count=12):
        """The gradients and psi after coordinate ascents over whole parts, highest first."""
        factor, centre = psi
        edges = np.cumsum([block.shape[1] for block in self.blocks])[:-1]
        images = [x @ y for x, y in zip(self.blocks, np.split(factor, edges), strict=True)]
        squares = [(image**2).sum(1) for image in images]
        places = [self.random.integers(len(image), size=start_count) for image in images]
        total = sum(image[k] for image, k in zip(images, places, strict=True)) - self.t * centre
        for _ in range(4):
            for j, image in enumerate(images):
                rest = total - image[places[j]]
                places[j] = (squares[j] + 2 * rest @ image.T).argmax(1)
                total = rest + image[places[j]]
        values = (total**2).sum(1) + self.t * (1 - self.t) * (centre @ centre)
        order = np.argsort(-values)
        return np.hstack([x[k[order]] for x, k in zip(self.blocks, places, strict=True)]), values[
            order
        ]

    def rival(self, support):
        """The value of a design on the dense grids and this support, found by adding peaks."""
        pool = np.vstack([support, self.random_gradients(1500)])
        q = len(self.theta)
        is_c = self.criterion == "c"
        # A little of every parameter keeps H regular, so that psi can name the points to add.
        wider = np.hstack([self.targets, 1e-3 * is_c * np.linalg.norm(self.targets) * np.eye(q)])
        for targets in [wider] * 6 * is_c + [self.targets]:
            criterion = "D" if self.criterion == "D" else sls.linear(targets)
            design = sls.solve(sls.candidates(pool @ self.change), self.t, criterion).design
            gradients = np.linalg.solve(self.change.T, design.points.T).T
            value, _, psi = self.evaluate(gradients, design.weights, targets)
            if psi is not None:
                pool = np.vstack([pool, np.unique(self.peaks(psi, 40)[0], axis=0)])
        return value

    def efficiency(self, value, best):
        """The efficiency of a design with this value, relative to one with the best value."""
        return np.exp((value - best) / len(self.theta)) if self.criterion == "D" else best / value


class Outcome(NamedTuple):
    """The result of checking one problem.

    `faults` lists what was false. `excess` is how far psi or a rival rose above the design.
    """

    seed: int
    criterion: str
    interval_count: int
    status: str
    excess: float
    plan_efficiency: float | None
    faults: list


def solve_and_check(seed, with_plan=False):
    """Solve one problem, certify a poor design for it, perhaps plan it, and check all three."""
    problem = IntervalProblem(seed)
    faults = []
    criterion = sls.linear(problem.c) if problem.criterion == "c" else problem.criterion
    with warnings.catch_warnings(action="ignore", category=sls.ConvergenceWarning):
        space = sls.model(problem.text, problem.factors, theta=problem.theta)
        found = sls.solve(space, problem.t, criterion)
        support = problem.gradients(found.design.settings)
        weights = found.design.weights
        value, bound, psi = problem.evaluate(support, weights)
        best = max(value, problem.rival(support))

    excess = (best - value) / bound
    if psi is not None and problem.criterion != "c":
        excess = max(excess, problem.peaks(psi)[1][0] / bound - 1)
    if not abs(found.value - value) <= found.gap + 10 * SLACK * bound:
        faults.append(f"the value is {found.value}, and truly {value}")
    if found.converged and excess > found.gap / bound + SLACK:
        faults.append(f"converged, and yet {excess:.1e} short")
    if found.efficiency_bound > problem.efficiency(value, best) + SLACK:
        faults.append(f"the efficiency is not at least {found.efficiency_bound}")

    ends = np.array(list(problem.factors.values())).T
    table = np.reshape(found.design.settings, (len(weights), -1))
    table = np.vstack([table, problem.random.uniform(*ends, (len(problem.theta), len(ends.T)))])
    poor_weights = problem.random.uniform(0.2, 1, len(table))
    poor = sls.certify(space, space.design_at(table, poor_weights), problem.t, criterion)
    poor_value, poor_bound, psi = problem.evaluate(problem.gradients(table), poor_weights)
    if poor.efficiency_bound > problem.efficiency(poor_value, best) + SLACK:
        faults.append(f"a poor design's efficiency is not at least {poor.efficiency_bound}")
    if psi is not None and problem.criterion != "c":
        truth = problem.peaks(psi)[1][0]
        if poor.gap + poor_bound < truth * (1 - 10 * SLACK):
            faults.append(f"a poor design's psi reaches {truth}, not {poor.gap + poor_bound}")

    efficiency = None
    if with_plan:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            plan = sls.plan(space, 4 * len(problem.theta), problem.t, criterion)
        efficiency = plan.efficiency
        runs = problem.gradients(plan.settings)
        truth = problem.efficiency(problem.evaluate(runs, np.ones(len(runs)))[0], best)
        if efficiency is not None and efficiency > truth + SLACK:
            faults.append(f"a plan's efficiency is {efficiency}, and truly at most {truth}")
    return Outcome(
        seed,
        problem.criterion,
        problem.interval_count,
        found.status,
        float(excess),
        efficiency,
        faults,
    )
