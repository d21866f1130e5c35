"""Runs the head's fit in a Lightning Trainer. Predicting never imports this module."""

import copy
import math
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import lightning
from torch import nn

from kerr_readout.data.records import Records
from kerr_readout.errors import InputError
from kerr_readout.reservoir.head import LinearHead
from kerr_readout.reservoir.lightning import CONVERGED, ReadoutModule
from kerr_readout.reservoir.newton import NewtonFit
from kerr_readout.reservoir.trainer import RecordsDataModule, plain_trainer


@dataclass(frozen=True)
class LightningDriver:
    """Runs a head's fit in the caller's Trainer, or in one of its own with these options."""

    options: dict[str, Any] = field(default_factory=dict)
    progress: bool = False
    trainer: lightning.Trainer | None = None

    def __call__(self, head: LinearHead, fit: NewtonFit, max_steps: int) -> None:
        # Features were computed once, so they stand in for the shots. Double precision lets the fit converge fully.
        labels, states = fit.objective.labels, tuple(map(str, range(fit.states)))
        quadratures = fit.objective.features[: 2 * fit.nodes].reshape(2 * fit.nodes, -1, len(labels)).T
        data = RecordsDataModule(Records(quadratures, labels, states, 1.0))
        module = ReadoutModule(nn.Identity(), precise := copy.deepcopy(head).cpu().double())
        module.given_fit = fit
        module.warns = False
        options = {"max_epochs": max_steps, "log_every_n_steps": 1, "limit_val_batches": 0} | self.options
        bar = "Fitting the head" if self.progress else None
        with nullcontext(self.trainer) if self.trainer else plain_trainer(bar=bar, **options) as trainer:
            first_step = trainer.global_step
            trainer.fit(module, datamodule=data)
        if math.isfinite(module.loss):
            fit.finish(precise.vector(), module.converged)
        elif not first_step and CONVERGED in trainer.callback_metrics:
            # Spawned processes hand back the weights and the logged values, and nothing else.
            fit.finish(precise.vector(), bool(trainer.callback_metrics[CONVERGED]))
        else:
            raise InputError("The Trainer took no step. Give it at least one epoch, and use a new one for each fit.")
