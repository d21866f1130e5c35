"""A part of a file that holds the shots of one qubit, setting and round; or that is still to be divided."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import require_within
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.formats.arrays import QISKIT, TABLE, Array, Contents, distinct
from kerr_readout.records.labels import label_name
from kerr_readout.records.names import ROLE_LIMITS, Role, is_anonymous
from kerr_readout.records.places import Place, Swept
from kerr_readout.records.spec import FileSpec


@dataclass(eq=False, kw_only=True)
class Piece(Contents):
    """The file's contents, with what has been worked out about them.

    Attributes:
        spec: What the user said, in the terms of these contents.
        signals: The samples, as one array or as a pair. Once they are found, `arrays` has only the others.
        labels: One of `arrays`, or those of a second file.
        trouble: Why the labels were not found. It stops nothing until they are wanted.
        tiers: The groups that may hold the shots' labels and spacing, nearest first.
        roles: Of each of the samples' axes in the file, also of those that have been divided since.
        state: Of all its shots, if each state has a file, an array or a position on an axis.
        stored_states: The states' names, if the package itself wrote the file.
        uneven: The axis in which the states differ in length, which shows that it counts the shots.
        swept: What each value of the place's setting is a value of.
        shot_ids: What the file calls each shot. None if the nth shot here is the nth of every other piece.
        acquisitions: How its qubit's shots were taken, or each qubit's of a feedline, if the file says.
        position: Of its qubit among the file's `qubits`, as a joint label such as 011 orders them.
        is_herald: Whether it is the measurement before each shot.
    """

    spec: FileSpec
    signals: list[Array] = field(default_factory=list)
    labels: Array | None = None
    trouble: InputError | None = None
    tiers: list[list[str]] = field(default_factory=list)
    roles: dict[str, Role | None] = field(default_factory=dict)
    place: Place = field(default_factory=Place)
    state: str | None = None
    stored_states: tuple[str, ...] = ()
    uneven: str | None = None
    swept: tuple[Swept, ...] = ()
    shot_ids: np.ndarray | None = None
    acquisitions: tuple[Acquisition, ...] = ()
    position: int = 0
    qubits: int = 1
    is_herald: bool = False

    def at(self, role: Role, value: object, position: int = 0, swept: Swept | None = None) -> "Piece":
        """As the state, qubit, round or setting that has this value, and this position among the others."""
        if role == Role.STATE:
            return replace(self, state=label_name(value), labels=None, trouble=None)
        if role == Role.QUBIT:
            return replace(self, place=self.place._replace(qubit=label_name(value)), position=position)
        if role == Role.ROUND:
            return replace(self, place=self.place._replace(round=position))
        assert swept is not None
        is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
        # Through its shortest spelling, so that 0.1 in single precision stays 0.1.
        step = float(str(value)) if is_number else label_name(value)
        return replace(self, place=self.place._replace(setting=(*self.place.setting, step)), swept=(*self.swept, swept))

    def require_few(self, role: Role, count: int) -> None:
        require_within(ROLE_LIMITS[role], count, self.path)

    def changed(self, change: Callable[[Array], Array]) -> "Piece":
        """With the same done to every array."""
        arrays, signals = list(map(change, self.arrays)), list(map(change, self.signals))
        return replace(self, arrays=arrays, signals=signals, labels=self.labels and change(self.labels))

    @property
    def signal(self) -> Array:
        """The first, which stands for both of a pair."""
        return self.signals[0]

    @property
    def values_an_entry(self) -> int:
        """1 for one real array, in which I and Q may still lie along an axis."""
        return sum(2 if array.dtype.kind == "c" else 1 for array in self.signals)

    @property
    def is_plain(self) -> bool:
        """Whether the samples are called `records`, which the manual defines as (shots, samples[, channels])."""
        return "records" in self.signal.keys

    @property
    def bit_order(self) -> str:
        return self.spec.bit_order or ("right" if self.kind == QISKIT else "left")

    @property
    def lacks_states(self) -> bool:
        return self.state is None and self.labels is None and self.spec.labels is None

    def dims_of(self, *roles: Role | None) -> list[str]:
        return [dim for dim in self.signal.dims if self.roles[dim] in roles]

    def number(self, dim: str) -> int:
        """By which the user knows an axis."""
        return list(self.roles).index(dim)

    def shown(self, dim: str) -> str:
        """A table has columns, and the names of its axes are ours."""
        return f"axis {self.number(dim)}" if is_anonymous(dim) or self.kind == TABLE else dim

    def along(self, dim: str) -> Array | None:
        """The coordinate of one of the samples' axes."""
        return self.coordinate(self.signal, self.signal.dims.index(dim))

    def within(self, tier: list[str]) -> list[Array]:
        groups = set(tier)
        return distinct([array for array in self.arrays if array.group in groups])

    @property
    def nearby(self) -> list[Array]:
        return [array for tier in self.tiers for array in self.within(tier)]

    def nearest(self, *keys: str) -> list[list[Array]]:
        """Arrays with these names, best first. Those in one inner list are equally good."""
        ranked = ([a for a in arrays if key in a.keys] for arrays in map(self.within, self.tiers) for key in keys)
        return [arrays for arrays in ranked if arrays]

    def nearest_list(self, *keys: str) -> Array | None:
        """The nearest array of more than one entry with one of these names."""
        lists = ([array for array in arrays if array.size > 1] for arrays in self.nearest(*keys))
        return next((own[0] for own in lists if len(own) == 1), None)
