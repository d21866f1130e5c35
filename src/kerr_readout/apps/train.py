"""kerr-train: fit a readout, and compare it with the baselines."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from kerr_readout.apps.cli import Values, in_sweep, launch, run_directory
from kerr_readout.apps.config import build, in_group
from kerr_readout.apps.settings import (
    Common,
    FileData,
    RandomReservoir,
    Shots,
    SimulatedData,
    StoredReservoir,
    gather_shots,
    stored_model,
)
from kerr_readout.errors import InputError, SettingError, require_choice
from kerr_readout.files import write_json
from kerr_readout.quantum.system import System
from kerr_readout.readout.fit import Driver, fit_readout, plain_loop
from kerr_readout.readout.head import HeadSettings
from kerr_readout.readout.model import Readout
from kerr_readout.readout.refit import refit_readout
from kerr_readout.readout.storage import save_readout
from kerr_readout.records.records import Records
from kerr_readout.report.page import Section, write_page
from kerr_readout.reservoir.dynamics import SOLVERS
from kerr_readout.tasks import classify, parity
from kerr_readout.tasks.parity import ParitySettings
from kerr_readout.tasks.summaries.classification import classification_section
from kerr_readout.tasks.summaries.parity import parity_section
from kerr_readout.tasks.summaries.tomography import tomography_section
from kerr_readout.tasks.tomography import TomographySettings, run_tomography
from kerr_readout.threads import thread_count

METRICS_VERSION = 1


@dataclass(frozen=True)
class ClassifySettings:
    """Plain classification has no settings of its own."""


@dataclass(frozen=True)
class TrainConfig(Common):
    system: System
    data: SimulatedData | FileData
    reservoir: RandomReservoir | StoredReservoir
    head: HeadSettings
    task: ClassifySettings | TomographySettings | ParitySettings
    baselines: tuple[str, ...]
    solver: str | None

    def __post_init__(self) -> None:
        super().__post_init__()
        classify.check_baselines(self.baselines)
        if self.solver is not None:
            require_choice("solver", self.solver, SOLVERS)
        if isinstance(self.reservoir, StoredReservoir) and self.head != HeadSettings():
            raise SettingError("head", "settings do not apply to a stored model, whose head is refitted as it is.")
        if not isinstance(self.task, ClassifySettings):
            if isinstance(self.data, FileData):
                raise InputError(
                    "Tomography and parity compare with the simulated state, so they cannot use data=file."
                )
            simulator = self.data.simulator(self.system, self)
            with in_group("task"):
                self.task.check(simulator)

    def fit(self, stored: Readout | None, train: Records, driver: Driver, solver: str) -> Readout:
        if stored:
            return refit_readout(stored, train, solver=solver, driver=driver)
        assert isinstance(self.reservoir, RandomReservoir)
        reservoir = self.reservoir.draw(train.channels).to(self.device)
        from_file = self.data if isinstance(self.data, FileData) else None
        with in_group("data", solver="solver"):
            return fit_readout(
                train,
                reservoir,
                self.head,
                calibrate=bool(from_file and from_file.calibrate),
                intermediate_frequency=from_file.intermediate_frequency if from_file else None,
                solver=solver,
                driver=driver,
            )


def train(values: Values) -> float:
    config, folder = build(TrainConfig, values), run_directory()
    config.claim_threads()
    stored = None
    if isinstance(config.reservoir, StoredReservoir):
        stored = stored_model(config.reservoir.path, config.system).to(config.device)
    shots = gather_shots(config.data, config.system, config, stored)

    # Lightning loads last, so that bad input is refused at once.
    from kerr_readout.readout.lightning import LightningDriver
    from kerr_readout.report import tensorboard

    logger = tensorboard.open_logger(folder)
    readout, sections = _run(config, shots, stored, LightningDriver(logger, config.shows_progress))
    metrics: dict[str, Any] = {"version": METRICS_VERSION, "config": values, "threads": thread_count()}
    for section in sections:
        metrics |= section.metrics
    save_readout(readout, folder / "model.safetensors")
    write_json(folder / "metrics.json", metrics)
    write_page(folder / "report.html", "Kerr reservoir readout", sections, settings=values)
    tensorboard.log_run(logger, values, metrics, sections)
    if not in_sweep():
        print(*(section.text() for section in sections), f"Report: {folder / 'report.html'}", sep="\n\n")
    return metrics["reservoir"]["fidelity"]


def _run(config: TrainConfig, shots: Shots, stored: Readout | None, driver: Driver) -> tuple[Readout, list[Section]]:
    fastest = "fused" if config.device == "cpu" else "torchdiffeq"
    solver, task = config.solver or (fastest if in_sweep() else "torchdiffeq"), config.task
    train, test, simulator = shots.train, shots.test, shots.simulator
    relabel = parity.by_parity if isinstance(task, ParitySettings) and task.head == "parity" else None
    if relabel:
        train, test = relabel(train), map(relabel, test or ())
    if stored:
        train, test = (
            train.with_states(stored.states),
            test and (chunk.with_states(stored.states) for chunk in test),
        )

    readout = config.fit(stored, train, driver, solver)
    if test is None:
        refit = partial(config.fit, stored, driver=plain_loop, solver=fastest)
        comparison = classify.cross_validate(
            readout, train, refit, config.baselines, config.seed, config.shows_progress
        )
    else:
        comparison = classify.compare(readout, train, test, config.baselines, simulator, stored, relabel)
    sections = [classification_section(comparison)]

    if isinstance(task, TomographySettings) and simulator:
        sections.append(tomography_section(run_tomography(readout, simulator, task, config.seed)))
    if isinstance(task, ParitySettings) and simulator:
        monitored = parity.monitored_shots(simulator, task, config.seed)
        monitors = parity.build_monitors(readout, shots.train, simulator, task, config.seed)
        sections.append(parity_section(readout, monitors, monitored))
    return readout, sections


def main() -> None:
    launch("train", train)
