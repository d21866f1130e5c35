"""kerr-export: a model as a chip, as fixed-point C, or as a controller's weights."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kerr_readout.cli.common import Common
from kerr_readout.cli.config import build
from kerr_readout.cli.data import FileData, SimulatedData, announce
from kerr_readout.cli.job import Values, note_unused, own_output, run_directory
from kerr_readout.cli.models import stored_or_shipped
from kerr_readout.cli.system import with_system
from kerr_readout.data.spec import names_in
from kerr_readout.errors import require_choice, require_positive, warn
from kerr_readout.export.circuit import NoiseSettings, RobustnessSettings
from kerr_readout.export.controllers import CONTROLLERS
from kerr_readout.export.request import USUAL_PREFIX, Request
from kerr_readout.methods.qubits import AnyModel, calibration_of
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.workflows.circuit import CircuitSettings, circuit_network, export_circuit
from kerr_readout.workflows.export import TARGETS, export_code, narrowed


@dataclass(frozen=True)
class ExportConfig(Common):
    system: AnySystem
    data: SimulatedData | FileData
    model: Path | None
    kappa: float | str | None
    photon_scale: float
    robustness: RobustnessSettings
    out: Path | None
    target: str
    volts_per_count: float
    noise: NoiseSettings
    methods: tuple[str, ...] = ()
    qubit: str | tuple[str, ...] | None = None
    prefix: str = USUAL_PREFIX
    acquisition: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("photon_scale", self.photon_scale)
        require_choice("target", self.target, TARGETS)


def run(values: Values) -> None:
    config = build(ExportConfig, with_system(values))
    config.claim_resources()
    system = None if isinstance(config.data, FileData) else config.system
    model, doubts = stored_or_shipped(config.model, config.methods, system)
    model = narrowed(model, config.qubit or (config.data.qubit if isinstance(config.data, FileData) else None))
    for doubt in doubts:
        warn(doubt)
    folder = own_output(config.out) if config.out else run_directory()
    if config.target == "chip":
        _chip(config, model, folder, values)
    else:
        _code(config, model, folder)


def _chip(config: ExportConfig, model: AnyModel, folder: Path, values: Values) -> None:
    settings = CircuitSettings(
        config.kappa, config.photon_scale, config.robustness, config.noise, config.seed, config.shows_progress
    )
    network = circuit_network(model, settings, folder)
    note_unused("it is for C and for controllers", "volts_per_count", "prefix", "acquisition")
    if network.time_unit == "s":
        note_unused("the model has its own unit of time", "kappa")
    split = config.data.splits(config.system, config, network).only()
    text = export_circuit(network, split, config.data.test_shots is not None, settings, folder, values)
    print(f"{text}\n\nWrote {folder / 'chip.json'} and chip.html")


def _code(config: ExportConfig, model: AnyModel, folder: Path) -> None:
    note_unused("it is for target=chip", "kappa", "photon_scale", "robustness", "noise")
    if config.target == "c":
        note_unused("it is for controllers", "acquisition")
    else:
        note_unused("it is for target=c", "prefix")
        if not CONTROLLERS[config.target].is_in_counts or calibration_of(model).samples == 1:
            note_unused("these thresholds are not in counts, so give acquisition.scale", "volts_per_count")
    file = None
    if config.target == "c" and isinstance(config.data, FileData):
        file = config.data.open(model)
    else:
        note_unused("only target=c and target=chip read shots, and target=c only from a file", "data")
    request = Request(config.target, config.volts_per_count, config.acquisition, config.prefix, names_in(config.qubit))
    summary = export_code(model, request, folder, file, announce)
    print(f"{summary}\nWrote {folder}: see README.md there.")
