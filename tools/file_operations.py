"""The calls with a path that each of two ranks of a node makes in a run of one step, as strace counts them.

tools/env python -m tools.file_operations [--write]
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import toml

from tools import runs
from tools.validation import add_write_flag, markdown, publish

_TRACED = 'exec strace --follow-forks --trace=%file -o "trace.${PMI_RANK:-$OMPI_COMM_WORLD_RANK}" "$@"'
_KINDS = {  # the first pattern that a call matches
    "Kernel cache": r"hpcguga-kernels",
    "Sources, read for a hash": r'openat\(.*/hpcguga/.*\.py"',
    "Input and output": r"run\.toml|run\.run|\.fcidump",
    "MPI's look at the node": r'"/(sys|proc|dev)[/"]',
    "Imports and libraries": r"",
}


def count(trace: Path) -> Counter[str]:
    text = re.sub(r'(\.pyc".*ENOENT.*\n.*\.py)"', r'\1c"', trace.read_text())  # an import that finds no bytecode
    calls = (line for line in text.splitlines() if '"' in line and "execve(" not in line)
    return Counter(next(kind for kind, pattern in _KINDS.items() if re.search(pattern, call)) for call in calls)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_write_flag(parser)
    options = parser.parse_args()
    config = runs.fixed_length(runs.CONFIGS / "n_atom_vdz.fcidump", 20_000, 1, energy={"trial_size": 2000})
    runs.run(config, ranks=2)  # so that the kernels are compiled
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.toml").write_text(toml.dumps(config))
        command = ["mpiexec", "-n", "2", "sh", "-c", _TRACED, "sh", sys.executable, "-m", "hpcguga", "run.toml"]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        counts = [count(Path(folder, f"trace.{rank}")) for rank in range(2)]
    rows = [(kind, *(f"{own[kind]:,}" for own in counts)) for kind in _KINDS]
    publish("file-operations", markdown(("Calls with a path", "First rank", "Further rank"), rows), options.write)


if __name__ == "__main__":
    main()
