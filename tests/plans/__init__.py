"""Tests of sls_jax.plans."""
