"""The mark for tests that are too slow for every run."""

import os

import pytest

thorough = pytest.mark.skipif(
    int(os.environ.get("BANDFLOW_TEST_SCALE", "1")) < 2, reason="slow; set BANDFLOW_TEST_SCALE=2"
)
