"""Labelled measurement records, and shuffled choices of them with the states in proportion."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.labels import encode_labels, match_states
from kerr_readout.data.spec import listed
from kerr_readout.data.units import format_time, parse_time
from kerr_readout.errors import InputError, require_positive, require_within

# Values handled at once, wherever shots are taken in chunks.
CHUNK_VALUES = 500_000


def as_traces(values: ArrayLike, points: bool = False) -> np.ndarray:
    """Samples as real (shots, samples, channels). A complex channel becomes two: I, then Q. Masked ones are NaN.

    With `points`, a shot is one integrated value: (shots,), or (shots, channels).
    """
    try:
        traces = _unmasked(values)
    except ValueError:
        raise InputError("The shots differ in length. Cut or pad them to one number of samples.") from None
    if points and traces.ndim in (1, 2):
        traces = traces.reshape(len(traces), 1, math.prod(traces.shape[1:]))
    if traces.dtype.kind not in "iufc":
        raise InputError(f"Samples must be numbers, got an array of {traces.dtype}.")
    if traces.ndim not in (2, 3) or 0 in traces.shape[1:]:
        raise InputError(f"Expected shape (shots, samples) or (shots, samples, channels), got {traces.shape}.")
    if traces.ndim == 2:
        traces = traces[:, :, None]
    if traces.dtype.kind == "c":
        traces = np.stack([traces.real, traces.imag], axis=-1).reshape(*traces.shape[:2], 2 * traces.shape[2])
    require_within("samples a shot", traces.shape[1], "The array")
    require_within("channels", traces.shape[2], "The array", "Give it as (shots, samples, channels).")
    return traces.astype(np.float32 if np.result_type(traces.dtype, np.float32) == np.float32 else float, copy=False)


def _unmasked(values: Any) -> np.ndarray:
    if hasattr(values, "detach"):
        values = values.detach().cpu().resolve_conj()
    elif hasattr(values, "isna") and hasattr(values, "columns") and {kind.kind for kind in values.dtypes} <= set("iuf"):
        values = values.to_numpy(dtype=float, na_value=np.nan)  # pandas' own NA is no number
    elif isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    if np.ma.is_masked(values) and values.dtype.kind in "iufc":
        return values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
    array = np.asarray(values)
    if array.dtype.kind == "O" and array.ndim > 1:
        with suppress(TypeError, ValueError):
            return array.astype(float)  # None becomes NaN
    return array


def list_shots(indices: np.ndarray) -> str:
    return f"shot{'s' * (len(indices) > 1)} {listed(indices, most=10)} (counting from 0)"


def is_finite(traces: np.ndarray) -> np.ndarray:
    """For each shot, whether all its samples are."""
    finite = np.isfinite(traces)
    return np.ones(len(traces), bool) if finite.all() else finite.all(axis=(1, 2))


def require_finite(traces: np.ndarray) -> None:
    size = chunk_shots(traces.shape[1] * traces.shape[2])
    parts = [is_finite(traces[first : first + size]) for first in range(0, len(traces), size)]
    if not all(part.all() for part in parts):
        bad = list_shots(np.flatnonzero(~np.concatenate(parts)))
        raise InputError(f"NaN, infinite or missing samples in {bad}. Drop those shots first.")


def finite_traces(values: ArrayLike, points: bool = False) -> np.ndarray:
    require_finite(traces := as_traces(values, points))
    return traces


def bin_samples(traces: np.ndarray, width: int) -> np.ndarray:
    """Average each `width` samples into one. A shorter remainder is left off."""
    if width == 1:
        return traces
    bins = traces.shape[1] // width
    grouped = traces[:, : bins * width].reshape(len(traces), bins, width, traces.shape[2])
    # NumPy's mean is several times slower when a few channels lie inside the axis that it sums.
    return np.einsum("sbwc->sbc", grouped) / width if traces.shape[2] > 1 else grouped.mean(axis=2)


def chunk_shots(values_per_shot: int) -> int:
    return max(1, CHUNK_VALUES // values_per_shot)


@dataclass(frozen=True, eq=False)
class Shots:
    """Labelled traces, of one qubit or of all those on a feedline. See `Records` for the fields."""

    traces: np.ndarray
    labels: np.ndarray
    states: tuple[str, ...]
    dt: float
    time_unit: str = ""

    # Fields too, but each subclass has them at a place of its own among its arguments.
    if TYPE_CHECKING:
        numbers: np.ndarray | None = field(default=None, kw_only=True)
        interleaved: bool = field(default=False, kw_only=True)

    def by_qubit(self) -> list["Records"]:
        """The whole traces with each qubit's labels in turn."""
        raise NotImplementedError

    @property
    def each_acquisition(self) -> list[Acquisition]:
        """How each qubit's shots were taken."""
        raise NotImplementedError

    @property
    def names(self) -> list[str]:
        """Of the qubits."""
        return stated_or_numbered([own.channel for own in self.each_acquisition])

    @property
    def label_table(self) -> np.ndarray:
        """The labels as (shots, qubits)."""
        return np.atleast_2d(self.labels.T).T

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, shots: slice | np.ndarray) -> Self:
        numbers = None if self.numbers is None else self.numbers[shots]
        return replace(self, traces=self.traces[shots], labels=self.labels[shots], numbers=numbers)

    @property
    def shot_numbers(self) -> np.ndarray:
        return np.arange(len(self)) if self.numbers is None else self.numbers

    @property
    def samples(self) -> int:
        return self.traces.shape[1]

    @property
    def channels(self) -> int:
        return self.traces.shape[2]

    def chunks(self) -> Iterator[Self]:
        size = chunk_shots(self.samples * self.channels)
        return (self[start : start + size] for start in range(0, len(self), size))


SameShots = TypeVar("SameShots", bound=Shots)


def stated_or_numbered(stated: Sequence[str | None]) -> list[str]:
    """The qubits' stated names, if each has one of its own. Otherwise they are q0, q1 and so on."""
    names = [name for name in stated if name]
    if len(set(names)) == len(stated):
        return names
    return [f"q{index}" for index in range(len(stated))]


@dataclass(frozen=True, eq=False)
class Records(Shots):
    """Shots with the state each was prepared in.

    Examples:
        >>> kr.Records.from_arrays(np.ones((2, 50), complex), ["g", "e"], dt="2ns").traces.shape
        (2, 50, 2)

    Attributes:
        traces: (shots, samples, channels). Sample n is the mean signal from n·dt to (n + 1)·dt.
        labels: (shots,) indices into `states`.
        states: The states' names.
        dt: The sample spacing, in `time_unit`.
        time_unit: "1/κ" for simulated shots, "s" for a lab's, "" if unknown.
        numbers: Each shot's place in its file, by which messages name it; None counts from 0.
        acquisition: How a controller took them, if their file says. A model keeps this for its export.
        interleaved: Whether the states are known to have taken turns, however the shots are ordered here.
    """

    numbers: np.ndarray | None = None
    acquisition: Acquisition = field(default_factory=Acquisition)
    interleaved: bool = False

    def __post_init__(self) -> None:
        require_positive("dt", self.dt)
        if np.ma.isMaskedArray(self.traces) or (self.traces.ndim == 3 and self.traces.dtype.kind in "iuc"):
            object.__setattr__(self, "traces", as_traces(self.traces))
        if self.traces.ndim != 3:
            raise InputError(
                f"Expected traces of shape (shots, samples, channels), got {self.traces.shape}. "
                "Records.from_arrays takes other shapes."
            )
        if len(self.labels) != len(self.traces):
            raise InputError(f"There are {len(self.traces)} shots but {len(self.labels)} labels.")

    @classmethod
    def from_arrays(cls, traces: ArrayLike, labels: ArrayLike, dt: float | str = 1.0) -> "Records":
        """Records from arrays in memory.

        Args:
            traces: Real or complex, (shots, samples) or (shots, samples, channels). Integrated points are (shots,) or
                (shots, 1, 2).
            labels: Numbers, names or one-hot rows.
            dt: The sample spacing, such as "2ns".
        """
        indices, states = encode_labels(labels)
        points = len(getattr(traces, "shape", "  ")) == 1 and np.asarray(traces).dtype.kind != "O"
        return cls(finite_traces(traces, points), indices, states, *parse_time("dt", dt))

    @classmethod
    def concatenate(cls, parts: Sequence["Records"]) -> "Records":
        """Join shots of one shape and spacing. States are matched by name, and new ones are added at the end.

        Args:
            parts: One or more `Records`.
        """
        if not len(parts):
            raise InputError("There are no records to join.")
        first, states = parts[0], parts[0].states
        for part in parts[1:]:
            is_same_spacing = part.time_unit == first.time_unit and math.isclose(part.dt, first.dt, rel_tol=1e-6)
            if part.traces.shape[1:] != first.traces.shape[1:] or not is_same_spacing:
                one, other = (
                    f"{each.samples} samples, {format_time(each.dt, each.time_unit)} apart, in {each.channels} "
                    "channel(s)"
                    for each in (first, part)
                )
                raise InputError(f"These records cannot be joined: one has {one}, and another {other}.")
            states += tuple(
                name for name, index in zip(part.states, match_states(part.states, states), strict=True) if index < 0
            )
        labels = np.concatenate([part.with_states(states).labels for part in parts])
        numbers = (
            None if any(part.numbers is None for part in parts) else np.concatenate([p.shot_numbers for p in parts])
        )
        traces = np.concatenate([part.traces for part in parts])
        acquisition = Acquisition.common_to([part.acquisition for part in parts])
        return cls(traces, labels, states, first.dt, first.time_unit, numbers=numbers, acquisition=acquisition)

    def by_qubit(self) -> list["Records"]:
        return [self]

    @property
    def each_acquisition(self) -> list[Acquisition]:
        return [self.acquisition]

    def at_most(self, count: int) -> "Records":
        """All the shots, or a fixed choice of `count` with the states in proportion."""
        if len(self) <= count:
            return self
        return replace(self, numbers=self.shot_numbers)[some_rows(self.labels, count)]

    @property
    def counts(self) -> np.ndarray:
        """Shots of each state."""
        return np.bincount(self.labels, minlength=len(self.states))

    def state_means(self) -> np.ndarray:
        """The mean trace of each state: (states, samples, channels)."""
        totals = np.zeros((len(self.states), self.samples, self.channels))
        for chunk in self.chunks():
            for state in np.unique(chunk.labels):
                totals[state] += chunk.traces[chunk.labels == state].sum(axis=0, dtype=float)
        return totals / self.counts[:, None, None]

    def with_states(self, states: tuple[str, ...]) -> "Records":
        """The same shots, labelled in the order of a model's `states`."""
        if states == self.states:
            return self
        places = match_states(self.states, states)
        if unknown := [name for name, place in zip(self.states, places, strict=True) if place < 0]:
            raise InputError(f"The model knows the states {', '.join(states)}, but not {', '.join(unknown)}.")
        return replace(self, labels=places[self.labels], states=states)

    def require_every_state(self, role: str) -> None:
        if missing := [name for name, count in zip(self.states, self.counts, strict=True) if not count]:
            raise InputError(f"No {role} shot of state {', '.join(missing)}. Give at least one of each state.")

    def require_trainable(self) -> None:
        if len(self.states) < 2:
            raise InputError(f"The shots hold a single class ({', '.join(self.states)}); readout needs two or more.")
        self.require_every_state("training")


# Merges prepared states into classes of equal size, such as parities.
Relabel = Callable[[Records], Records]


def balanced_weights(labels: np.ndarray) -> np.ndarray:
    """Shot weights that sum to 1 and give each state present the same total."""
    weights = 1 / np.bincount(labels)[labels]
    return weights / weights.sum()


def stratified_order(labels: np.ndarray, seed: int) -> np.ndarray:
    """A shuffle whose every prefix holds the states in proportion. One shot of each comes first, and one last."""
    order = np.random.default_rng(seed).permutation(len(labels))
    position = np.empty(len(labels))
    for state, count in enumerate(np.bincount(labels)):
        places = np.arange(count) / max(count, 1)
        places[max(1, count - 1) :] = 1
        position[labels[order] == state] = places
    return order[np.argsort(position, kind="stable")]


def strata(labels: np.ndarray) -> np.ndarray:
    """One qubit's labels as they are. A feedline has too many joint states, so each shot goes by its rarest state."""
    if labels.ndim == 1:
        return labels
    codes = labels + (labels.max(initial=0) + 1) * np.arange(labels.shape[1])
    rarest = np.bincount(codes.ravel())[codes].argmin(axis=1)
    return np.unique(codes[np.arange(len(codes)), rarest], return_inverse=True)[1]


def some_rows(labels: np.ndarray, count: int) -> np.ndarray:
    """A fixed choice of at most `count` rows, in order, with the states in proportion."""
    return np.sort(stratified_order(labels, seed=0)[:count])


def stratified_folds(labels: np.ndarray, folds: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """(training shots, held-out shots) of each fold. Every shot is held out once."""
    from sklearn.model_selection import KFold, StratifiedKFold  # slow to import

    folds = min(folds, len(labels))
    # Stratifying needs some state with a shot for every fold.
    kind = StratifiedKFold if folds <= np.bincount(labels).max() else KFold
    with ignoring_warnings("The least populated class"):
        return list(kind(folds, shuffle=True, random_state=seed % 2**32).split(labels, labels))
