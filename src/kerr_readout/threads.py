"""One thread budget for the whole package: torch's."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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


def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map in order. Worth it only for work that releases the GIL."""
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [work(item) for item in items]
    budget = torch.get_num_threads()
    try:
        with ThreadPoolExecutor(workers, initializer=_become_worker) as pool:
            return list(pool.map(work, items))
    finally:
        torch.set_num_threads(budget)


def split_evenly(count: int) -> list[tuple[int, int]]:
    """Cut range(count) into one (start, stop) pair per thread."""
    parts = max(1, min(thread_count(), count))
    return [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
