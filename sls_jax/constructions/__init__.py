"""Hadamard matrices, orthogonal arrays, block designs and finite fields."""
