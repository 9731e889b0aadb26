"""When the Slurm job ends."""

import os
import re
import subprocess
import time

_SQUEUE_TIMEOUT = 5.0


def seconds_left(*, ask: bool) -> float | None:
    """The time until Slurm ends this job, or None if no limit is known. Only with `ask` may this run `squeue`."""
    end = os.environ.get("SLURM_JOB_END_TIME", "")  # set from Slurm 23.02 on
    if end.isdecimal() and (left := int(end) - time.time()) > 0:  # if it has passed, the limit was raised since
        return left
    job = os.environ.get("SLURM_JOB_ID", "")
    return _ask_squeue(job) if ask and job.isdecimal() else None


def _ask_squeue(job: str) -> float | None:
    command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}  # filters
    try:
        answer = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, timeout=_SQUEUE_TIMEOUT
        ).stdout.decode(errors="replace")
    except (OSError, subprocess.TimeoutExpired):
        return None
    # The id of an array's last task lists all its tasks. The time is [[days-]hours:]minutes:seconds, or a word.
    if clock := re.search(rf"^\s*{job} +(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)\s*$", answer, re.MULTILINE):
        return float(sum(int(n or 0) * unit for n, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)))
    return None
