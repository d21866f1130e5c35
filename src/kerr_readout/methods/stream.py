"""Reading shots as their samples arrive."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike

from kerr_readout.data.records import finite_traces
from kerr_readout.errors import InputError, warn
from kerr_readout.methods.calibration import Calibration
from kerr_readout.methods.checks.new_shots import checked_rows, require_no_drift
from kerr_readout.methods.contract import Incremental, Reader
from kerr_readout.methods.odds import softmax
from kerr_readout.methods.reading import final_logits, unreadable


def _padded(calibration: Calibration, conditioned: np.ndarray) -> np.ndarray:
    """A method is causal, so zeros can stand in for what has not arrived."""
    missing = len(calibration.frontend.ends(calibration.samples)) - conditioned.shape[1]
    return np.pad(conditioned, ((0, 0), (0, missing), (0, 0)))


class _FromTheStart:
    """Makes any causal method incremental, by scoring the record so far again at each of its times."""

    def __init__(self, method: Reader) -> None:
        self._method = method

    def advance(self, conditioned: np.ndarray, memory: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        calibration = self._method.calibration
        earlier = conditioned[:, :0] if memory is None else memory
        so_far = np.concatenate([earlier, conditioned], axis=1)
        bin_ends = calibration.frontend.ends(calibration.samples)
        if so_far.shape[1] > len(bin_ends):
            raise InputError(f"The record is over: this method reads shots of {calibration.samples} samples.")
        times = np.flatnonzero(np.isin(calibration.ends, bin_ends[earlier.shape[1] : so_far.shape[1]]))
        if not len(times):
            return np.empty((len(so_far), 0, len(calibration.states))), so_far
        return self._method.conditioned_scores(_padded(calibration, so_far))[:, times], so_far


class _Running:
    """Carries one qubit's method from one chunk of samples to the next."""

    def __init__(self, method: Reader) -> None:
        self._calibration = method.calibration
        self._odds = method.odds if method.odds and method.odds.course else None
        self._method: Incremental = method if isinstance(method, Incremental) else _FromTheStart(method)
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


class Streams:
    """The qubits that are read from the same samples.

    Attributes:
        decisions: Each one's probabilities as `predict_proba` gives them, once all have been read; None until then.
    """

    def __init__(self, qubits: Sequence[Reader], crosstalk: np.ndarray | None) -> None:
        self._qubits = qubits
        self._crosstalk = crosstalk
        self._chunks: list[np.ndarray] = []
        self.running = [_Running(qubit) for qubit in qubits]
        self.decisions: list[np.ndarray] | None = None
        if any(len(qubit.calibration.ends) > 1 and not (qubit.odds and qubit.odds.course) for qubit in qubits):
            warn(
                "This model's probabilities were calibrated at its readout time alone, so a stream gives NaN at the "
                "other times. Refit it on 400 shots or more (refit.py, refit_readout) to get them all.",
                stacklevel=4,
            )

    def push(self, chunk: ArrayLike) -> list[np.ndarray]:
        samples = finite_traces(chunk)
        probabilities = [qubit.push(samples) for qubit in self.running]
        if self.decisions is None:
            self._chunks.append(samples.copy())
            scores = [qubit.deciding_scores for qubit in self.running if qubit.deciding_scores is not None]
            if len(scores) == len(self.running):
                self.decisions = self._decided(scores)
                self._chunks.clear()
        return probabilities

    def _decided(self, scores: list[np.ndarray]) -> list[np.ndarray]:
        """With the checks that need more than a chunk."""
        calibrations = [qubit.calibration for qubit in self._qubits]
        record = np.concatenate(self._chunks, axis=1)[:, : max(qubit.readout_end for qubit in calibrations)]
        traces, _, lost = calibrations[0].screen(record)
        inputs = [_padded(qubit, qubit.frontend(traces)) for qubit in calibrations]
        rows = checked_rows(len(record))
        require_no_drift(self._qubits, [own[rows] for own in inputs], lost[rows])
        logits = final_logits(self._qubits, scores, self._crosstalk, unreadable(self._qubits, inputs, lost))
        return list(map(softmax, logits))


class Stream:
    """Reads a batch of one qubit's shots from one chunk of samples to the next.

    Attributes:
        samples: The samples received so far.
        decision: The probabilities at the readout time, as `predict_proba` gives them; None until then.
    """

    def __init__(self, method: Reader) -> None:
        self._streams = Streams([method], None)
        self._readout_index = method.calibration.readout_index
        self.samples = 0
        self.decision: np.ndarray | None = None

    def push(self, chunk: ArrayLike) -> np.ndarray:
        """Take the next samples (shots, samples[, channels]); return (shots, times completed, states) probabilities."""
        running = self._streams.running[0]
        index = self._readout_index - running.times
        probabilities = self._streams.push(chunk)[0]
        self.samples = running.samples
        if self.decision is None and self._streams.decisions:
            self.decision = probabilities[:, index] = self._streams.decisions[0]
        return probabilities
