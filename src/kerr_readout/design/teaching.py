"""Fitting a head, or a linear filter, to a twin's shots in place of the few calibration shots.

The targets are the twin's posterior for each shot, which is right on average and far steadier than the shot's label.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.baselines.filters import WeightedFilter
from kerr_readout.classifier.base import fit_prepared
from kerr_readout.classifier.calibration import Provenance
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.reading import softmax
from kerr_readout.design.module import bounded_loss
from kerr_readout.design.search import finish, reading_at
from kerr_readout.readout.head import LinearHead
from kerr_readout.readout.model import Readout
from kerr_readout.readout.newton import NewtonFit
from kerr_readout.readout.objective import CrossEntropy, design_matrix, ridge
from kerr_readout.readout.trainer import plain_trainer
from kerr_readout.records.records import Records
from kerr_readout.twin.model import Twin

# A head learns from so many shots, or from fewer if they would hold more than so many values. A filter's shots need no
# samples and no network, so they cost next to nothing.
_MOST_SHOTS = 6000
_FEWEST_SHOTS = 1000
_MOST_VALUES = 8_000_000
_FILTER_SHOTS = 20_000
_SHOTS_AT_ONCE = 1000
# Readout times that are tried, by a quick fit to so many shots. The best few get the whole lesson.
_TIMES = 16
_TRIAL_SHOTS = 1500
_TRIAL_STEPS = 25
_FINALISTS = 4
# With so many shots the penalty only keeps a trial's weights finite.
_PENALTY = 1e-6
_LBFGS_STEPS = 45
# A filter is sought among so many of the directions in which the twin's paths differ. The rest hold only noise.
_FILTER_DIRECTIONS = 12
# A direction in which a trial's loss is flatter than this share of its mean curvature is scaled as if it were not.
_FLATTEST = 1e-6


class _ScaledHead(nn.Module):
    """A trial's head, moved in coordinates in which that trial's loss is round. L-BFGS needs few steps there."""

    start: Tensor
    axes: Tensor

    def __init__(self, trial: NewtonFit) -> None:
        super().__init__()
        self.head = LinearHead(trial.states, trial.nodes, bias=True).requires_grad_(False)
        start = trial.vector
        trial.seed_angles()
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


class _Affine(nn.Module):
    """As `nn.Linear`, whose random start would move the caller's generator."""

    def __init__(self, weights: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self.weights = nn.Parameter(weights)
        self.offsets = nn.Parameter(offsets)

    def forward(self, values: Tensor) -> Tensor:
        return values @ self.weights.T + self.offsets


class _Lesson(lightning.LightningModule):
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


def _best_after_lesson(students: list[nn.Module], features: np.ndarray, targets: np.ndarray) -> int:
    lesson = _Lesson(students)
    batch = torch.from_numpy(features).float(), torch.from_numpy(targets).float()
    with plain_trainer(max_epochs=1) as trainer:
        trainer.fit(lesson, iter([batch]))
    with torch.no_grad():
        return int(lesson.losses(*batch).argmin())


class _Examples(NamedTuple):
    """Of a twin's shots: the network's response at some times (shots, times, 2K), the labels, and the posterior."""

    quadratures: np.ndarray
    labels: np.ndarray
    targets: np.ndarray


def _examples(readout: Readout, twin: Twin, times: np.ndarray, batches: int) -> _Examples:
    parts = []
    for seed in range(batches):
        shots = twin.sample(_SHOTS_AT_ONCE, seed)
        targets = softmax(twin.conditioned_logits(twin.frontend(shots.traces)))
        parts.append((readout.quadratures(shots.traces)[:, times].cpu().numpy(), shots.labels, targets))
    return _Examples(*map(np.concatenate, zip(*parts, strict=True)))


def _first_head(quadratures: np.ndarray, labels: np.ndarray) -> NewtonFit:
    prior = ridge(labels.max() + 1, quadratures.shape[2], _PENALTY, bias=True)
    fit = NewtonFit(CrossEntropy(design_matrix(quadratures[:_TRIAL_SHOTS], bias=True), labels[:_TRIAL_SHOTS], prior))
    fit.run(_TRIAL_STEPS)
    return fit


def taught_readout(readout: Readout, twin: Twin, train: Records) -> Readout:
    """The same network and front end, with another head and readout time. Both were fitted to `train`."""
    bins = len(readout.ends)
    times = np.unique(np.linspace(0, bins, _TIMES + 1)[1:].round().astype(int).clip(min=1) - 1)
    shots = int(np.clip(_MOST_VALUES // train.traces[0].size, _FEWEST_SHOTS, _MOST_SHOTS))
    batches = shots // _SHOTS_AT_ONCE
    quadratures, labels, targets = _examples(readout, twin, times, batches)

    trials = [_first_head(quadratures[:, [index]], labels) for index in range(len(times))]
    finalists = np.argsort([trial.loss for trial in trials])[:_FINALISTS]
    heads = [_ScaledHead(trials[index]) for index in finalists]
    best = _best_after_lesson(list(heads), np.moveaxis(quadratures[:, finalists, None], 1, 0), targets)

    settings, readout_index = reading_at((times[finalists[best]] + 1) / bins, bins)
    drawn = batches * _SHOTS_AT_ONCE
    taught = replace(
        readout,
        head=heads[best].plain().to(readout.reservoir.gamma),
        settings=settings,
        readout_index=readout_index,
        notes={"train_shots": len(train), "twin_shots": drawn},
        provenance=Provenance(train_shots=len(train), twin_shots=drawn),
    )
    finish(taught, train, twin.sample(min(drawn, 2 * _SHOTS_AT_ONCE), seed=batches))
    return taught


def _telling_directions(twin: Twin) -> Tensor:
    """The principal axes of the twin's whitened paths and of their wander, (values, directions)."""
    wanders = twin.wanders * twin.variances.sqrt()[:, None, None]
    weighted = torch.cat([twin.means[None], wanders]) * twin.priors.mean(dim=1, keepdim=True).sqrt()
    return torch.linalg.svd(weighted.flatten(0, 1), full_matrices=False).Vh[:_FILTER_DIRECTIONS].T


@dataclass(eq=False)
class TaughtFilter(WeightedFilter):
    """A linear filter on a twin's bins, fitted as a taught head is.

    Args:
        twin: One that is already fitted to the same shots. It serves one fit.
    """

    twin: Twin | None = None

    def _fit(self, prepared: Prepared) -> None:
        twin = self.twin or fit_prepared(Twin(), prepared)
        self.twin = None
        labels = np.arange(_FILTER_SHOTS) % len(twin.states)
        shots = twin.conditioned_draws(labels, np.random.default_rng(0))
        directions = _telling_directions(twin)
        # Whitened values suit L-BFGS, and there the states' jump-free traces are a good start.
        means = twin.means[: len(twin.states)] @ directions
        student = _Affine(means, -means.square().sum(dim=1) / 2)
        features = (twin.white(shots) @ directions).numpy()
        _best_after_lesson([student], features[None, :, None], softmax(twin.conditioned_logits(shots)))

        @torch.no_grad()
        def logits(conditioned: np.ndarray) -> np.ndarray:
            return student(twin.white(conditioned) @ directions).double().numpy()

        self.calibration = replace(
            self.calibration,
            frontend=twin.frontend,
            notes={"train_shots": len(prepared.raw), "twin_shots": _FILTER_SHOTS},
            provenance=Provenance(train_shots=len(prepared.raw), twin_shots=_FILTER_SHOTS),
        )
        self.adopt(logits, Records(shots, labels, twin.states, twin.dt))
