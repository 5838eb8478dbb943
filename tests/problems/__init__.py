"""Tests of sls_jax.problems."""
