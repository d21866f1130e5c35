"""The eigenstates of a few-level qubit and a resonator that exchange quanta."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from kerr_readout.errors import InputError

# An eigenstate carries on a level's ladder if it holds this share of the one below it with a photon added.
_LEAST_OVERLAP = 0.8


class Ladder(NamedTuple):
    """Each array is (levels, photons), for the eigenstate |k, n⟩ that continues level k with n photons."""

    energies: np.ndarray
    lowering: np.ndarray  # ⟨k, n − 1| a |k, n⟩
    decay: np.ndarray  # ⟨k − 1, n| a |k, n⟩

    def transition(self, level: int) -> float:
        """The frequency from this level to the one below, in an empty resonator."""
        return float(self.energies[level, 0] - self.energies[level - 1, 0])


def dress(bare: np.ndarray, resonator: float, coupling: float, levels: int, photons: int) -> Ladder:
    """For a qubit with the energies `bare`, of which the lowest `levels` are followed.

    The number of quanta is kept, so each number has its own small matrix, on the states |k, quanta − k⟩.
    """
    ladder = Ladder(*np.zeros((3, levels, photons)))
    states = np.zeros((levels, photons, len(bare)))
    qubit = np.arange(len(bare))
    for quanta in range(levels + photons - 1):
        field = np.sqrt(np.maximum(quanta - qubit, 0))
        size = min(quanta + 1, len(bare))
        diagonal = bare + (quanta - qubit) * resonator
        exchange = coupling * np.sqrt(qubit + 1) * field
        energies, vectors = scipy.linalg.eigh_tridiagonal(diagonal[:size], exchange[: size - 1])
        vectors = np.pad(vectors, ((0, len(bare) - size), (0, 0)))
        for level in range(max(0, quanta - photons + 1), min(levels, quanta + 1)):
            count = quanta - level
            expected = field * states[level, count - 1] if count else np.eye(len(bare))[level]
            overlaps = expected @ vectors / np.linalg.norm(expected)
            best = int(abs(overlaps).argmax())
            _require_dispersive(overlaps[best] ** 2, level, count)
            state = states[level, count] = vectors[:, best] * np.sign(overlaps[best])
            ladder.energies[level, count] = energies[best]
            ladder.lowering[level, count] = expected @ state if count else 0
            ladder.decay[level, count] = states[level - 1, count] @ (field * state) if level else 0
    return ladder


def _require_dispersive(overlap: float, level: int, photons: int) -> None:
    if overlap < _LEAST_OVERLAP:
        raise InputError(
            f"Level {level} of the transmon mixes with another at {photons} photons, so the readout is not dispersive "
            "and this model does not hold. Move the qubit away from the resonator, lower the coupling or the drive, "
            "or write the system as an OpenSystem."
        )
