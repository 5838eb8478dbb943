"""Arithmetic in finite (Galois) fields, as tables.

A field with prime^degree elements consists of the polynomials in x whose degree is below
`degree`, with coefficients modulo the prime. An element is stored as the integer whose digits in
base `prime` are those coefficients, so the elements are 0, 1, ..., size - 1.
"""

import math
from itertools import product

import numpy as np
from jaxtyping import Int


def prime_power(number: int) -> tuple[int, int] | None:
    """The pair (prime, degree) with prime^degree = number, or None. The number must exceed 1."""
    prime = next(k for k in range(2, number + 1) if number % k == 0)
    degree = round(math.log(number, prime))
    return (prime, degree) if prime**degree == number else None


def subtraction_table(size: int) -> Int[np.ndarray, "size size"]:
    """The table whose entry (a, b) is a - b in the field with `size` elements.

    If no field has this size, the table is that of the integers modulo `size`.
    """
    base, degree = prime_power(size) or (size, 1)
    table = np.zeros((size, size), int)
    for place_value in base ** np.arange(degree):
        digits = np.arange(size) // place_value  # Higher digits drop out modulo the base.
        table += (digits[:, None] - digits) % base * place_value
    return table


def multiplication_table(size: int) -> Int[np.ndarray, "size size"]:
    """The table whose entry (a, b) is the product of a and b in the field with `size` elements."""
    powers = np.array(powers_of_generator(size))
    exponents = np.arange(size - 1)
    table = np.zeros((size, size), int)
    table[np.ix_(powers, powers)] = powers[(exponents[:, None] + exponents) % (size - 1)]
    return table


def powers_of_generator(size: int) -> list[int]:
    """The nonzero elements of the field with `size` elements, in the order 1, x, x^2 and so on.

    The powers are taken modulo the first primitive polynomial, which is the first polynomial for
    which they pass through every element but zero. `size` must be a prime power.
    """
    prime, degree = prime_power(size) or (0, 0)
    # An element is a tuple of coefficients here, with the constant first.
    one = (1,) + (0,) * (degree - 1)
    coefficient_ranges = [range(1, prime)] + [range(prime)] * (degree - 1)
    # A polynomial is given by the element that x^degree equals modulo that polynomial.
    for top_power in product(*coefficient_ranges):
        element = one
        powers: list[int] = []
        while not powers or element != one:
            powers.append(sum(digit * prime**k for k, digit in enumerate(element)))
            # Multiplying by x moves each coefficient up, and the last becomes that of x^degree.
            shifted = (0, *element[:-1])
            overflow = element[-1]
            element = tuple(
                (digit + overflow * top_digit) % prime
                for digit, top_digit in zip(shifted, top_power, strict=True)
            )
        if len(powers) == size - 1:
            return powers
    raise AssertionError("every finite field has a generator")
