"""Qubits whose prepared states go together, so that the shots cannot say which of them a signal belongs to."""

import numpy as np

from kerr_readout.records.shots import Shots, centred_one_hot, label_table, qubit_names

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


def confounding_remarks(shots: Shots) -> list[list[str]]:
    """For each qubit."""
    is_confounded = confounded(label_table(shots))
    names = ", ".join(np.array(qubit_names(shots))[is_confounded])
    remark = (
        f"The labels of {names} (nearly) always go together, so a qubit's own signal cannot be told from its "
        "neighbour's pull on it. No crosstalk is learnt from them, and the fidelities hold only for the joint states "
        "that were prepared: others may be misread. Prepare each qubit independently of the rest."
    )
    return [[remark] if each else [] for each in is_confounded]
