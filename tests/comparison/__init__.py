"""Tests of sls_jax.comparison."""
