import signal

import pytest

from tests.pipeline.runs import Job


@pytest.fixture
def job(tmp_path):
    """A small run in a folder of its own. The command keeps its signal handlers, so they are put back here."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)}
    yield Job(tmp_path)
    for number, handler in handlers.items():
        signal.signal(number, handler)
