"""One method for each qubit of a feedline, and what each qubit's reading owes to its neighbours'."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.checks import checked_traces
from kerr_readout.classifier.reading import read_qubits, warn_of_glitches
from kerr_readout.classifier.storage.files import write_model
from kerr_readout.classifier.storage.saving import feedline_contents
from kerr_readout.classifier.stream import Streams
from kerr_readout.classifier.wrapped import for_reading


@dataclass(eq=False)
class Feedline:
    """A fitted readout of several qubits. `compare` and `train.py` make one; it saves, loads and refits as any method.

    Attributes:
        qubits: Each qubit's own method, which takes the whole trace and demodulates its tone.
        crosstalk: What is added to the logits for the qubits' probabilities, with all their states side by side.
        tones: The tones as they were stated, in cycles a sample, by which new shots' qubits are recognised. None takes
            those that the methods demodulate.
    """

    qubits: list[Classifier]
    crosstalk: np.ndarray
    tones: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.qubits = [for_reading(qubit) for qubit in self.qubits]
        first = self.qubits[0]
        self.samples = first.samples
        self.channels = first.channels
        self.dt = first.dt
        self.time_unit = first.time_unit
        self.notes = first.notes
        if self.crosstalk.shape != (sum(map(len, self.states)),) * 2:
            raise ValueError("its crosstalk does not fit its qubits")
        if self.tones is not None and np.shape(self.tones) != (len(self.qubits),):
            raise ValueError("its tones do not fit its qubits")

    @property
    def states(self) -> tuple[tuple[str, ...], ...]:
        return tuple(qubit.states for qubit in self.qubits)

    def predict_proba(self, traces: ArrayLike) -> np.ndarray:
        """(shots, qubits, states). A qubit with fewer states than another has zeros for the rest.

        Args:
            traces: Real or complex, (shots, samples[, channels]).
        """
        reading = read_qubits(self.qubits, self.crosstalk, checked_traces(self.qubits, traces))
        warn_of_glitches(np.flatnonzero(reading.flagged))
        return _stacked(reading.probabilities)

    def predict(self, traces: ArrayLike) -> np.ndarray:
        """The name of each qubit's state, (shots, qubits).

        Args:
            traces: As for `predict_proba`.
        """
        answers = self.predict_proba(traces).argmax(axis=2).T
        return np.stack([np.array(states)[own] for states, own in zip(self.states, answers, strict=True)], axis=1)

    def stream(self) -> "FeedlineStream":
        """Start reading a batch of shots that arrive in chunks of samples: `push` each, then take `decision`."""
        return FeedlineStream(self)

    def save(self, path: str | Path) -> None:
        """Write it, atomically. `load_readout` opens it.

        Args:
            path: The file, usually named *.safetensors.
        """
        write_model(path, feedline_contents(self.qubits, self.crosstalk, self.tones))


def _stacked(probabilities: list[np.ndarray]) -> np.ndarray:
    most = max(own.shape[1] for own in probabilities)
    return np.stack([np.pad(own, ((0, 0), (0, most - own.shape[1]))) for own in probabilities], axis=1)


class FeedlineStream:
    """
    Attributes:
        decision: The probabilities as `predict_proba` gives them, once every qubit has been read; None until then.
    """

    def __init__(self, line: Feedline) -> None:
        self._streams = Streams(line.qubits, line.crosstalk)
        self.decision: np.ndarray | None = None

    def push(self, chunk: ArrayLike) -> list[np.ndarray]:
        """Take the next samples; return each qubit's running probabilities, before the crosstalk is taken out."""
        running = self._streams.push(chunk)
        if self.decision is None and self._streams.decisions:
            self.decision = _stacked(self._streams.decisions)
        return running
