"""Shots that are measured more than once: how far a measurement leaves the qubit as it found it."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.errors import InputError
from kerr_readout.methods.checks.drift import CHECKED_SHOTS
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.fidelity import CONFIDENCE, Score
from kerr_readout.methods.qubits import Qubits, reason_of
from kerr_readout.methods.reading import Inputs
from kerr_readout.methods.score import add_to_score
from kerr_readout.twin.uncertainty import UNBOUNDED, Interval

# The first assignment matrix is inverted. With a singular value under this (a fidelity under 0.6, for two states), or
# an interval wider than this, the result is noise.
_LEAST_SINGULAR = 0.2
_WIDEST_INTERVAL = 0.5
_DRAWS = 2000
# For each prepared state, so many imagined shots are spread over all outcomes, which keeps the interval open.
_IMAGINED_SHOTS = 1.0


@dataclass(frozen=True)
class Rounds:
    """
    Attributes:
        qnd: tr(M₁⁻¹ M₂) / states, of the first two rounds' assignment matrices.
        reason: Why there is none, if so.
        fidelities: Each round's, with the first one's method.
        transitions: For each round but the last, P(read next | read now). Empty if the file does not pair its shots.
    """

    qnd: Interval
    reason: str = ""
    fidelities: list[float] = field(default_factory=list)
    transitions: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True)
class Heralding:
    """The share of the shots that a herald kept, and the same method's score on the held-out shots without it."""

    kept: float
    without: Score


def measure_heralding(method: Classifier, file: ShotFile, held_out: np.ndarray, kept: float) -> Heralding:
    return Heralding(kept, _score(method, file, held_out))


def measure_rounds(method: Classifier, first: Score, later: Sequence[Callable[[], ShotFile]], shots: int) -> Rounds:
    """On the first round's held-out shots. That round has so many `shots` in its file."""
    scores = [first]
    is_paired = True
    try:
        for open_round in later:
            file = open_round()
            is_paired = is_paired and _has_same_shots(file, method, first, shots)
            scores.append(_score(method, file, np.concatenate(first.numbers) if is_paired else file.usable))
    except InputError as error:
        return Rounds(UNBOUNDED, f"Round {len(scores)}, counting from 0, cannot be read. {reason_of(error)}")
    pairs = [_joint_counts(*pair) for pair in itertools.pairwise(scores)] if is_paired else []
    transitions = [_shares(counts.sum(axis=0)) for counts in pairs]
    fidelities = [score.fidelity for score in scores]
    if np.linalg.svd(first.assignment)[1].min() < _LEAST_SINGULAR:
        return Rounds(UNBOUNDED, "The first measurement hardly tells the states apart.", fidelities, transitions)
    qnd = _qnd(scores[0], scores[1], pairs[0] if pairs else None)
    if not qnd[2] - qnd[1] <= _WIDEST_INTERVAL:
        return Rounds(UNBOUNDED, "The shots are too few for so weak a readout.", fidelities, transitions)
    return Rounds(Interval(*qnd), "", fidelities, transitions)


def _has_same_shots(file: ShotFile, method: Classifier, first: Score, shots: int) -> bool:
    if len(file.labels) != shots or file.states != method.states:
        return False
    labels = file.labels[np.concatenate(first.numbers)]
    return bool(((labels == np.concatenate(first.labels)) | (labels < 0)).all())


def _score(method: Classifier, file: ShotFile, numbers: np.ndarray) -> Score:
    model, numbers = Qubits([method]), np.intersect1d(numbers, file.usable)
    some = file.load(numbers[:: -(-len(numbers) // CHECKED_SHOTS)])
    with ignoring_warnings():  # a resonator that is still ringing moves the blobs, and is part of the result
        model.check(some)
    score = Score.empty(model.labelled(some)[0])
    for chunk in file.chunks(numbers):
        add_to_score(score, model, model.labelled(chunk), Inputs(chunk.traces))
    if not score.counts.all():
        raise InputError("It lacks a state.")
    return score


def _joint_counts(one: Score, other: Score) -> np.ndarray:
    """(prepared, read in the one, read in the other)."""
    _, ours, theirs = np.intersect1d(np.concatenate(one.numbers), np.concatenate(other.numbers), return_indices=True)
    outcomes = (
        np.concatenate(one.labels)[ours],
        np.concatenate(one.answers)[ours],
        np.concatenate(other.answers)[theirs],
    )
    counts = np.zeros((one.states,) * 3)
    np.add.at(counts, outcomes, 1)
    return counts


def _shares(counts: np.ndarray) -> np.ndarray:
    """A row with no counts stays zero."""
    return counts / np.maximum(counts.sum(axis=-1, keepdims=True), np.finfo(float).tiny)


def qnd_fidelity(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of assignment matrices (…, states, states). The trace is the same whichever way round they are written."""
    return np.trace(np.linalg.pinv(first) @ second, axis1=-2, axis2=-1) / first.shape[-1]


def _qnd(first: Score, second: Score, joint: np.ndarray | None) -> tuple[float, float, float]:
    """With an interval from the Bayesian bootstrap. In paired shots, an error that both rounds make cancels."""
    random = np.random.default_rng(0)

    def draws(counts: np.ndarray) -> np.ndarray:
        return random.gamma(counts + _IMAGINED_SHOTS / counts[0].size, size=(_DRAWS, *counts.shape))

    if joint is None:
        firsts, seconds = draws(first.confusion), draws(second.confusion)
    else:
        both = draws(joint)
        firsts, seconds = both.sum(axis=3), both.sum(axis=2)
    tail = (1 - CONFIDENCE) / 2
    low, high = np.quantile(qnd_fidelity(_shares(firsts), _shares(seconds)), [tail, 1 - tail]).tolist()
    value = float(qnd_fidelity(first.assignment, second.assignment))
    return value, min(low, value), max(high, value)
