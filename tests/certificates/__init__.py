"""Tests of sls_jax.certificates."""
