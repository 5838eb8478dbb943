"""Tests of sls_jax.cli."""
