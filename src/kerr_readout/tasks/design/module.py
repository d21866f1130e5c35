"""One round of a design: Adam on the network and its head together."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from kerr_readout.readout.head import LinearHead
from kerr_readout.reservoir.dynamics import Network, integrate
from kerr_readout.reservoir.tunable import TunableNetwork, scattered
from kerr_readout.tasks.design.settings import DesignSettings

# Looser than a prediction's bound, but inside RK4's stable region: a gradient needs no more.
_RATE_LIMIT = 1.5
# Shots are drawn by how much they can teach, judged on a pool this large, this often.
_POOL, _REWEIGH_EVERY = 40_960, 250
_CHIPS = 8


@dataclass(frozen=True, eq=False)
class Shots:
    """The reservoir's input up to the readout time, with `step` of its time to each sample."""

    signal: Tensor
    labels: Tensor
    step: float


def bounded_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """2 (1 − √P(right state)) for each shot.

    Cross-entropy would spend the network on shots that decayed at once and that nothing can read.
    """
    return 2 * (1 - (-0.5 * nn.functional.cross_entropy(logits, labels, reduction="none")).exp())


def final_quadratures(network: Network, signal: Tensor, step: float, solver: str | None = None) -> Tensor:
    """The state at the readout time, (shots, 1, 2K). Without a solver: the fastest, and no gradient."""
    device = network.gamma.device
    if solver:
        return integrate(network, signal.to(device), step, None, solver, _RATE_LIMIT)[:, -1:]
    with torch.no_grad():
        fastest = "fused" if device.type == "cpu" else "torchdiffeq"
        return torch.cat([final_quadratures(network, part, step, fastest).clone() for part in signal.split(1024)])


class DesignModule(lightning.LightningModule):
    def __init__(
        self,
        network: TunableNetwork,
        head: LinearHead,
        shots: Shots,
        settings: DesignSettings,
        steps: int,
        rate: float,
        seed: int,
    ) -> None:
        super().__init__()
        self.network, self.head, self.shots, self.settings = network, head, shots, settings
        self.steps, self.rate, self.generator = steps, rate, torch.Generator().manual_seed(seed)

    def logits(self, signal: Tensor, step: float, solver: str | None = None) -> Tensor:
        """As one fabricated, noisy copy of the design would give them."""
        network = self.network()
        if self.settings.scatter:
            network = scattered(network, self.settings.scatter, self.generator)
        quadratures = final_quadratures(network, signal, step, solver)
        if self.settings.noise:
            noise = torch.randn(quadratures.shape, generator=self.generator).to(quadratures)
            quadratures = quadratures + self.settings.noise * noise
        return self.head(quadratures)[:, 0]

    @torch.no_grad()
    def losses(self, shots: Shots, chosen: Tensor) -> Tensor:
        parts = chosen.chunk(_CHIPS if self.settings.scatter else 1)
        logits = torch.cat([self.logits(shots.signal[part], shots.step) for part in parts])
        return bounded_loss(logits.cpu(), shots.labels[chosen])

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """(shots, weights). Most shots are read with ease and teach nothing, so doubtful ones come more often."""
        labels, size = self.shots.labels, self.settings.batch
        balance = len(labels) / (torch.bincount(labels) * len(labels.unique()))
        for first in range(0, self.steps, _REWEIGH_EVERY):
            pool = torch.randperm(len(labels), generator=self.generator)[:_POOL]
            root = 1 - self.losses(self.shots, pool) / 2
            doubt = (1 - root**2).sqrt() * (root + 0.1) + 1e-12
            chance = (doubt / doubt.mean() + 0.15) / 1.15
            picks = torch.multinomial(
                chance, size * min(_REWEIGH_EVERY, self.steps - first), True, generator=self.generator
            )
            for pick in picks.split(size):
                yield pool[pick], balance[labels[pool[pick]]] / chance[pick]

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        chosen, weights = batch[0].cpu(), batch[1]
        logits = self.logits(self.shots.signal[chosen], self.shots.step, self.settings.solver)
        loss = (weights * bounded_loss(logits, self.shots.labels[chosen].to(self.device))).mean()
        return loss + 1e-6 * self.head.weights.square().sum()

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), self.rate, betas=(0.9, 0.99), fused=True)

        def warm_up_then_cosine(step: int) -> float:
            return min(1, (step + 1) / (0.05 * self.steps)) * (1 + math.cos(math.pi * step / self.steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, warm_up_then_cosine)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
