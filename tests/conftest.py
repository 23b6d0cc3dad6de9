import os
import signal
import threading

import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

import penel

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure():
    """The test processes, which start after this, already use every core."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def visits():
    return penel.datasets.load("dvisits")


@pytest.fixture
def air():
    return penel.datasets.load("airquality")


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """A shell's background job ignores Ctrl-C, and the tests that send it would then never end."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
