"""Qubits whose prepared states go together, so that the shots cannot say which of them a signal belongs to."""

import numpy as np

from kerr_readout.classifier.calibration import Calibration, Reference
from kerr_readout.classifier.clusters import LEARNT_SHOTS, Clusters
from kerr_readout.records.shots import FeedlineRecords, Shots, centred_one_hot, label_table, qubit_names

# A label is confounded if the others leave less than this share of its variance unexplained,
_LEAST_OWN_SHARE = 0.25
# and fewer than this many shots break the pattern. So many would still show what it does alone.
_FEWEST_ODD_SHOTS = 25
# A shot in the other state adds this to the sum of squares of one-hot rows.
_SQUARES_AN_ODD_SHOT = 2


def confounded(labels: np.ndarray) -> np.ndarray:
    """For each qubit of (shots, qubits): whether the other qubits' labels all but give its own away."""
    blocks = [centred_one_hot(own) for own in labels.T]
    if len(blocks) == 1:
        return np.zeros(1, bool)
    others = [np.hstack(blocks[:index] + blocks[index + 1 :]) for index in range(len(blocks))]
    return np.array([_is_explained(own, rest) for own, rest in zip(blocks, others, strict=True)])


def _is_explained(own: np.ndarray, others: np.ndarray) -> bool:
    residuals = own - others @ np.linalg.lstsq(others, own)[0]
    # Centred one-hot columns sum to zero, so the first eigenvalue is always zero.
    contrasts = np.linalg.eigh(own.T @ own)[1][:, 1:]
    left_over, directions = np.linalg.eigh((residuals @ contrasts).T @ (residuals @ contrasts))
    whole = ((own @ contrasts @ directions) ** 2).sum(axis=0)
    is_rare = left_over < _SQUARES_AN_ODD_SHOT * _FEWEST_ODD_SHOTS
    return bool((is_rare & (left_over < _LEAST_OWN_SHARE * whole)).any())


def reference_on_line(qubit: Calibration, shots: FeedlineRecords, index: int) -> Reference:
    """The reference of one qubit of these training shots, allowing for those neighbours whose pull they show."""
    is_confounded = confounded(shots.labels)
    reference = qubit.reference | {"confounded": is_confounded[[index]].astype(float)}
    if not (clusters := Clusters.stored_in(reference)):
        return reference
    some = shots[np.random.default_rng(0).permutation(len(shots))[:LEARNT_SHOTS]]
    is_known = ~(is_confounded & is_confounded[index]) & (np.arange(shots.qubits) != index)
    neighbours = list(some.labels.T[is_known])
    return reference | clusters.beside(qubit.frontend(some.traces), some.labels[:, index], neighbours).reference


def was_confounded(qubit: Calibration) -> bool:
    return bool(qubit.reference.get("confounded", False))


def is_unprepared(qubit: Calibration, conditioned: np.ndarray) -> np.ndarray:
    """For each shot, whether it may be of a joint state that the qubit was never shown in."""
    clusters = Clusters.stored_in(qubit.reference) if was_confounded(qubit) else None
    return clusters.is_stray(clusters.points(conditioned)) if clusters else np.zeros(len(conditioned), bool)


def confounding_remarks(shots: Shots) -> list[list[str]]:
    """For each qubit."""
    is_confounded = confounded(label_table(shots))
    names = ", ".join(np.array(qubit_names(shots))[is_confounded])
    remark = (
        f"The labels of {names} (nearly) always go together, so a qubit's own signal cannot be told from its "
        "neighbour's pull on it. No crosstalk is learnt from them, and the fidelities hold only for the joint states "
        "that were prepared. Shots of others are refused or marked as unusual. Prepare each qubit independently of "
        "the rest."
    )
    return [[remark] if each else [] for each in is_confounded]
