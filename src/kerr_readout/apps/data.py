"""The `data` keys, and the shots that they stand for."""

from dataclasses import dataclass, replace
from typing import ClassVar

from kerr_readout.apps.common import Common
from kerr_readout.apps.config import in_group
from kerr_readout.apps.job import note_unused
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.classifier.model import Model
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.quantum.system import System
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec
from kerr_readout.tasks.classify.plan import UNCORRECTED
from kerr_readout.tasks.split import Split, open_for, split_file, split_simulated


@dataclass(frozen=True)
class SimulatedData:
    train_shots: int
    test_shots: int
    duration: float
    dt: float
    step: float | None
    cutoff: int | None
    backend: str

    # The currents go in as they are.
    calibrate: ClassVar[bool] = False
    intermediate_frequency: ClassVar[None] = None
    uncorrected: ClassVar[tuple[str, ...]] = ()

    def simulator(self, system: System, common: Common) -> Simulator:
        with in_group("data"):
            return Simulator(
                system,
                duration=self.duration,
                dt=self.dt,
                step=self.step,
                cutoff=self.cutoff,
                backend=self.backend,
                device=common.device,
                cache_dir=common.cache_dir,
                progress=common.shows_progress,
            )

    def split(self, system: System, common: Common, model: Model | None = None) -> Split:
        return split_simulated(self.simulator(system, common), self.train_shots, self.test_shots, common.seed)


@dataclass(frozen=True)
class FileData(FileSpec):
    intermediate_frequency: float | str | None = None
    calibrate: bool = True
    train_shots: int | None = None
    test_shots: int | None = None
    uncorrected: tuple[str, ...] = UNCORRECTED

    def open(self, model: Model | None = None, labelled: bool = True) -> ShotFile:
        if self.tones is None and not isinstance(model, Feedline):
            note_unused("it is for a feedline, with data.tones", "data.bit_order", "data.uncorrected")
        file = open_for(model, self, labelled)
        print(file.describe(), flush=True)
        return file

    def split(self, system: System, common: Common, model: Model | None = None) -> Split:
        if model is None:
            note_unused("the shots come from a file", "system")
        return replace(split_file(self.open(model), self.train_shots, self.test_shots, common.seed, model), spec=self)
