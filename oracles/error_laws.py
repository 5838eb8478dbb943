"""Laws of errors for the simulations of `fit`. Each has mean 0 and variance 1."""

from collections.abc import Callable

import numpy as np

Law = Callable[[np.random.Generator, int], np.ndarray]


def gamma(shape: float) -> Law:
    return lambda random, n: (random.gamma(shape, size=n) - shape) / np.sqrt(shape)


def lognormal(sigma: float) -> Law:
    mean = np.exp(sigma**2 / 2)
    deviation = mean * np.sqrt(np.expm1(sigma**2))
    return lambda random, n: (random.lognormal(0, sigma, n) - mean) / deviation


def student(freedom: int) -> Law:
    return lambda random, n: random.standard_t(freedom, n) * np.sqrt((freedom - 2) / freedom)


def mirrored(law: Law) -> Law:
    return lambda random, n: -law(random, n)


def two_humped(random: np.random.Generator, n: int) -> np.ndarray:
    """Normal humps at -1 and 1, each with a standard deviation of 0.3."""
    return (random.choice([-1, 1], n) + 0.3 * random.normal(size=n)) / np.sqrt(1.09)


def contaminated(random: np.random.Generator, n: int) -> np.ndarray:
    """Normal errors, of which one in ten is four times as large."""
    return random.normal(size=n) * np.where(random.random(n) < 0.1, 4, 1) / np.sqrt(2.5)


LAWS: dict[str, Law] = {
    "normal": lambda random, n: random.normal(size=n),
    "uniform": lambda random, n: random.uniform(-np.sqrt(3), np.sqrt(3), n),
    "two-humped": two_humped,
    "Laplace": lambda random, n: random.laplace(size=n) / np.sqrt(2),
    "t(5)": student(5),
    "t(3)": student(3),
    "contaminated": contaminated,
    "gamma(8)": gamma(8),
    "-gamma(2)": mirrored(gamma(2)),
    "exponential": gamma(1),
    "lognormal(0.5)": lognormal(0.5),
    "-lognormal(1)": mirrored(lognormal(1)),
}
