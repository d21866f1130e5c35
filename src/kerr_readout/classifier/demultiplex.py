"""A feedline's first step: giving each qubit the trace at its own tone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerr_readout.classifier.alignment import level_of
from kerr_readout.records.records import Records, as_traces
from kerr_readout.records.shots import FeedlineRecords, alias

# Labels that go together more than this would teach a qubit's method to read its neighbour's tone.
_CORRELATED = 0.3
# A tone's envelope is linear between corners. These come at this share of the distance to the nearest other tone, so
# that two bands do not overlap, up to a number that resolves any ring-up.
_BAND_SHARE = 0.8
_MOST_CORNERS = 60
# Keeps the split solvable for tones that are very close.
_RIDGE = 1e-4
# At exactly zero a front end would not mix, and a real channel would keep one component.
_SLOWEST_TONE = 1e-12


class Channel(NamedTuple):
    """One qubit's shots, its tone in cycles a sample, and the mean trace of the other tones (samples, channels)."""

    shots: Records
    tone: float
    foreign: np.ndarray | None


class _Bands:
    """Splits traces into one slowly varying signal at each tone, by least squares."""

    def __init__(self, tones: np.ndarray, samples: int, channels: int) -> None:
        times = np.arange(samples)
        self.bases = []
        for index, tone in enumerate(tones):
            nearest = alias(np.delete(tones, index) - tone, channels=1).min(initial=1)
            corners = int(np.clip(_BAND_SHARE * samples * nearest, 2, _MOST_CORNERS))
            tents = np.stack([np.interp(times, np.linspace(0, samples - 1, corners), row) for row in np.eye(corners)])
            waves = tents * np.exp(2j * np.pi * tone * times)
            self.bases.append(as_traces(np.vstack([waves, 1j * waves]))[..., :channels].reshape(2 * corners, -1))
        joined = np.vstack(self.bases)
        gram = joined @ joined.T
        self.solver = np.linalg.solve(gram + _RIDGE * np.diag(np.diag(gram) + 1e-9), joined)
        self.edges = np.cumsum([len(basis) for basis in self.bases])[:-1]

    def split(self, traces: np.ndarray) -> list[np.ndarray]:
        amounts = np.split(traces.reshape(len(traces), -1) @ self.solver.T, self.edges, axis=1)
        return [(own @ basis).reshape(traces.shape) for own, basis in zip(amounts, self.bases, strict=True)]


def demultiplex(shots: FeedlineRecords, tones: np.ndarray) -> list[Channel]:
    samples, channels = shots.traces.shape[1:]
    bands = _Bands(alias(tones, channels), samples, channels)
    mean = shots.traces.mean(axis=0, keepdims=True, dtype=float)
    pulses = np.concatenate(bands.split(mean - level_of(mean, cycles=1.0)))
    return [
        Channel(_decorrelated(shots, qubit, bands), float(tone) or _SLOWEST_TONE, pulses.sum(axis=0) - pulses[qubit])
        for qubit, tone in enumerate(tones)
    ]


def _decorrelated(shots: FeedlineRecords, qubit: int, bands: _Bands) -> Records:
    """One qubit's shots, with each neighbour that follows its label moved to the state it had in another shot."""
    correlations = abs(np.corrcoef(shots.labels.T)).reshape(shots.qubits, -1)[qubit]
    shuffle = np.random.default_rng(0).permutation(len(shots))
    traces = shots.traces
    for other in np.flatnonzero(correlations > _CORRELATED).tolist():
        if other == qubit:
            continue
        neighbour = shots.qubit(other)
        means = neighbour.state_means()
        signals = bands.split(means - means.mean(axis=0))[other].astype(traces.dtype)
        traces = traces + signals[neighbour.labels[shuffle]] - signals[neighbour.labels]
    return replace(shots.qubit(qubit), traces=traces)
