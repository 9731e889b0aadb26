"""The kernel cache of a node's first rank, relayed to its other ranks, which then need no file.

Ranks first call a kernel at different times, so no collective call can bring it, and the first rank may be inside MPI
just then. Threads of its own answer instead, over a socket that has no path and that only this node can reach.
"""

import contextlib
import functools
import secrets
import threading
import time
from multiprocessing import AuthenticationError
from multiprocessing.connection import Client, Connection, Listener
from typing import Any, NamedTuple

from hpcguga.compiler import disk

_HEAD_START = 0.3  # seconds, for the first rank to take a kernel: it has the routines of earlier ones at hand
_BACKLOG = 1024


class Address(NamedTuple):
    socket: str
    key: bytes  # entries are machine code, so each side proves itself to the other


@functools.cache
def serve() -> Address:
    """Answer other processes from now on."""
    address = Address(f"\0hpcguga-{secrets.token_hex(16)}", secrets.token_bytes(32))
    listener = Listener(address.socket, "AF_UNIX", _BACKLOG, address.key)
    threading.Thread(target=_admit, args=(listener,), daemon=True).start()
    return address


def _admit(listener: Listener) -> None:
    with contextlib.closing(listener), contextlib.suppress(OSError):  # out of descriptors: the rest use the files
        while True:
            with contextlib.suppress(AuthenticationError, EOFError, ConnectionError):
                threading.Thread(target=_answer, args=(listener.accept(),), daemon=True).start()


def _answer(rank: Connection) -> None:
    with rank, contextlib.closing(disk.Disk()) as files, contextlib.suppress(EOFError, OSError):
        while True:
            action, name, *entry = rank.recv()
            if action == "fetch" and disk.read(name) is None:
                time.sleep(_HEAD_START)
            rank.send(getattr(files, action)(name, *entry))


def follow(address: Address) -> None:
    """Take the kernels from the process that serves there."""
    if address != getattr(disk.store, "address", None):
        disk.store = _Relay(address)


class _Relay(disk.Disk):
    """The cache through the process at this address. If that is out of reach or has ended, through the files."""

    def __init__(self, address: Address) -> None:
        super().__init__()
        self.address = address
        self._first: Connection | None = None
        with contextlib.suppress(EOFError, OSError):  # ranks in containers of their own may share no sockets
            self._first = Client(address.socket, "AF_UNIX", address.key)

    def fetch(self, name: str) -> bytes | None:
        return self._ask("fetch", name)

    def settle(self, name: str, entry: bytes | None) -> None:
        self._ask("settle", name, entry)

    def _ask(self, action: str, *arguments: Any) -> Any:
        first, self._first = self._first, None  # after an interruption, the next answer would be to this question
        if first:
            with contextlib.suppress(EOFError, OSError):
                first.send((action, *arguments))
                answer = first.recv()
                self._first = first
                return answer
        return getattr(super(), action)(*arguments)
