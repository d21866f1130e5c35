"""Training shots without their copies, glitches and saturated shots."""

from dataclasses import dataclass, replace

import numpy as np

from kerr_readout.classifier.guard import Guard
from kerr_readout.errors import InputError
from kerr_readout.records.copies import SeenShots, without_copies
from kerr_readout.records.records import list_shots, require_finite
from kerr_readout.records.shots import FeedlineRecords, Shots, about_qubit, by_qubit, qubit_names, require_shots

GLITCHES = "glitches or saturated samples"


@dataclass(frozen=True, eq=False)
class Screening:
    """
    Attributes:
        given: The shots as they came.
        usable: Those that are neither lost nor copies, mended.
        guard: What tells bad samples from good.
        seen: Recognises every given shot.
        flagged: The numbers of the bad ones.
        remarks: What was found and done.
    """

    given: Shots
    usable: Shots
    guard: Guard
    seen: SeenShots
    flagged: np.ndarray
    remarks: list[str]


def screen(train: Shots) -> Screening:
    _require_trainable(train)
    # A feedline's qubits share their traces, so one guard serves them all.
    guard = Guard.learn(by_qubit(train)[0])
    traces, flagged, lost = guard.screen(train.traces)
    numbers = train.shot_numbers
    usable = replace(train, traces=traces, numbers=numbers)
    if lost.any():
        _require_survivors(usable, lost)
        usable = usable[~lost]
    # The folds that choose a readout time and calibrate the odds must not share a shot either.
    usable, remarks = without_copies(usable)
    if remarks:
        _require_trainable(usable)
    if flagged.any():
        remarks.append(
            f"{flagged.sum():,} of {len(train):,} training shots have {GLITCHES}: "
            f"{list_shots(numbers[flagged])}. {lost.sum():,} are left out, and the rest are used without those samples."
        )
    if junk := int((guard.reach == 0).sum()):
        remarks.append(f"{junk} sample(s) at the start or end of the record hold junk in most shots, and are ignored.")
    return Screening(train, usable, guard, SeenShots.none().adding(train.traces), numbers[flagged], remarks)


def _require_trainable(train: Shots) -> None:
    require_shots(train)
    for name, qubit in zip(qubit_names(train), by_qubit(train), strict=True):
        if isinstance(train, FeedlineRecords) and len(qubit.states) < 2:
            raise InputError(f"{name} is prepared in one state only. Leave out its tone and its label, or add shots.")
        qubit.require_trainable()
    require_finite(train.traces)


def _require_survivors(shots: Shots, lost: np.ndarray) -> None:
    for index, qubit in enumerate(by_qubit(shots)):
        left = np.bincount(qubit.labels[~lost], minlength=len(qubit.states))
        if not left.all():
            state = qubit.states[left.argmin()]
            problem = f"Every shot of state {state} is saturated or junk: {list_shots(shots.shot_numbers[lost])}."
            raise InputError(about_qubit(problem, index, qubit_names(shots)))
