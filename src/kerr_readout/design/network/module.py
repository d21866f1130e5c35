"""One round of a design: Adam on the network and its head together."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.design.network.settings import DesignSettings, TunableNetwork, scattered
from kerr_readout.reservoir.equation import Network
from kerr_readout.reservoir.head import LinearHead
from kerr_readout.reservoir.noise import added_noise, differentiable_circuit, noise_covariance
from kerr_readout.reservoir.solver import Solver, integrate, usable
from kerr_readout.reservoir.trainer import own_share

# Looser than a prediction's bound, but inside RK4's stable region: a gradient needs no more.
_RATE_LIMIT = 1.5
# Shots are drawn by how much they can teach, judged on a pool this large, this often.
_POOL, _REWEIGH_EVERY = 40_960, 250
_CHIPS = 8
# The pump's height for a parameter of 1, so that Adam's steps suit it as they do the others.
_PUMP_UNIT = 3.0


@dataclass(frozen=True, eq=False)
class Examples:
    """The reservoir's input up to the readout time, with `step` of its time to each sample.

    `targets` (shots, states) are the labels as one-hot rows, or a twin's posterior, which has far less noise.
    """

    signal: Tensor
    labels: Tensor
    targets: Tensor
    step: float


def bounded_loss(logits: Tensor, targets: Tensor) -> Tensor:
    """2 (1 − √P(right state)) for each shot.

    Cross-entropy would spend the network on shots that decayed at once and that nothing can read.
    """
    return 2 * (1 - (targets * (0.5 * logits.log_softmax(dim=1)).exp()).sum(dim=1))


@cache
def _tents(bins: int, corners: int) -> np.ndarray:
    """What each corner of a pump adds to each bin."""
    places = (np.arange(bins) + 0.5) / bins
    tents = [np.interp(places, np.linspace(0, 1, corners), row) for row in np.eye(corners)]
    return _PUMP_UNIT * np.stack(tents, axis=1)


class InputStage(nn.Module):
    """What a front end may add to the network's input: a mix of its components, and a pump with a few corners."""

    def __init__(self, components: int, corners: int) -> None:
        super().__init__()
        self.mix = nn.Parameter(torch.eye(components, dtype=torch.float32), requires_grad=corners > 0)
        self.pump = nn.Parameter(
            torch.zeros(max(corners, 1), components, dtype=torch.float32), requires_grad=corners > 0
        )

    def waveform(self, bins: int) -> Tensor:
        """The pump, (bins, components)."""
        return torch.from_numpy(_tents(bins, len(self.pump))).to(self.pump) @ self.pump

    def forward(self, signal: Tensor) -> Tensor:
        signal = signal.to(self.mix.device)
        return signal @ self.mix + self.waveform(signal.shape[1]) if self.mix.requires_grad else signal


def final_quadratures(network: Network, signal: Tensor, step: float, solver: str | Solver | None = None) -> Tensor:
    """The state at the readout time, (shots, 1, 2K). Without a solver: the fastest, and no gradient."""
    device = network.gamma.device
    if solver:
        return integrate(network, signal.to(device), step, None, solver, _RATE_LIMIT)[:, -1:]
    with torch.no_grad():
        fastest = usable(None, device.type)
        return torch.cat([final_quadratures(network, part, step, fastest).clone() for part in signal.split(2048)])


class DesignModule(lightning.LightningModule):
    def __init__(
        self,
        stage: InputStage,
        network: TunableNetwork,
        head: LinearHead,
        shots: Examples,
        settings: DesignSettings,
        seed: int,
    ) -> None:
        super().__init__()
        self.stage, self.network, self.head, self.shots, self.settings = stage, network, head, shots, settings
        self.seed = seed
        covariance = noise_covariance(shots.signal[:1000].numpy(), shots.labels[:1000].numpy())
        self.hiss = torch.from_numpy(added_noise(covariance, settings.amplifier_noise))

    @cached_property
    def generator(self) -> torch.Generator:
        """Made on first use, since one cannot be sent to a spawned process."""
        return torch.Generator().manual_seed(self.seed)

    def logits(
        self, signal: Tensor, step: float, solver: str | Solver | None = None, rows: slice = slice(None)
    ) -> Tensor:
        """As one fabricated, noisy copy of the design would give them. `rows` picks shots, with their noise."""
        network = self.network()
        if self.settings.scatter:
            network = scattered(network, self.settings.scatter, self.generator)
        if self.settings.amplifier_noise:
            signal = signal + torch.randn(signal.shape, generator=self.generator, dtype=torch.float32) @ self.hiss
        if self.settings.photon_scale:
            quadratures = self.on_chip(network, self.stage(signal), step, solver, rows)
        else:
            quadratures = final_quadratures(network, self.stage(signal[rows]), step, solver)
        if self.settings.noise:
            shape = (len(signal), *quadratures.shape[1:])
            noise = torch.randn(shape, generator=self.generator, dtype=torch.float32)[rows].to(quadratures)
            quadratures = quadratures + self.settings.noise * noise
        return self.head(quadratures)[:, 0]

    def on_chip(
        self, network: Network, signal: Tensor, step: float, solver: str | Solver | None, rows: slice
    ) -> Tensor:
        """Most shots are read as a chip measures them. Some are read at an instant, as software will read them."""
        assert self.settings.photon_scale is not None
        chip = self.settings.photon_scale, self.settings.window, self.generator
        solver = solver or usable(None, signal.device.type)
        final, measured = differentiable_circuit(network, signal, step, *chip, solver, _RATE_LIMIT, rows)
        at_an_instant = torch.arange(len(signal), device=final.device)[rows] < len(signal) // 4
        return torch.where(at_an_instant[:, None], final, measured)[:, None]

    @torch.no_grad()
    def losses(self, shots: Examples, chosen: Tensor) -> Tensor:
        parts = chosen.chunk(_CHIPS)
        logits = torch.cat([self.logits(shots.signal[part], shots.step) for part in parts])
        return bounded_loss(logits.cpu(), shots.targets[chosen])

    def train_dataloader(self) -> Iterator[tuple[Tensor, Tensor]]:
        """(shots, weights). Most shots are read with ease and teach nothing, so doubtful ones come more often.

        Every process draws the same batches, and takes its share of each.
        """
        labels, size, steps = self.shots.labels, self.settings.batch, self.settings.steps
        balance = (len(labels) / (torch.bincount(labels) * len(labels.unique()))).float()
        for first in range(0, steps, _REWEIGH_EVERY):
            pool = torch.randperm(len(labels), generator=self.generator)[:_POOL]
            root = (1 - self.losses(self.shots, pool) / 2).clamp(max=1)
            doubt = (1 - root**2).sqrt() * (root + 0.1) + 1e-12
            chance = (doubt / doubt.mean() + 0.15) / 1.15
            picks = torch.multinomial(chance, size * min(_REWEIGH_EVERY, steps - first), True, generator=self.generator)
            for pick in picks.split(size):
                yield pool[pick], balance[labels[pool[pick]]] / chance[pick]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        chosen, weights = batch[0].cpu(), batch[1]
        rows = own_share(len(chosen), self.global_rank, self.trainer.world_size)
        logits = self.logits(self.shots.signal[chosen], self.shots.step, self.settings.solver, rows)
        losses = weights[rows] * bounded_loss(logits, self.shots.targets[chosen[rows]].to(self.device))
        # DDP averages the processes' gradients, and their shares may differ by a shot.
        loss = losses.mean() * (len(losses) * self.trainer.world_size / len(chosen))
        return loss + 1e-6 * self.head.weights.square().sum()

    def configure_optimizers(self) -> Any:
        free, steps = [each for each in self.parameters() if each.requires_grad], self.settings.steps
        optimiser = torch.optim.Adam(free, self.settings.learning_rate, betas=(0.9, 0.99), fused=True)

        def warm_up_then_cosine(step: int) -> float:
            return min(1, (step + 1) / (0.05 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, warm_up_then_cosine)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
