"""Exporting C: its files, how it reads a user's shots, and how fast it is."""

import json
import tempfile
from pathlib import Path

from kerr_readout.data.reader import LabFile
from kerr_readout.data.records import Shots
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.data.shots import is_chip, joined_remarks, require_shots
from kerr_readout.errors import InputError, warn
from kerr_readout.export.c import c_files, compiled, integers_only, measure_agreement, measured_rate, rate_in_words
from kerr_readout.export.linear import as_linear
from kerr_readout.export.request import Request, filled, folder_names
from kerr_readout.files import Files
from kerr_readout.methods.qubits import Qubits, each_qubit
from kerr_readout.tasks.sources import Source, shots_for


def c_export(model: Qubits, request: Request, shots: Source | LabFile | None) -> tuple[Files, str]:
    """Each file's content by name, and what to tell the user."""
    if model.is_chip:
        return _chip_in_c(model, request, shots)
    checked_on = _shots_of(model, shots, None)
    if isinstance(checked_on, ShotFile) and isinstance(shots, LabFile):
        checked_on.announce(shots.spec)
    files, summary = _in_c(model, request, request.prefix, checked_on)
    return files, f"{summary}\n{_rate(model, files, request.prefix)}"


def _shots_of(model: Qubits, shots: Source | LabFile | None, name: str | None) -> Shots | ShotFile | None:
    """Those of one of a chip's qubits, or of the only one. They are labelled if the file allows."""
    if not isinstance(shots, LabFile):
        if name is not None and shots is not None:
            if not is_chip(shots):
                raise InputError("A chip's C is checked on a file, or on a dictionary of each qubit's shots by name.")
            return shots.get(name)
        return None if shots is None else require_shots(shots)
    own = shots if name is None else shots.by_qubit().get(name)
    if own is None:
        return None
    try:
        return shots_for(model, own, own.only_place())
    except InputError:
        return shots_for(model, own, own.only_place(), labelled=False)


def _in_c(model: Qubits, request: Request, prefix: str, shots: Shots | ShotFile | None) -> tuple[Files, str]:
    linear = model if model.is_line else Qubits([as_linear(model.methods[0])])
    count = request.count(stated=model.calibration.acquisition.count)
    files, summary = c_files(linear, count, prefix)
    if linear.methods[0] is not model.methods[0]:
        summary = f"The C is the mixture's nearest straight cut, so it may label a few shots otherwise. {summary}"
    if shots is not None:
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            in_integers = compiled(files, Path(first), integers_only(prefix))
            in_blocks = compiled(files, Path(second))
            if in_integers and in_blocks:
                summary += "\n" + measure_agreement(model, (in_integers, in_blocks), shots, count)
            else:
                warn("There is no cc on this machine, so the agreement is not measured.")
    return files, summary


def _rate(model: Qubits, files: Files, prefix: str) -> str:
    return rate_in_words(measured_rate(files, prefix), model.calibration)


def _chip_in_c(chip: Qubits, request: Request, shots: Source | LabFile | None) -> tuple[Files, str]:
    """A folder and a prefix for each qubit. Only the one with the most work is timed."""
    folders = folder_names(list(chip.by_name))
    prefixes = {name: f"{request.prefix}_{folder.lower()}" for name, folder in folders.items()}

    def export(name: str) -> tuple[Files, str]:
        return _in_c(chip.reader_of(name), request, prefixes[name], _shots_of(chip, shots, name))

    exported, failed = each_qubit(list(chip.by_name), export)
    for name, reason in failed.items():
        warn(f"{name} is left out. {reason}")
    files = {f"{folders[name]}/{file}": content for name, (own, _) in exported.items() for file, content in own.items()}
    index = filled("c/chip.md", folders={json.dumps(name): folders[name] for name in exported})
    lines = joined_remarks([summary.splitlines() for _, summary in exported.values()], list(exported))
    dearest = max(exported, key=lambda name: chip.reader_of(name).multiplications)
    rate = _rate(chip.reader_of(dearest), exported[dearest][0], prefixes[dearest])
    return files | {"README.md": index}, "\n".join([*lines, f"{dearest}: {rate}"])
