"""Exporting a model: as a chip, as fixed-point C, or as a controller's weights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from kerr_readout.data.reader import LabFile
from kerr_readout.data.spec import FileSpec, names_in
from kerr_readout.errors import require_choice
from kerr_readout.export.controllers import CONTROLLERS
from kerr_readout.export.controllers.files import controller_files
from kerr_readout.export.request import USUAL_PREFIX, Request, write_export
from kerr_readout.files import user_path
from kerr_readout.methods.qubits import Model, Qubits
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.sources import Source, file_spec, open_for
from kerr_readout.workflows.export_c import c_export

TARGETS = ("chip", "c", *CONTROLLERS)


def export_model(
    model: Model,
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
