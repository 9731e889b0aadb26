"""Giving checkpoints their names, so that `checkpoint.h5` never vanishes and a kill never leaves only bad ones."""

import contextlib
import os
import shutil
from pathlib import Path

from hpcguga.checkpoint.layout import DAMAGED, LATEST, PREVIOUS
from hpcguga.control.durable import sync

NEW = "checkpoint.new.partial"
_OLD = "checkpoint.old.partial"


def remove_partial(directory: Path) -> None:
    """Remove what an unfinished write has left."""
    for name in (NEW, _OLD):
        with contextlib.suppress(OSError):
            (directory / name).unlink()


def promote(directory: Path, *, latest_is_sound: bool) -> None:
    """Make the file NEW the latest checkpoint. The one that it replaces becomes the previous or the damaged one."""
    replaces = (directory / LATEST).exists()
    if replaces:
        _duplicate(directory / LATEST, directory / _OLD)
    os.replace(directory / NEW, directory / LATEST)
    if replaces:
        os.replace(directory / _OLD, directory / (PREVIOUS if latest_is_sound else DAMAGED))
    remove_partial(directory)  # a rename between two links to one file leaves both
    sync(directory)


def fall_back(directory: Path) -> None:
    """Make the previous checkpoint the latest too, and keep the damaged one under its own name."""
    remove_partial(directory)
    try:
        _duplicate(directory / PREVIOUS, directory / NEW)
        promote(directory, latest_is_sound=False)
    except OSError:  # no room for a copy; the damaged one must lose its name all the same
        remove_partial(directory)
        with contextlib.suppress(FileNotFoundError):
            os.replace(directory / LATEST, directory / DAMAGED)


def _duplicate(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # a file system without hard links
        shutil.copyfile(source, target)
        sync(target)
