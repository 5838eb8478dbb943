"""Tests of sls_jax.criteria."""
