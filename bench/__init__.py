"""Benchmarks. `scripts/bench [NAME ...]` runs them, and docs/benchmarks.md reports them."""
