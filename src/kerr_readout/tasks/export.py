"""Exporting a model: as a chip, as fixed-point C, or as a controller's weights."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

from kerr_readout.classifier.model import Model, as_model
from kerr_readout.errors import InputError, SettingError, require_choice, require_positive
from kerr_readout.files import user_path
from kerr_readout.hardware.agreement import measure_agreement
from kerr_readout.hardware.c_source import c_files, compiled
from kerr_readout.hardware.controllers import CONTROLLERS, controller_files
from kerr_readout.hardware.folder import require_free, write_export
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.shots import Shots
from kerr_readout.records.spec import FileSpec
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS, Source, file_spec, open_for, split_source

TARGETS = ("chip", "c", *CONTROLLERS)
# The command's counts of simulated shots, to refit each chip's head on and to test it on.
_SIMULATED_SHOTS = (400, 4000)


def export_model(
    model: Model,
    target: str,
    out: str | Path,
    *,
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
        model: A network, a linear filter or a feedline of either. Controllers take filters, and a chip a network.
        target: "chip", "c", "qua", "shfqa", "qblox" or "qick".
        out: The folder. Files in it that no export wrote are never replaced.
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
    model = as_model(model)
    if target != "chip":
        spec = file_spec(shots, options)
        checked_on = open_labelled_or_not(model, spec) if spec and target == "c" else shots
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
    split = split_source(shots, (train_shots, test_shots), _SIMULATED_SHOTS, seed, network, options)
    return export_chip(network, split, test_shots is not None, settings, user_path(out), {})


def open_labelled_or_not(model: Model, spec: FileSpec) -> ShotFile:
    try:
        return open_for(model, spec)
    except InputError:
        return open_for(model, spec, labelled=False)


def export_code(
    model: Model, target: str, folder: Path, volts_per_count: float, shots: Source | ShotFile | None
) -> str:
    """C or a controller's weights. C is also compiled and run on `shots`, if they are records or an open file."""
    require_positive("volts_per_count", volts_per_count)
    files, summary = (
        c_files(model, volts_per_count) if target == "c" else controller_files(model, target, volts_per_count)
    )
    require_free(folder, list(files))
    if target == "c" and isinstance(shots, Shots | ShotFile):
        with tempfile.TemporaryDirectory() as scratch:
            if program := compiled(files, Path(scratch)):
                summary += "\n" + measure_agreement(model, program, shots, volts_per_count)
            else:
                warnings.warn("There is no cc on this machine, so the agreement is not measured.", stacklevel=1)
    elif shots is not None:
        warnings.warn("shots has no effect here: only a chip is simulated, and only C is checked.", stacklevel=3)
    write_export(folder, files)
    return summary
