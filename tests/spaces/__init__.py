"""Tests of sls_jax.spaces."""
