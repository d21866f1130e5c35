"""Whether a qubit's figures can be used as they are."""

from enum import StrEnum
from typing import NamedTuple

from kerr_readout.tasks.classify.comparison import Entries, QubitResult

# A readout is weak if it makes more than this share of the errors that guessing would.
_WEAK = 0.5
# The share of a state's shots that may leak before that is a worry.
MUCH_LEAKAGE = 0.05


class Status(StrEnum):
    GOOD = "good"
    DOUBTFUL = "doubtful"
    DEAD = "dead"
    FAILED = "failed"  # it could not be fitted


class Health(NamedTuple):
    status: Status
    reason: str = ""

    def __str__(self) -> str:
        return "" if self.status == Status.GOOD else f"{self.status}: {self.reason}"


def health_of(qubit: QubitResult, entries: Entries) -> Health:
    if qubit.is_at_chance(entries):
        return Health(Status.DEAD, "no better than chance")
    if qubit.prepared.mistakes:
        return Health(Status.DOUBTFUL, "see its warning")
    if 1 - qubit.score.fidelity > _WEAK * (1 - 1 / qubit.score.states):
        return Health(Status.DOUBTFUL, "weak")
    if qubit.blobs and max(qubit.blobs.leakage.values()) > MUCH_LEAKAGE:
        return Health(Status.DOUBTFUL, "leaks")
    return Health(Status.GOOD)
