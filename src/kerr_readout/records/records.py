"""Labelled measurement records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.errors import InputError, require_positive
from kerr_readout.records.labels import encode_labels
from kerr_readout.records.units import parse_time

# Values handled at once, wherever shots are taken in chunks.
CHUNK_VALUES = 500_000


def as_traces(values: ArrayLike) -> np.ndarray:
    """Samples as real (shots, samples, channels). A complex channel becomes two: I, then Q."""
    try:
        traces = np.asarray(values)
    except ValueError:
        raise InputError("The shots differ in length. Cut or pad them to one number of samples.") from None
    if traces.dtype.kind not in "iufc":
        raise InputError(f"Samples must be numbers, got an array of {traces.dtype}.")
    if traces.ndim not in (2, 3) or 0 in traces.shape[1:]:
        raise InputError(f"Expected shape (shots, samples) or (shots, samples, channels), got {traces.shape}.")
    if traces.ndim == 2:
        traces = traces[:, :, None]
    if traces.dtype.kind == "c":
        traces = np.stack([traces.real, traces.imag], axis=-1).reshape(*traces.shape[:2], 2 * traces.shape[2])
    return traces.astype(np.result_type(traces.dtype, np.float32), copy=False)


def list_shots(indices: np.ndarray) -> str:
    more = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
    return f"shot{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:10]))}{more} (counting from 0)"


def finite_traces(values: ArrayLike) -> np.ndarray:
    traces = as_traces(values)
    bad = np.flatnonzero(~np.isfinite(traces).all(axis=(1, 2)))
    if len(bad):
        raise InputError(f"NaN or infinite samples in {list_shots(bad)}. Drop those shots first.")
    return traces


def bin_samples(traces: np.ndarray, width: int) -> np.ndarray:
    """Average each `width` samples into one. A shorter remainder is left off."""
    if width == 1:
        return traces
    bins = traces.shape[1] // width
    return traces[:, : bins * width].reshape(len(traces), bins, width, traces.shape[2]).mean(axis=2)


def chunk_shots(values_per_shot: int) -> int:
    return max(1, CHUNK_VALUES // values_per_shot)


@dataclass(frozen=True, eq=False)
class Records:
    """Shots with the state each was prepared in.

    Attributes:
        traces: (shots, samples, channels). Sample n is the mean signal from n·dt to (n + 1)·dt.
        labels: (shots,) indices into `states`.
        states: The states' names.
        dt: The sample spacing, in `time_unit`.
        time_unit: "1/κ" for simulated shots, "s" for a lab's, "" if unknown.
    """

    traces: np.ndarray
    labels: np.ndarray
    states: tuple[str, ...]
    dt: float
    time_unit: str = ""

    def __post_init__(self) -> None:
        require_positive("dt", self.dt)
        if self.traces.ndim != 3:
            raise InputError(
                f"Expected traces of shape (shots, samples, channels), got {self.traces.shape}. "
                "Records.from_arrays takes other shapes."
            )
        if len(self.labels) != len(self.traces):
            raise InputError(f"There are {len(self.traces)} shots but {len(self.labels)} labels.")

    @classmethod
    def from_arrays(cls, traces: ArrayLike, labels: ArrayLike, dt: float | str = 1.0) -> "Records":
        """Take real or complex samples, labels of any kind, and a spacing such as "2ns"."""
        indices, states = encode_labels(np.asarray(labels))
        return cls(finite_traces(traces), indices, states, *parse_time("dt", dt))

    @classmethod
    def concatenate(cls, parts: Sequence["Records"]) -> "Records":
        traces = np.concatenate([part.traces for part in parts])
        return replace(parts[0], traces=traces, labels=np.concatenate([part.labels for part in parts]))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, shots: slice | np.ndarray) -> "Records":
        return replace(self, traces=self.traces[shots], labels=self.labels[shots])

    @property
    def samples(self) -> int:
        return self.traces.shape[1]

    @property
    def channels(self) -> int:
        return self.traces.shape[2]

    @property
    def counts(self) -> np.ndarray:
        """Shots of each state."""
        return np.bincount(self.labels, minlength=len(self.states))

    def chunks(self) -> Iterator["Records"]:
        size = chunk_shots(self.samples * self.channels)
        return (self[start : start + size] for start in range(0, len(self), size))

    def state_means(self) -> np.ndarray:
        """The mean trace of each state: (states, samples, channels)."""
        return np.stack(
            [self.traces[self.labels == state].mean(axis=0, dtype=float) for state in range(len(self.states))]
        )

    def with_states(self, states: tuple[str, ...]) -> "Records":
        """The same shots, labelled in the order of a model's `states`."""
        if unknown := [name for name in self.states if name not in states]:
            raise InputError(f"The model knows the states {', '.join(states)}, but not {', '.join(unknown)}.")
        return replace(self, labels=np.array([states.index(name) for name in self.states])[self.labels], states=states)

    def require_every_state(self, role: str) -> None:
        if missing := [name for name, count in zip(self.states, self.counts, strict=True) if not count]:
            raise InputError(f"No {role} shot of state {', '.join(missing)}. Give at least one of each state.")

    def require_trainable(self) -> None:
        if len(self.states) < 2:
            raise InputError(f"The shots hold a single class ({', '.join(self.states)}); readout needs two or more.")
        self.require_every_state("training")
        if self.samples < 2:
            raise InputError(
                "These are integrated points with no time axis, so a reservoir has nothing to work on. "
                "Record the traces before integration."
            )


def balanced_weights(labels: np.ndarray) -> np.ndarray:
    """Shot weights that sum to 1 and give each state present the same total."""
    weights = 1 / np.bincount(labels)[labels]
    return weights / weights.sum()
