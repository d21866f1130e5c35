"""What a fit needs of Lightning: its batches, its Trainer in one process or in several, and its checkpoints."""

import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import asdict
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler, SequentialSampler, TensorDataset
from tqdm import tqdm

from kerr_readout.ambient import Shared, SilencedLogs, ignoring_warnings
from kerr_readout.data.records import Records
from kerr_readout.errors import InputError, SettingError, require_at_least
from kerr_readout.reservoir.head import HeadSettings, LinearHead
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.solver import Solver

CHECKPOINT_VERSION = 1
# Stands for an argument that is the user's own code.
_OWN = "own"

# The Trainer's arguments that spread a fit over processes, with the values that keep it in this one.
ONE_PROCESS = {"strategy": "auto", "devices": 1, "num_nodes": 1}
_OFF = dict.fromkeys(("enable_checkpointing", "enable_model_summary", "enable_progress_bar", "logger"), False)

Batches = Iterable[tuple[Tensor, Tensor]]

_without_banners = SilencedLogs("lightning")


def describe_arguments(
    reservoir: nn.Module, head: nn.Module, settings: HeadSettings, optimizer: object
) -> dict[str, Any]:
    return {
        "reservoir": _describe_module(reservoir),
        "head": _describe_module(head),
        "settings": asdict(settings),
        "optimizer": optimizer if isinstance(optimizer, str) else {"kind": _OWN},
    }


def _describe_module(module: nn.Module) -> dict[str, Any]:
    if type(module) is KerrReservoir:
        dt = module.dt and float(module.dt)
        arguments = {"nodes": module.nodes, "inputs": module.inputs, "dt": dt, "solver": asdict(module.solver)}
        return {"kind": "reservoir", "arguments": arguments, "dtype": module.gamma.dtype}
    if type(module) is LinearHead:
        states, nodes = module.weights.shape
        arguments = {"states": states, "nodes": nodes, "bias": module.bias is not None}
        return {"kind": "head", "arguments": arguments, "dtype": module.weights.dtype}
    return {"kind": _OWN, "name": type(module).__name__}


def as_module(argument: str, given: nn.Module | Mapping[str, Any]) -> nn.Module:
    """The module itself; or from a description, one of its shape, for the checkpoint's weights to fill."""
    if not isinstance(given, Mapping):
        return given
    if given["kind"] == _OWN:
        raise InputError(
            f"This checkpoint's {argument} is your own {given['name']}, whose code no file holds. Give one of that "
            f"shape: ReadoutModule.load_from_checkpoint(path, {argument}=…)."
        )
    dtype: torch.dtype = given["dtype"]
    arguments = given["arguments"]
    if given["kind"] == "head":
        return LinearHead(**arguments).to(dtype)
    return KerrReservoir.random(**arguments | {"solver": Solver(**arguments["solver"])}).to(dtype)


def own_share(count: int, rank: int, processes: int) -> slice:
    """This process's rows of a batch. In order of rank, the shares make up the batch."""
    if count < processes:
        raise InputError(f"{processes} processes cannot share a batch of {count} shots. Use a larger batch.")
    return slice(count * rank // processes, count * (rank + 1) // processes)


class _Shares(DistributedSampler, SequentialSampler):
    """The rows of each batch that fall to this process. With a `seed`, each epoch has an order of its own.

    Lightning replaces a sampler of any other class: under ddp by one that repeats shots to make the shares equal, and
    with `overfit_batches` by one of single shots.
    """

    def __init__(
        self, data: TensorDataset, batch_size: int | None, seed: int | None, rank: int, processes: int
    ) -> None:
        super().__init__(data, processes, rank, shuffle=seed is not None, seed=seed or 0)
        self.shots = len(data)
        # Fewer shots than processes at the end join the batch before them.
        self.edges = [0, *range(0, self.shots - processes + 1, batch_size or self.shots)[1:], self.shots]
        self.served = 0
        self.resumes_at = 0

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __iter__(self) -> Iterator[Tensor]:  # type: ignore[override]
        order = np.arange(self.shots)
        if self.shuffle:
            np.random.default_rng([self.seed, self.epoch]).shuffle(order)
        self.epoch += 1  # for a loop that never calls set_epoch
        first, self.resumes_at = self.resumes_at, 0
        for index in range(first, len(self)):
            batch = order[self.edges[index] : self.edges[index + 1]]
            self.served = index + 1
            yield torch.from_numpy(batch[own_share(len(batch), self.rank, self.num_replicas)])


class _ResumableLoader(DataLoader):
    """Lightning keeps this state in a checkpoint, so that a fit can go on in the middle of an epoch."""

    sampler: _Shares

    def state_dict(self) -> dict[str, int]:
        return {"served": self.sampler.served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.sampler.resumes_at = state["served"] % len(self.sampler)


class RecordsDataModule(lightning.LightningDataModule):
    """Shots as batches of (traces, labels), with traces of shape (shots, samples, channels).

    Under `strategy="ddp"` the processes share each batch, so the fit is that of one process.

    Examples:
        >>> next(iter(kr.RecordsDataModule(train, batch_size=16).train_dataloader()))[0].shape
        torch.Size([16, 400, 1])

    Args:
        train: The training shots.
        validation: Shots for `trainer.validate`, and for early stopping.
        test: Shots for `trainer.test` and `trainer.predict`. Without them, that takes the validation or training shots.
        batch_size: Shots a step, over all processes. None takes them all at once, as Newton and L-BFGS need.
        seed: Of the order of the training batches, which is new in each epoch.
    """

    def __init__(
        self,
        train: Records,
        validation: Records | None = None,
        test: Records | None = None,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if batch_size is not None:
            require_at_least("batch_size", batch_size, 1)
        require_at_least("seed", seed, 0)
        self.train = train
        self.validation = validation
        self.test = test
        self.batch_size = batch_size
        self.seed = seed

    def _loader(self, records: Records | None, seed: int | None = None, kind: type[DataLoader] = DataLoader) -> Batches:
        if records is None:
            return []
        shots = records.with_states(self.train.states)
        data = TensorDataset(torch.tensor(shots.traces), torch.tensor(shots.labels, dtype=torch.int64))
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        sampler = _Shares(data, self.batch_size, seed, rank, processes)
        # Its own generator, so that it draws nothing from the caller's.
        return kind(data, batch_size=None, sampler=sampler, generator=torch.Generator())

    def train_dataloader(self) -> Batches:
        shuffles = self.batch_size and not getattr(self.trainer, "overfit_batches", 0)
        return self._loader(self.train, self.seed if shuffles else None, _ResumableLoader)

    def val_dataloader(self) -> Batches:
        return self._loader(self.validation)

    def test_dataloader(self) -> Batches:
        return self._loader(self.test)

    def predict_dataloader(self) -> Batches:
        return self._loader(next(shots for shots in (self.test, self.validation, self.train) if shots is not None))


class _StepBar(lightning.Callback):
    """One bar over the whole fit. Lightning's own starts afresh with each epoch."""

    def __init__(self, title: str) -> None:
        self.title = title

    def on_train_start(self, trainer: lightning.Trainer, *_: object) -> None:
        total = trainer.max_steps if trainer.max_steps > 0 else None
        self.bar = tqdm(desc=self.title, total=total, unit="step", leave=False, disable=not trainer.is_global_zero)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: object) -> None:
        self.bar.update()

    def on_train_end(self, *_: object) -> None:
        self.bar.close()


class _KeepSignals(lightning.Callback):
    """Lightning's handler would turn SIGTERM into a clean exit, so the earlier one is put back as training starts."""

    def on_fit_start(self, *_: object) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: lightning.Trainer, *_: object) -> None:
        if threading.current_thread() is threading.main_thread() and self.handler is not None:
            signal.signal(signal.SIGTERM, self.handler)
            if trainer.received_sigterm:
                signal.raise_signal(signal.SIGTERM)


@contextmanager
def _as_rank_zero() -> Iterator[None]:
    rank = rank_zero_only.rank  # type: ignore[attr-defined]
    LightningEnvironment().set_global_rank(0)
    try:
        yield
    finally:
        LightningEnvironment().set_global_rank(rank)


# Lightning's loggers write nothing where a cluster's variables name another rank, even if each rank is its own job.
writing_logs = Shared(lambda: _as_rank_zero() if rank_zero_only.rank else nullcontext())  # type: ignore[attr-defined]


def _may_spread(options: Mapping[str, Any]) -> bool:
    """Whether these arguments of a Trainer may ask for other processes. A list of one device does not."""
    sizes = {key: len(value) if isinstance(value, list) else value for key, value in options.items()}
    return any(sizes.get(key, alone) != alone for key, alone in ONE_PROCESS.items())


class Rank(NamedTuple):
    rank: int
    processes: int


def place_among(options: Mapping[str, Any]) -> Rank:
    """Of this process, among those of a Trainer with these arguments."""
    if not _may_spread(options):
        return Rank(0, 1)
    with plain_trainer(**options) as trainer:
        return Rank(trainer.global_rank, trainer.world_size)


def leads(options: Mapping[str, Any]) -> bool:
    """Whether this is the one process that writes and prints."""
    return place_among(options).rank == 0


@contextmanager
def plain_trainer(*, bar: str | None = None, **options: Any) -> Iterator[lightning.Trainer]:
    """A Trainer that takes over no signal, and obeys no cluster's variables unless it is to use several processes."""
    is_alone = not _may_spread(options)
    plugins = [LightningEnvironment()] if is_alone else None
    options = {"accelerator": "cpu", "devices": 1, "plugins": plugins, **_OFF, **options}
    options["callbacks"] = [*(options.get("callbacks") or ()), _KeepSignals(), *([_StepBar(bar)] if bar else [])]
    logs = writing_logs() if is_alone and options["logger"] else nullcontext()
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning's banners and advice do not apply to fits this small.
    with logs, _without_banners(), ignoring_warnings(module=r"lightning\."), torch.enable_grad():
        if SLURMEnvironment.detect():
            # There Lightning resumes from any hpc_ckpt file in its root folder, which may be another job's.
            options.setdefault("default_root_dir", "lightning_logs")
        try:
            trainer = lightning.Trainer(**options)
        except (TypeError, ValueError, MisconfigurationException) as error:
            raise SettingError("trainer", f"is not what Lightning takes: {error}") from None
        try:
            yield trainer
        except SystemExit as stop:
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            # Lightning answers Ctrl-C by ignoring it from then on and leaving with status 1.
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
