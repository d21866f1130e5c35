"""The fitted pipeline: front end, frozen reservoir, head and readout time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.special
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kerr_readout.errors import InputError
from kerr_readout.readout.classifier import Classifier
from kerr_readout.readout.frontend import Frontend, as_input
from kerr_readout.readout.head import HeadSettings, LinearHead
from kerr_readout.records.records import chunk_shots, finite_traces
from kerr_readout.reservoir.network import KerrReservoir


@dataclass(eq=False)
class Readout(Classifier):
    """A fitted readout. Get one from `fit_readout` or `load_readout`.

    Attributes:
        reservoir: The frozen network.
        head: W_o and φ.
        states: The states' names, in the order of the probabilities.
        dt: The sample spacing it was fitted on, in `time_unit`.
        samples: The length of its shots.
        notes: Plain facts on how it was made, such as the shots used.
    """

    frontend: Frontend
    reservoir: KerrReservoir
    head: LinearHead
    states: tuple[str, ...]
    dt: float
    time_unit: str
    samples: int
    readout_index: int
    settings: HeadSettings
    # What a refit holds on to, and what tells data of another kind: see `readout.refit`.
    reference: dict[str, np.ndarray] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.ends = self.frontend.width * np.arange(1, self.samples // self.frontend.width + 1)

    @property
    def channels(self) -> int:
        return len(self.frontend.offset)

    @property
    def readout_time(self) -> float:
        """When the decision is made, in `time_unit`."""
        return float(self.ends[self.readout_index] * self.dt)

    def to(self, device: str) -> "Readout":
        """Move the reservoir and the head. Off the CPU, torchdiffeq takes over from the fused solver."""
        self.reservoir.to(device)
        self.head.to(device)
        return self

    def predict_proba(self, traces: ArrayLike) -> np.ndarray:
        """Each state's probability at the readout time, (shots, states)."""
        shots = finite_traces(traces)
        self.require_shape(shots.shape[1], shots.shape[2])
        logits = np.empty((len(shots), len(self.states)))
        size = chunk_shots(self.samples * self.channels)
        for start in range(0, len(shots), size):
            logits[start : start + size] = self.scores(shots[start : start + size, : self.ends[self.readout_index]])[
                :, -1
            ]
        return scipy.special.softmax(logits, axis=1)

    def predict(self, traces: ArrayLike) -> np.ndarray:
        """The name of each shot's state."""
        return np.array(self.states)[self.predict_proba(traces).argmax(axis=1)]

    def stream(self) -> "ReadoutStream":
        """Start reading a batch of shots that arrive in chunks of samples."""
        return ReadoutStream(self)

    @torch.no_grad()
    def scores(self, traces: np.ndarray) -> np.ndarray:
        """Logits at the end of each bin, for traces of any length."""
        return self.head(self.quadratures(traces)).cpu().numpy()

    @torch.no_grad()
    def quadratures(
        self,
        traces: np.ndarray,
        *,
        solver: str | None = None,
        state: Tensor | None = None,
        first_sample: int = 0,
    ) -> Tensor:
        """The reservoir's response, (shots, bins, 2K)."""
        solver = solver or ("fused" if self.reservoir.gamma.device.type == "cpu" else "torchdiffeq")
        signal = as_input(self.frontend(traces, first_sample))
        return self.reservoir(signal, self.frontend.step, state=state, solver=solver)

    def require_shape(self, samples: int, channels: int) -> None:
        if (samples, channels) != (self.samples, self.channels):
            raise InputError(
                f"The data does not fit the model, which was fitted on shots of {self.samples} samples and "
                f"{self.channels} channel(s). These have {samples} samples and {channels} channel(s)."
            )


class ReadoutStream:
    """Carries the reservoir's state from one chunk of samples to the next.

    Attributes:
        samples: The samples received so far.
        decision: The probabilities at the readout time, as `predict_proba` gives them; None until then.
    """

    def __init__(self, readout: Readout) -> None:
        self._readout = readout
        self._state: Tensor | None = None
        self._pending: np.ndarray | None = None
        self.samples = 0
        self.decision: np.ndarray | None = None

    @torch.no_grad()
    def push(self, chunk: ArrayLike) -> np.ndarray:
        """Take the next samples (shots, samples[, channels]); return (shots, bins completed, states) probabilities."""
        readout, new = self._readout, finite_traces(chunk)
        pending = new[:, :0] if self._pending is None else self._pending
        if (len(new), new.shape[2]) != (len(pending), readout.channels):
            raise InputError(
                f"Expected a chunk of shape ({len(pending)}, samples, {readout.channels}), got {new.shape}."
            )
        width, first_sample = readout.frontend.width, self.samples - pending.shape[1]
        waiting = np.concatenate([pending, new], axis=1)
        bins = waiting.shape[1] // width
        probabilities = np.empty((len(new), 0, len(readout.states)))
        if bins:
            quadratures = readout.quadratures(waiting, state=self._state, first_sample=first_sample)
            self._state = quadratures[:, -1].clone()
            probabilities = readout.head(quadratures).double().softmax(dim=2).cpu().numpy()
        self._pending, self.samples = waiting[:, bins * width :], self.samples + new.shape[1]
        if 0 <= (index := readout.readout_index - first_sample // width) < bins:
            self.decision = probabilities[:, index].copy()
        return probabilities
