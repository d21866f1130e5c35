"""A fitted model of one qubit or of several.

Inside the package every model is one container, `Qubits`. Users hold a `Classifier`, a `Feedline` or a `ChipReadout`,
which differ only in the shape of what they take and give. Each public function converts at its edge.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import SeenShots
from kerr_readout.data.records import Records, Shots
from kerr_readout.data.shots import FeedlineRecords, alias, require_shots, stated_tones
from kerr_readout.data.spec import listed
from kerr_readout.errors import InputError, about, warn
from kerr_readout.methods.checks.new_shots import checked_traces, require_layout, warn_of_other_set_up
from kerr_readout.methods.classifier import Classifier, Wrapped, for_reading, is_calibrated
from kerr_readout.methods.contract import Calibration, Method, fitted_names, name_of
from kerr_readout.methods.reading import Reading, Stream, read_qubits, stacked, warn_of_glitches
from kerr_readout.methods.storage.saving import CHIP, FEEDLINE, contents_of, write_model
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

    Examples:
        >>> kr.ChipReadout({"q3": readout}).predict({"q3": test.traces})["q3"].shape
        (1000,)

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
            shots: Some or all of the qubits' points or traces, by name.
        """
        return self._each("predict", shots)

    def _each(self, member: str, shots: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
        answers = {}
        for name, qubit in Qubits.of(self).methods_for(shots).items():
            with about(name):
                answers[name] = getattr(qubit, member)(shots[name])
        return answers

    def save(self, path: str | Path) -> None:
        """Write it, atomically. `load_readout` opens it.

        Args:
            path: The file, usually named *.safetensors.
        """
        Qubits.of(self).save(path)


@dataclass(eq=False)
class Feedline:
    """A fitted readout of several qubits. `compare` and `train.py` make one; it saves, loads and refits as any method.

    Examples:
        >>> kr.compare(line[:100], line[100:], baselines=[]).methods["reservoir"].predict_proba(line.traces).shape
        (300, 2, 2)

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
        reading = Qubits.of(self).read(checked_traces(self.qubits, traces))
        warn_of_glitches(np.flatnonzero(reading.flagged))
        return stacked(reading.probabilities)

    def predict(self, traces: ArrayLike) -> np.ndarray:
        """The name of each qubit's state, (shots, qubits).

        Args:
            traces: Real or complex, (shots, samples[, channels]).
        """
        answers = self.predict_proba(traces).argmax(axis=2).T
        return np.stack([np.array(states)[own] for states, own in zip(self.states, answers, strict=True)], axis=1)

    def stream(self) -> Stream:
        """Start reading a batch of shots that arrive in chunks of samples: `push` each, then take `decision`."""
        return Stream(self.qubits, self.crosstalk)

    def save(self, path: str | Path) -> None:
        """Write it, atomically. `load_readout` opens it.

        Args:
            path: The file, usually named *.safetensors.
        """
        Qubits.of(self).save(path)


# What users hold, and what a file can.
Model = Classifier | Feedline | ChipReadout


@dataclass(frozen=True, eq=False)
class Qubits:
    """One fitted method for each qubit.

    Attributes:
        crosstalk: As `Feedline` has it, if the qubits share their traces; otherwise None.
        stated_tones: As `Feedline.tones`.
        chip_names: The file's names for them, if each has shots of its own; otherwise None.
        dead: As `ChipReadout` has it.
    """

    methods: list[Classifier]
    crosstalk: np.ndarray | None = None
    stated_tones: np.ndarray | None = None
    chip_names: tuple[str, ...] | None = None
    dead: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: "Model | Method | Qubits", like: object = None) -> "Qubits":
        """A user's own method is wrapped, so that it is read as they wrote it: see `for_reading`."""
        if isinstance(model, Qubits):
            return model
        if isinstance(model, Feedline):
            return cls(model.qubits, model.crosstalk, model.tones)
        if isinstance(model, ChipReadout):
            return cls.of_chip(model.qubits, model.dead)
        return cls([for_reading(model, like if isinstance(like, Records) else None)])

    @classmethod
    def of_chip(cls, by_name: Mapping[str, Classifier], dead: tuple[str, ...] = ()) -> "Qubits":
        return cls(list(by_name.values()), chip_names=tuple(by_name), dead=dead)

    def public(self) -> Model:
        if self.crosstalk is not None:
            return Feedline(self.methods, self.crosstalk, self.stated_tones)
        return ChipReadout(self.by_name, self.dead) if self.is_chip else self.methods[0]

    def save(self, path: str | Path) -> None:
        if not (self.is_chip or self.is_line):
            self.methods[0].save(path)
            return
        # A name may hold any character, so the arrays go by number.
        parts = {str(index): contents_of(method) for index, method in enumerate(self.methods)}
        if self.is_chip:
            write_model(path, {"kind": CHIP, "names": self.chip_names, "dead": self.dead, "qubits": parts})
            return
        # The qubits share their shots, and the first one's record of them serves for all.
        parts |= {number: part | {"seen": SeenShots.none().table} for number, part in parts.items() if number != "0"}
        write_model(path, {"kind": FEEDLINE, "crosstalk": self.crosstalk, "tones": self.stated_tones, "qubits": parts})

    @property
    def is_line(self) -> bool:
        return self.crosstalk is not None

    @property
    def is_chip(self) -> bool:
        return self.chip_names is not None

    @property
    def by_name(self) -> dict[str, Classifier]:
        names = self.chip_names or fitted_names([method.calibration for method in self.methods])
        return dict(zip(names, self.methods, strict=True))

    @property
    def calibration(self) -> Calibration:
        """The first qubit's. On a feedline, its record length, spacing, guard and seen shots are those of them all."""
        return self.methods[0].calibration

    @property
    def tones(self) -> np.ndarray:
        """The tone that each qubit demodulates, in cycles a sample."""
        return np.array([unwrapped(method).frontend.cycles for method in self.methods])

    @property
    def users_class(self) -> type | None:
        """The class of the method that reads the first qubit, if it is a user's own."""
        first = self.methods[0]
        kind = type(first.method if isinstance(first, Wrapped) else first)
        return None if name_of(kind) else kind

    @property
    def class_name(self) -> str:
        return (self.users_class or type(self.methods[0])).__name__

    @property
    def multiplications(self) -> int:
        """The real multiplications that one decision on all qubits costs; 0 if the method does not say."""
        own = sum(getattr(method, "multiplications", 0) for method in self.methods)
        return own + int(np.count_nonzero(self.crosstalk)) if own and self.crosstalk is not None else own

    @property
    def parameter_count(self) -> int:
        """The numbers that were fitted; 0 where that is no fair measure of the method's size."""
        return sum(getattr(method, "parameter_count", 0) for method in self.methods)

    def reader_of(self, name: str) -> "Qubits":
        """What reads the shots that a file has under this name."""
        return Qubits([self.methods[self.chip_names.index(name)]]) if self.chip_names else self

    def named(self, wanted: Sequence[str]) -> dict[str, Classifier]:
        """The methods of these qubits, or with none, of all."""
        known = self.by_name
        if unknown := [name for name in wanted if name not in known]:
            raise InputError(f"The model knows the qubits {listed(list(known))}, but not {listed(unknown)}.")
        return {name: known[name] for name in wanted or known}

    def methods_for(self, shots: object) -> dict[str, Classifier]:
        """Those of the qubits that a dictionary of a chip's shots has."""
        if not isinstance(shots, Mapping):
            raise InputError(
                f"This model reads the qubits {listed(list(self.by_name))}. Give it their shots as a dictionary by "
                "name, or take one qubit's method from model.qubits."
            )
        methods = self.named(list(map(str, shots))) if shots else {}
        self.warn_of_dead(methods)
        return methods

    def warn_of_dead(self, used: Iterable[str]) -> None:
        if dead := [name for name in used if name in self.dead]:
            warn(f"{listed(dead)} read no better than chance in training, so expect guesses.", stacklevel=4)

    # The rest takes one set of traces, so a chip goes through `reader_of` first.

    def check(self, shots: Shots) -> None:
        """Refuse labelled shots that do not fit. A drift is not refused, since their labels show what it costs."""
        warn_of_other_set_up([method.calibration for method in self.methods], shots.each_acquisition)
        require_layout(self.calibration, shots)
        checked_traces(self.methods, shots.traces, allows_drift=True)

    def read(self, traces: np.ndarray, with_columns: bool = False) -> Reading:
        """With no check that the shots fit."""
        return read_qubits(self.methods, self.crosstalk, traces, with_columns)

    def labelled(self, shots: Shots) -> list[Records]:
        """Each qubit's shots, labelled in the order of its own states."""
        pairs = zip(self.ordered(shots).by_qubit(), self.methods, strict=True)
        return [own.with_states(method.states) for own, method in pairs]

    def labels(self, shots: Shots) -> np.ndarray:
        """The labels as (shots, qubits), numbered as the model numbers its answers."""
        return np.stack([own.labels for own in self.labelled(shots)], axis=1)

    def ordered(self, shots: Shots) -> Shots:
        """The shots with their states, or a feedline's with their qubits, in the model's order.

        Shots that do not name their qubits take the model's names, so that a refit keeps those.
        """
        require_layout(self.calibration, require_shots(shots))
        first = self.methods[0]
        if not self.is_line:
            if isinstance(shots, Records):
                return replace(shots.with_states(first.states), acquisition=_named_after(first, shots.acquisition))
            raise InputError(
                "This model reads one qubit, and these shots are a feedline's. Give it one qubit's, as from "
                "shots.qubit(0), or fit the feedline afresh."
            )
        if not isinstance(shots, FeedlineRecords) or shots.qubits != len(self.methods):
            count = len(self.methods)
            raise InputError(
                f"This model reads a feedline, and needs data.tones and a label for each of its {count} qubits."
            )
        taken = shots.each_acquisition
        if not isinstance(shots.tones, str):
            columns = self._columns_by_tone(shots)
            taken = [taken[column] for column in columns]
            shots = replace(shots, labels=shots.labels[:, columns], tones=[shots.tones[column] for column in columns])
        return replace(shots, acquisitions=tuple(map(_named_after, self.methods, taken)))

    def _columns_by_tone(self, shots: FeedlineRecords) -> list[int]:
        """For each qubit, the column of labels that is stated to be at its tone."""
        own = self.tones if self.stated_tones is None else self.stated_tones
        stated = stated_tones(shots.tones, shots.dt, shots.time_unit, shots.channels)
        # Tones may be stated for I + iQ or for I − iQ.
        for sign in (1, -1):
            apart = alias(alias(own, shots.channels)[:, None] - alias(sign * stated, shots.channels), channels=1)
            order = apart.argmin(axis=1).tolist()
            if len(set(order)) == len(order) and apart.min(axis=1).max() * shots.samples < _RESOLVED_CYCLES:
                return order
        ours, theirs = (", ".join(shown_tone(tone, shots) for tone in tones) for tones in (own, stated))
        raise InputError(
            f"The model reads the tones {ours}, and these shots state {theirs}. Check data.tones; if a tone has moved, "
            "train a new model."
        )


def unwrapped(qubit: Classifier) -> Classifier:
    """The method that has the qubit's front end, which a subclass of the package's keeps inside its wrapper."""
    if isinstance(qubit, Wrapped) and isinstance(qubit.method, Classifier) and qubit.frontend.is_identity:
        return qubit.method if is_calibrated(qubit.method) else qubit
    return qubit


def _named_after(qubit: Classifier, taken: Acquisition) -> Acquisition:
    return replace(taken, channel=taken.channel or qubit.calibration.acquisition.channel)
