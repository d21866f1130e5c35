"""Choosing when to read, and how sure to be, from training shots."""

from bisect import bisect_left

import numpy as np

from kerr_readout.records.records import balanced_weights

# Bounds the work of choosing a time; the curves are smooth on this scale.
_CANDIDATE_TIMES = 100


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
    length = scores.shape[1]
    shots = len(labels)
    times = np.arange(length)[span][:: -max(1, length // _CANDIDATE_TIMES)]
    curve = soft_accuracy(scores[:, times], labels)
    kernel = np.exp(-0.5 * ((times[:, None] - times) / (0.2 * length * shots**-0.2)) ** 2)
    smooth = kernel @ curve / kernel.sum(axis=1)
    # A few shots may show no decay at all, though waiting risks one: near-ties go to the earlier time.
    best = (smooth - 0.2 * times / (length * shots**0.5)).argmax()
    return int(times[best]), float(smooth[best])


def confidence_scale(scores: np.ndarray, labels: np.ndarray) -> float:
    """The factor that turns held-out scores (shots, states) into the best log-probabilities. No decision changes."""
    centred = scores - scores.max(axis=1, keepdims=True)
    states = scores.shape[1]
    # A few shots that are all read right do not prove that no error ever happens.
    doubt = 1 / (len(labels) + 2)
    targets = balanced_weights(labels)[:, None] * ((1 - doubt) * np.eye(states)[labels] + doubt / states)

    def loss(scale: float) -> float:
        logits = scale * centred
        return float(-(targets * (logits - np.log(np.exp(logits).sum(axis=1, keepdims=True)))).sum())

    scales = (np.geomspace(0.03, 300, 120) / (abs(centred).mean() or 1)).tolist()
    # The loss is convex, so the best scale is the first after which it rises.
    best = bisect_left(range(len(scales) - 1), True, key=lambda index: loss(scales[index + 1]) >= loss(scales[index]))
    return float(scales[best])
