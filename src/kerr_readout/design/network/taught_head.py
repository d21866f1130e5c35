"""Fitting to a twin's shots with Lightning, in place of the few calibration shots: any module, and a network's head.

The targets are the twin's posterior for each shot, which is right on average and far steadier than the shot's label.
"""

from dataclasses import replace
from typing import NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.data.records import Records
from kerr_readout.design.network.rounds import bounded_loss
from kerr_readout.design.network.search import calibrate_head, reading_at
from kerr_readout.methods.contract import Provenance
from kerr_readout.methods.odds import softmax
from kerr_readout.reservoir.head import LinearHead, NewtonFit, design_matrix, fit_head
from kerr_readout.reservoir.readout import Readout
from kerr_readout.reservoir.trainer import plain_trainer
from kerr_readout.twin.model import Twin

_LBFGS_STEPS = 45

# A head learns from so many shots, or from fewer if they would hold more than so many values.
_MOST_SHOTS = 6000
_FEWEST_SHOTS = 1000
_MOST_VALUES = 8_000_000
_SHOTS_AT_ONCE = 1000
# Readout times that are tried, by a quick fit to so many shots. The best few are fitted in full.
_TIMES = 16
_TRIAL_SHOTS = 1500
_TRIAL_STEPS = 25
_FINALISTS = 4
# With so many shots the penalty only keeps a trial's weights finite.
_PENALTY = 1e-6
# A direction in which a trial's loss is flatter than this share of its mean curvature is scaled as if it were not.
_FLATTEST = 1e-6


class _Distillation(lightning.LightningModule):
    """L-BFGS on some students at once, each with features of its own, towards the same targets."""

    def __init__(self, students: list[nn.Module]) -> None:
        super().__init__()
        self.students = nn.ModuleList(students)

    def losses(self, features: Tensor, targets: Tensor) -> Tensor:
        """Each student's, from `features` (students, shots, 1, size)."""
        pairs = zip(self.students, features, strict=True)
        return torch.stack([bounded_loss(student(own)[:, 0], targets).mean() for student, own in pairs])

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        return self.losses(*batch).sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        free = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return torch.optim.LBFGS(free, max_iter=_LBFGS_STEPS, line_search_fn="strong_wolfe")


def distil(students: list[nn.Module], features: np.ndarray, targets: np.ndarray) -> int:
    """Returns the place of the student that ends with the least loss."""
    module = _Distillation(students)
    batch = torch.from_numpy(features).float(), torch.from_numpy(targets).float()
    with plain_trainer(max_epochs=1) as trainer:
        trainer.fit(module, iter([batch]))
    with torch.no_grad():
        return int(module.losses(*batch).argmin())


class _ScaledHead(nn.Module):
    """A trial's head, moved in coordinates in which that trial's loss is round. L-BFGS needs few steps there."""

    start: Tensor
    axes: Tensor

    def __init__(self, trial: NewtonFit) -> None:
        super().__init__()
        self.head = LinearHead(trial.states, trial.nodes, bias=True).requires_grad_(False)
        start = trial.vector
        curvatures, axes = np.linalg.eigh(trial.curvature_at(start))
        scales = np.maximum(abs(curvatures), _FLATTEST * curvatures.mean()) ** -0.5
        self.register_buffer("start", torch.tensor(start, dtype=torch.float32))
        self.register_buffer("axes", torch.tensor(axes * scales, dtype=torch.float32))
        self.step = nn.Parameter(torch.zeros_like(self.start))

    def _vector(self) -> Tensor:
        return self.start + self.axes @ self.step

    def forward(self, quadratures: Tensor) -> Tensor:
        own = dict(self.head.named_parameters())
        pieces = self._vector().split([each.numel() for each in own.values()])
        moved = {name: piece.view_as(each) for (name, each), piece in zip(own.items(), pieces, strict=True)}
        return torch.func.functional_call(self.head, moved, quadratures)

    def plain(self) -> LinearHead:
        self.head.set_vector(self._vector().detach().numpy())
        return self.head.requires_grad_()


class _TwinShots(NamedTuple):
    """Of a twin's shots: the network's response at some times (shots, times, 2K), the labels, and the posterior."""

    quadratures: np.ndarray
    labels: np.ndarray
    targets: np.ndarray


def _twin_shots(readout: Readout, twin: Twin, times: np.ndarray, batches: int) -> _TwinShots:
    parts = []
    for seed in range(batches):
        shots = twin.sample(_SHOTS_AT_ONCE, seed)
        targets = softmax(twin.conditioned_logits(twin.frontend(shots.traces)))
        parts.append((readout.quadratures(shots.traces)[:, times].cpu().numpy(), shots.labels, targets))
    return _TwinShots(*map(np.concatenate, zip(*parts, strict=True)))


def taught_readout(readout: Readout, twin: Twin, train: Records) -> Readout:
    """The same network and front end, with another head and readout time. Both were fitted to `train`."""
    bins = len(readout.ends)
    times = np.unique(np.linspace(0, bins, _TIMES + 1)[1:].round().astype(int).clip(min=1) - 1)
    shots = int(np.clip(_MOST_VALUES // train.traces[0].size, _FEWEST_SHOTS, _MOST_SHOTS))
    batches = shots // _SHOTS_AT_ONCE
    quadratures, labels, targets = _twin_shots(readout, twin, times, batches)

    at_each_time = (design_matrix(quadratures[:_TRIAL_SHOTS, [index]], bias=True) for index in range(len(times)))
    trials = [fit_head(features, labels[:_TRIAL_SHOTS], _PENALTY, _TRIAL_STEPS) for features in at_each_time]
    finalists = np.argsort([trial.loss for trial in trials])[:_FINALISTS]
    heads = [_ScaledHead(trials[index]) for index in finalists]
    best = distil(list(heads), np.moveaxis(quadratures[:, finalists, None], 1, 0), targets)

    settings, readout_index = reading_at((times[finalists[best]] + 1) / bins, bins)
    drawn = batches * _SHOTS_AT_ONCE
    provenance = Provenance(train_shots=len(train), twin_shots=drawn)
    calibration = replace(readout.calibration.made_from(provenance), readout_index=readout_index)
    head = heads[best].plain().to(readout.reservoir.gamma)
    taught = Readout.of_parts(readout.reservoir, head, settings, calibration, readout.solver)
    calibrate_head(taught, train, twin.sample(min(drawn, 2 * _SHOTS_AT_ONCE), seed=batches))
    return taught
