"""What a sweep needs of Slurm beyond submitit: to notice every job that ends, however it ends."""

import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# The local launcher sends no SIGKILL after a SIGTERM, so a stopped job waits only so long for the order to requeue.
_LOCAL_WAIT_SECONDS = 10


class Cancelled(BaseException):
    """Not an Exception, so that no library swallows it on the way up."""


@contextmanager
def cancellable() -> Iterator[None]:
    """submitit ignores SIGTERM, so a cancelled job would be killed with its files half-written and no status."""
    before = signal.getsignal(signal.SIGTERM)
    if getattr(before, "__name__", "") != "bypass":
        yield
        return
    from submitit import JobEnvironment

    requeue_signal = JobEnvironment._usr_sig()
    submitits_requeue: Any = signal.getsignal(requeue_signal)

    def cancel(*_: Any) -> None:
        signal.signal(signal.SIGTERM, before)  # Slurm sends it more than once
        raise Cancelled

    def requeue(*arguments: Any) -> None:
        signal.signal(signal.SIGTERM, before)  # requeueing brings one, which is no cancel
        submitits_requeue(*arguments)

    signal.signal(signal.SIGTERM, cancel)
    signal.signal(requeue_signal, requeue)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
        signal.signal(requeue_signal, submitits_requeue)


def wait_for_requeue(on_slurm: bool) -> None:
    """A pre-emption begins with the same signal as a cancel, and a job that hands in a result is never run again.

    So a stopped job stays until Slurm kills it, or submitit's handler requeues it and exits.
    """
    if on_slurm:
        while True:
            signal.pause()
    time.sleep(_LOCAL_WAIT_SECONDS)


def watch_by_queue() -> None:
    """submitit asks sacct. On a cluster without accounting it would wait for ever for a killed job, so ask squeue."""
    from submitit.slurm import slurm

    with suppress(OSError):
        if not subprocess.run(["sacct", "--noheader", "--jobs=1"], capture_output=True).returncode:
            return

    class QueueWatcher(slurm.SlurmInfoWatcher):
        def _make_command(self) -> list[str]:
            return ["squeue", "--me", "--array", "--noheader", "--format=%i"]

        def read_info(self, string: bytes | str) -> dict[str, dict[str, str]]:
            queued = (string if isinstance(string, str) else string.decode()).split()
            return {job: {"State": "RUNNING" if job in queued else "ENDED"} for job in self._registered}

    slurm.SlurmJob.watcher = QueueWatcher(delay_s=30)


def wait_for_the_rest() -> None:
    """Hydra gives up at the first job that was killed, while the others may still be running."""
    from submitit.slurm.slurm import SlurmJob

    while not all(SlurmJob.watcher.is_done(job) for job in list(SlurmJob.watcher._registered)):
        time.sleep(1)
