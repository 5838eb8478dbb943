"""Tests of sls_jax.plots."""
