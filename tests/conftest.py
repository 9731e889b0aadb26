"""What all tests share."""

import os
import signal

import pytest

from hpcguga.control.interrupts import SIGNALS

os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # tests may have more ranks than the machine has cores


@pytest.fixture
def job(tmp_path):
    """A small run in a folder of its own. The command keeps its signal handlers, so they are put back here."""
    from tests.pipeline.runs import Job  # it starts MPI

    handlers = {number: signal.getsignal(number) for number in SIGNALS}
    yield Job(tmp_path)
    for number, handler in handlers.items():
        signal.signal(number, handler)
