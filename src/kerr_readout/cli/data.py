"""The `data` keys, and the shots that they stand for."""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

from kerr_readout.cli.common import Common
from kerr_readout.cli.config import in_group
from kerr_readout.cli.job import note_unused
from kerr_readout.data.reader import LabFile
from kerr_readout.data.shot_file import ShotFile
from kerr_readout.data.spec import FileSpec
from kerr_readout.errors import SettingError
from kerr_readout.methods.qubits import AnyModel, ChipReadout
from kerr_readout.simulate.simulator import AnySystem, Simulator
from kerr_readout.tasks.plan import UNCORRECTED
from kerr_readout.tasks.sources import Splits, file_splits, open_for
from kerr_readout.tasks.split import split_simulated

# A command asks for it twice, and choosing the step for a user's system takes trial shots.
_simulator = lru_cache(maxsize=1)(Simulator)


@dataclass(frozen=True)
class SimulatedData:
    train_shots: int
    test_shots: int
    duration: float
    dt: float
    step: float | None
    cutoff: int | None
    backend: str

    # A `System`'s currents go in as they are, and any other's are calibrated as a lab's.
    calibrate: ClassVar[None] = None
    intermediate_frequency: ClassVar[None] = None
    uncorrected: ClassVar[tuple[str, ...]] = ()
    qubit_frequency: ClassVar[None] = None
    played: ClassVar[None] = None

    def simulator(self, system: AnySystem, common: Common) -> Simulator:
        with in_group("data"):
            return _simulator(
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

    def splits(self, system: AnySystem, common: Common, model: AnyModel | None = None) -> Splits:
        if isinstance(model, ChipReadout):
            raise SettingError("data.path", "is needed: this model reads a chip's qubits by name, from a file.")
        simulator = self.simulator(system, common)
        return Splits.of(split_simulated(simulator, self.train_shots, self.test_shots, common.seed))


@dataclass(frozen=True)
class FileData(FileSpec):
    intermediate_frequency: float | str | None = None
    calibrate: bool = True
    train_shots: int | None = None
    test_shots: int | None = None
    uncorrected: tuple[str, ...] = UNCORRECTED
    qubit_frequency: float | str | dict[str, float | str] | None = None
    played: float | str | None = None

    def open(self, model: AnyModel | None = None) -> LabFile:
        file = open_for(model, self)
        if file.spec.tones is None:
            note_unused("it is for a feedline, with data.tones", "data.uncorrected")
            if file.places[0].qubit is None:
                note_unused("it is for joint labels, such as a feedline's", "data.bit_order")
        return file

    def splits(self, system: AnySystem, common: Common, model: AnyModel | None = None) -> Splits:
        if model is None:
            note_unused("the shots come from a file", "system")
        return file_splits(self.open(model), (self.train_shots, self.test_shots), common.seed, model, announce)


def announce(shots: ShotFile) -> None:
    print(shots.describe(), flush=True)
