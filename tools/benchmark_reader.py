"""Measure the FCIDUMP reader's speed and memory on generated files: tools/env python tools/benchmark_reader.py"""

import argparse
import gzip
import random
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from hpcguga.integrals.fcidump import read_fcidump, write_fcidump
from hpcguga.integrals.integrals import Integrals, integral_keys
from hpcguga.integrals.system import System


def random_system(orbitals: int) -> System:
    """Every integral non-zero, with sizes spread over eight decades."""
    rng = np.random.default_rng(0)
    p, q = np.tril_indices(orbitals)
    left, right = np.tril_indices(len(p))
    keys = integral_keys(p[left], q[left], p[right], q[right])
    values = rng.normal(size=len(keys)) * 10 ** rng.uniform(-8, 0, len(keys))
    return System(Integrals(1.0, np.eye(orbitals), keys, values, np.zeros(orbitals, np.uint8)), "random", 2, 0, 0)


def report(label: str, path: Path, text_bytes: int, system: System) -> None:
    """Print the best of three reads, in processor time, and the peak of the memory that a fourth allocates."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read_fcidump(str(path))
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    found = read_fcidump(str(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if found.integrals.digest() != system.integrals.digest():
        raise SystemExit(f"{label}: the integrals were misread")
    records, best = len(system.integrals.keys), min(seconds)
    print(f"{label:10}{records:12,}{text_bytes / 1e6:10.2f}{1e3 * best:10.1f}", end="")
    print(f"{text_bytes / 1e6 / best:8.0f}{peak / 1e6:10.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orbitals", type=int, default=64, help="of the large file (default: 64, which is 89 MB)")
    large, small = random_system(parser.parse_args().orbitals), random_system(6)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "FCIDUMP"
        write_fcidump(path, small)
        start = time.process_time()
        read_fcidump(str(path))
        print(f"First call, which compiles or loads the scanner: {time.process_time() - start:.2f} s")
        print(f"{'file':10}{'records':>12}{'text MB':>10}{'ms':>10}{'MB/s':>8}{'peak MB':>10}")
        report("small", path, path.stat().st_size, small)
        write_fcidump(path, large)
        text = path.read_bytes()
        report("in order", path, len(text), large)
        path.write_bytes(gzip.compress(text, 1))
        report("gzip", path, len(text), large)
        header, terminator, body = text.partition(b"/\n")
        lines = body.splitlines(keepends=True)
        random.Random(0).shuffle(lines)
        path.write_bytes(header + terminator + b"".join(lines))
        report("shuffled", path, len(text), large)


if __name__ == "__main__":
    main()
