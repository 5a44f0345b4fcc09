"""Timing, and the rows of the benchmark's table."""

import re
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Row:
    work: str
    ours: str = ""
    beside: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self):
        ours = "skipped" if self.met is None else self.ours
        return f"| {self.work} | {ours} | {self.beside} | {self.result} |"


def best_of(repeats, work):
    """The least time over some runs, which is the one least disturbed by other processes; and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def best_in_turn(repeats, *works):
    """`best_of` for several jobs that take turns, so that a slow spell on the machine does not favour one."""
    rounds = [[best_of(2, work) for work in works] for _ in range(repeats)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def peak_megabytes():
    """Unlike getrusage's, Linux's own figure does not carry over the parent process's peak. Elsewhere it is NaN."""
    status = Path("/proc/self/status")
    return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1024 if status.exists() else float("nan")


def duration(seconds):
    for unit, scale in (("s", 1), ("ms", 1e3), ("µs", 1e6)):
        if seconds * scale >= 0.5 or unit == "µs":
            return f"{seconds * scale:.3g} {unit}"
    raise AssertionError


def faster(work, ours, peer, theirs, least):
    ratio = theirs / ours
    return Row(work, duration(ours), f"{peer}: {duration(theirs)}", f"{ratio:.1f}x faster", f"{least}x", ratio >= least)


def at_most(work, ours, other, theirs, most):
    ratio = ours / theirs
    return Row(
        work,
        duration(ours),
        f"{other}: {duration(theirs)}",
        f"{ratio:.2f}x its time",
        f"at most {most}x",
        ratio <= most,
    )


def within(work, seconds, most):
    return Row(work, duration(seconds), target=f"{most} s", met=seconds <= most)
