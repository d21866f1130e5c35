"""The head's fit under Lightning. Predicting never imports this module."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from kerr_readout.readout.head import LinearHead
from kerr_readout.readout.newton import NewtonFit


class _StepBar(lightning.Callback):
    """Lightning's own bar counts epochs, which these fits do not have."""

    def __init__(self, title: str) -> None:
        self.title = title

    def on_train_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar = tqdm(desc=self.title, total=trainer.max_steps if trainer.max_steps > 0 else None, unit="step")

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar.set_postfix({key: float(value) for key, value in trainer.callback_metrics.items()}, refresh=False)
        self.bar.update()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()


@contextmanager
def quiet_trainer(*, bar: str | None, **options: Any) -> Iterator[lightning.Trainer]:
    """A single-device Trainer without Lightning's banners and advice, which do not apply to fits this small."""
    options = {"accelerator": "cpu", "devices": 1, **options}
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield lightning.Trainer(
                enable_checkpointing=False,
                enable_model_summary=False,
                enable_progress_bar=False,
                callbacks=[_StepBar(bar)] if bar else [],
                # Each job of a sweep is its own fit, whatever Slurm's variables suggest.
                plugins=[LightningEnvironment()],
                **options,
            )
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class HeadModule(lightning.LightningModule):
    """Each training step is one full-batch Newton step on reservoir features that were computed once."""

    def __init__(self, head: LinearHead, fit: NewtonFit) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.head, self.newton = head, fit

    def training_step(self, step: int) -> None:
        self.newton.step()
        self.head.set_vector(self.newton.vector)
        self.log("loss", self.newton.loss, logger=False, batch_size=1)
        if self.logger:
            self.logger.log_metrics({"head/loss": self.newton.loss}, step)
        self.trainer.should_stop = self.newton.converged

    def configure_optimizers(self) -> None:
        return None


@dataclass(frozen=True)
class LightningDriver:
    """Runs a fit in a Lightning Trainer."""

    logger: Logger | None = None
    progress: bool = False

    def __call__(self, head: LinearHead, fit: NewtonFit, max_steps: int) -> None:
        device = head.weights.device
        with (
            quiet_trainer(
                bar="Fitting the head" if self.progress else None, logger=self.logger or False, max_epochs=1
            ) as trainer,
            torch.enable_grad(),
        ):
            trainer.fit(HeadModule(head, fit), iter(range(max_steps)))
        head.to(device)
