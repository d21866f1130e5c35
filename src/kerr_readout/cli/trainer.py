"""The `trainer` keys, and the other processes that they may start."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Any

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.cli import job
from kerr_readout.cli.config import instantiated
from kerr_readout.errors import SettingError


def trainer_options(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in instantiated("trainer", keys).items() if value is not None}


@contextmanager
def among_processes(options: dict[str, Any]) -> Iterator[bool]:
    """Yields whether this process leads. Under ddp each one runs the whole command, and the others say nothing."""
    from kerr_readout.reservoir.trainer import place_among  # slow to import

    place = place_among(options)
    if place.processes > 1 and job.in_sweep():
        raise SettingError("trainer", "starts the command again in each process, so it cannot spread a sweep's jobs.")
    if place.rank == 0:
        yield True
        return
    with open(os.devnull, "w", encoding="utf-8") as nowhere, redirect_stdout(nowhere), ignoring_warnings():
        yield False
