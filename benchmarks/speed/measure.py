"""Timing, and peak memory in a process of its own."""

import contextlib
import importlib
import io
import multiprocessing
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Result = TypeVar("Result")
GROWTH_HEADER = ["Work", "Seconds", "× first", "Peak MB", "× first"]


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_time(work: Callable[[], object], repeats: int) -> float:
    return statistics.median(timed(work)[0] for _ in range(repeats))


def alternated(repeats: int, *works: Callable[[], float]) -> list[float]:
    """Median times, taken in turn so that a slow spell of the machine hits all alike."""
    rounds = [[work() for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def python_time(code: str, *arguments: str, status: int = 0, package: Path | None = None) -> float:
    """Of a new interpreter. `package` is a folder with another release's `kerr_readout`."""
    environment = os.environ | ({"PYTHONPATH": str(package)} if package else {})
    run = partial(subprocess.run, [sys.executable, "-c", code, *arguments], capture_output=True, env=environment)
    seconds, result = timed(run)
    assert result.returncode == status, result.stderr
    return seconds


def process_time(name: str, *arguments: str, status: int = 0, package: Path | None = None) -> float:
    """Of a command, as a user starts it."""
    # feb9c68 had its entry points elsewhere.
    is_older = package and (package / "kerr_readout/apps").is_dir()
    code = f"from kerr_readout.apps.{name} import main" if is_older else f"from kerr_readout.cli import {name} as main"
    return python_time(f"{code}; main()", *arguments, status=status, package=package)


def command_time(name: str, *arguments: str) -> float:
    """Of a command in this process, with whatever it still has to import."""
    sys.argv = [name, *arguments, "progress=false"]
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(getattr(importlib.import_module("kerr_readout.cli"), name))[0]


def _peak_megabytes() -> float:
    # On Linux, getrusage would include the parent's memory at the moment it forked.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def _with_peak(work: Callable[..., Result], arguments: tuple[Any, ...]) -> tuple[Result, float]:
    threadpool_limits(1, "blas")  # as the commands do
    return work(*arguments), _peak_megabytes()


def isolated(work: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """The result from a fresh process, and that process's peak resident memory in MB."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, arguments).result()


def growth_rows(runs: dict[str, tuple[float, float]]) -> list[list[str]]:
    """From the seconds and the peak memory of each run, by name."""
    first_seconds, first_peak = next(iter(runs.values()))
    return [
        [name, f"{seconds:.1f}", f"{seconds / first_seconds:.2f}", f"{peak:.0f}", f"{peak / first_peak:.2f}"]
        for name, (seconds, peak) in runs.items()
    ]
