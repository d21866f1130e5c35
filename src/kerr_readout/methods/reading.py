"""From raw shots to each qubit's probabilities, at once or as the samples arrive.

The steps are the guard, the front end, the method, the correction for neighbours, and the odds.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from kerr_readout.data.records import chunk_shots, finite_traces, list_shots
from kerr_readout.errors import InputError, warn
from kerr_readout.methods.checks.clusters import is_unprepared, was_confounded
from kerr_readout.methods.checks.guard import Screened
from kerr_readout.methods.checks.new_shots import checked_rows, require_no_drift
from kerr_readout.methods.contract import Columns, Reader
from kerr_readout.methods.odds import softmax, with_odds

# Stands in for a probability of zero under a logarithm.
TINY = 1e-300
# A shot that cannot be read keeps this share of its logits: enough to name the likeliest state, and to claim nothing.
_UNSURE_SHARE = 1e-3
# Each piece that is read costs a millisecond of Python, during which no other thread can start on its own.
_CHUNKS_AT_ONCE = 4
_MOST_SHOTS_AT_ONCE = 100_000


class Reading(NamedTuple):
    """Each qubit's probabilities (shots, states) and further columns, and whether each shot has bad samples."""

    probabilities: list[np.ndarray]
    flagged: np.ndarray
    columns: list[Columns]

    @property
    def answers(self) -> np.ndarray:
        """The likeliest states, (shots, qubits)."""
        return np.stack([own.argmax(axis=1) for own in self.probabilities], axis=1)


class Inputs:
    """A chunk of shots as methods take it in. Methods that share a guard or a front end also share its work."""

    def __init__(self, traces: np.ndarray) -> None:
        self._traces = traces
        self._screened: dict[object, Screened] = {}
        self._conditioned: dict[tuple[object, object], np.ndarray] = {}

    def of(self, qubits: Sequence[Reader]) -> tuple[list[np.ndarray], Screened]:
        """Each qubit's input, and which shots have bad samples. The first qubit's guard serves them all."""
        first = qubits[0].calibration
        if first.guard not in self._screened:
            self._screened[first.guard] = first.screen(self._traces)
        screened = self._screened[first.guard]
        inputs = []
        for qubit in qubits:
            frontend = qubit.calibration.frontend
            if (first.guard, frontend) not in self._conditioned:
                self._conditioned[first.guard, frontend] = frontend(screened.traces)
            inputs.append(self._conditioned[first.guard, frontend])
        return inputs, screened


def corrected(logits: list[np.ndarray], crosstalk: np.ndarray | None) -> list[np.ndarray]:
    """A feedline's second step: each qubit's logits, once its neighbours' probable states are allowed for."""
    if crosstalk is None:
        return logits
    shifts = np.hstack([softmax(own) for own in logits]) @ crosstalk
    edges = np.cumsum([own.shape[1] for own in logits])[:-1]
    return [own + shift for own, shift in zip(logits, np.split(shifts, edges, axis=1), strict=True)]


def unreadable(qubits: Sequence[Reader], inputs: list[np.ndarray], lost: np.ndarray) -> np.ndarray:
    """(qubits, shots): whether a shot is like none that the qubit's odds were fitted to."""
    strays = [is_unprepared(qubit.calibration, own) for qubit, own in zip(qubits, inputs, strict=True)]
    # A joint state that one qubit shows to be new is new to all that it was prepared with.
    return lost | np.outer([was_confounded(qubit.calibration) for qubit in qubits], np.any(strays, axis=0))


def final_logits(
    qubits: Sequence[Reader], logits: list[np.ndarray], crosstalk: np.ndarray | None, is_unreadable: np.ndarray
) -> list[np.ndarray]:
    """Each qubit's own logits, corrected for its neighbours and then calibrated."""
    return [
        with_odds(own, qubit.odds) * np.where(unsure, _UNSURE_SHARE, 1)[:, None]
        for qubit, own, unsure in zip(qubits, corrected(logits, crosstalk), is_unreadable, strict=True)
    ]


def shots_at_once(values_per_shot: int) -> int:
    return min(_CHUNKS_AT_ONCE * chunk_shots(values_per_shot), _MOST_SHOTS_AT_ONCE)


def read_qubits(
    qubits: Sequence[Reader], crosstalk: np.ndarray | None, traces: np.ndarray, with_columns: bool = False
) -> Reading:
    """Label shots that are known to fit, in bounded pieces."""
    logits = [np.empty((len(traces), len(qubit.calibration.states))) for qubit in qubits]
    flagged = np.empty(len(traces), bool)
    is_unreadable = np.empty((len(qubits), len(traces)), bool)
    columns: list[list[Columns]] = [[] for _ in qubits]
    size = shots_at_once(traces.shape[1] * traces.shape[2])
    for first in range(0, len(traces), size):
        part = slice(first, first + size)
        inputs, screened = Inputs(traces[part]).of(qubits)
        flagged[part] = screened.flagged
        is_unreadable[:, part] = unreadable(qubits, inputs, screened.lost)
        for index, (qubit, conditioned) in enumerate(zip(qubits, inputs, strict=True)):
            if with_columns:
                logits[index][part], more = qubit.logits_and_columns(conditioned, flagged[part])
                columns[index].append(more)
            else:
                logits[index][part] = qubit.conditioned_logits(conditioned)
    joined = list(map(_joined, columns))
    for qubit, own, unsure in zip(qubits, joined, is_unreadable, strict=True):
        if was_confounded(qubit.calibration):
            own["unusual"] = own.get("unusual", 0) | unsure.astype(int)
    return Reading([softmax(own) for own in final_logits(qubits, logits, crosstalk, is_unreadable)], flagged, joined)


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}


def warn_of_glitches(shot_numbers: np.ndarray) -> None:
    if len(shot_numbers):
        warn(f"Glitches or saturated samples in {list_shots(shot_numbers)}.", stacklevel=4)


def stacked(probabilities: list[np.ndarray]) -> np.ndarray:
    most = max(own.shape[1] for own in probabilities)
    return np.stack([np.pad(own, ((0, 0), (0, most - own.shape[1]))) for own in probabilities], axis=1)


class _Running:
    """Carries one qubit's method from one chunk of samples to the next."""

    def __init__(self, method: Reader) -> None:
        self._calibration = method.calibration
        self._odds = method.odds if method.odds and method.odds.course else None
        self._method = method
        self._memory: object = None
        self._pending: np.ndarray | None = None
        self.times = 0
        self.samples = 0
        self.deciding_scores: np.ndarray | None = None

    def push(self, chunk: np.ndarray) -> np.ndarray:
        """The probabilities at the times that it completes. They are NaN where no shots have calibrated them."""
        conditioned = self._whole_bins(chunk)
        scores = np.empty((len(conditioned), 0, len(self._calibration.states)))
        if conditioned.shape[1]:
            scores, self._memory = self._method.advance(conditioned, self._memory)
        first, times = self.times, len(self._calibration.ends)
        self.times += scores.shape[1]
        if first <= self._calibration.readout_index < self.times:
            self.deciding_scores = scores[:, self._calibration.readout_index - first].copy()
        probabilities = np.full(scores.shape, np.nan)
        if self._odds and scores.shape[1] and first < times:
            known = torch.tensor(scores[:, : times - first], dtype=torch.float64)
            probabilities[:, : times - first] = softmax(self._odds.over_time(known, first, times, None).numpy())
        return probabilities

    def _whole_bins(self, new: np.ndarray) -> np.ndarray:
        """The front end's output for the bins that these samples complete. The rest wait for the next chunk."""
        calibration = self._calibration
        pending = new[:, :0] if self._pending is None else self._pending
        if (len(new), new.shape[2]) != (len(pending), calibration.channels):
            raise InputError(
                f"Expected a chunk of shape ({len(pending)}, samples, {calibration.channels}), got {new.shape}."
            )
        if calibration.guard:
            new = calibration.guard.mend(new, self.samples)
        first_sample = self.samples - pending.shape[1]
        waiting = np.concatenate([pending, new], axis=1)
        frontend = calibration.frontend
        conditioned = frontend(waiting, first_sample)
        used = max(frontend.start - first_sample, 0) + conditioned.shape[1] * frontend.width
        self._pending = waiting[:, used:]
        self.samples += new.shape[1]
        return conditioned


class Stream:
    """Reads a batch of shots from one chunk of samples to the next: one qubit's, or with `crosstalk` a feedline's.

    Attributes:
        decision: The probabilities as `predict_proba` gives them, once every qubit has been read; None until then.
    """

    def __init__(self, qubits: Sequence[Reader], crosstalk: np.ndarray | None = None) -> None:
        self._qubits = qubits
        self._crosstalk = crosstalk
        self._chunks: list[np.ndarray] = []
        self._running = [_Running(qubit) for qubit in qubits]
        self.decision: np.ndarray | None = None
        if any(len(qubit.calibration.ends) > 1 and not (qubit.odds and qubit.odds.course) for qubit in qubits):
            warn(
                "This model's probabilities were calibrated at its readout time alone, so a stream gives NaN at the "
                "other times. Refit it on 400 shots or more (refit.py, refit_readout) to get them all.",
                stacklevel=3,
            )

    @property
    def samples(self) -> int:
        """Those received so far."""
        return self._running[0].samples

    def push(self, chunk: ArrayLike) -> Any:
        """Take the next samples (shots, samples[, channels]); return (shots, times completed, states) probabilities.

        A feedline gives a list with each qubit's, before the crosstalk is taken out.
        """
        samples, earlier = finite_traces(chunk), self._running[0].times
        probabilities = [qubit.push(samples) for qubit in self._running]
        if self.decision is None:
            self._chunks.append(samples.copy())
            scores = [qubit.deciding_scores for qubit in self._running if qubit.deciding_scores is not None]
            if len(scores) == len(self._running):
                decisions = self._decided(scores)
                self._chunks.clear()
                self.decision = decisions[0] if self._crosstalk is None else stacked(decisions)
                if self._crosstalk is None:
                    probabilities[0][:, self._qubits[0].calibration.readout_index - earlier] = self.decision
        return probabilities[0] if self._crosstalk is None else probabilities

    def _decided(self, scores: list[np.ndarray]) -> list[np.ndarray]:
        """With the checks that need more than a chunk."""
        calibrations = [qubit.calibration for qubit in self._qubits]
        record = np.concatenate(self._chunks, axis=1)[:, : max(qubit.readout_end for qubit in calibrations)]
        traces, _, lost = calibrations[0].screen(record)
        inputs = [qubit.padded(qubit.frontend(traces)) for qubit in calibrations]
        rows = checked_rows(len(record))
        require_no_drift(self._qubits, [own[rows] for own in inputs], lost[rows])
        logits = final_logits(self._qubits, scores, self._crosstalk, unreadable(self._qubits, inputs, lost))
        return list(map(softmax, logits))
