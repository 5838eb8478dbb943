"""Benchmarks. `scripts/bench [NAME ...]` runs them, and docs/benchmarks.md reports them.

A benchmark is a module with a function `main(sizes)`, and two values to call it with. `FULL` gives
the published tables. `TINY` takes the same code through very small inputs, so that CI sees a broken
benchmark; if it has to leave something out, `TINY_LEAVES_OUT` says what.
"""
