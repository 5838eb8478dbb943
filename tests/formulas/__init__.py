"""Tests of sls_jax.formulas."""
