"""Shared fixtures. The reference problems are in tests/cases."""

import signal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ddot

CASES = Path(__file__).parent / "cases"

# A shell starts a background job with Ctrl-C ignored, and the tests of Ctrl-C would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def case():
    """Load a reference problem by name."""
    return lambda name: ddot.load(CASES / f"{name}.toml")


@pytest.fixture(autouse=True)
def _no_display():
    """Figures are drawn without a display, and closed after each test."""
    plt.switch_backend("agg")
    yield
    plt.close("all")
