import os
import signal
import sys

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def answer_ctrl_c():
    """A shell's & ignores SIGINT, and the tests that send it would then wait for hours."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture(params=["coupled", "uncoupled"])
def either_noise(request, monkeypatch):
    """Runs a test twice: with noise that a shared seed cancels, and with noise that stays."""
    monkeypatch.setattr("examples.Noise.is_coupled", request.param == "coupled")
