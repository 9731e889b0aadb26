"""One run to a directory, with nothing left by a killed run that blocks the next.

The lock proper is a POSIX record lock on `.lock`. It ends with its process and, unlike flock, no child inherits it.
Some cluster file systems have no locks, or only within a node. So the holder also names itself in `.owner` and keeps
touching that file. Where the lock proves nothing, a newcomer watches the file for a while, and takes over if it rests.
"""

import contextlib
import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from hpcguga.errors import InputError

LOCK = ".lock"
_BEAT_SECONDS = 1.0
_WATCHED_BEATS = 15

_held: set[tuple[int, int]] = set()  # a process is never refused its own record lock, so it keeps count itself
_held_guard = threading.Lock()


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Hold the directory. Raises InputError if another run does, and OSError if it cannot be written."""
    owner, me = directory.absolute() / ".owner", f"process {os.getpid()} on {socket.gethostname()}"
    status = directory.stat()
    with contextlib.ExitStack() as stack:
        with _held_guard:
            if (identity := (status.st_dev, status.st_ino)) in _held:
                raise _refusal(owner)
            _held.add(identity)
        stack.callback(_held.remove, identity)

        lock, has_lock = stack.enter_context(open(directory / LOCK, "ab")), True
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise _refusal(owner) from None
            has_lock = False
        if _is_alive(owner, has_lock):
            raise _refusal(owner)

        owner.unlink(missing_ok=True)
        try:
            with open(owner, "x", encoding="utf-8") as stream:  # of two that start at once, one fails here
                stack.callback(_resign, owner, me)
                stream.write(me)
        except FileExistsError:
            raise _refusal(owner) from None
        if not has_lock:  # or the second has removed the file of the first, which finds out here
            time.sleep(_BEAT_SECONDS)
            if _look(owner)[0] != me:
                raise _refusal(owner)

        done = threading.Event()
        heart = threading.Thread(target=_beat, args=(owner, done), daemon=True)
        heart.start()
        stack.callback(heart.join)
        stack.callback(done.set)
        yield


def _look(owner: Path) -> tuple[str, int]:
    """Who holds the directory, and the time of the last beat. Opening the file makes NFS refresh both."""
    try:
        with open(owner, encoding="utf-8", errors="replace") as stream:
            return stream.read(300), os.fstat(stream.fileno()).st_mtime_ns
    except FileNotFoundError:
        return "", 0


def _is_alive(owner: Path, has_lock: bool) -> bool:
    name, _ = first = _look(owner)
    process, _, host = name.removeprefix("process ").partition(" on ")
    if not process.isdecimal() or (host == socket.gethostname() and (has_lock or not _exists(int(process)))):
        return False
    for _ in range(_WATCHED_BEATS):
        time.sleep(_BEAT_SECONDS)
        if (now := _look(owner)) != first:
            return bool(now[0])
    return False


def _exists(process: int) -> bool:
    try:
        os.kill(process, 0)
    except (ProcessLookupError, OverflowError):
        return False
    except PermissionError:
        pass
    return True


def _beat(owner: Path, done: threading.Event) -> None:
    while not done.wait(_BEAT_SECONDS):
        with contextlib.suppress(OSError):
            os.utime(owner)


def _resign(owner: Path, me: str) -> None:
    with contextlib.suppress(OSError):
        if me.startswith(_look(owner)[0]):  # a full disk may have cut the name short
            owner.unlink()


def _refusal(owner: Path) -> InputError:
    name = _look(owner)[0]
    return InputError(
        f"{owner.parent} is in use by another run{f' ({name})' if name else ''}. Wait for it, end it by creating "
        f"{owner.parent / 'STOP'}, or choose another [output] directory."
    )
