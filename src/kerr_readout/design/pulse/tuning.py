"""The families of pulses, and Adam on several at once in Lightning, within limits that a Lagrangian holds."""

from collections.abc import Iterator
from typing import NamedTuple

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from kerr_readout.design.pulse.ensemble import Ensemble, in_steps
from kerr_readout.design.pulse.forecast import STEPS, Appraisal, Objective
from kerr_readout.reservoir.trainer import plain_trainer

DESIGNED = "designed"
TWO_STEP = "two_step"
CLEAR = "clear"
# At the start, filling and emptying take at most this share of the slot.
_MOST_IN_EDGES = 0.7

_ITERATIONS = 300
_LOG_EVERY = 10
_CORRECT_EVERY = 40
_LEARNING_RATE = 0.12
_MOMENTA = (0.8, 0.95)
# The limits are soft at first, so that a pulse can move along them.
_FIRST_STIFFNESS = 2.0
_LAST_STIFFNESS = 60.0
# In each iteration the multipliers take up this share of the penalties' push.
_MULTIPLIER_RATE = 0.1
# Of two pulses that read alike, the smoother one wins.
_ROUGHNESS = 0.0015


class Start(NamedTuple):
    """Segments, with their heights over the played one and their lengths in 1/κ. One of length 0 takes the rest."""

    heights: tuple[float, ...]
    lengths: tuple[float, ...]

    def shares(self, slot: float) -> Tensor:
        """Of a slot that is so many 1/κ long."""
        shares = torch.tensor(self.lengths, dtype=torch.float64) / max(slot, sum(self.lengths) / _MOST_IN_EDGES)
        return torch.where(shares > 0, shares, 1 - shares.sum())


# A two-step pulse ends with a wait, whose height stays zero. CLEAR (arXiv 1503.01456) fills and empties the resonator
# with two segments each. Here every segment has a length of its own, which can only help it.
STARTS = {
    DESIGNED: [
        Start((2.0, 0.9, -1.5, 0.6, 0.0), (1.0, 0, 1.5, 1.0, 1.0)),
        Start((1.0, -0.5, 0.9, -1.0, 1.5), (1.0, 1.0, 0, 1.0, 1.0)),
        Start((1.5, 1.0, -0.5, 1.0, -0.5), (1.0, 1.0, 0, 1.0, 1.0)),
    ],
    TWO_STEP: [Start((2.0, 0.9, 0.0), (1.0, 0, 5.0)), Start((1.2, 0.9, 0.0), (2.0, 0, 7.0))],
    CLEAR: [
        Start((2.0, 0.7, 0.9, -1.5, 0.8), (1.0, 0.7, 0, 1.5, 1.0)),
        Start((1.5, 1.0, 0.9, -0.5, 0.2), (1.5, 1.5, 0, 2.5, 2.0)),
    ],
}


def _shares_of_pieces(lengths: Tensor, pieces: int) -> Tensor:
    """How much of each piece lies in each segment, (pieces, segments)."""
    edges = pieces * torch.cat([lengths.new_zeros(1), lengths.cumsum(dim=0)])
    return (edges - torch.arange(pieces)[:, None]).clamp(0, 1).diff(dim=1)


class Shape(nn.Module):
    """`heights` have their real and imaginary parts along the last axis."""

    def __init__(self, heights: Tensor, is_complex: bool) -> None:
        super().__init__()
        parts = [heights, torch.zeros_like(heights)] if is_complex else [heights]
        self.heights = nn.Parameter(torch.stack(parts, dim=1))

    @torch.no_grad()
    def clip(self, amplitude: float) -> None:
        self.heights.div_((self.heights.norm(dim=1, keepdim=True) / amplitude).clamp(min=1))

    def forward(self) -> Tensor:
        return self.heights


class Segments(Shape):
    def __init__(self, heights: Tensor, is_complex: bool, lengths: Tensor, pieces: int) -> None:
        super().__init__(heights, is_complex)
        self.log_lengths = nn.Parameter(lengths.log())
        self.is_driven = heights != 0
        self.pieces = pieces

    def forward(self) -> Tensor:
        return (_shares_of_pieces(self.log_lengths.softmax(dim=0), self.pieces) * self.is_driven) @ self.heights


def shape_of(family: str, start: Start, slot: float, pieces: int, is_complex: bool) -> Shape:
    """`slot` is in 1/κ."""
    heights = torch.tensor(start.heights, dtype=torch.float64)
    lengths = start.shares(slot)
    if family == DESIGNED:
        return Shape(_shares_of_pieces(lengths, pieces) @ heights, is_complex)
    return Segments(heights, is_complex, lengths, pieces)


class PulseSearch(NamedTuple):
    """A family of pulses, the slot to tune it for, and how many of its starts to try."""

    family: str
    samples: int
    starts: int


class Monitor(NamedTuple):
    """Where tuning shows its progress. Tags in the log begin with `prefix`."""

    logger: Logger | None = None
    shows_bar: bool = False
    prefix: str = ""


class _Attempt(NamedTuple):
    """One start of a search. A shape gives the factors of `pieces`, (samples, pieces)."""

    search: PulseSearch
    shape: Shape
    pieces: np.ndarray

    def stepped_pieces(self) -> Tensor:
        """(pieces, `STEPS`)."""
        return torch.tensor(np.array([in_steps(piece, STEPS) for piece in self.pieces.T]))

    @torch.no_grad()
    def heights(self) -> np.ndarray:
        return _as_heights(torch.from_numpy(self.pieces) @ self.shape()).numpy()


def _candidates(ensemble: Ensemble, search: PulseSearch) -> Iterator[_Attempt]:
    pieces = ensemble.usual_height * ensemble.generator.pieces(search.samples)
    slot = ensemble.in_bins(search.samples) * ensemble.fit.best.resonator.kappa
    for start in STARTS[search.family][: search.starts]:
        yield _Attempt(
            search, shape_of(search.family, start, slot, len(pieces.T), ensemble.generator.is_complex), pieces
        )


class _PulseModule(lightning.LightningModule):
    def __init__(self, ensemble: Ensemble, candidates: list[_Attempt], iterations: int, prefix: str) -> None:
        super().__init__()
        self.candidates = candidates
        self.iterations = iterations
        self.prefix = prefix
        self.shapes = nn.ModuleList(each.shape for each in candidates)
        self.stepped = nn.utils.rnn.pad_sequence([each.stepped_pieces() for each in candidates], batch_first=True).mT
        self.amplitude = ensemble.generator.amplitude / ensemble.usual_height
        self.objective = Objective(ensemble, [each.search.samples for each in candidates])
        self.multipliers = torch.zeros(())

    def train_dataloader(self) -> Iterator[int]:
        return iter(range(self.iterations))

    def training_step(self, iteration: int) -> Tensor:
        if iteration > self.iterations / 2 and iteration % _CORRECT_EVERY == 0:
            self.objective.correct([each.heights() for each in self.candidates])
        factors = nn.utils.rnn.pad_sequence([shape() for shape in self.shapes], batch_first=True)
        appraisal = self.objective(_as_heights(self.stepped @ factors))
        if iteration % _LOG_EVERY == 0 or iteration == self.iterations - 1:
            self._log(appraisal, iteration)
        stiffness = _FIRST_STIFFNESS * (_LAST_STIFFNESS / _FIRST_STIFFNESS) ** (iteration / self.iterations)
        pushes = (self.multipliers + stiffness * appraisal.excesses).relu()
        self.multipliers = self.multipliers + _MULTIPLIER_RATE * (pushes.detach() - self.multipliers)
        penalty = pushes.square().sum() / (2 * stiffness)
        return appraisal.errors.log().sum() + penalty + _ROUGHNESS * factors.diff(dim=1).square().sum()

    def _log(self, appraisal: Appraisal, iteration: int) -> None:
        if not self.logger:
            return
        values = {}
        for search, index in _best_starts(self.candidates, appraisal.errors).items():
            name = f"{search.family}_{search.samples}_samples"
            values[f"{self.prefix}error/{name}"] = appraisal.errors[index].item()
            values[f"{self.prefix}excess/{name}"] = appraisal.excesses[index].max().item()
        self.logger.log_metrics(values, iteration)

    def on_train_batch_end(self, *_: object) -> None:
        for candidate in self.candidates:
            candidate.shape.clip(self.amplitude)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimiser = torch.optim.Adam(self.parameters(), _LEARNING_RATE, betas=_MOMENTA, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.iterations)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _as_heights(parts: Tensor) -> Tensor:
    return parts[..., 0] if parts.shape[-1] == 1 else torch.view_as_complex(parts)


def _best_starts(candidates: list[_Attempt], errors: Tensor) -> dict[PulseSearch, int]:
    """For each search, the place of its candidate with the least error."""
    worst_first = errors.argsort(descending=True).tolist()
    return {candidates[index].search: index for index in worst_first}


def tune(
    ensemble: Ensemble, searches: list[PulseSearch], monitor: Monitor, effort: float = 1.0
) -> dict[PulseSearch, np.ndarray]:
    """Each search's pulse, from the best of its family's starts. `effort` is a share of the usual iterations."""
    candidates = [candidate for search in searches for candidate in _candidates(ensemble, search)]
    module = _PulseModule(ensemble, candidates, round(effort * _ITERATIONS), monitor.prefix)
    bar = "Designing the pulse" if monitor.shows_bar else None
    with plain_trainer(bar=bar, max_steps=module.iterations, logger=monitor.logger or False) as trainer:
        trainer.fit(module)
    pulses = module.objective.fine_trials.within_limits([candidate.heights() for candidate in candidates])
    errors = module.objective(torch.tensor(np.array([in_steps(pulse, STEPS) for pulse in pulses]))).errors
    return {search: pulses[index] for search, index in _best_starts(candidates, errors).items()}
