"""Fidelity and its uncertainty.

Fidelity is the mean over prepared states of P(assigned = prepared): the mean diagonal of the assignment matrix.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from kerr_readout.data.records import Records, balanced_weights
from kerr_readout.methods.odds import softmax
from kerr_readout.methods.reading import TINY

# Bounds the work of choosing a time; the curves are smooth on this scale.
_CANDIDATE_TIMES = 100

CONFIDENCE = 0.95
Z_95 = 1.959964
# The reliability curve's bands of 1 − p(assigned state).
_RISK_EDGES = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35])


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
    smoothing = 1 / (len(labels) + 2)
    targets = balanced_weights(labels)[:, None] * ((1 - smoothing) * np.eye(states)[labels] + smoothing / states)

    def loss(scale: float) -> float:
        logits = scale * centred
        return float(-(targets * (logits - np.log(np.exp(logits).sum(axis=1, keepdims=True)))).sum())

    scales = (np.geomspace(0.03, 300, 120) / (abs(centred).mean() or 1)).tolist()
    # The loss is convex, so the best scale is the first after which it rises.
    best = bisect_left(range(len(scales) - 1), True, key=lambda index: loss(scales[index + 1]) >= loss(scales[index]))
    return float(scales[best])


def wilson_interval(share: float, trials: float, confidence: float = CONFIDENCE) -> tuple[float, float]:
    """The interval of a share of successes. SciPy has it too, but takes longer to import than a refit does to run."""
    count = round(trials)
    observed = round(share * count) / count
    width = NormalDist().inv_cdf((1 + confidence) / 2) ** 2 / count
    centre = (observed + width / 2) / (1 + width)
    reach = math.sqrt(width * (observed * (1 - observed) + width / 4)) / (1 + width)
    return max(0.0, min(centre - reach, share)), min(1.0, max(centre + reach, share))


def geometric_mean(fidelities: Sequence[float]) -> float:
    return float(np.prod(np.power(fidelities, 1 / len(fidelities))))


class Estimate(NamedTuple):
    """A fidelity, or a difference of two, with the half-width of its 95 % interval."""

    value: float
    margin: float

    @classmethod
    def of(cls, outcomes: np.ndarray, labels: np.ndarray) -> "Estimate":
        """The mean of each shot's outcome, with the states weighted alike."""
        weights = balanced_weights(labels)
        mean = float(weights @ outcomes)
        # One imagined exception keeps the interval open when every outcome is the same.
        return cls(mean, Z_95 * float(weights**2 @ (outcomes - mean) ** 2 + weights.max() ** 2) ** 0.5)

    def is_level_with(self, other: "Estimate") -> bool:
        """For estimates from different shots."""
        return abs(self.value - other.value) <= np.hypot(self.margin, other.margin)


class Band(NamedTuple):
    """Shots that a method was about equally sure of: the share that it expected to misread, and the share it did."""

    shots: int
    expected: float
    observed: float


class Assignment(np.ndarray):
    """P(assigned | prepared), with the names of its rows. An array that is derived from it has none."""

    states: tuple[str, ...] = ()

    @classmethod
    def of(cls, matrix: np.ndarray, states: Sequence[str]) -> "Assignment":
        named = matrix.view(cls)
        named.states = tuple(states)
        return named

    def in_order(self, order: Sequence[int]) -> "Assignment":
        return self.of(self[np.ix_(order, order)], [self.states[index] for index in order])


@dataclass
class Score:
    """One qubit's tally on held-out shots. Chunks, and the folds of a cross-validation, add up."""

    names: tuple[str, ...]
    dt: float
    correct: np.ndarray  # (states, samples): right answers if read after each sample
    scored: np.ndarray  # (samples,): where the method gave scores
    labels: list[np.ndarray] = field(default_factory=list)
    answers: list[np.ndarray] = field(default_factory=list)
    readout_ends: list[int] = field(default_factory=list)
    flagged: list[int] = field(default_factory=list)  # the numbers of shots with bad samples
    total_loss: float = 0.0
    numbers: list[np.ndarray] = field(default_factory=list)  # each shot's place in its file
    drift: float = 0.0  # what a drift between blocks of states may have added to the fidelity
    # For each band of 1 − p: its shots, the errors that they were expected to hold, and those that they held.
    bands: np.ndarray = field(default_factory=lambda: np.zeros((3, len(_RISK_EDGES) + 1)))

    @classmethod
    def empty(cls, like: Records) -> "Score":
        return cls(like.states, like.dt, np.zeros((len(like.states), like.samples)), np.zeros(like.samples, bool))

    @property
    def states(self) -> int:
        return len(self.names)

    @property
    def qubits(self) -> list["Score"]:
        """As a `JointScore` has them: one qubit is the case of one."""
        return [self]

    def add_decisions(self, shots: Records, logits: np.ndarray, readout_end: int) -> None:
        """`logits` (shots, states) are those at the readout time, after so many samples."""
        answers = decide(logits)
        probabilities = softmax(logits)
        rows = np.arange(len(shots))
        self.labels.append(shots.labels.astype(np.int8))
        self.answers.append(answers.astype(np.int8))
        self.numbers.append(shots.shot_numbers.astype(np.uint32))
        self.readout_ends.append(readout_end)
        self.total_loss -= float(np.log(probabilities[rows, shots.labels] + TINY).sum())
        risks = 1 - probabilities[rows, answers]
        bands = np.searchsorted(_RISK_EDGES, risks)
        for tally, weights in zip(self.bands, (None, risks, answers != shots.labels), strict=True):
            tally += np.bincount(bands, weights, len(tally))

    def add_curve(self, labels: np.ndarray, scores: np.ndarray, ends: np.ndarray) -> None:
        """`scores` (shots, times, states) are those after each of `ends` samples."""
        answers = decide(scores)
        is_right = (answers == labels[:, None].astype(answers.dtype)).astype(np.float32)
        is_in_state = (labels == np.arange(self.states)[:, None]).astype(np.float32)
        # Between its own times a method's latest answer stands; before its first it can only guess.
        latest = np.searchsorted(ends, np.arange(1, len(self.scored) + 1), side="right") - 1
        guessed = is_in_state.sum(axis=1, keepdims=True, dtype=float) / self.states
        self.correct += np.where(latest >= 0, (is_in_state @ is_right)[:, latest], guessed)
        self.scored[ends - 1] = True

    @property
    def shots(self) -> int:
        return sum(map(len, self.labels))

    @property
    def confusion(self) -> np.ndarray:
        """Counts: prepared state in rows, assigned state in columns."""
        pairs = np.concatenate(self.labels).astype(int) * self.states + np.concatenate(self.answers)
        return np.bincount(pairs, minlength=self.states**2).reshape(self.states, -1)

    @property
    def counts(self) -> np.ndarray:
        return self.confusion.sum(axis=1)

    @property
    def assignment(self) -> Assignment:
        return Assignment.of(self.confusion / self.counts[:, None], self.names)

    @property
    def fidelity(self) -> float:
        return float(self.assignment.diagonal().mean())

    @property
    def interval(self) -> tuple[float, float]:
        return self.interval_at(CONFIDENCE)

    def interval_at(self, confidence: float) -> tuple[float, float]:
        """Wilson's interval, on as many shots as a balanced set of the same variance would have."""
        low, high = wilson_interval(self.fidelity, float(self.states**2 / (1 / self.counts).sum()), confidence)
        return max(0.0, low - self.drift), high

    @property
    def log_loss(self) -> float:
        """The mean of −ln p(prepared state)."""
        return self.total_loss / self.shots

    @property
    def readout_time(self) -> float:
        return float(np.median(self.readout_ends)) * self.dt

    @property
    def has_curve(self) -> bool:
        return bool(self.scored.any())

    @property
    def times(self) -> np.ndarray:
        return (np.flatnonzero(self.scored) + 1) * self.dt

    @property
    def curve(self) -> np.ndarray:
        """The fidelity at each of `times`."""
        return (self.correct / self.counts[:, None]).mean(axis=0)[self.scored]

    @property
    def peak_fidelity(self) -> float:
        """The paper's figure: the best of `curve`. It is optimistic, since the test shots pick its time."""
        return float(self.curve.max()) if self.has_curve else self.fidelity

    def lead_over(self, other: "Score") -> tuple[float, float]:
        """This fidelity less the other's on the same shots, and the half-width of its 95 % interval."""
        labels, ours, theirs = map(np.concatenate, (self.labels, self.answers, other.answers))
        numbers = np.concatenate(self.numbers), np.concatenate(other.numbers)
        if not np.array_equal(*numbers):
            # Each has left out the shots that it was fitted on.
            _, rows, others = np.intersect1d(*numbers, return_indices=True)
            labels, ours, theirs = labels[rows], ours[rows], theirs[others]
        return Estimate.of((ours == labels).astype(int) - (theirs == labels), labels)

    def summary(self) -> dict[str, Any]:
        """As `metrics.json` holds it."""
        summary = {
            "fidelity": self.fidelity,
            "interval": self.interval,
            "log_loss": self.log_loss,
            "readout_time": self.readout_time,
            "assignment": self.assignment,
            "reliability": [band._asdict() for band in reliability([self])],
        }
        if self.has_curve:
            summary |= {"peak_fidelity": self.peak_fidelity, "peak_time": float(self.times[self.curve.argmax()])}
        return summary


def reliability(scores: Sequence[Score]) -> list[Band]:
    """All their shots in bands of the errors that the method expected, surest first."""
    bands = np.sum([score.bands for score in scores], axis=0).T.tolist()
    return [Band(int(shots), expected / shots, errors / shots) for shots, expected, errors in bands if shots]


@dataclass
class JointScore:
    """A feedline's tally, or a chip's. `fidelity` is the geometric mean over its `qubits`."""

    qubits: list[Score]

    @property
    def shots(self) -> int:
        return self.qubits[0].shots

    @property
    def fidelity(self) -> float:
        return geometric_mean([qubit.fidelity for qubit in self.qubits])

    @property
    def interval(self) -> tuple[float, float]:
        """From each qubit's own, taking their errors as independent."""
        relative = [np.subtract(qubit.interval, qubit.fidelity) / (qubit.fidelity + 1e-12) for qubit in self.qubits]
        below, above = np.linalg.norm(relative, axis=0) / len(relative)
        return float(self.fidelity * (1 - below)), min(1.0, float(self.fidelity * (1 + above)))

    def lead_over(self, other: "JointScore") -> tuple[float, float]:
        return lead(self, other)

    def summary(self) -> dict[str, Any]:
        qubits = [qubit.summary() for qubit in self.qubits]
        return {"fidelity": self.fidelity, "interval": self.interval, "qubits": qubits}


ModelScore = Score | JointScore


def lead(own: ModelScore, other: ModelScore) -> tuple[float, float]:
    """One fidelity less another on the same shots, and its paired 95 % margin, with qubits taken as independent."""
    pairs = zip(own.qubits, other.qubits, strict=True)
    margins = [ours.lead_over(theirs)[1] for ours, theirs in pairs]
    return own.fidelity - other.fidelity, float(np.linalg.norm(margins)) / len(margins)


class Outcome(StrEnum):
    BEATS = "beats"
    LOSES = "loses to"
    LEVEL = "is level with"


def outcome(own: ModelScore, other: ModelScore) -> Outcome:
    """How one score stands to another on the same shots, by the paired 95 % interval."""
    difference, margin = lead(own, other)
    if abs(difference) <= margin:
        return Outcome.LEVEL
    return Outcome.BEATS if difference > 0 else Outcome.LOSES
