"""What the reservoir and every baseline have in common: scores over time, and one time at which to read."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.records.records import balanced_weights, finite_traces

# Bounds the work of choosing a time; the curves are smooth on this scale.
_CANDIDATE_TIMES = 100


class Classifier(ABC):
    """A fitted, causal classifier.

    Attributes:
        states: The states' names.
        ends: For each time at which it gives scores, the samples read by then.
        readout_index: The entry of `ends` at which it decides, chosen from training shots.
    """

    states: tuple[str, ...]
    ends: np.ndarray
    readout_index: int

    @abstractmethod
    def scores(self, traces: np.ndarray) -> np.ndarray:
        """(shots, samples, channels) to (shots, len(ends), states); the highest score wins."""

    def predict(self, traces: ArrayLike) -> np.ndarray:
        """The name of each shot's state."""
        return np.array(self.states)[self.scores(finite_traces(traces))[:, self.readout_index].argmax(axis=1)]


def decide(scores: np.ndarray) -> np.ndarray:
    """argmax over the last axis. NumPy's own is slow on an axis this short."""
    best = scores[..., 0].copy(order="K")
    choice = np.zeros_like(best, dtype=np.min_scalar_type(scores.shape[-1]))
    for state in range(1, scores.shape[-1]):
        np.maximum(choice, (scores[..., state] > best) * choice.dtype.type(state), out=choice)
        np.maximum(best, scores[..., state], out=best)
    return choice


def soft_accuracy(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A smoothed estimate of the fidelity at each time.

    With few shots the count of errors is zero over much of the record. Here a shot counts by its margin over
    the nearest wrong state, in units of the typical margin, so near misses count too.
    """
    shots = np.arange(len(labels))
    leads = scores[shots, :, labels][:, :, None] - scores
    leads[shots, :, labels] = np.inf
    margins = leads.min(axis=2)
    scatter = np.median(abs(margins), axis=0) + 1e-30
    return balanced_weights(labels) @ (0.5 + 0.5 * np.tanh(margins / (0.5 * scatter * len(labels) ** -0.2)))


def choose_readout(scores: np.ndarray, labels: np.ndarray, span: slice = slice(None)) -> tuple[int, float]:
    """The time index within `span` at which training shots are read best, and their soft accuracy there."""
    length, shots = scores.shape[1], len(labels)
    times = np.arange(length)[span][:: -max(1, length // _CANDIDATE_TIMES)]
    curve = soft_accuracy(scores[:, times], labels)
    kernel = np.exp(-0.5 * ((times[:, None] - times) / (0.2 * length * shots**-0.2)) ** 2)
    smooth = kernel @ curve / kernel.sum(axis=1)
    # A few shots may show no decay at all, though waiting risks one: near-ties go to the earlier time.
    best = (smooth - 0.2 * times / (length * shots**0.5)).argmax()
    return int(times[best]), float(smooth[best])
