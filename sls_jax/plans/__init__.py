"""Exact designs: N runs that someone can carry out."""
