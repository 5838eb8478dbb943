"""Combinatorial constructions: Hadamard matrices, orthogonal arrays and block designs."""
