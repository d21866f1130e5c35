"""A fitted model of one qubit or of several, handled alike."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.records import Records
from kerr_readout.data.shots import (
    FeedlineRecords,
    Shots,
    acquisitions_of,
    alias,
    by_qubit,
    require_shots,
    stated_tones,
)
from kerr_readout.data.spec import listed
from kerr_readout.errors import InputError, about, warn
from kerr_readout.methods.calibration import Calibration, fitted_names
from kerr_readout.methods.checks.new_shots import checked_traces, require_layout, warn_of_other_set_up
from kerr_readout.methods.classifier import Classifier, Wrapped, for_reading, is_calibrated
from kerr_readout.methods.contract import Method, name_of
from kerr_readout.methods.reading import Reading, read_qubits, warn_of_glitches
from kerr_readout.methods.storage.saving import chip_contents, feedline_contents, write_model
from kerr_readout.methods.stream import Streams
from kerr_readout.methods.tones import shown_tone

Key = TypeVar("Key")
Result = TypeVar("Result")
TROUBLE = (InputError, np.linalg.LinAlgError)

# Tones within this many cycles a record are the same: the record cannot tell them apart.
_RESOLVED_CYCLES = 1.0


def each_qubit(
    qubits: Sequence[Key], work: Callable[[Key], Result], progress: bool = False
) -> tuple[dict[Key, Result], dict[Key, str]]:
    """The results, and the reasons of the qubits that have none. If all fail, the first one's trouble is raised."""
    results = {}
    reasons: dict[Key, str] = {}
    first: Exception = InputError("There is no qubit to work on.")
    for qubit in tqdm(qubits, "Qubits", disable=len(qubits) == 1 or not progress, leave=False):
        try:
            results[qubit] = work(qubit)
        except TROUBLE as error:
            first = first if reasons else error
            reasons[qubit] = reason_of(error)
    if not results:
        raise first
    return results, reasons


def reason_of(error: Exception) -> str:
    """Without the list of the file's arrays."""
    return str(error).partition("\n")[0]


@dataclass(eq=False)
class ChipReadout:
    """A fitted readout of qubits that each have shots of their own. It saves, loads, refits and exports as any method.

    `compare` and `train.py` make one from a file of several qubits.

    Attributes:
        qubits: Each qubit's own method, under the file's name for it.
        dead: The qubits that read no better than chance. Using one gets a warning.
    """

    qubits: dict[str, Classifier]
    dead: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.qubits:
            raise InputError("A chip's readout needs at least one qubit.")
        self.qubits = {name: for_reading(qubit) for name, qubit in self.qubits.items()}

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        return {name: qubit.states for name, qubit in self.qubits.items()}

    def predict_proba(self, shots: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """Each qubit's probabilities, (shots, states), by name.

        Args:
            shots: The points or traces of some or all of the qubits, by name.
        """
        return self._each("predict_proba", shots)

    def predict(self, shots: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        """The name of each shot's state, for each qubit by name.

        Args:
            shots: As for `predict_proba`.
        """
        return self._each("predict", shots)

    def _each(self, member: str, shots: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        answers = {}
        for name, qubit in methods_for(self, shots).items():
            with about(name):
                answers[name] = getattr(qubit, member)(shots[name])
        return answers

    def save(self, path: str | Path) -> None:
        """Write it, atomically. `load_readout` opens it.

        Args:
            path: The file, usually named *.safetensors.
        """
        write_model(path, chip_contents(self.qubits, self.dead))


def methods_for(chip: ChipReadout, by_name: object) -> dict[str, Classifier]:
    """The methods of the qubits that a dictionary of shots has."""
    if not isinstance(by_name, Mapping):
        raise InputError(
            f"This model reads the qubits {listed(list(chip.qubits))}. Give it their shots as a dictionary by name, or "
            "take one qubit's method from model.qubits."
        )
    if unknown := [str(name) for name in by_name if name not in chip.qubits]:
        raise InputError(f"The model knows the qubits {listed(list(chip.qubits))}, but not {listed(unknown)}.")
    warn_of_dead(chip, by_name)
    return {name: chip.qubits[name] for name in by_name}


def warn_of_dead(chip: ChipReadout, used: Iterable[str]) -> None:
    if dead := [name for name in used if name in chip.dead]:
        warn(f"{listed(dead)} read no better than chance in training, so expect guesses.", stacklevel=4)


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


# What reads one set of traces, and what a file can hold.
Model = Classifier | Feedline
AnyModel = Model | ChipReadout


@overload
def as_model(method: Model | Method, like: Shots | None = None) -> Model: ...


@overload
def as_model(method: ChipReadout, like: Shots | None = None) -> ChipReadout: ...


def as_model(method: AnyModel | Method, like: Shots | None = None) -> AnyModel:
    """What every public function does first with a fitted method, so that a user's own is read as they wrote it."""
    if isinstance(method, Feedline | ChipReadout):
        return method
    return for_reading(method, like if isinstance(like, Records) else None)


def qubits_of(model: AnyModel) -> list[Classifier]:
    if isinstance(model, ChipReadout):
        return list(model.qubits.values())
    return model.qubits if isinstance(model, Feedline) else [model]


def by_name(model: AnyModel) -> dict[str, Classifier]:
    if isinstance(model, ChipReadout):
        return model.qubits
    qubits = qubits_of(model)
    return dict(zip(fitted_names([qubit.calibration for qubit in qubits]), qubits, strict=True))


def crosstalk_of(model: AnyModel) -> np.ndarray | None:
    return model.crosstalk if isinstance(model, Feedline) else None


def calibration_of(model: AnyModel) -> Calibration:
    """The first qubit's. On a feedline, its record length, spacing, guard and seen shots are those of them all."""
    return qubits_of(model)[0].calibration


def tones_of(model: Model) -> np.ndarray:
    """The tone that each qubit demodulates, in cycles a sample."""
    return np.array([unwrapped(qubit).frontend.cycles for qubit in qubits_of(model)])


def unwrapped(qubit: Classifier) -> Classifier:
    """The method that has the qubit's front end, which a subclass of the package's keeps inside its wrapper."""
    if isinstance(qubit, Wrapped) and isinstance(qubit.method, Classifier) and qubit.frontend.is_identity:
        return qubit.method if is_calibrated(qubit.method) else qubit
    return qubit


def users_class(model: AnyModel) -> type | None:
    """The class of the method that reads the first qubit, if it is a user's own."""
    first = qubits_of(model)[0]
    kind = type(first.method if isinstance(first, Wrapped) else first)
    return None if name_of(kind) else kind


def class_name(model: AnyModel) -> str:
    return (users_class(model) or type(qubits_of(model)[0])).__name__


def multiplications(model: AnyModel) -> int | None:
    """The real multiplications that one decision on all qubits costs, if the method says."""
    own = sum(getattr(qubit, "multiplications", 0) for qubit in qubits_of(model))
    if not own:
        return None
    crosstalk = crosstalk_of(model)
    return own if crosstalk is None else own + int(np.count_nonzero(crosstalk))


def parameter_count(model: AnyModel) -> int | None:
    """The numbers that were fitted, where that is a fair measure of the method's size."""
    return sum(getattr(qubit, "parameter_count", 0) for qubit in qubits_of(model)) or None


def checked(model: Model, traces: ArrayLike) -> np.ndarray:
    return checked_traces(qubits_of(model), traces)


def check_shots(model: Model, shots: Shots) -> None:
    """For labelled shots. A drift is not refused, since their labels show what it costs."""
    qubits = [qubit.calibration for qubit in qubits_of(model)]
    warn_of_other_set_up(qubits, acquisitions_of(shots))
    require_layout(qubits[0], shots.traces.shape[1:], shots.dt, shots.time_unit)
    checked_traces(qubits_of(model), shots.traces, allows_drift=True)


def read(model: Model, traces: np.ndarray, with_columns: bool = False) -> Reading:
    """With no check that the shots fit."""
    return read_qubits(qubits_of(model), crosstalk_of(model), traces, with_columns)


def labelled_for(model: Model, shots: Shots) -> list[Records]:
    """Each of the model's qubits' shots, labelled in the order of its own states."""
    ordered = by_qubit(in_model_order(model, shots))
    return [own.with_states(qubit.states) for own, qubit in zip(ordered, qubits_of(model), strict=True)]


def labels_for(model: Model, shots: Shots) -> np.ndarray:
    """The labels as (shots, qubits), numbered as the model numbers its answers."""
    return np.stack([own.labels for own in labelled_for(model, shots)], axis=1)


def in_model_order(model: Model, shots: Shots) -> Shots:
    """The shots with their states, or a feedline's with their qubits, in the model's order.

    Shots that do not name their qubits take the model's names, so that a refit keeps those.
    """
    require_shots(shots)
    require_layout(calibration_of(model), shots.traces.shape[1:], shots.dt, shots.time_unit)
    if not isinstance(model, Feedline):
        if isinstance(shots, FeedlineRecords):
            raise InputError(
                "This model reads one qubit, and these shots are a feedline's. Give it one qubit's, as from "
                "shots.qubit(0), or fit the feedline afresh."
            )
        return replace(shots.with_states(model.states), acquisition=_named_after(model, shots.acquisition))
    if not isinstance(shots, FeedlineRecords) or shots.qubits != len(model.qubits):
        raise InputError(
            f"This model reads a feedline, and needs data.tones and a label for each of its {len(model.qubits)} qubits."
        )
    ordered = shots if isinstance(shots.tones, str) else _reordered(shots, _columns_by_tone(model, shots))
    return replace(ordered, acquisitions=tuple(map(_named_after, model.qubits, acquisitions_of(ordered))))


def _named_after(qubit: Classifier, taken: Acquisition) -> Acquisition:
    return replace(taken, channel=taken.channel or qubit.calibration.acquisition.channel)


def _reordered(shots: FeedlineRecords, columns: list[int]) -> FeedlineRecords:
    acquisitions = acquisitions_of(shots)
    return replace(
        shots,
        labels=shots.labels[:, columns],
        tones=[shots.tones[column] for column in columns],
        acquisitions=tuple(acquisitions[column] for column in columns),
    )


def _columns_by_tone(model: Feedline, shots: FeedlineRecords) -> list[int]:
    """For each of the model's qubits, the column of labels that is stated to be at its tone."""
    samples, channels = shots.traces.shape[1:]
    own = tones_of(model) if model.tones is None else model.tones
    stated = stated_tones(shots.tones, shots.dt, shots.time_unit, channels)
    # Tones may be stated for I + iQ or for I − iQ.
    for sign in (1, -1):
        apart = alias(alias(own, channels)[:, None] - alias(sign * stated, channels), channels=1)
        order = apart.argmin(axis=1).tolist()
        if len(set(order)) == len(order) and apart.min(axis=1).max() * samples < _RESOLVED_CYCLES:
            return order
    ours, theirs = (", ".join(shown_tone(tone, shots) for tone in tones) for tones in (own, stated))
    raise InputError(
        f"The model reads the tones {ours}, and these shots state {theirs}. Check data.tones; if a tone has moved, "
        "train a new model."
    )
