"""Exporting a model: as a chip, as fixed-point C, or as a controller's weights."""

import json
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kerr_readout.classifier.chip import ChipReadout, methods_for, warn_of_dead
from kerr_readout.classifier.each_qubit import each_qubit
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.classifier.model import AnyModel, Model, as_model
from kerr_readout.errors import InputError, SettingError, require_choice, require_positive, warn
from kerr_readout.files import user_path
from kerr_readout.hardware.agreement import measure_agreement
from kerr_readout.hardware.c_source import c_files, compiled
from kerr_readout.hardware.controllers import CONTROLLERS, controller_files
from kerr_readout.hardware.folder import folder_names, write_export
from kerr_readout.hardware.linear import as_linear
from kerr_readout.hardware.templates import filled
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.records.lab_file import LabFile
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.shots import Shots, is_chip, joined_remarks, require_shots
from kerr_readout.tasks.matching import open_for, shots_for
from kerr_readout.tasks.sources import Source, file_spec, splits_of
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS

TARGETS = ("chip", "c", *CONTROLLERS)
# The command's counts of simulated shots, to refit each chip's head on and to test it on.
_SIMULATED_SHOTS = (400, 4000)


def export_model(
    model: AnyModel,
    target: str,
    out: str | Path,
    *,
    qubit: str | Sequence[str] | None = None,
    volts_per_count: float = 1.0,
    shots: Source | None = None,
    train_shots: int | None = None,
    test_shots: int | None = None,
    kappa: float | str | None = None,
    photon_scale: float = 100.0,
    robustness: dict[str, Any] | None = None,
    noise: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool = False,
    **options: Any,
) -> str:
    """What `export.py` does: write a fitted model for hardware, and return a few words on the result.

    Args:
        model: A network, a linear filter or a mixture; or a feedline or a `ChipReadout` of them. Controllers take
            filters and mixtures, and target="chip" one network.
        target: "chip", "c", "qua", "shfqa", "qblox" or "qick".
        out: The folder. Files in it that no export wrote are never replaced.
        qubit: Of a `ChipReadout`, only this qubit or these.
        volts_per_count: One count of the converter, in the unit of the training shots.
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
    require_choice("target", target, TARGETS)
    spec = file_spec(shots, options)
    if spec and qubit:
        options = options | {"qubit": qubit}
        spec = file_spec(shots, options)
    model = narrowed(as_model(model), qubit)
    if target != "chip":
        checked_on = open_for(model, spec) if spec and target == "c" else shots
        return export_code(model, target, user_path(out), volts_per_count, checked_on)

    from kerr_readout.hardware.noise import NoiseSettings
    from kerr_readout.hardware.robustness import RobustnessSettings
    from kerr_readout.tasks.chip import ChipSettings, chip_network, export_chip  # loads Matplotlib

    robustness_settings = RobustnessSettings(**(robustness or {}))
    noise_settings = NoiseSettings(**(noise or {}))
    settings = ChipSettings(kappa, photon_scale, robustness_settings, noise_settings, seed, progress)
    network = chip_network(model, settings, user_path(out))
    if shots is None:
        raise SettingError("shots", "is needed: a chip's photon numbers and robustness come from running shots on it.")
    if isinstance(shots, Shots) and train_shots is None and test_shots is None:
        train_shots = min(len(shots) // 2, MOST_TRAIN_SHOTS)
    split = splits_of(shots, (train_shots, test_shots), _SIMULATED_SHOTS, seed, network, options).only()
    return export_chip(network, split, test_shots is not None, settings, user_path(out), {})


def narrowed(model: AnyModel, qubit: str | Sequence[str] | None) -> AnyModel:
    """Of a chip, these qubits alone; just its method, if that is one."""
    if not isinstance(model, ChipReadout) or not qubit:
        return model
    names = list(map(str, qubit)) if isinstance(qubit, list | tuple) else [str(qubit)]
    qubits = methods_for(model, dict.fromkeys(names))
    return ChipReadout(qubits) if len(qubits) > 1 else qubits[names[0]]


def export_code(
    model: AnyModel,
    target: str,
    folder: Path,
    volts_per_count: float,
    shots: Source | LabFile | None,
    announce: Callable[[ShotFile], None] = lambda shots: None,
) -> str:
    """C or a controller's weights. C is also compiled and run on `shots`, if they are records or a file."""
    require_positive("volts_per_count", volts_per_count)
    if shots is not None and (target != "c" or isinstance(shots, Simulator)):
        warn("shots has no effect here: only a chip is simulated, and only C is checked.", stacklevel=3)
        shots = None
    if isinstance(model, ChipReadout) and not isinstance(shots, LabFile):
        warn_of_dead(model, model.qubits)
    if target != "c":
        files, summary = controller_files(model, target, volts_per_count)
    elif isinstance(model, ChipReadout):
        files, summary = _chip_in_c(model, volts_per_count, shots)
    else:
        checked_on = _shots_of(model, shots, None)
        if isinstance(checked_on, ShotFile):
            announce(checked_on)
        files, summary = _in_c(model, volts_per_count, checked_on)
    write_export(folder, files)
    return summary


def _shots_of(model: AnyModel, shots: Source | LabFile | None, name: str | None) -> Shots | ShotFile | None:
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


def _in_c(model: Model, volts_per_count: float, shots: Shots | ShotFile | None) -> tuple[dict[str, str | bytes], str]:
    linear = model if isinstance(model, Feedline) else as_linear(model)
    files, summary = c_files(linear, volts_per_count)
    if linear is not model:
        summary = f"The C is the mixture's nearest straight cut, so it may label a few shots otherwise. {summary}"
    if shots is not None:
        with tempfile.TemporaryDirectory() as scratch:
            if program := compiled(files, Path(scratch)):
                summary += "\n" + measure_agreement(model, program, shots, volts_per_count)
            else:
                warn("There is no cc on this machine, so the agreement is not measured.")
    return files, summary


def _chip_in_c(
    chip: ChipReadout, volts_per_count: float, shots: Source | LabFile | None
) -> tuple[dict[str, str | bytes], str]:
    """A folder for each qubit."""

    def export(name: str) -> tuple[dict[str, str | bytes], str]:
        return _in_c(chip.qubits[name], volts_per_count, _shots_of(chip, shots, name))

    exported, failed = each_qubit(list(chip.qubits), export)
    for name, reason in failed.items():
        warn(f"{name} is left out. {reason}")
    folders = folder_names(list(exported))
    files = {f"{folders[name]}/{file}": content for name, (own, _) in exported.items() for file, content in own.items()}
    index = filled("qubits.md", folders={json.dumps(name): folder for name, folder in folders.items()})
    lines = [summary.splitlines() for _, summary in exported.values()]
    return files | {"README.md": index}, "\n".join(joined_remarks(lines, list(exported)))
