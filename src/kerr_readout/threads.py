"""One thread budget for the whole package: torch's."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def thread_count() -> int:
    """Threads the caller may use. A worker of `map_threads` gets one, so nesting never oversubscribes."""
    return 1 if getattr(_worker, "active", False) else torch.get_num_threads()


def _become_worker() -> None:
    _worker.active = True
    torch.set_num_threads(1)


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls, since new threads start out sharing one core. A forked process needs its own."""
    return ThreadPoolExecutor(workers, initializer=_become_worker)


def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map in order. Worth it only for work that releases the GIL."""
    budget = thread_count()
    if min(budget, len(items)) <= 1:
        return [work(item) for item in items]
    try:
        return list(_pool(budget, os.getpid()).map(work, items))
    finally:
        torch.set_num_threads(budget)  # a new worker also changes the default that later threads inherit


def split_evenly(count: int) -> list[tuple[int, int]]:
    """Cut range(count) into one (start, stop) pair per thread."""
    parts = max(1, min(thread_count(), count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
