"""How a qubit's reading depends on its neighbours' states: the correction for it, and the usual measure of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kerr_readout.data.shots import FeedlineRecords, centred_one_hot
from kerr_readout.methods.checks.clusters import confounded
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.odds import OddsCurve, softmax
from kerr_readout.methods.reading import corrected

# The response is taken on the shots nearest a decision, which are the ones that crosstalk can tip: one in so many,
# within these bounds.
_ONE_BORDERLINE_IN = 25
_FEWEST_BORDERLINE = 8
_MOST_BORDERLINE = 48
# Made-up neighbours, whose apparent effect measures the noise.
_PLACEBOS = 8
# A shot that gives its prepared state less than this has left it, and would pass its decay off as crosstalk.
_PLAINLY_WRONG = 0.03
# An effect is shrunk by this many times the noise's share of its power.
_SHRINKAGE = 2


def fit_crosstalk(qubits: Sequence[Classifier], shots: FeedlineRecords) -> np.ndarray:
    """`Feedline.crosstalk`. An effect within the noise is shrunk away.

    A qubit whose label goes with others' causes none, since the shots cannot say which of them an effect is due to.
    """
    blocks = [centred_one_hot(labels) for labels in shots.labels.T]
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    placebos = np.random.default_rng(0).choice([-0.5, 0.5], (len(shots), _PLACEBOS))
    is_confounded = confounded(shots.labels)
    matrix = np.zeros((edges[-1], edges[-1]))
    for index, qubit in enumerate(qubits):
        others = [other for other in range(len(qubits)) if other != index]
        if is_confounded[others].all():
            continue
        causes = [*(blocks[other] for other in others), placebos]
        *effects, by_chance = _responses(qubit, shots.traces, blocks[index], causes)
        # A two-state neighbour's effect is split between its two columns, and a placebo's is not.
        noise = np.mean(by_chance**2) / 4
        for other, effect in zip(others, effects, strict=True):
            if is_confounded[other]:
                continue
            shares = (blocks[other] > 0).mean(axis=0)
            centred = effect - shares @ effect
            kept = max(0.0, 1 - _SHRINKAGE * noise / (np.mean(centred**2) + 1e-30))
            matrix[edges[other] : edges[other + 1], edges[index] : edges[index + 1]] = -kept * centred
    return matrix


def refit_odds(qubits: Sequence[Classifier], crosstalk: np.ndarray, shots: FeedlineRecords) -> None:
    """Each qubit's odds were fitted with the crosstalk still in its logits. Fit them again without it."""
    logits = [qubit.conditioned_logits(qubit.frontend(shots.traces)) for qubit in qubits]
    for qubit, own, shifted in zip(qubits, logits, corrected(logits, crosstalk), strict=True):
        if qubit.odds and (trial := qubit.odds.trial):
            curve = OddsCurve.fit(trial._replace(logits=trial.logits + (shifted - own)[trial.rows]))
            qubit.odds = replace(curve, course=qubit.odds.course)


def _responses(qubit: Classifier, traces: np.ndarray, own: np.ndarray, causes: list[np.ndarray]) -> list[np.ndarray]:
    """What each column of each cause adds to the qubit's logits, (columns, states).

    What it adds to the input comes from a regression on the shots; what that does to the logits, from the method.
    """
    conditioned = qubit.frontend(traces)
    probabilities = softmax(qubit.conditioned_logits(conditioned))
    stayed = probabilities[own > 0] > _PLAINLY_WRONG
    design = np.column_stack([*causes, own, np.ones(len(traces))])[stayed]
    inputs = conditioned.reshape(len(traces), -1)[stayed]
    effects = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ inputs)
    edges = np.cumsum([cause.shape[1] for cause in causes])
    nudges = effects[: edges[-1]].reshape(-1, 1, *conditioned.shape[1:]).astype(np.float32)
    count = np.clip(len(traces) // _ONE_BORDERLINE_IN, _FEWEST_BORDERLINE, _MOST_BORDERLINE)
    borderline = conditioned[probabilities.max(axis=1).argsort()[:count]]

    def logits_after(share: float) -> np.ndarray:
        return qubit.conditioned_logits((borderline + share * nudges).reshape(-1, *conditioned.shape[1:]))

    responses = (logits_after(0.5) - logits_after(-0.5)).reshape(len(nudges), len(borderline), -1).mean(axis=1)
    return np.split(responses - responses.mean(axis=1, keepdims=True), edges[:-1])


def cross_fidelity(labels: np.ndarray, answers: np.ndarray, is_scored: np.ndarray | None = None) -> np.ndarray:
    """1 − P(1_i | 0_j) − P(0_i | 1_j), with i read and j prepared; any level above the lowest counts as 1.

    Qubit i's own prepared states are weighted alike, as if every joint state had been prepared equally often. An entry
    is NaN if the labels of i and j never vary apart. All three are (shots, qubits), and a pair counts in the shots that
    are scored for both.
    """
    is_scored = np.ones(labels.shape, bool) if is_scored is None else is_scored
    # Each is (shots, qubits), for the lowest level and for the others.
    prepared = [((labels > 0) == level).astype(float) * is_scored for level in (False, True)]
    with np.errstate(invalid="ignore"):
        ones = np.array(
            [[((own * (answers > 0)).T @ other) / (own.T @ other) for other in prepared] for own in prepared]
        )
        changes = ones[:, 1] - ones[:, 0]
        matrix = np.nansum(changes, axis=0) / np.isfinite(changes).sum(axis=0)
    np.fill_diagonal(matrix, ones[1, 1].diagonal() - ones[0, 0].diagonal())
    return matrix


def mean_crosstalk(matrix: np.ndarray) -> float | None:
    """The mean size of a cross-fidelity's known entries off the diagonal."""
    known = matrix[~np.eye(len(matrix), dtype=bool) & np.isfinite(matrix)]
    return float(abs(known).mean()) if len(known) else None
