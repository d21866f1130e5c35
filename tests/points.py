"""Integrated points with known hidden levels, which owe nothing to the package."""

from typing import NamedTuple

import numpy as np

import kerr_readout as kr

STAYED, CHANGED, LEAKED = range(3)


class Points(NamedTuple):
    """`history` says what became of each shot."""

    values: np.ndarray
    labels: np.ndarray
    history: np.ndarray

    @property
    def records(self):
        return kr.Records.from_arrays(self.values, self.labels)


def points(shots, seed=0, distance=5.0, thermal=0.0, decay=0.0, leak=0.0, labels=None, turn=0.4):
    """Complex points with noise of width 1 in each quadrature. Only the excited level decays or leaks."""
    random = np.random.default_rng(seed)
    labels = np.arange(shots) % 2 if labels is None else labels
    is_flipped = random.random(shots) < thermal
    level = np.where(is_flipped, 1 - labels, labels)
    has_leaked = (level == 1) & (random.random(shots) < leak)
    has_decayed = (level == 1) & ~has_leaked & (random.random(shots) < decay)
    place = np.where(has_leaked, 0.1 + 0.9j, level * np.where(has_decayed, random.random(shots), 1))
    noise = random.normal(size=shots) + 1j * random.normal(size=shots)
    history = np.where(has_leaked, LEAKED, np.where(is_flipped | has_decayed, CHANGED, STAYED))
    return Points((distance * place + noise) * np.exp(1j * turn) + (20 - 7j), labels, history)


def by_state(shots, **options):
    """(2, shots) points, of the ground and of the excited state."""
    return points(2 * shots, labels=np.repeat([0, 1], shots), **options).values.reshape(2, shots)


def measured_twice(shots, seed=0, distance=5.0, relaxing=0.1):
    """(2 rounds, 2 states, shots). The first measurement leaves this share of the excited shots in the ground state."""
    first = np.repeat([0, 1], shots)
    second = first * (np.random.default_rng([seed, 1]).random(2 * shots) > relaxing)
    rounds = [
        points(2 * shots, [seed, n], distance, labels=levels).values for n, levels in enumerate((first, second), 2)
    ]
    return np.reshape(rounds, (2, 2, shots))
