"""Internal. Reading and writing FCIDUMP files. docs/fcidump.md has the rules."""

from hpcguga.hamiltonian.fcidump.reader import read_fcidump
from hpcguga.hamiltonian.fcidump.writer import write_fcidump

__all__ = ["read_fcidump", "write_fcidump"]
