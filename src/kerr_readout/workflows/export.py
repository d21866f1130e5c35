"""Exporting a model: as a chip, as fixed-point C, or as a controller's weights."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from kerr_readout.data.reader import LabFile
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.data.shots import Shots
from kerr_readout.data.spec import names_in
from kerr_readout.errors import SettingError, require_choice, warn
from kerr_readout.export.controllers import CONTROLLERS
from kerr_readout.export.controllers.files import controller_files
from kerr_readout.export.request import USUAL_PREFIX, Request, write_export
from kerr_readout.files import user_path
from kerr_readout.methods.qubits import AnyModel, ChipReadout, as_model, methods_for, warn_of_dead
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.sources import Source, file_spec, open_for, splits_of
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS
from kerr_readout.workflows.export_c import c_export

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
    acquisition: Mapping[str, Any] | None = None,
    prefix: str = USUAL_PREFIX,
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
    require_choice("target", target, TARGETS)
    spec = file_spec(shots, options)
    if spec and qubit:
        options = options | {"qubit": qubit}
        spec = file_spec(shots, options)
    model = narrowed(as_model(model), qubit)
    if target != "chip":
        checked_on = open_for(model, spec) if spec and target == "c" else shots
        request = Request(target, volts_per_count, acquisition or {}, prefix, names_in(qubit))
        return export_code(model, request, user_path(out), checked_on)

    from kerr_readout.export.circuit import NoiseSettings, RobustnessSettings
    from kerr_readout.workflows.circuit import (
        CircuitSettings,  # loads Matplotlib
        circuit_network,  # loads Matplotlib
        export_circuit,  # loads Matplotlib
    )

    robustness_settings = RobustnessSettings(**(robustness or {}))
    noise_settings = NoiseSettings(**(noise or {}))
    settings = CircuitSettings(kappa, photon_scale, robustness_settings, noise_settings, seed, progress)
    network = circuit_network(model, settings, user_path(out))
    if shots is None:
        raise SettingError("shots", "is needed: a chip's photon numbers and robustness come from running shots on it.")
    if isinstance(shots, Shots) and train_shots is None and test_shots is None:
        train_shots = min(len(shots) // 2, MOST_TRAIN_SHOTS)
    split = splits_of(shots, (train_shots, test_shots), _SIMULATED_SHOTS, seed, network, options).only()
    return export_circuit(network, split, test_shots is not None, settings, user_path(out), {})


def narrowed(model: AnyModel, qubit: str | Sequence[str] | None) -> AnyModel:
    """Of a chip, these qubits alone; just its method, if that is one."""
    if not isinstance(model, ChipReadout) or not qubit:
        return model
    names = names_in(qubit)
    qubits = methods_for(model, dict.fromkeys(names))
    return ChipReadout(qubits) if len(qubits) > 1 else qubits[names[0]]


def export_code(
    model: AnyModel,
    request: Request,
    folder: Path,
    shots: Source | LabFile | None,
    announce: Callable[[ShotFile], None] = lambda shots: None,
) -> str:
    """C or a controller's weights. C is also compiled and run on `shots`, if they are records or a file."""
    if shots is not None and (request.target != "c" or isinstance(shots, Simulator)):
        warn("shots has no effect here: only a chip is simulated, and only C is checked.", stacklevel=3)
        shots = None
    if isinstance(model, ChipReadout) and not isinstance(shots, LabFile):
        warn_of_dead(model, model.qubits)
    if request.target == "c":
        files, summary = c_export(model, request, shots, announce)
    else:
        files, summary = controller_files(model, request)
    write_export(folder, files)
    return summary
