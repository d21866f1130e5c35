"""A lab's file as a set of shots for each qubit, setting and round, none of which is opened until it is wanted."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from kerr_readout.errors import InputError, SettingError
from kerr_readout.records.layouts.assembly import assembled, name_of
from kerr_readout.records.layouts.axes import Shape
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.places import Place, Setting, Swept, nearest_setting, shown_setting, shown_value
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec

# A message lists so many names.
_MOST_LISTED = 24


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


@dataclass(frozen=True, eq=False)
class LabFile:
    """`pieces` has the places in the file's order. Each has one piece, or one for each state; and so has its herald."""

    spec: FileSpec
    pieces: dict[Place, list[Piece]]

    @property
    def places(self) -> list[Place]:
        return list(self.pieces)

    @property
    def name(self) -> str:
        return name_of(self.pieces[self.places[0]])

    @property
    def paths(self) -> list[Path]:
        """Every file that is read."""
        return [*self.spec.paths, *(path for piece in self.pieces[self.places[0]] for path in piece.linked)]

    @property
    def qubits(self) -> list[str]:
        return list(dict.fromkeys(place.name for place in self.pieces))

    @property
    def settings(self) -> list[Setting]:
        return list(dict.fromkeys(place.setting for place in self.pieces))

    @property
    def rounds(self) -> list[int]:
        return sorted({place.round for place in self.pieces})

    @property
    def swept(self) -> tuple[Swept, ...]:
        return self.pieces[self.places[0]][0].swept

    def where(self, keep: Callable[[Place], bool]) -> "LabFile":
        return replace(self, pieces={place: pieces for place, pieces in self.pieces.items() if keep(place)})

    def by_qubit(self) -> dict[str, "LabFile"]:
        parts: dict[str, LabFile] = {}
        for place, pieces in self.pieces.items():
            parts.setdefault(place.name, replace(self, pieces={})).pieces[place] = pieces
        return parts

    def first_round(self) -> "LabFile":
        first = self.rounds[0]
        return self.where(lambda place: place.round == first)

    def at(self, wanted: Setting) -> "LabFile":
        """Just this setting. Each qubit may have values of its own, so it may lack some qubits, or all."""
        setting = nearest_setting(wanted, self.settings)
        return self.where(lambda place: place.setting == setting)

    def named(self, name: str) -> "LabFile":
        """A file that does not name its one qubit, as that qubit's."""
        if self.places[0].qubit is not None:
            return self
        return replace(self, pieces={place._replace(qubit=name): own for place, own in self.pieces.items()})

    def selected(self) -> "LabFile":
        """What data.qubit, data.setting and data.round ask for."""
        spec, file = self.spec, self
        if wanted := spec.qubits:
            if unknown := [name for name in wanted if name not in self.qubits]:
                raise SettingError("data.qubit", f"names {listed(unknown)}, but {self.name} has {listed(self.qubits)}.")
            file = file.where(lambda place: place.name in wanted)
        if spec.round is not None:
            if spec.round not in file.rounds:
                first, last = file.rounds[0], file.rounds[-1]
                raise SettingError("data.round", f"must be from {first} to {last} here, got {spec.round}.")
            file = file.where(lambda place: place.round == spec.round)
        if spec.setting is not None:
            chosen = file.at(tuple(spec.setting) if isinstance(spec.setting, tuple | list) else (spec.setting,))
            if lacking := [name for name in file.qubits if name not in chosen.qubits]:
                own = listed([shown_setting(each) for each in file.by_qubit()[lacking[0]].settings if each])
                raise SettingError("data.setting", f"is {spec.setting}, but {lacking[0]} has {own or 'no settings'}.")
            file = chosen
        return file

    def require_one_setting(self) -> None:
        for name, own in self.by_qubit().items():
            if len(own.settings) > 1:
                first = ",".join(map(shown_value, own.settings[0]))
                keys = [f"data.qubit={name}"] if len(self.settings) > len(own.settings) else []
                keys.append(f"data.setting={first}" if len(own.swept) == 1 else f"data.setting=[{first}]")
                raise InputError(
                    f"{self.name} sweeps {', '.join(map(str, own.swept))}, and one setting is needed here. Choose it, "
                    f"as in {shlex.join(keys)}."
                )

    def require_one_qubit(self) -> None:
        if len(self.qubits) > 1:
            raise InputError(
                f"{self.name} holds the qubits {listed(self.qubits)}, and one is needed here. Choose it, as in "
                f"{shlex.quote(f'data.qubit={self.qubits[0]}')}."
            )

    def only_place(self) -> Place:
        """For work that takes one qubit at one setting. Of repeated measurements, it takes the first."""
        self.require_one_qubit()
        self.require_one_setting()
        return self.first_round().places[0]

    def open(self, place: Place, *, labelled: bool = True, model_shape: Shape | None = None) -> ShotFile:
        shots = assembled([piece for piece in self.pieces[place] if not piece.is_herald], labelled, model_shape)
        before = [piece for piece in self.pieces[place] if piece.is_herald]
        if self.spec.herald and labelled and not before:
            raise SettingError("data.herald", f"needs a measurement before each shot, and {place.name} has none.")
        herald = partial(assembled, before, labelled, model_shape) if before and labelled else None
        return replace(shots, place=place, herald=herald)

    def numbering(self, place: Place) -> int:
        """Equal for two places if nothing in the file speaks against the nth shot of each being the same shot."""
        ids = self.pieces[place][0].shot_ids
        return 0 if ids is None else hash(ids.tobytes())

    def outline(self) -> list[str]:
        """What it holds besides one qubit's shots, a line each."""
        lines = []
        if self.places[0].qubit is not None:
            count = len(self.qubits)
            lines.append(f"{count} qubits: {listed(self.qubits)}" if count > 1 else f"qubit {self.qubits[0]}")
        settings = next(iter(self.by_qubit().values())).settings
        what, first = ", ".join(map(str, self.swept)), shown_setting(settings[0])
        if len(settings) > 1:
            lines.append(f"{len(settings)} settings of {what}: {first} to {shown_setting(settings[-1])}")
        elif self.swept:
            lines.append(f"one setting of {what}" + f": {first}" * (len(self.settings) == 1))
        if len(self.rounds) > 1:
            lines.append(f"each shot is measured {len(self.rounds)} times")
        return lines
