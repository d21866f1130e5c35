"""The config groups that several commands share, and the objects they stand for."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from threadpoolctl import threadpool_limits

from kerr_readout.apps.cli import in_sweep
from kerr_readout.apps.config import in_group
from kerr_readout.errors import InputError, SettingError, require_at_least
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.quantum.system import System
from kerr_readout.readout.model import Readout
from kerr_readout.readout.storage import designed_readout, load_readout
from kerr_readout.records.reader import open_shots
from kerr_readout.records.records import Records
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.splits import stratified_order
from kerr_readout.reservoir.network import KerrReservoir

# A file with fewer shots than this is cross-validated.
_FEW_SHOTS = 400
# More training shots than this no longer improve a head.
MOST_TRAIN_SHOTS = 4000


@dataclass(frozen=True)
class Common:
    seed: int
    device: str
    threads: int | None
    cache_dir: Path | None
    progress: bool

    def __post_init__(self) -> None:
        require_at_least("seed", self.seed, 0)
        if self.threads is not None:
            require_at_least("threads", self.threads, 1)
        kind, _, number = self.device.partition(":")
        if kind not in ("cpu", "cuda") or (number and (kind == "cpu" or not number.isdecimal())):
            raise SettingError("device", f"must be cpu, cuda or cuda:N; got {self.device!r}.")
        if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
            raise SettingError("device", f"is {self.device}, but torch finds no such GPU. Use device=cpu.")

    @property
    def shows_progress(self) -> bool:
        return self.progress and not in_sweep()

    def claim_threads(self) -> None:
        """Torch's pool does the parallel work. NumPy's would only compete with it, on matrices too small to share."""
        if self.threads:
            torch.set_num_threads(self.threads)
        threadpool_limits(1, "blas")


@dataclass(frozen=True)
class SimulatedData:
    train_shots: int
    test_shots: int
    duration: float
    dt: float
    step: float | None
    cutoff: int | None
    backend: str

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


@dataclass(frozen=True)
class FileData(FileSpec):
    intermediate_frequency: float | str | None = None
    calibrate: bool = True
    train_shots: int | None = None
    test_shots: int | None = None

    def open(self, model: Readout | None = None, labelled: bool = True) -> ShotFile:
        file = open_shots(self, labelled=labelled, model_shape=(model.samples, model.channels) if model else None)
        print(file.describe(), flush=True)
        return file

    def protect(self, out: Path, *others: Path) -> None:
        """Refuse to write over an input."""
        paths = (
            self.path.values()
            if isinstance(self.path, dict)
            else self.path
            if isinstance(self.path, tuple)
            else [self.path]
        )
        if out.resolve() in [Path(path).resolve() for path in (*paths, *others, self.labels) if path]:
            raise SettingError("out", f"is {out}, which is also an input. Choose another name.")


@dataclass(frozen=True, eq=False)
class Shots:
    """Training shots, and test shots in chunks that can be read once. No test shots means: cross-validate."""

    train: Records
    test: Iterable[Records] | None
    simulator: Simulator | None


def gather_shots(
    data: SimulatedData | FileData,
    system: System,
    common: Common,
    model: Readout | None = None,
    splits: tuple[str, str] = ("train", "test"),
) -> Shots:
    if isinstance(data, FileData):
        return split_file(data.open(model), data, common.seed)
    simulator = data.simulator(system, common)
    _require_each_state(data, len(system.states))
    train = simulator.records(data.train_shots, seed=common.seed, split=splits[0])
    return Shots(train, simulator.stream(data.test_shots, seed=common.seed, split=splits[1]), simulator)


def _require_each_state(data: SimulatedData | FileData, states: int) -> None:
    for key in ("train_shots", "test_shots"):
        if (shots := getattr(data, key)) is not None and shots < states:
            raise SettingError(f"data.{key}", f"must give each of the {states} states a shot, got {shots}.")


def split_file(file: ShotFile, data: FileData, seed: int) -> Shots:
    file.load(file.usable[stratified_order(file.labels[file.usable], seed)[: len(file.states)]]).require_trainable()
    _require_each_state(data, len(file.states))
    total = len(file.usable)
    if total < _FEW_SHOTS and data.train_shots is None and data.test_shots is None:
        return Shots(file.load(), None, None)
    train = data.train_shots or min(total - data.test_shots if data.test_shots else total // 2, MOST_TRAIN_SHOTS)
    if train < 1 or train + (data.test_shots or len(file.states)) > total:
        raise InputError(f"data.train_shots and data.test_shots ask for more than the {total:,} shots in {file.name}.")
    order = file.usable[stratified_order(file.labels[file.usable], seed)]
    rest = order[train:][stratified_order(file.labels[order[train:]], seed)][: data.test_shots]
    return Shots(file.load(order[:train]), file.chunks(rest), None)


@dataclass(frozen=True)
class RandomReservoir:
    nodes: int
    gamma: float | tuple[float, ...]
    alpha: float
    nonlinearity: float
    mu: float
    seed: int
    gamma_spread: float
    nonlinearity_spread: float

    def __post_init__(self) -> None:
        self.draw(channels=1)

    def draw(self, channels: int) -> KerrReservoir:
        return KerrReservoir.random(**asdict(self), inputs=(channels + 1) // 2)


@dataclass(frozen=True)
class StoredReservoir:
    path: Path | None


def stored_model(path: Path | None, system: System) -> Readout:
    """The model in `path`, or else the design that ships for this kind of system."""
    if path:
        return load_readout(path)
    like_the_paper = system.qubits == 2 and system.detection == "homodyne" and (system.dispersive_shifts > 0).all()
    return designed_readout(system.model if like_the_paper else "this system")
