"""How thorough the tests are to be."""

import os

import pytest

SCALE = int(os.environ.get("BANDFLOW_TEST_SCALE", "1"))
"""Multiplies the number of random trials."""

slow = pytest.mark.slow
"""Marks a test that takes seconds, which is skipped at a scale of 1. `make test-slow` runs these."""
