"""What a sweep needs of Slurm beyond submitit: to notice every job that ends, however it ends."""

import math
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# The local launcher sends no SIGKILL after a SIGTERM, so a stopped job waits only so long for the order to requeue.
_LOCAL_WAIT_SECONDS = 10
# Between two questions to squeue.
_QUEUE_SECONDS = 15

# Slurm's names for the jobs of the running sweep.
_jobs: set[str] = set()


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

    requeue_signal = signal.Signals[f"SIG{JobEnvironment.USR_SIG}"]
    submitits_requeue: Any = signal.getsignal(requeue_signal)

    def cancel(*_: object) -> None:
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


def watch() -> None:
    """Give submitit a watcher that knows the sweep's jobs.

    submitit asks sacct. On a cluster without accounting it would wait for ever for a killed job, so there ask squeue.
    """
    from submitit.slurm.slurm import SlurmInfoWatcher, SlurmJob

    has_accounting = False
    with suppress(OSError):
        has_accounting = not subprocess.run(["sacct", "--noheader", "--jobs=1"], capture_output=True).returncode

    class Watcher(SlurmInfoWatcher):
        asked = -math.inf
        queued: list[str] | None = None

        def register_job(self, job_id: str) -> None:
            super().register_job(job_id)
            _jobs.add(job_id)
            self.asked = -math.inf

        def get_state(self, job_id: str, mode: str = "standard") -> str:
            if has_accounting:
                return super().get_state(job_id, mode)
            if time.monotonic() - self.asked > _QUEUE_SECONDS:
                answer = subprocess.run(
                    ["squeue", "--me", "--array", "--noheader", "--format=%i"], capture_output=True, text=True
                )
                self.asked, self.queued = time.monotonic(), None if answer.returncode else answer.stdout.split()
            return "RUNNING" if self.queued is None or job_id in self.queued else "ENDED"

    _jobs.clear()
    SlurmJob.watcher = Watcher(delay_s=600)  # as submitit's own


def wait_for_the_rest() -> None:
    """Hydra gives up at the first job that was killed, while the others may still be running."""
    from submitit.slurm.slurm import SlurmJob

    while not all(SlurmJob.watcher.is_done(job) for job in list(_jobs)):
        time.sleep(1)
