"""Tests of sls_jax.files."""
