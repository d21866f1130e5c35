"""Shots of one qubit or of several, handled alike."""

from collections.abc import Mapping, Sequence
from typing import TypeGuard, TypeVar

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.feedline import FeedlineRecords
from kerr_readout.records.records import Records

Shots = Records | FeedlineRecords
SameShots = TypeVar("SameShots", Records, FeedlineRecords, Shots)


def require_shots(shots: object) -> Shots:
    if is_chip(shots):
        raise InputError("These are the shots of several qubits. Take one by its name, or fit them all with compare.")
    if not isinstance(shots, Shots):
        raise InputError(f"Expected Records, got {type(shots).__name__}. Use Records.from_arrays(traces, labels, dt).")
    return shots


def is_chip(shots: object) -> TypeGuard[Mapping[str, Records]]:
    """Whether these are each qubit's own shots, by name."""
    return isinstance(shots, Mapping) and bool(shots) and all(isinstance(own, Records) for own in shots.values())


def label_table(shots: Shots) -> np.ndarray:
    """The labels as (shots, qubits)."""
    return shots.labels if isinstance(shots, FeedlineRecords) else shots.labels[:, None]


def by_qubit(shots: Shots) -> list[Records]:
    """The whole traces with each qubit's labels in turn."""
    if isinstance(shots, Records):
        return [shots]
    return [shots.qubit(index) for index in range(shots.qubits)]


def acquisitions_of(shots: Shots) -> list[Acquisition]:
    """How each qubit's shots were taken."""
    if isinstance(shots, Records):
        return [shots.acquisition]
    return list(shots.acquisitions) or [Acquisition()] * shots.qubits


def stated_or_numbered(stated: Sequence[str | None]) -> list[str]:
    """The qubits' stated names, if each has one of its own. Otherwise they are q0, q1 and so on."""
    names = [name for name in stated if name]
    if len(set(names)) == len(stated):
        return names
    return [f"q{index}" for index in range(len(stated))]


def qubit_names(shots: Shots) -> list[str]:
    return stated_or_numbered([own.channel for own in acquisitions_of(shots)])


def about_qubit(text: str, index: int, names: list[str]) -> str:
    """A message on one qubit, which names it if there are others."""
    return text if len(names) == 1 else f"{names[index]}: {text}"


def joined_remarks(remarks: Sequence[Sequence[str]], names: list[str]) -> list[str]:
    """Each qubit's remarks as one list. Each is said once, and names its qubits unless it holds for all."""
    concerned: dict[str, list[str]] = {}
    for name, own in zip(names, remarks, strict=True):
        for text in dict.fromkeys(own):
            concerned.setdefault(text, []).append(name)
    return [text if whom == names else f"{', '.join(whom)}: {text}" for text, whom in concerned.items()]


def centred_one_hot(labels: np.ndarray) -> np.ndarray:
    """One qubit's labels as the columns of a regression, (shots, states present)."""
    columns = (labels[:, None] == np.unique(labels)).astype(float)
    return columns - columns.mean(axis=0)
