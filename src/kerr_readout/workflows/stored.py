"""A stored model on a file of shots: labelling them, and refitting it to them."""

import csv
import itertools
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from kerr_readout.data.reader import LabFile
from kerr_readout.data.records import Shots, list_shots
from kerr_readout.data.shot_file import ShotFile, heralded
from kerr_readout.data.spec import FileSpec, Place
from kerr_readout.errors import about, require_at_least, warn
from kerr_readout.files import csv_cell, csv_rows, require_free_file, require_not_input, text_stream
from kerr_readout.methods.checks.drift import CHECKED_SHOTS
from kerr_readout.methods.checks.new_shots import checked_traces, require_layout, warn_of_other_set_up
from kerr_readout.methods.contract import Columns
from kerr_readout.methods.qubits import Model, Qubits, each_qubit
from kerr_readout.methods.reading import Reading, shots_at_once
from kerr_readout.methods.score import unchecked_score
from kerr_readout.report.page import Shown, Table
from kerr_readout.reservoir.fit import refit_readout
from kerr_readout.reservoir.readout import running_with
from kerr_readout.reservoir.solver import Solver
from kerr_readout.tasks.sources import first_readable, open_for, shots_for
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS, shuffled
from kerr_readout.threads import pipelined

# Each table is opened for so many rows at a time, since a process may not hold a thousand files open.
_ROWS_AT_ONCE = 500

# The shots that are checked come from so many places in the file, so that a bad stretch does not speak for the whole.
_CHECKED_RUNS = 16


def write_side_by_side(tables: dict[Place, Path], out: str | Path, with_rounds: bool) -> None:
    """Row n of a round holds shot n of each qubit. The rounds follow one another."""
    headers = {place: next(_read_rows(path)) for place, path in tables.items()}
    names = list(dict.fromkeys(name for header in headers.values() for name in header))
    # The labels come first, as they do for a feedline.
    names.sort(key=lambda name: not name.startswith("label"))
    with csv_rows(out) as write:
        write(["round"] * with_rounds + names)
        for number in sorted({place.round for place in tables}):
            places = [place for place in tables if place.round == number]
            readers = [itertools.islice(_read_rows(tables[place]), 1, None) for place in places]
            for parts in itertools.zip_longest(*readers, fillvalue=()):
                cells = {
                    name: cell
                    for place, part in zip(places, parts, strict=True)
                    for name, cell in zip(headers[place], part, strict=False)
                }
                write([number] * with_rounds + [cells.get(name, "") for name in names])


def _read_rows(path: Path) -> Iterator[list[str]]:
    position = 0
    while True:
        with path.open(newline="", encoding="utf-8") as stream:
            stream.seek(position)
            rows = list(itertools.islice(csv.reader(iter(stream.readline, "")), _ROWS_AT_ONCE))
            position = stream.tell()
        if not rows:
            return
        yield from rows


class _BadShotError(Exception):
    pass


def label_file(
    model: Model,
    path: Any,
    out: str | Path,
    *,
    solver: str | Solver | None = None,
    device: str | None = None,
    progress: bool = False,
    **options: Any,
) -> int:
    """What `predict.py` does: write a CSV with a row a shot, in constant memory. Returns the shots labelled.

    Examples:
        >>> kr.label_file(readout, "shots.npz", "labels.csv", dt=0.025)
        1000

    Args:
        model: Any fitted method. A chip's labels each of its qubits that the file has, in columns under its name.
        path: The file of shots; or a DataFrame or a Dataset.
        out: The CSV. It may not be an input.
        solver: For a network; None keeps the model's.
        device: Where a network is integrated; None keeps the model's.
        progress: Show a progress bar.
        **options: What describes the file, such as `dt` and `records`. `read_records` lists them.
    """
    qubits = running_with(Qubits.of(model), solver, device)
    file = open_for(qubits, path if isinstance(path, FileSpec) else FileSpec(path, **options))
    require_not_input(out, file.paths)
    require_free_file(out)
    first = first_readable(file, qubits, labelled=False)
    if len(file.places) == 1 and not qubits.is_chip:
        return _write_checked(qubits, first, out, progress, suffix="")
    with tempfile.TemporaryDirectory() as scratch:
        tables = {place: Path(scratch, f"{index}.csv") for index, place in enumerate(file.places)}
        has_rounds = len(file.rounds) > 1

        def label(place: Place) -> int:
            suffix = f"_{place.name}" if qubits.is_chip else ""
            with about(place.name + (f", round {place.round}" if has_rounds else "")):
                shots = first if place == first.place else shots_for(qubits, file, place, labelled=False)
                return _write_checked(qubits.reader_of(place.name), shots, tables[place], False, suffix)

        counts, failed = each_qubit(file.places, label, progress)
        for reason in failed.values():
            warn(f"{reason} These shots get no labels.", stacklevel=2)
        write_side_by_side({place: tables[place] for place in counts}, out, has_rounds)
    return sum(counts.values())


def _write_checked(model: Qubits, file: ShotFile, out: str | Path, progress: bool, suffix: str) -> int:
    require_layout(model.calibration, file)
    warn_of_other_set_up([qubit.calibration for qubit in model.methods], file.acquisitions)
    runs = np.array_split(file.usable, min(_CHECKED_RUNS, len(file.usable)))
    checked_traces(
        model.methods, np.concatenate([file.load(run[: CHECKED_SHOTS // _CHECKED_RUNS]).traces for run in runs])
    )
    # A clean file's CSV has no column for flags, so the first bad shot starts the writing again.
    try:
        flagged = _write(model, file, out, progress, suffix, with_flags=False)
    except _BadShotError:
        flagged = _write(model, file, out, progress, suffix, with_flags=True)
    if flagged:
        warn(
            f"{len(flagged):,} shots have glitches or saturated samples, and are marked in the column `flagged`: "
            f"{list_shots(np.array(flagged))}.",
            stacklevel=2,
        )
    return len(file.usable)


def _write(model: Qubits, file: ShotFile, out: str | Path, progress: bool, suffix: str, with_flags: bool) -> list[int]:
    def read_chunk(chunk: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, Reading]:
        return chunk[0], model.read(chunk[1], with_columns=True)

    # A user's own method need not be safe to call from several threads.
    is_ours = model.users_class is None
    written = 0
    flagged: list[int] = []
    blank = ""
    chunks = file.traces(file.usable, shots_at_once(file.samples * file.channels))
    bar = tqdm(total=len(file.usable), unit="shot", disable=not progress, leave=False)
    with text_stream(out) as stream, bar:
        for shots, reading in (pipelined if is_ours else map)(read_chunk, chunks):
            if reading.flagged.any() and not with_flags:
                raise _BadShotError
            columns = _columns(model, reading, suffix)
            columns |= {f"flagged{suffix}": reading.flagged.astype(int)} if with_flags else {}
            if not blank:
                stream.write(",".join(map(csv_cell, columns)) + "\r\n")
                blank = "," * (len(columns) - 1) + "\r\n"
            rows = _rows(columns)
            # A dropped shot keeps its row, so that row n is always shot n.
            gaps = np.diff(shots, prepend=written - 1) - 1
            for place in np.flatnonzero(gaps):
                rows[place] = blank * gaps[place] + rows[place]
            stream.write("".join(rows))
            written = shots[-1] + 1
            flagged += shots[reading.flagged].tolist()
            bar.update(len(shots))
        stream.write(blank * (len(file.labels) - written))
    return flagged


def _columns(model: Qubits, reading: Reading, suffix: str) -> Columns:
    """The labels, the probabilities, and then the method's own columns. A feedline's each name their qubit."""
    qubits = model.methods
    suffixes = [f"_{name}" for name in model.by_name] if model.is_line else [suffix]
    labels: Columns = {}
    shares: Columns = {}
    others: Columns = {}
    for qubit, tag, probabilities, own in zip(qubits, suffixes, reading.probabilities, reading.columns, strict=True):
        labels[f"label{tag}"] = np.array(qubit.states)[probabilities.argmax(axis=1)]
        if not qubit.calibration.provenance.mean_traces:
            shares |= {f"p{tag}_{state}": column for state, column in zip(qubit.states, probabilities.T, strict=True)}
        others |= {name + tag: column for name, column in own.items()}
    return labels | shares | others


def _rows(columns: Columns) -> list[str]:
    pattern = ",".join("%.7g" if values.dtype.kind == "f" else "%s" for values in columns.values()) + "\r\n"
    return [pattern % cells for cells in zip(*map(_cells, columns.values()), strict=True)]


def _cells(values: np.ndarray) -> list[float] | list[str]:
    listed = values.tolist()
    if values.dtype.kind == "f":
        return listed
    cells = {value: csv_cell(value) for value in set(listed)}
    return [cells[value] for value in listed]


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


def refit_file(
    model: Model,
    path: Any,
    out: str | Path,
    *,
    train_shots: int | None = None,
    solver: str | Solver | None = None,
    seed: int = 0,
    device: str | None = None,
    **options: Any,
) -> str:
    """What `refit.py` does: `refit_readout` on a file's shots, saved. Returns its fidelity before and after, as text.

    Examples:
        >>> count = kr.simulate_file(simulator, "today.h5", shots=256)
        >>> summary = kr.refit_file(readout, "today.h5", "today.safetensors", train_shots=40)
        >>> kr.load_readout("today.safetensors").notes["refit_shots"]
        40

    Args:
        model: Any fitted method. A chip's refits each of its qubits that the file has.
        path: The file of labelled shots; or a DataFrame or a Dataset.
        out: The new model's file. It may not be an input.
        train_shots: How many of each qubit's shots are used. None takes all, up to 4,000.
        solver: For a network; None keeps the model's.
        seed: Of the choice among the shots.
        device: Where a network is integrated; None keeps the model's.
        **options: What describes the file, such as `dt` and `records`. `read_records` lists them.
    """
    old = running_with(Qubits.of(model), solver, device)
    spec = path if isinstance(path, FileSpec) else FileSpec(path, **options)
    require_free_file(out)
    count = MOST_TRAIN_SHOTS if train_shots is None else train_shots
    require_at_least("data.train_shots", count, 1)
    file = open_for(old, spec if old.is_line else replace(spec, tones=None)).first_round()
    require_not_input(out, file.paths)
    first = first_readable(file, old)
    by_name = _Loading(old, file, count, seed)
    # Opening the file has warned of the dead qubits.
    stored = replace(old, dead=()).public()
    shots: Any = by_name if old.is_chip else by_name[first.place.name]
    new = replace(Qubits.of(refit_readout(stored, shots)), dead=old.dead)
    new.save(out)

    def fidelities(name: str, shots: Shots) -> list[str]:
        scores = (unchecked_score(each.reader_of(name), shots) for each in (old, new))
        return [str(Shown.of(score)) for score in scores]

    if not old.is_chip:
        before, after = fidelities(first.place.name, shots)
        return (
            f"On these {len(shots):,} shots the stored model has a fidelity of {before}, and the refitted one {after}, "
            "which is optimistic: it has seen them."
        )
    refitted = [name for name in by_name if new.reader_of(name).methods[0] is not old.reader_of(name).methods[0]]
    caption = "Fidelities on the new shots. The refitted ones are optimistic: they have seen them."
    rows = [[name, *fidelities(name, by_name[name])] for name in refitted]
    return Table(["Qubit", "Stored", "Refitted"], rows, caption).text()
