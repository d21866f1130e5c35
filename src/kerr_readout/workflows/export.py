"""Exporting a model: as a circuit, as C that is checked on shots, or as a controller's weights."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import SkipValidation

from kerr_readout.data.reader import LabFile
from kerr_readout.data.records import Shots
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.data.shots import is_chip, joined_remarks, require_shots
from kerr_readout.data.spec import FileSpec, names_in
from kerr_readout.errors import InputError, warn
from kerr_readout.export.c import c_files, compiled, integers_only, measure_agreement, measured_rate, rate_in_words
from kerr_readout.export.controllers import CONTROLLERS
from kerr_readout.export.controllers.files import controller_files
from kerr_readout.export.linear import as_linear
from kerr_readout.export.request import EXPORT, Request, filled, folder_names, write_export
from kerr_readout.files import Files, user_path
from kerr_readout.methods.qubits import Model, Qubits, each_qubit
from kerr_readout.settings import Positive, one_of, validated
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.sources import Source, file_spec, open_for, shots_for

TARGETS = ("chip", "c", *CONTROLLERS)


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


@validated
def export_model(
    model: SkipValidation[Model],
    target: Annotated[str, one_of(*TARGETS)],
    out: str | Path,
    *,
    qubit: str | Sequence[str] | None = None,
    volts_per_count: Positive = EXPORT.volts_per_count,
    acquisition: Mapping[str, Any] | None = None,
    prefix: str = EXPORT.prefix,
    shots: SkipValidation[Source | None] = None,
    train_shots: int | None = None,
    test_shots: int | None = None,
    kappa: float | str | None = None,
    photon_scale: float = EXPORT.photon_scale,
    robustness: dict[str, Any] | None = None,
    noise: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> str:
    """What `export.py` does: write a fitted model for hardware, and return a few words on the result.

    Examples:
        >>> summary = kr.export_model(readout, "c", "firmware", volts_per_count=0.01)

    Args:
        model: A network, a linear filter or a mixture; or a feedline or a `ChipReadout` of them. Controllers take
            filters and mixtures, and target="chip" one network.
        target: "chip", "c", "qua", "shfqa", "qblox" or "qick".
        out: The folder. Files in it that no export wrote are never replaced.
        qubit: Of a `ChipReadout`, or of a feedline for a controller, only this qubit or these.
        volts_per_count: One count of the converter, in the unit of the training shots, if they do not state it.
        acquisition: For a controller: how the training shots were taken, if their file did not say, such as
            {"scale": 1, "halved": True} for QICK. Give every fact that the target needs. A list gives each qubit its
            own value.
        prefix: For C: what every name begins with. Models that share a program each need their own.
        shots: `Records`, a file or a `Simulator`. A chip is studied on them, and needs them. C is compared with Python
            on records or a file.
        train_shots: For a chip: how many of `shots` refit its head.
        test_shots: For a chip: how many of them test it.
        kappa: For a chip from simulated shots: the cavity's κ/2π, such as "2MHz".
        photon_scale: For a chip: the photons in a node at |β| = 1.
        robustness: For a chip: the `robustness` keys, which are `scatter`, `noise` and `chips`.
        noise: For a chip: the `noise` keys, which are `photon_scales`, `amplifier` and `window`.
        seed: Of a chip's shots, scatter and noise.
        progress: Show progress bars.
        **options: For a file, as for `read_records`.
    """
    folder = user_path(out)
    qubits = Qubits.of(model)
    if qubits.is_chip and qubit:
        chosen = qubits.methods_for(dict.fromkeys(names_in(qubit)))
        qubits = Qubits.of_chip(chosen) if len(chosen) > 1 else Qubits(list(chosen.values()))
    if spec := file_spec(shots, options):
        shots = replace(spec, qubit=qubit if isinstance(qubit, str) else tuple(qubit)) if qubit else spec
    if target == "chip":
        from kerr_readout.workflows.circuit import CircuitSettings, export_circuit  # loads Matplotlib

        studies: tuple[Any, Any] = robustness or {}, noise or {}
        settings = CircuitSettings(kappa, photon_scale, *studies, train_shots, test_shots, seed)
        return export_circuit(qubits, shots, settings, folder, progress)

    request = Request(target, volts_per_count, acquisition or {}, prefix, names_in(qubit))
    if shots is not None and (target != "c" or isinstance(shots, Simulator)):
        shots = None  # a controller's weights need none, and C is checked on measured ones
    checked_on = open_for(qubits, shots) if isinstance(shots, FileSpec) else shots
    if not isinstance(checked_on, LabFile):
        qubits.warn_of_dead(qubits.by_name)
    files, summary = c_export(qubits, request, checked_on) if target == "c" else controller_files(qubits, request)
    write_export(folder, files)
    return summary
