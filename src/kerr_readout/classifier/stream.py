"""Reading shots as their samples arrive."""

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.classifier.contract import Incremental, Reader
from kerr_readout.classifier.odds import calibrated
from kerr_readout.classifier.reading import softmax
from kerr_readout.errors import InputError
from kerr_readout.records.records import finite_traces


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
        # The method is causal, so zeros can stand in for what has not arrived.
        whole = np.pad(so_far, ((0, 0), (0, len(bin_ends) - so_far.shape[1]), (0, 0)))
        return self._method.conditioned_scores(whole)[:, times], so_far


class Stream:
    """Carries a fitted method's state from one chunk of samples to the next.

    Attributes:
        samples: The samples received so far.
        decision: The probabilities at the readout time, as `predict_proba` gives them; None until then.
        deciding_scores: The method's own scores at that time.
    """

    def __init__(self, method: Reader) -> None:
        self._calibration = method.calibration
        self._odds = method.odds
        self._method: Incremental = method if isinstance(method, Incremental) else _FromTheStart(method)
        self._memory: object = None
        self._times = 0
        self._pending: np.ndarray | None = None
        self.samples = 0
        self.decision: np.ndarray | None = None
        self.deciding_scores: np.ndarray | None = None

    def push(self, chunk: ArrayLike) -> np.ndarray:
        """Take the next samples (shots, samples[, channels]); return (shots, times completed, states) probabilities."""
        calibration = self._calibration
        conditioned = self._whole_bins(finite_traces(chunk))
        scores = np.empty((len(conditioned), 0, len(calibration.states)))
        if conditioned.shape[1]:
            scores, self._memory = self._method.advance(conditioned, self._memory)
        probabilities = softmax(calibrated(scores, self._odds))
        if 0 <= (index := calibration.readout_index - self._times) < probabilities.shape[1]:
            self.decision = probabilities[:, index].copy()
            self.deciding_scores = scores[:, index].copy()
        self._times += probabilities.shape[1]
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
