"""What a user says of a file of shots, and the place in it of a qubit, a setting and a round."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kerr_readout.data.names import AxisRole
from kerr_readout.errors import SettingError, require_choice
from kerr_readout.files import user_path

# The value of each thing that is swept.
Setting = tuple[float | str, ...]

# A setting that is typed, or kept in single precision, is its own within this share.
_SAME_VALUE = 1e-5
# A message lists so many names.
_MOST_LISTED = 24

# The values of `labels` that give the states by the shots' order.
ORDERS = ("alternating", "blocks")
_CHOICES = {
    "iq": ("interleaved", "blocks", "none"),
    "decimal": ("point", "comma"),
    "bit_order": ("left", "right"),
    "phase_unit": ("degrees", "radians"),
}


class Place(NamedTuple):
    """
    Attributes:
        qubit: The file's own name for it; None if the file gives none.
        round: Which of a shot's measurements, from 0.
    """

    qubit: str | None = None
    setting: Setting = ()
    round: int = 0

    @property
    def name(self) -> str:
        """The qubit's in a run."""
        return "q0" if self.qubit is None else self.qubit


class Swept(NamedTuple):
    """One thing that a sweep steps."""

    name: str
    unit: str = ""

    def __str__(self) -> str:
        return self.name if self.unit.lower() in ("", "na", "none", "-", "1") else f"{self.name} ({self.unit})"


def listed(names: Sequence[object] | np.ndarray, most: int = _MOST_LISTED) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def shown_qubit(name: str) -> str:
    """A bare number would not read as a name in a sentence."""
    return f"qubit {name}" if name.isdecimal() else name


def shown_value(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.7g}"


def shown_setting(setting: Setting) -> str:
    return ", ".join(map(shown_value, setting))


def nearest_setting(wanted: Setting, settings: list[Setting]) -> Setting | None:
    """The one of `settings` that is meant, if any is."""

    def gap(one: float | str, other: float | str) -> float:
        if isinstance(one, str) or isinstance(other, str):
            return 0 if shown_value(one) == shown_value(other) else math.inf
        return abs(one - other) / (abs(other) or 1)

    gaps = {each: max(map(gap, wanted, each), default=0) for each in settings if len(each) == len(wanted)}
    return min((each for each in gaps if gaps[each] <= _SAME_VALUE), key=gaps.__getitem__, default=None)


def ordered_states(order: str, states: int, total: int, shots: np.ndarray) -> np.ndarray:
    """The states of these shots among `total`, under one of `ORDERS`."""
    return shots % states if order == "alternating" else shots * states // total


def is_in_memory(source: object) -> bool:
    """Whether it is pandas' or xarray's, and so stands for a file. Neither is imported to find out."""
    return any(kind.__name__ in ("DataFrame", "Series", "Dataset", "DataArray") for kind in type(source).__mro__)


class LabelsInMemory(str):
    """What messages call a table that stands for the second file."""

    table: Any


def names_in(qubit: str | Sequence[str] | None) -> list[str]:
    """Of a key such as `qubit`, which has one name or a list. A name such as 4 may come as a number."""
    if qubit is None:
        return []
    return list(map(str, qubit)) if isinstance(qubit, list | tuple) else [str(qubit)]


@dataclass(frozen=True)
class FileSpec:
    """Where shots are and, if the file does not settle it, how they are laid out.

    Attributes:
        path: A file; or one file a state, as a list (states are named after the files) or {state: file}.
            A DataFrame or a Dataset may stand for a file.
        dt: The sample spacing, such as "2ns".
        records: The array of samples; [I, Q] for a pair; or {state: either} for arrays per state. A
            table's column may also go by its number, from 1.
        labels: An array or column in the file, a second file; or "alternating" or "blocks", with `states`.
        states: Names for labels 0, 1, 2…, or the order in which the states took turns or came in blocks.
        time_axis: The axis along which time runs, from 0.
        iq: "interleaved" if I and Q alternate along the time axis, "blocks" if all of Q follows all of I, or "none".
        drop_nan: Leave out shots with NaN or infinite samples.
        decimal: "point" or "comma", for text.
        encoding: Of a text file, and of labels that are stored as bytes, such as "gbk".
        state_axis: The axis that counts the states, from 0.
        tones: For a feedline: each qubit's tone, or "auto".
        bit_order: For joint labels such as 01101: whether qubit 0 is on the "left" or the "right". None is left, but
            right in Qiskit's results.
        qubit: Only this qubit, or these, by the file's own names.
        setting: Only this setting of a sweep: a value for each thing that was swept.
        round: Only this one of a shot's measurements, from 0.
        axes: What each axis is, in order; or {name: what} for some axes or columns. See `AxisRole`.
        averaged: Whether each trace is the mean of many shots. None lets the file and its noise tell.
        interleaved: Whether the states took turns at the instrument, although the file holds one after the other.
        phase_unit: "degrees" or "radians", for a magnitude and a phase.
        herald: Keep only the shots that a measurement before them found in the ground state. A word says how that
            measurement's arrays are marked, such as "pre".
    """

    path: str | Path | tuple[str, ...] | dict[str, str]
    dt: float | str | None = None
    records: str | tuple[str, ...] | dict[str, str | tuple[str, ...]] | None = None
    labels: str | None = None
    states: tuple[str, ...] | None = None
    time_axis: int | None = None
    iq: str | None = None
    drop_nan: bool = False
    decimal: str | None = None
    encoding: str | None = None
    state_axis: int | None = None
    tones: str | tuple[float | str, ...] | None = None
    bit_order: str | None = None
    qubit: str | tuple[str, ...] | None = None
    setting: float | str | tuple[float | str, ...] | None = None
    round: int | None = None
    axes: tuple[str, ...] | dict[str, str] | None = None
    averaged: bool | None = None
    interleaved: bool = False
    phase_unit: str | None = None
    herald: bool | str = False

    # A command prints all that it understood of a file. A function only warns of guesses.
    is_described: ClassVar[bool] = False

    @property
    def qubits(self) -> list[str] | None:
        return None if self.qubit is None else names_in(self.qubit)

    @property
    def sources(self) -> list[Any]:
        if isinstance(self.path, dict):
            return list(self.path.values())
        return list(self.path) if isinstance(self.path, tuple | list) else [self.path]

    @property
    def paths(self) -> list[Path]:
        """Every file that it names."""
        return [user_path(each) for each in (*self.sources, self.labels_path) if not is_in_memory(each) and each]

    @property
    def record_names(self) -> list[str]:
        wanted = self.records.values() if isinstance(self.records, dict) else [self.records]
        return [name for each in wanted for name in names_in(each)]

    def ordered_labels(self, shots: int) -> np.ndarray | None:
        """Indices into `states`, if the shots' order gives them."""
        if self.labels not in ORDERS or not self.states:
            return None
        return ordered_states(self.labels, len(self.states), shots, np.arange(shots))

    @property
    def labels_path(self) -> Path | None:
        """The second file, if the labels are in one."""
        if isinstance(self.labels, LabelsInMemory):
            return Path(self.labels)
        path = user_path(self.labels or "")
        return path if self.labels not in ORDERS and path.is_file() else None

    def __post_init__(self) -> None:
        if not is_in_memory(self.path) and not self.path:
            raise SettingError("path", "is needed: the file of shots, e.g. data.path=shots.h5.")
        for key, choices in _CHOICES.items():
            if getattr(self, key) is not None:
                require_choice(key, getattr(self, key), choices)
        if self.states is not None:
            object.__setattr__(self, "states", tuple(map(str, self.states)))
        if is_in_memory(self.labels):
            named = LabelsInMemory(f"the {type(self.labels).__name__}")
            named.table = self.labels
            object.__setattr__(self, "labels", named)
        if isinstance(self.labels, Path | int):
            object.__setattr__(self, "labels", str(self.labels))
        if isinstance(self.axes, dict):
            object.__setattr__(self, "axes", {str(name): role for name, role in self.axes.items()})
        for role in self.axes.values() if isinstance(self.axes, dict) else self.axes or ():
            require_choice("axes", role, list(AxisRole))
        if self.qubits == []:
            raise SettingError("qubit", "names no qubit. Leave it out to read them all.")
        if self.states is not None and len(set(self.states)) != len(self.states):
            raise SettingError("states", f"names a state twice: {list(self.states)}.")
        if self.labels in ORDERS and not self.states:
            raise SettingError("states", f"is needed with labels={self.labels}: their order, e.g. 'data.states=[g,e]'.")
