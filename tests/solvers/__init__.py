"""Tests of sls_jax.solvers."""
