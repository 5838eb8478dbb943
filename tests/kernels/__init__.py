"""Tests of sls_jax.kernels."""
