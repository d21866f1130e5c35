"""A Lightning Trainer for the package's own fits, which leaves the process as it found it."""

import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from kerr_readout.ambient import Shared, SilencedLogs, ignoring_warnings
from kerr_readout.errors import SettingError

# The Trainer's arguments that spread a fit over processes, with the values that keep it in this one.
ONE_PROCESS = {"strategy": "auto", "devices": 1, "num_nodes": 1}
_OFF = dict.fromkeys(("enable_checkpointing", "enable_model_summary", "enable_progress_bar", "logger"), False)

_without_banners = SilencedLogs("lightning")


class _StepBar(lightning.Callback):
    """One bar over the whole fit. Lightning's own starts afresh with each epoch."""

    def __init__(self, title: str) -> None:
        self.title = title

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        total = trainer.max_steps if trainer.max_steps > 0 else None
        self.bar = tqdm(desc=self.title, total=total, unit="step", leave=False, disable=not trainer.is_global_zero)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()


def _nothing(*args: Any, **kwargs: Any) -> None:
    pass


class _PlainTrainer(lightning.Trainer):
    """Lightning has no switch for the three things that this leaves out."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # Its handler would turn SIGTERM into a clean exit.
        self._signal_connector.register_signal_handlers = _nothing  # type: ignore[method-assign]
        # Under Slurm it would resume from any other job's checkpoint in the working folder.
        self._checkpoint_connector._parse_ckpt_path = _nothing  # type: ignore[method-assign]

    def _run_stage(self) -> Any:
        """Around its sanity check Lightning saves and restores every random state, which rewinds other threads' too."""
        if not self.training or self._detect_anomaly:
            return super()._run_stage()
        self.strategy.barrier("run-stage")
        self.lightning_module.zero_grad()
        return self.fit_loop.run()


@contextmanager
def _as_rank_zero() -> Iterator[None]:
    rank = rank_zero_only.rank  # type: ignore[attr-defined]
    rank_zero_only.rank = 0  # type: ignore[attr-defined]
    try:
        yield
    finally:
        rank_zero_only.rank = rank  # type: ignore[attr-defined]


# Lightning's loggers write nothing where a cluster's variables name another rank, even if each rank is its own job.
writing_logs = Shared(lambda: _as_rank_zero() if rank_zero_only.rank else nullcontext())  # type: ignore[attr-defined]


def _may_spread(options: Mapping[str, Any]) -> bool:
    """Whether these arguments of a Trainer may ask for other processes. A list of one device does not."""
    sizes = {key: len(value) if isinstance(value, list) else value for key, value in options.items()}
    return any(sizes.get(key, alone) != alone for key, alone in ONE_PROCESS.items())


class Place(NamedTuple):
    rank: int
    processes: int


def place_among(options: Mapping[str, Any]) -> Place:
    """Of this process, among those of a Trainer with these arguments."""
    if not _may_spread(options):
        return Place(0, 1)
    with plain_trainer(**options) as trainer:
        return Place(trainer.global_rank, trainer.world_size)


def leads(options: Mapping[str, Any]) -> bool:
    """Whether this is the one process that writes and prints."""
    return place_among(options).rank == 0


@contextmanager
def plain_trainer(*, bar: str | None = None, **options: Any) -> Iterator[lightning.Trainer]:
    """A Trainer that takes over no signal, and obeys no cluster's variables unless it is to use several processes."""
    is_alone = not _may_spread(options)
    plugins = [LightningEnvironment()] if is_alone else None
    options = {"accelerator": "cpu", "devices": 1, "plugins": plugins, **_OFF, **options}
    options["callbacks"] = [*(options.get("callbacks") or ()), *([_StepBar(bar)] if bar else [])]
    logs = writing_logs() if is_alone and options["logger"] else nullcontext()
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning's banners and advice do not apply to fits this small.
    with logs, _without_banners(), ignoring_warnings(module=r"lightning\."), torch.enable_grad():
        try:
            trainer = _PlainTrainer(**options)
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
