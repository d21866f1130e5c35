"""One thread budget for the whole package: torch's."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from kerr_readout.ambient import Shared

Item = TypeVar("Item")
Result = TypeVar("Result")

_worker = threading.local()


def _one_thread(api: str) -> AbstractContextManager:
    """`threadpool_limits` would restore every library on its way out, and so undo other threads' changes."""
    return ThreadpoolController().select(user_api=api).limit(limits=1)


# For many small matrices, which BLAS's threads only slow down. Unlike OpenMP's, this limit holds for the process.
one_blas_thread = Shared(lambda: _one_thread("blas"))


def thread_count() -> int:
    """Threads the caller may use. A worker of `map_threads` gets one, so nesting never oversubscribes."""
    return getattr(_worker, "budget", None) or torch.get_num_threads()


@contextmanager
def kernels_only() -> Iterator[None]:
    """Give the whole budget to the fused loops.

    Between small tensor operations torch's idle threads spin on their cores.
    """
    before, _worker.budget = getattr(_worker, "budget", None), thread_count()
    try:
        with _one_thread("openmp"):
            yield
    finally:
        _worker.budget = before


def _become_worker() -> None:
    _worker.budget = 1
    # Not torch.set_num_threads: that also forces threads on the caller's tiny matrix products, and halves their speed.
    torch.get_num_threads()  # torch sets a thread's count on first use, and would undo the limit
    _one_thread("openmp")


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls, since new threads start out sharing one core. A forked process needs its own."""
    return ThreadPoolExecutor(workers, initializer=_become_worker)


def _as_caller(work: Callable[[Item], Result]) -> Callable[[Item], Result]:
    """The worker's warnings are named and filtered as the caller's are."""
    context = copy_context()
    return lambda item: context.copy().run(work, item)


def map_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map in order. Worth it only for work that releases the GIL."""
    return in_workers(work, items) if len(items) > 1 else [work(item) for item in items]


def in_workers(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """As `map_threads`, but a lone item is held to one core too, so that its result does not depend on the budget."""
    if (budget := thread_count()) == 1:
        return [work(item) for item in items]
    return list(_pool(budget, os.getpid()).map(_as_caller(work), items))


def pipelined(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Map in order, an item to each core, while the caller's thread makes the next items and uses the results."""
    if (budget := thread_count()) == 1:
        yield from map(work, items)
        return
    pending = deque[Future[Result]]()
    for item in items:
        pending.append(_pool(budget, os.getpid()).submit(_as_caller(work), item))
        if len(pending) > budget:
            yield pending.popleft().result()
    yield from (future.result() for future in pending)


def share_out(kernel: Callable[[int, int], Result], count: int, least: float) -> list[Result]:
    """Call kernel(start, stop) on even parts of range(count): one to each thread, but none smaller than `least`.

    The caller takes a part too, since a thread that sleeps for so short a time is slow to wake.
    """
    budget = thread_count()
    parts = max(1, min(budget, count, int(count / least)))
    spans = [(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    others = [_pool(budget, os.getpid()).submit(kernel, *span) for span in spans[1:]]
    return [kernel(*spans[0]), *(future.result() for future in others)]
