"""Helpers that start processes and stand in for devices. Only `marks` needs pytest."""
