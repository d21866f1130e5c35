"""Telling a measurement from a glitch, a saturated shot or junk, and keeping those and copies out of training."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kerr_readout.data.copies import SeenShots, without_copies
from kerr_readout.data.records import Records, Shots, chunk_shots, list_shots, require_finite
from kerr_readout.data.shots import FeedlineRecords, about_qubit, require_shots
from kerr_readout.errors import InputError

_MOST_SHOTS = 600
# A sample is no measurement beyond this many noise widths plus this many times the states' own excursion.
_NOISE_WIDTHS = 8.0
_EXCURSIONS = 3.0
# A shot with a larger share of such samples is lost as a whole.
_LOST_SHARE = 0.05
_BEYOND_ANY_SAMPLE = 1e30

GLITCHES = "glitches or saturated samples"


class Screened(NamedTuple):
    traces: np.ndarray  # with each glitch replaced by the common trace
    flagged: np.ndarray  # shots with any fault
    lost: np.ndarray  # those with too little left to learn from


def _repeats(values: np.ndarray, channels: int) -> np.ndarray:
    """How many of each shot's values equal the one before: a railed or stuck converter repeats itself."""
    return (values[:, channels:] == values[:, :-channels]).view(np.uint8).sum(axis=1, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Guard:
    """What raw shots look like, from statistics that a few bad ones do not move.

    Attributes:
        centre: The common trace, (samples, channels).
        reach: How far from it each sample may lie. 0 marks samples that hold junk in every shot.
        repeats: The most values of a shot that may equal the one before.
    """

    centre: np.ndarray
    reach: np.ndarray
    repeats: int

    @classmethod
    def learn(cls, train: Records) -> "Guard":
        some = train.at_most(_MOST_SHOTS)
        traces = some.traces.astype(float)
        medians = np.stack([np.median(traces[some.labels == state], axis=0) for state in np.unique(some.labels)])
        # A state of one or two shots has no median to speak of; all shots together do.
        is_thin = some.counts.min() < 3
        centre = np.median(traces, axis=0) if is_thin else medians.mean(axis=0)
        residuals = traces - (centre if is_thin else medians[some.labels])
        overall = np.median(np.sqrt((residuals**2).mean(axis=1).max(axis=1)))
        local = 1.5 * np.median(abs(residuals), axis=0).max(axis=1)
        typical = np.quantile(local, 0.8)
        junk = (local > 6 * typical) & (typical > 0)
        junk = np.logical_and.accumulate(junk) | np.logical_and.accumulate(junk[::-1])[::-1]
        if junk.any():
            overall = np.median(np.sqrt((residuals[:, ~junk] ** 2).mean(axis=1).max(axis=1)))
        excursion = np.quantile(abs(medians - centre).max(axis=(0, 2))[~junk], 0.98)
        reach = _NOISE_WIDTHS * np.maximum(overall, 0 if is_thin else local) + _EXCURSIONS * excursion
        reach = np.maximum(reach + 1e-6 * abs(centre).max(axis=1), np.zeros(train.samples))
        if not overall + excursion > 0:
            reach[:] = 2 * abs(residuals).max()
        usual = np.quantile(_repeats(traces.reshape(len(traces), -1), train.channels), 0.8)
        return cls(centre, np.where(junk, 0, reach), int(1.5 * usual + 6 * usual**0.5 + 8 + 0.02 * centre.size))

    @classmethod
    def passing_all(cls, centre: np.ndarray) -> "Guard":
        """For a method that has seen no single shot, and so cannot tell a bad one."""
        return cls(centre, np.full(len(centre), _BEYOND_ANY_SAMPLE), centre.size)

    def screen(self, traces: np.ndarray) -> Screened:
        """Shots from their first sample on, (shots, samples, channels). The caller's array is never changed."""
        shots, samples, channels = traces.shape
        values = traces.reshape(shots, samples * channels)
        centre = self.centre[:samples].ravel().astype(traces.dtype)
        reach = np.repeat(self.reach[:samples], channels).astype(traces.dtype)
        junk = reach == 0
        low = np.where(junk, -np.inf, centre - reach)
        high = np.where(junk, np.inf, centre + reach)
        glitches = np.zeros(len(values), int)
        stuck = np.zeros(len(values), bool)
        for first in range(0, len(values), size := chunk_shots(4 * len(centre))):
            part = values[first : first + size]
            stuck[first : first + size] = _repeats(part, channels) > self.repeats
            if (wild := (part < low) | (part > high)).any():
                glitches[first : first + size] = wild.sum(axis=1)
        if glitches.any() or junk.any():
            values = values.copy()
            rows = np.flatnonzero(glitches)
            values[rows] = np.where((values[rows] < low) | (values[rows] > high), centre, values[rows])
            values[:, junk] = centre[junk]
        return Screened(
            values.reshape(traces.shape), stuck | (glitches > 0), stuck | (glitches > _LOST_SHARE * len(centre))
        )

    def mend(self, chunk: np.ndarray, first_sample: int) -> np.ndarray:
        """The repairs of `screen` on a part of each shot. Past the record's end, its last sample's bounds hold."""
        samples = np.minimum(first_sample + np.arange(chunk.shape[1]), len(self.reach) - 1)
        centre = self.centre[samples].astype(chunk.dtype)
        return np.where(abs(chunk - centre) > self.reach[samples, None], centre, chunk)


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
    guard = Guard.learn(train.by_qubit()[0])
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
    for name, qubit in zip(train.names, train.by_qubit(), strict=True):
        if isinstance(train, FeedlineRecords) and len(qubit.states) < 2:
            raise InputError(f"{name} is prepared in one state only. Leave out its tone and its label, or add shots.")
        qubit.require_trainable()
    require_finite(train.traces)


def _require_survivors(shots: Shots, lost: np.ndarray) -> None:
    for index, qubit in enumerate(shots.by_qubit()):
        left = np.bincount(qubit.labels[~lost], minlength=len(qubit.states))
        if not left.all():
            state = qubit.states[left.argmin()]
            problem = f"Every shot of state {state} is saturated or junk: {list_shots(shots.shot_numbers[lost])}."
            raise InputError(about_qubit(problem, index, shots.names))
