import gc
import os
import signal
from pathlib import Path

import pytest

from support.scale import SCALE

# Tests run side by side, where BLAS threads only fight each other. NumPy reads this as it loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Check the net after every pass of the compiler.
os.environ.setdefault("BANDFLOW_VERIFY", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_collection_finish():
    """Thousands of collected tests would otherwise be searched at every collection of garbage."""
    gc.freeze()


def pytest_runtest_setup(item):
    if SCALE == 1 and item.get_closest_marker("slow"):
        pytest.skip("`make test-slow` runs it")


@pytest.fixture(scope="session")
def shared():
    """Look up a recording or table in ../shared, skipping the test if it is not there."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"../shared/{name} is absent")
        return SHARED / name

    return find


@pytest.fixture(scope="session", autouse=True)
def ctrl_c():
    """A shell starts a background job with Ctrl-C ignored, and the tests that send it would never end."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
