"""Internal. The command line, and the exit statuses."""

import argparse
import os
import sys
import time
import traceback
from collections.abc import Sequence

from hpcguga._version import VERSION
from hpcguga.api import run_since
from hpcguga.control.interrupts import remember_signals
from hpcguga.control.launcher import LauncherError
from hpcguga.errors import InputError, RunError

FINISHED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


class _Parser(argparse.ArgumentParser):
    """Speaks on the first rank only, although MPI has not started yet."""

    def _print_message(self, message: str, file: object = None) -> None:
        if all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES):
            super()._print_message(message, file)  # type: ignore[arg-type]


def _run(arguments: Sequence[str], started: float) -> int:
    parser = _Parser(
        prog="hpcguga",
        description="Spin-adapted FCIQMC. Run a config, with or without mpiexec, or go on from its checkpoint.",
        epilog="Exit status: 0 finished, 2 bad input, 75 stopped early with a checkpoint, 1 anything else.",
    )
    parser.add_argument("config", help="a TOML file")
    parser.add_argument("--fresh", action="store_true", help="start over, and move the old output aside")
    parser.add_argument("--version", action="version", version=f"hpcguga {VERSION}")
    options = parser.parse_args(arguments)
    remember_signals()
    _start_mpi()
    result = run_since(started, options.config, None, options.fresh, quiet=False)
    return STOPPED if result.status == "stopped" else FINISHED


def _start_mpi() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a pool of threads for every rank would only slow the start
    try:
        from mpi4py import MPI  # noqa: F401
    except (RuntimeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise RunError(f"MPI cannot be loaded ({reason}). Load your cluster's MPI, or run: pip install mpich") from None


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command; returns the exit status."""
    started = time.monotonic()
    try:
        return _run(sys.argv[1:] if arguments is None else arguments, started)
    except (InputError, RunError) as error:  # all ranks have these
        mpi = sys.modules.get("mpi4py.MPI")
        if error.first if isinstance(error, LauncherError) else mpi is None or mpi.COMM_WORLD.rank == 0:
            print(f"hpcguga: {error}", file=sys.stderr, flush=True)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except BaseException as error:
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi is None and isinstance(error, SystemExit):  # from the parser
            raise
        traceback.print_exc()
        sys.stderr.flush()
        if mpi is not None and mpi.COMM_WORLD.size > 1:
            mpi.COMM_WORLD.Abort(FAILED)  # the other ranks would wait for ever
        return FAILED
