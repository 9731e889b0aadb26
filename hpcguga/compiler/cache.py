"""The cache that keeps compiled kernels between runs, on any file system.

An entry is one file, named by all that its machine code depends on. It appears whole, by a rename, and starts with a
checksum. So there is no index to keep, writers need no lock, and any damage is a miss.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import pickle
import socket
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]
# A change in any other package recompiles all kernels. Numba alone would miss a change in a callee's file.
WITHOUT_KERNELS = {
    "analysis",
    "casscf",
    "checkpoint",
    "commands",
    "configs",
    "contract",
    "control",
    "correlation",
    "goals",
    "pipeline",
    "stages",
}
_CHECKSUM_BYTES = 32

_lock = contextlib.ExitStack()
_depth = 0  # of the compilations under way: a kernel may call another


@functools.cache
def folders() -> list[Path]:
    """Where to look for the kernels of these sources. New ones go into the last, and those before it are read-only."""
    sources = sorted(path for name in set(os.listdir(_PACKAGE)) - WITHOUT_KERNELS for path in _sources(name))
    digest = hashlib.sha256(b"\0".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    found = []
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), str(_PACKAGE / "__pycache__"), user_cache)):
        found.append(folder := Path(base, "hpcguga-kernels", digest))
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            break
    return found


def _sources(package: str) -> Iterator[Path]:
    return (_PACKAGE / package).rglob("[!.]*.py")


class KernelCache(NullCache):
    """That of one function, in the form that Numba's dispatcher asks for."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._source = Path(function.__code__.co_filename).read_bytes()  # it may lie outside the kernel packages

    def _name(self, signature: Any, codegen: Any) -> str:
        function = self._function
        code = self._source, function.__code__.co_firstlineno
        closure = dumps([cell.cell_contents for cell in function.__closure__ or ()])
        tools = sys.implementation.cache_tag, numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        key = code, closure, [*map(str, signature)], tools, codegen.magic_tuple()
        return f"{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        name = self._name(signature, context.codegen())
        if (entry := _read(name)) is None and _depth == 1:
            _wait_for_turn()
            if (entry := _read(name)) is not None:
                _lock.close()  # the ranks that waited load it side by side
        return None if entry is None else CompileResult._rebuild(context, *pickle.loads(entry))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        name = self._name(signature, compiled.codegen)
        entry = dumps(compiled._reduce())
        partial = folders()[-1] / f"{uuid.uuid4().hex}.partial"
        with contextlib.suppress(OSError):  # a full disk costs a compilation next time, not this run
            try:
                partial.write_bytes(_checksum(name, entry) + entry)
                partial.replace(partial.with_name(name))
            finally:
                partial.unlink(missing_ok=True)


def _checksum(name: str, entry: bytes) -> bytes:
    return hashlib.sha256(name.encode() + entry).digest()


def _read(name: str) -> bytes | None:
    for folder in folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if content[:_CHECKSUM_BYTES] == _checksum(name, entry := content[_CHECKSUM_BYTES:]):
                return entry
    return None


def _wait_for_turn() -> None:
    """One rank of a node compiles while the others wait. That only saves work: without locks, every rank compiles."""
    with contextlib.suppress(OSError):
        file = _lock.enter_context(open(folders()[-1] / f"lock.{socket.gethostname()}", "ab"))  # noqa: SIM115
        fcntl.flock(file, fcntl.LOCK_EX)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """The context of a compilation. A rank's turn ends with the outermost one."""
    global _depth
    _depth += 1
    try:
        yield
    finally:
        _depth -= 1
        if not _depth:
            _lock.close()
