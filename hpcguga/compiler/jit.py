"""The decorators for compiled code, and the cache that keeps it between runs.

`kernel` is for functions that Python calls, `routine` for those that only compiled code calls, and `inline` for
small routines in hot loops. None of them can allocate: that frees them of reference counting, so callers pass in
work arrays. `allocating_kernel` is for set-up code that would rather allocate. Nothing uses `fastmath`, so a result
does not depend on how a loop was unrolled.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from hpcguga([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy", "_nrt": False}

# Numba names a record type in symbols by a counter of the process. Kernels cached by two processes for records of
# different widths can then share a name, and a third process that loads both would run the wrong one.
numba.types.Record.mangling_args = property(lambda self: ("R" + hashlib.sha1(self.name.encode()).hexdigest()[:12], ()))


@functools.cache
def _imported(source: Path) -> list[Path]:
    """The files of this package that `source` imports from."""
    modules = []
    for module, names in _IMPORT.findall(source.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*module.split("."))
        modules += [base, *(base / name for name in re.findall(r"\w+", names))]
    return [path for module in modules if (path := module.with_suffix(".py")).is_file()]


@functools.cache
def source_digest(source: Path) -> str:
    """A hash of a file and all that it imports from this package: Numba alone misses a change in a callee's file."""
    reached, todo = set(), [source]
    while todo:
        if (path := todo.pop()) not in reached:
            reached.add(path)
            todo += _imported(path)
    return hashlib.sha256(b"".join(sorted(path.read_bytes() for path in reached))).hexdigest()[:16]


@functools.cache
def cache_folder() -> Path | None:
    """Where compiled kernels are kept: the first of the candidates that can be written, or None."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", user_cache)):
        with contextlib.suppress(OSError):
            folder = Path(str(base)) / "hpcguga-kernels"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    return None


class _SharedCache(FunctionCache):
    """A cache that many ranks use at once: one compiles a missing kernel while the others wait, then load it."""

    lock: int | None = None  # one lock for all kernels, held by a process until its outermost compilation ends

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        if found is None and _SharedCache.lock is None:
            with contextlib.suppress(OSError):  # a file system without locks: every rank compiles
                _SharedCache.lock = os.open(f"{cache_folder()}/lock", os.O_CREAT | os.O_RDWR, 0o666)
                fcntl.flock(_SharedCache.lock, fcntl.LOCK_EX)
            found = super().load_overload(sig, target_context)
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs a compilation next time, not this run
            super().save_overload(sig, data)

    @classmethod
    @contextlib.contextmanager
    def compiling(cls) -> Iterator[None]:
        """The context of a compilation: it releases, on leaving, a lock that was taken inside."""
        outermost = cls.lock is None
        try:
            with warnings.catch_warnings():  # Numba remarks on records that start with the same fields
                warnings.simplefilter("ignore", numba.NumbaExperimentalFeatureWarning)
                yield
        finally:
            if outermost and cls.lock is not None:
                os.close(cls.lock)
                cls.lock = None


def _cached(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    source, folder = Path(function.__code__.co_filename), cache_folder()
    if folder is not None and source.is_file():
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder / f"{source.stem}-{source_digest(source)}")
        try:
            dispatcher._cache = _SharedCache(function)
        finally:
            numba.config.CACHE_DIR = before
    dispatcher.compile = _SharedCache.compiling()(dispatcher.compile)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep the machine code for later runs."""
    return _cached(function, _nrt=False)


def allocating_kernel(function: Function) -> Function:
    """As `kernel`, for a function that makes arrays."""
    return _cached(function)


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return cast(Function, numba.njit(**_INTERNAL)(function))


def inline(function: Function) -> Function:
    """As `routine`, and always inlined."""
    return cast(Function, numba.njit(forceinline=True, **_INTERNAL)(function))
