"""Finite fields. An element is a polynomial in x, stored as the number with those digits."""

import math
from itertools import product

import numpy as np
from jaxtyping import Int


def prime_power(number: int) -> tuple[int, int] | None:
    prime = next(k for k in range(2, number + 1) if number % k == 0)
    degree = round(math.log(number, prime))
    return (prime, degree) if prime**degree == number else None


def subtraction_table(size: int) -> Int[np.ndarray, "size size"]:
    """The table of x - y; if no field has this size, that of the integers modulo it."""
    base, degree = prime_power(size) or (size, 1)
    table = np.zeros((size, size), int)
    for place in base ** np.arange(degree):
        digit = np.arange(size) // place
        table += (digit[:, None] - digit) % base * place
    return table


def multiplication_table(size: int) -> Int[np.ndarray, "size size"]:
    """The table of x y."""
    powers, table = np.array(powers_of_generator(size)), np.zeros((size, size), int)
    exponents = np.arange(size - 1)
    table[np.ix_(powers, powers)] = powers[(exponents[:, None] + exponents) % (size - 1)]
    return table


def powers_of_generator(size: int) -> list[int]:
    """1, x, x^2, ... modulo the first polynomial for which they run through all but zero."""
    prime, degree = prime_power(size) or (0, 0)
    one = (1,) + (0,) * (degree - 1)
    for top_power in product(range(1, prime), *[range(prime)] * (degree - 1)):
        element, powers = one, list[int]()
        while not powers or element != one:
            powers.append(sum(digit * prime**k for k, digit in enumerate(element)))
            shifted = zip((0, *element[:-1]), top_power, strict=True)
            element = tuple((low + element[-1] * carry) % prime for low, carry in shifted)
        if len(powers) == size - 1:
            return powers
    raise AssertionError("every finite field has a generator")
