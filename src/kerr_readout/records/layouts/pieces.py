"""A part of a file that holds the shots of one qubit, at one setting, in one round; or that is still to be divided."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import require_within
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.formats.arrays import Array, Contents
from kerr_readout.records.labels import label_name
from kerr_readout.records.layouts import roles
from kerr_readout.records.layouts.labelling import find_label_array
from kerr_readout.records.layouts.scope import Scope
from kerr_readout.records.layouts.spacing import find_times, stated_spacing
from kerr_readout.records.places import Place
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.vocabulary import ROLE_LIMITS, Role

_NO_UNIT = {"na", "none", "-", "1"}
_LABELS_FROM_ELSEWHERE = "labels file"


class Swept(NamedTuple):
    """One thing that a sweep steps."""

    name: str
    unit: str = ""

    def __str__(self) -> str:
        return self.name if not self.unit or self.unit.lower() in _NO_UNIT else f"{self.name} ({self.unit})"


@dataclass(frozen=True, eq=False)
class Piece:
    """
    Attributes:
        spec: What the user said, in the terms of these contents.
        swept: What each value of the place's setting is a value of.
        shot_ids: What the file calls each shot. None if the nth shot here is the nth of every other piece.
        acquisitions: How its qubit's shots were taken, or each qubit's of a feedline, if the file says.
        position: Of its qubit along an axis of them; 0 if only their names order them.
    """

    contents: Contents
    spec: FileSpec
    place: Place = field(default_factory=Place)
    swept: tuple[Swept, ...] = ()
    shot_ids: np.ndarray | None = None
    acquisitions: tuple[Acquisition, ...] = ()
    position: int = 0

    def holding(self, arrays: list[Array], *notes: str) -> "Piece":
        return replace(self, contents=self.contents.part(arrays, *notes))

    def at(self, role: Role, value: object, position: int, swept: Swept) -> "Piece":
        """As the qubit, setting or round that has this value, and this position among the others."""
        if role == Role.QUBIT:
            return replace(self, place=self.place._replace(qubit=label_name(value)), position=position)
        if role == Role.ROUND:
            return replace(self, place=self.place._replace(round=position))
        is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
        # Through its shortest spelling, so that 0.1 in single precision stays 0.1.
        step = float(str(value)) if is_number else label_name(value)
        return replace(self, place=self.place._replace(setting=(*self.place.setting, step)), swept=(*self.swept, swept))

    def require_few(self, role: Role, count: int, way_out: str = "") -> None:
        require_within(ROLE_LIMITS[role], count, self.contents.path, way_out)

    def signals(self) -> list[Array]:
        """Every array of samples, of whatever state."""
        return [array for arrays in self._signals().values() for array in arrays]

    def with_signals(self, change: Callable[[Array], Array]) -> "Piece":
        changed = {array.name: change(array) for array in self.signals()}
        return self.holding([changed.get(array.name, array) for array in self.contents.arrays])

    def has_pair(self) -> bool:
        """Whether I and Q are arrays of their own."""
        return any(len(arrays) > 1 for arrays in self._signals().values())

    def _signals(self) -> roles.Signals:
        return {state: roles.aligned(arrays) for state, arrays in roles.find_signals(self.contents, self.spec).items()}

    def settled(self) -> "Piece":
        """With its arrays of samples named, so that no part of it takes others, and with a second file's labels."""
        by_state = {state: tuple(array.name for array in arrays) for state, arrays in self._signals().items()}
        records = by_state[None] if None in by_state else {str(state): own for state, own in by_state.items()}
        piece = replace(self, spec=replace(self.spec, records=records))  # type: ignore[arg-type]
        if self.spec.labels_path and (labels := self.labels()):
            piece = piece.holding([*self.contents.arrays, replace(labels, name=_LABELS_FROM_ELSEWHERE)])
            return replace(piece, spec=replace(piece.spec, labels=_LABELS_FROM_ELSEWHERE))
        return piece

    def scope(self) -> Scope:
        signals = self.signals()
        return Scope.around(self.contents, signals, signals)

    def labels(self) -> Array | None:
        """Any trouble with them is named later, when the shots are read."""
        with suppress(InputError):
            return find_label_array(self.scope(), self.spec)
        return None

    def lacks_states(self) -> bool:
        """Whether nothing gives the states yet: no labels, and no axis, array or file for each."""
        spec = self.spec
        is_stated = spec.labels is not None or spec.state_axis is not None or len(spec.sources) > 1
        is_by_state = None not in self._signals() or Role.STATE in self.signals()[0].roles
        return not is_stated and not is_by_state and self.labels() is None

    def has_spacing(self) -> bool:
        """Whether the user or the file says that the shots are traces."""
        if self.spec.dt is not None or self.spec.time_axis is not None:
            return True
        scope = self.scope()
        return find_times(scope) is not None or stated_spacing(scope, None, "") is not None


def values_of(array: Array) -> np.ndarray:
    """A list's entries, under the names that an enum gives them."""
    values = array.load().ravel()
    if not array.meanings and values.dtype.kind != "O":
        return values
    distinct, places = np.unique(
        values if array.meanings else [label_name(value) for value in values], return_inverse=True
    )
    return np.array([array.meanings.get(value, str(value)) for value in distinct.tolist()])[places]
