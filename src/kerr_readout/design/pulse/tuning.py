"""Adam on several pulses at once, in Lightning. An augmented Lagrangian holds them to their limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import Logger
from torch import Tensor, nn

from kerr_readout.design.pulse.bench import Bench, in_steps
from kerr_readout.design.pulse.objective import STEPS, Appraisal, Objective
from kerr_readout.design.pulse.shapes import STARTS, Shape, shape_of
from kerr_readout.readout.trainer import plain_trainer

_ROUNDS = 300
_LOG_EVERY = 10
_CORRECT_EVERY = 40
_LEARNING_RATE = 0.12
_MOMENTA = (0.8, 0.95)
# The limits are soft at first, so that a pulse can move along them.
_FIRST_STIFFNESS = 2.0
_LAST_STIFFNESS = 60.0
# In each round the multipliers take up this share of the penalties' push.
_MULTIPLIER_RATE = 0.1
# Of two pulses that read alike, the smoother one wins.
_ROUGHNESS = 0.0015


class Entry(NamedTuple):
    """A family of pulses, the slot to tune it for, and how many of its starts to try."""

    family: str
    samples: int
    starts: int


class Monitor(NamedTuple):
    """Where tuning shows its progress. Tags in the log begin with `prefix`."""

    logger: Logger | None = None
    shows_bar: bool = False
    prefix: str = ""


class _Candidate(NamedTuple):
    """One start of an entry. A shape gives the factors of `pieces`, (samples, pieces)."""

    entry: Entry
    shape: Shape
    pieces: np.ndarray

    def stepped_pieces(self) -> Tensor:
        """(pieces, `STEPS`)."""
        return torch.tensor(np.array([in_steps(piece, STEPS) for piece in self.pieces.T]))

    @torch.no_grad()
    def heights(self) -> np.ndarray:
        return _as_heights(torch.from_numpy(self.pieces) @ self.shape()).numpy()


def _candidates(bench: Bench, entry: Entry) -> Iterator[_Candidate]:
    pieces = bench.usual_height * bench.generator.pieces(entry.samples)
    slot = bench.in_bins(entry.samples) * bench.fit.best.resonator.kappa
    for start in STARTS[entry.family][: entry.starts]:
        yield _Candidate(entry, shape_of(entry.family, start, slot, len(pieces.T), bench.generator.is_complex), pieces)


class _PulseModule(lightning.LightningModule):
    def __init__(self, bench: Bench, candidates: list[_Candidate], rounds: int, prefix: str) -> None:
        super().__init__()
        self.candidates = candidates
        self.rounds = rounds
        self.prefix = prefix
        self.shapes = nn.ModuleList(each.shape for each in candidates)
        self.stepped = nn.utils.rnn.pad_sequence([each.stepped_pieces() for each in candidates], batch_first=True).mT
        self.amplitude = bench.generator.amplitude / bench.usual_height
        self.objective = Objective(bench, [each.entry.samples for each in candidates])
        self.multipliers = torch.zeros(())

    def train_dataloader(self) -> Iterator[int]:
        return iter(range(self.rounds))

    def training_step(self, round_: int) -> Tensor:
        if round_ > self.rounds / 2 and round_ % _CORRECT_EVERY == 0:
            self.objective.correct([each.heights() for each in self.candidates])
        factors = nn.utils.rnn.pad_sequence([shape() for shape in self.shapes], batch_first=True)
        appraisal = self.objective(_as_heights(self.stepped @ factors))
        if round_ % _LOG_EVERY == 0 or round_ == self.rounds - 1:
            self._log(appraisal, round_)
        stiffness = _FIRST_STIFFNESS * (_LAST_STIFFNESS / _FIRST_STIFFNESS) ** (round_ / self.rounds)
        pushes = (self.multipliers + stiffness * appraisal.excesses).relu()
        self.multipliers = self.multipliers + _MULTIPLIER_RATE * (pushes.detach() - self.multipliers)
        penalty = pushes.square().sum() / (2 * stiffness)
        return appraisal.errors.log().sum() + penalty + _ROUGHNESS * factors.diff(dim=1).square().sum()

    def _log(self, appraisal: Appraisal, round_: int) -> None:
        if not self.logger:
            return
        values = {}
        for entry, index in _best_starts(self.candidates, appraisal.errors).items():
            name = f"{entry.family}_{entry.samples}_samples"
            values[f"{self.prefix}error/{name}"] = appraisal.errors[index].item()
            values[f"{self.prefix}excess/{name}"] = appraisal.excesses[index].max().item()
        self.logger.log_metrics(values, round_)

    def on_train_batch_end(self, *_: Any) -> None:
        for candidate in self.candidates:
            candidate.shape.clip(self.amplitude)

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), _LEARNING_RATE, betas=_MOMENTA, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.rounds)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _as_heights(parts: Tensor) -> Tensor:
    return parts[..., 0] if parts.shape[-1] == 1 else torch.view_as_complex(parts)


def _best_starts(candidates: list[_Candidate], errors: Tensor) -> dict[Entry, int]:
    """For each entry, the place of its candidate with the least error."""
    worst_first = errors.argsort(descending=True).tolist()
    return {candidates[index].entry: index for index in worst_first}


def tune(bench: Bench, entries: list[Entry], monitor: Monitor, effort: float = 1.0) -> dict[Entry, np.ndarray]:
    """Each entry's pulse, from the best of its family's starts. `effort` is a share of the usual rounds."""
    candidates = [candidate for entry in entries for candidate in _candidates(bench, entry)]
    module = _PulseModule(bench, candidates, round(effort * _ROUNDS), monitor.prefix)
    bar = "Designing the pulse" if monitor.shows_bar else None
    with plain_trainer(bar=bar, max_steps=module.rounds, logger=monitor.logger or False) as trainer:
        trainer.fit(module)
    pulses = module.objective.fine_trials.within_limits([candidate.heights() for candidate in candidates])
    errors = module.objective(torch.tensor(np.array([in_steps(pulse, STEPS) for pulse in pulses]))).errors
    return {entry: pulses[index] for entry, index in _best_starts(candidates, errors).items()}
