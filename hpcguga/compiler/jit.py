"""The decorators for compiled code.

`kernel` is for functions that Python calls, `routine` for those that only compiled code calls, and `inline` for
small routines in hot loops. None of them can allocate: that frees them of reference counting, so callers pass in
work arrays. `allocating_kernel` is for set-up code that would rather allocate. Nothing uses `fastmath`, so a result
does not depend on how a loop was unrolled. Kernels release the GIL, so that a set-up can report its progress.
"""

import hashlib
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from hpcguga.compiler import cache

Function = TypeVar("Function", bound=Callable[..., Any])

_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy", "_nrt": False}

# Numba names a record type in symbols by a counter of the process. Kernels cached by two processes for records of
# different widths can then share a name, and a third process that loads both would run the wrong one.
numba.types.Record.mangling_args = property(lambda self: ("R" + hashlib.sha1(self.name.encode()).hexdigest()[:12], ()))


def _cached(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(error_model="numpy", no_cfunc_wrapper=True, nogil=True, **options)(function)
    compile_for = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        remark = numba.NumbaExperimentalFeatureWarning  # on records that start with the same fields
        with cache.compiling(), warnings.catch_warnings(action="ignore", category=remark):
            return compile_for(signature)

    dispatcher.compile = compile_in_turn
    cache.folders()  # hash the sources as they are on import, since they may be edited during a run
    if os.path.isfile(function.__code__.co_filename):
        dispatcher._cache = cache.KernelCache(function)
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
