"""Estimate the parameters and t from measurements."""
