"""Mistakes of a set-up that give a wrong fidelity with no error. Every fit and refit looks for them, on each qubit.

The worst is to record the states one after the other, so that whatever drifts between them is read as the state.
Within a block the state stays the same, so the signal's course there shows what the drift adds between blocks.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kerr_readout.data.averages import SUSPICIOUS_SEPARATION, separation
from kerr_readout.data.records import Records, Shots, bin_samples
from kerr_readout.data.units import SIMULATION_UNIT
from kerr_readout.errors import InputError
from kerr_readout.methods.checks.clusters import confounding_remarks
from kerr_readout.methods.frontend import coarse, demodulate, imbalance

_MOST_SHOTS = 4000
# States are in blocks if they last this many shots on average.
_BLOCK_LENGTH = 16
# A block is cut into at most so many stretches of at least so many shots. Medians keep a bad one from counting.
_STRETCHES = 10
_STRETCH_SHOTS = 4
# A drift must be this many standard errors. An unsteady one may add this many of its own standard deviations.
_SIGMAS = 3.0
_WALK_SIGMAS = 2.5
_MAD_TO_SIGMA = 1.48
_MEDIAN_INEFFICIENCY = 1.3
# Shots are refused if the drift surely adds this to the fidelity and removes this share of the errors; or if it adds
# so many noise widths to the states' distance, since a shot that decayed then lies apart from the other state's.
_MOST_GAIN = 0.015
_MOST_SHARE = 0.15
_MOST_WIDTHS = 2.5
_NOTABLE_GAIN = 1e-3
# The pulse's arrival is looked for in so many bins of a record with at least so many samples.
_REST_BINS = 32
_FEWEST_SAMPLES = 16
_REST_SIGMAS = 5.0
_NO_REST = (
    "The states were recorded in blocks, and differ from the first sample on. Unless the record begins within the "
    "pulse, that is a drift, and every fidelity here is too high. Record the states in turn, shot by shot."
)

# These many shots settle each question, and more would only cost time.
_SAMPLE_SHOTS = 500

# A rail holds at least this many samples, and this many more than twice the next value in.
_FEWEST_RAILED = 10
# A channel that is constant for more than this share of its samples is unused, and not clipped.
_MOST_RAILED = 0.9
# The share of traces, and of integrated points, that must touch a rail.
_RAILED_TRACES = 0.05
_RAILED_POINTS = 0.01

# I and Q differ in gain if their noise differs by this factor.
_UNEQUAL = 2.0


class _Shift(NamedTuple):
    """What a drift adds to the distance of two states, in widths of the noise, and the standard error of that."""

    value: float
    error: float


class _Difference(NamedTuple):
    """Of two states at the start of the record."""

    by_channel: np.ndarray
    error: float
    is_before_pulse: bool


class Drift(NamedTuple):
    """What a drift may have added to a fidelity, and what the user should know of it."""

    gain: float = 0.0
    remarks: tuple[str, ...] = ()


def drift_between_blocks(shots: Shots, qubit: int, tone: float) -> Drift:
    """Of one qubit. The shots are refused where the drift would add much to its fidelity."""
    whole = shots.by_qubit()[qubit]
    # Numbered by row, to find each chosen shot's other labels.
    rows = replace(whole, numbers=None).at_most(_MOST_SHOTS).shot_numbers
    rows = rows[np.argsort(whole.shot_numbers[rows], kind="stable")]
    labels = shots.label_table[rows]
    if shots.interleaved or whole.counts.min() < 2 * _STRETCH_SHOTS or not _is_in_blocks(labels[:, qubit]):
        return Drift()
    # A neighbour's pull must not pass for drift, so a block ends where any qubit's does.
    changes = np.diff(labels[:, [_is_in_blocks(column) for column in labels.T]], axis=0).any(axis=1)
    blocks = np.split(np.arange(len(rows)), np.flatnonzero(changes) + 1)
    own = replace(whole, numbers=whole.shot_numbers)[rows]
    pairs = [_Pair(own, tone, states) for states in itertools.combinations(range(len(own.states)), 2)]
    gains, loads = np.transpose([pair.gains(blocks) for pair in pairs])
    likely = 2 * gains.sum() / len(own.states)
    if loads.max() > 1:
        raise InputError(
            "The states were recorded in blocks while the signal drifted, and the drift would pass for fidelity. "
            "Record them in turn, shot by shot. If you did, and only the file holds them apart, add "
            "data.interleaved=true."
        )
    if likely > _NOTABLE_GAIN:
        remark = (
            f"The states were recorded in blocks while the signal drifted a little. That may add {likely:.1%} to a "
            "fidelity, and a run's intervals allow for it. Record the states in turn, shot by shot."
        )
        return Drift(float(likely), (remark,))
    return Drift(remarks=(_NO_REST,) if any(pair.may_begin_within_pulse for pair in pairs) else ())


def _is_in_blocks(labels: np.ndarray) -> bool:
    runs = 1 + np.count_nonzero(np.diff(labels))
    # A rare state leaves long runs of the common one, wherever its shots stand.
    by_chance = len(labels) * (1 - ((np.bincount(labels) / len(labels)) ** 2).sum())
    return bool(runs <= max(len(np.unique(labels)), 1 + min(len(labels) / _BLOCK_LENGTH, by_chance / 2)))


class _Pair:
    """Two states among shots in the order of acquisition, behind the filter that tells them apart."""

    def __init__(self, shots: Records, tone: float, states: tuple[int, ...]) -> None:
        self._shots = shots
        self._tone = tone
        first, second = ((shots.labels == state) / shots.counts[state] for state in states)
        self._contrast = first - second
        bins = self._bins(shots.traces)
        weights = self._contrast @ bins / (np.diff(bins, axis=0).var(axis=0) + 1e-300)
        noise = _MAD_TO_SIGMA * np.median(abs(np.diff(bins @ weights))) / 2**0.5
        self._weights = weights / noise if noise else 0 * weights
        self._values = bins @ self._weights

    def _bins(self, traces: np.ndarray) -> np.ndarray:
        """The baseline drifts in the raw samples, and a tone's height and phase once it is mixed down."""
        views = [traces, demodulate(traces, self._tone)] if self._tone else [traces]
        return np.hstack([coarse(view).reshape(len(traces), -1) for view in views], dtype=float)

    def gains(self, blocks: list[np.ndarray]) -> tuple[float, float]:
        """What the drift likely adds to their fidelity, and the share that it surely adds of the most allowed."""
        # A few shots know their own noise badly.
        sigmas = _SIGMAS * (1 + _STRETCHES / len(self._values))
        shifts = [shift for shift in (*self._in_time(blocks), *self._at_rest()) if shift.value > sigmas * shift.error]
        likely = max((shift.value for shift in shifts), default=0.0)
        sure = max((shift.value - (_SIGMAS - 1) * shift.error for shift in shifts), default=0.0)
        distance = self._contrast @ self._values

        def error(shift: float) -> float:
            return math.erfc(max(0, distance - shift) / 8**0.5) / 2

        allowed = max(_MOST_GAIN, _MOST_SHARE * error(0))
        return error(likely) - error(0), max((error(sure) - error(0)) / allowed, sure / _MOST_WIDTHS)

    def _in_time(self, blocks: list[np.ndarray]) -> Iterator[_Shift]:
        """If the drift is steady, and if it also wanders as a random walk does."""
        times = self._shots.shot_numbers.astype(float)
        blocks = [block for block in blocks if len(block) >= 2 * _STRETCH_SHOTS and np.ptp(times[block])]
        if not blocks:
            return
        stretches = [np.array_split(block, min(len(block) // _STRETCH_SHOTS, _STRETCHES)) for block in blocks]
        # For each two stretches of one block: how far apart they lie in the signal and in time, and the first's shots.
        rises, runs, sizes = np.hstack([_between(own, self._values, times) for own in stretches])
        slope = float(np.median(rises / np.maximum(runs, 1)))
        gap = self._contrast @ times
        leverage = sum(len(block) * times[block].var() for block in blocks)
        steady = _Shift(slope * gap, _MEDIAN_INEFFICIENCY * abs(gap) / leverage**0.5)
        yield steady

        by_chance = _MEDIAN_INEFFICIENCY * (2 / sizes) ** 0.5
        unrest = _MAD_TO_SIGMA * np.median(abs(rises - slope * runs) / by_chance)
        if unrest > 1 + (_SIGMAS + 1) / sum(map(len, stretches)) ** 0.5:
            variance_a_shot = (unrest**2 - 1) * np.median(by_chance**2 / runs) * np.ptp(times) / len(times)
            walk = _WALK_SIGMAS * (variance_a_shot * (self._contrast.cumsum() ** 2).sum()) ** 0.5
            yield _Shift(max(0, steady.value) + walk, steady.error)

    @cached_property
    def _first_difference(self) -> _Difference | None:
        """Up to where the mean trace first moves, if the states differ there and still do at the record's end."""
        if self._shots.samples < _FEWEST_SAMPLES:
            return None
        bins = bin_samples(self._shots.traces.astype(float), max(1, self._shots.samples // _REST_BINS))
        moves = np.linalg.norm(bins.mean(axis=0) - bins[:, 0].mean(axis=0), axis=1)
        noise = np.diff(bins[:, 0], axis=0).std(axis=0).max() / len(bins) ** 0.5
        has_pulse = moves.max() > 2 * _REST_SIGMAS * noise
        # The last of the quiet bins may already hold the pulse's foot.
        quiet = int((moves > _SIGMAS * noise).argmax()) * 2 // 3 if has_pulse else 1
        if not quiet:
            return None
        start, end = bins[:, :quiet].mean(axis=1), bins[:, -quiet:].mean(axis=1)
        error = np.diff(start, axis=0).std(axis=0).max() / 2**0.5 * np.linalg.norm(self._contrast)
        first, last = (np.linalg.norm(self._contrast @ each) for each in (start, end))
        is_clear = first > _REST_SIGMAS * error and last > first / 2
        return _Difference(self._contrast @ start, float(error), bool(has_pulse)) if is_clear else None

    @property
    def may_begin_within_pulse(self) -> bool:
        return self._first_difference is not None and not self._first_difference.is_before_pulse

    def _at_rest(self) -> Iterator[_Shift]:
        """States that differ before the pulse has arrived show the baseline's drift itself."""
        if (found := self._first_difference) and found.is_before_pulse:
            offsets = np.eye(self._shots.channels)[:, None].repeat(self._shots.samples, axis=1)
            by_channel = self._bins(offsets) @ self._weights
            yield _Shift(float(found.by_channel @ by_channel), found.error * float(np.linalg.norm(by_channel)))


def _between(stretches: list[np.ndarray], values: np.ndarray, times: np.ndarray) -> np.ndarray:
    levels, when = (np.array([np.median(each[rows]) for rows in stretches]) for each in (values, times))
    early, late = np.triu_indices(len(stretches), 1)
    return np.stack([levels[late] - levels[early], when[late] - when[early], np.full(len(early), len(stretches[0]))])


def find_mistakes(given: Shots, usable: Shots, tones: np.ndarray) -> tuple[list[list[str]], list[float]]:
    """Each qubit's warnings, and what a drift between blocks may add to its fidelity.

    `usable` is the `given` shots with their faults mended, and `tones` are in cycles a sample.
    """
    # All qubits pass through one converter.
    clipped = clipping(given.by_qubit()[0])
    together = confounding_remarks(usable)
    common = [*clipped, *(averaging(usable) if isinstance(usable, Records) else [])]
    common += unequal_quadratures(usable.by_qubit()[0]) if tones.any() else []
    drifts = [drift_between_blocks(usable, qubit, tone) for qubit, tone in enumerate(tones)]
    remarks = [[*drift.remarks, *common, *own] for drift, own in zip(drifts, together, strict=True)]
    return remarks, [drift.gain for drift in drifts]


def averaging(shots: Records) -> list[str]:
    """Means of many shots pass for single ones of a fidelity that no qubit has."""
    apart = 0 if shots.time_unit == SIMULATION_UNIT else separation(shots.at_most(_SAMPLE_SHOTS))
    if apart < SUSPICIOUS_SEPARATION:
        return []
    return [
        "These look like averages and not single shots: the states lie over "
        f"{SUSPICIOUS_SEPARATION:g} widths of the noise apart, and nothing lies between. If so, every fidelity here is "
        "too high. Record single shots; or for a file of mean traces, set data.averaged=true."
    ]


def unequal_quadratures(shots: Records) -> list[str]:
    """The front end evens out the channels, unless it must mix them to take a tone out."""
    ratio = imbalance(shots.at_most(_SAMPLE_SHOTS))
    if ratio < _UNEQUAL:
        return []
    return [
        f"The noise of I and of Q differs by a factor of {ratio:.2g}, and taking the tone out mixes the two, so the "
        "weaker is mostly lost. If their gains differ, scale them alike."
    ]


def clipping(shots: Records) -> list[str]:
    """Noise thins out towards its extremes, so a pile of samples on the very last value is a rail."""
    traces = shots.at_most(_SAMPLE_SHOTS).traces
    railed = np.zeros(traces.shape, bool)
    rails = set()
    for channel in range(shots.channels):
        values = traces[..., channel]
        for extreme in (np.max, np.min):
            is_on = values == extreme(values)
            if is_on.sum() < _FEWEST_RAILED or is_on.mean() > _MOST_RAILED:
                continue
            is_common = is_on.any(axis=1).mean() > (_RAILED_TRACES if shots.samples > 1 else _RAILED_POINTS)
            if is_common and is_on.sum() > _FEWEST_RAILED + 2 * (values == extreme(values[~is_on])).sum():
                railed[..., channel] |= is_on
                rails.add(float(extreme(values)))
    if not rails:
        return []
    places = " or ".join(f"{rail:g}" for rail in sorted(rails))
    return [
        f"The ADC seems to be clipped: {railed.mean():.2%} of the samples sit at {places}. "
        "Lower the gain ahead of it, or the readout power."
    ]
