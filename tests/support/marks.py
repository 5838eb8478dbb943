"""Marks for tests that not every machine can run."""

import pytest

from .processes import host_name_is_loopback

on_loopback = pytest.mark.skipif(not host_name_is_loopback(), reason="would leave loopback")
