"""Tests of sls_jax.theory."""
