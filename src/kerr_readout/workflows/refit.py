"""Refitting a stored model to the shots of a file."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from kerr_readout.data.reader import LabFile
from kerr_readout.data.records import Shots
from kerr_readout.data.shot_file import heralded
from kerr_readout.data.spec import FileSpec
from kerr_readout.errors import require_at_least
from kerr_readout.files import require_free_file, require_not_input
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.score import unchecked_score
from kerr_readout.report.page import Shown, Table
from kerr_readout.reservoir.refit import refit_readout
from kerr_readout.tasks.sources import first_readable, open_for, shots_for
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS, shuffled


class _Loading(Mapping[str, Any]):
    """Each qubit's training shots, read when they are asked for, so that one bad qubit stops no other."""

    def __init__(self, model: Qubits, file: LabFile, count: int, seed: int) -> None:
        self._model, self._file, self._count, self._seed = model, file, count, seed
        self._places = {place.name: place for place in file.places}

    def __getitem__(self, name: str) -> Shots:
        own = shots_for(self._model, self._file, self._places[name])
        return own.load(shuffled(own.labels, heralded(own, own.usable), self._seed)[: self._count])

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


def refit_file(model: Qubits, spec: FileSpec, out: Path, train_shots: int | None, seed: int) -> str:
    """`refit_readout` on some of a file's shots. It saves the result, and returns a few words on it."""
    require_free_file(out)
    count = MOST_TRAIN_SHOTS if train_shots is None else train_shots
    require_at_least("data.train_shots", count, 1)
    file = open_for(model, spec if model.is_line else replace(spec, tones=None)).first_round()
    require_not_input(out, file.paths)
    first = first_readable(file, model)
    by_name = _Loading(model, file, count, seed)
    # Opening the file has warned of the dead qubits.
    stored = replace(model, dead=()).public()
    shots: Any = by_name if model.is_chip else by_name[first.place.name]
    new = replace(Qubits.of(refit_readout(stored, shots)), dead=model.dead)
    new.public().save(out)

    def fidelities(name: str, shots: Shots) -> list[str]:
        scores = (unchecked_score(each.reader_of(name), shots) for each in (model, new))
        return [str(Shown(score.fidelity, score.interval)) for score in scores]

    if not model.is_chip:
        before, after = fidelities(first.place.name, shots)
        return (
            f"On these {len(shots):,} shots the stored model has a fidelity of {before}, and the refitted one {after}, "
            "which is optimistic: it has seen them."
        )
    refitted = [name for name in by_name if new.reader_of(name).methods[0] is not model.reader_of(name).methods[0]]
    caption = "Fidelities on the new shots. The refitted ones are optimistic: they have seen them."
    rows = [[name, *fidelities(name, by_name[name])] for name in refitted]
    return Table(["Qubit", "Stored", "Refitted"], rows, caption).text()
