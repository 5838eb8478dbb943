"""Tests of sls_jax.base."""
