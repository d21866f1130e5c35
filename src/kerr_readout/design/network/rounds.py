"""The search: rounds of Adam on a network and its head together, from fresh or altered networks."""

import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from tqdm import tqdm

from kerr_readout.cache import Arrays, cached, fingerprint
from kerr_readout.data.records import stratified_order
from kerr_readout.design.network.settings import DesignSettings, TunableNetwork, scattered
from kerr_readout.reservoir.equation import Network, inputs_for
from kerr_readout.reservoir.head import LinearHead, NewtonFit, design_matrix, fit_head
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.noise import added_noise, differentiable_circuit, noise_covariance
from kerr_readout.reservoir.solver import Solver, integrate, usable
from kerr_readout.reservoir.trainer import ONE_PROCESS, leads, own_share, plain_trainer
from kerr_readout.threads import kernels_only

# Looser than a prediction's bound, but inside RK4's stable region: a gradient needs no more.
_RATE_LIMIT = 1.5
# Shots are drawn by how much they can teach, judged on a pool this large, this often.
_POOL, _REWEIGH_EVERY = 40_960, 250
_COPIES = 8
# The pump's height for a parameter of 1, so that Adam's steps suit it as they do the others.
_PUMP_UNIT = 3.0

# Raise this when a change alters what a round produces: it retires saved rounds.
_SEARCH_VERSION = 3
# Shots for the Newton fit that gives each round its first head.
_HEAD_SHOTS = 6000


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
            quadratures = self.on_circuit(network, self.stage(signal), step, solver, rows)
        else:
            quadratures = final_quadratures(network, self.stage(signal[rows]), step, solver)
        if self.settings.noise:
            shape = (len(signal), *quadratures.shape[1:])
            noise = torch.randn(shape, generator=self.generator, dtype=torch.float32)[rows].to(quadratures)
            quadratures = quadratures + self.settings.noise * noise
        return self.head(quadratures)[:, 0]

    def on_circuit(
        self, network: Network, signal: Tensor, step: float, solver: str | Solver | None, rows: slice
    ) -> Tensor:
        """Most shots are read as a circuit measures them. Some are read at an instant, as software will read them."""
        assert self.settings.photon_scale is not None
        circuit = self.settings.photon_scale, self.settings.window, self.generator
        solver = solver or usable(None, signal.device.type)
        final, measured = differentiable_circuit(network, signal, step, *circuit, solver, _RATE_LIMIT, rows)
        at_an_instant = torch.arange(len(signal), device=final.device)[rows] < len(signal) // 4
        return torch.where(at_an_instant[:, None], final, measured)[:, None]

    @torch.no_grad()
    def losses(self, shots: Examples, chosen: Tensor) -> Tensor:
        parts = chosen.chunk(_COPIES)
        logits = torch.cat([self.logits(shots.signal[part], shots.step) for part in parts])
        return bounded_loss(logits.cpu(), shots.targets[chosen])

    def train_dataloader(self) -> Iterator[tuple[Tensor, Tensor]]:
        """(shots, weights). Most shots are read with ease and teach nothing, so borderline ones come more often.

        Every process draws the same batches, and takes its share of each.
        """
        labels, size, steps = self.shots.labels, self.settings.batch, self.settings.steps
        balance = (len(labels) / (torch.bincount(labels) * len(labels.unique()))).float()
        for first in range(0, steps, _REWEIGH_EVERY):
            pool = torch.randperm(len(labels), generator=self.generator)[:_POOL]
            root = (1 - self.losses(self.shots, pool) / 2).clamp(max=1)
            worth = (1 - root**2).sqrt() * (root + 0.1) + 1e-12
            chance = (worth / worth.mean() + 0.15) / 1.15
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

    def configure_optimizers(self) -> OptimizerLRScheduler:
        free, steps = [each for each in self.parameters() if each.requires_grad], self.settings.steps
        optimiser = torch.optim.Adam(free, self.settings.learning_rate, betas=(0.9, 0.99), fused=True)

        def warm_up_then_cosine(step: int) -> float:
            return min(1, (step + 1) / (0.05 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, warm_up_then_cosine)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def reservoir_of(result: Arrays) -> KerrReservoir:
    return KerrReservoir(*(result[name].copy() for name in Network._fields))


def _loss_of(result: Arrays) -> float:
    return float(result["loss"][0])


@dataclass(frozen=True, eq=False)
class Search:
    """
    Attributes:
        corners: Of the pump that the input stage may learn; with none, the input stays as it is.
        warm_starts: Networks that take the place of random starts, each in several forms of which one is used.
    """

    train: Examples
    validation: Examples
    settings: DesignSettings
    device: str = "cpu"
    resume_dir: str | Path | None = None
    progress: bool = False
    corners: int = 0
    trainer: dict[str, Any] = field(default_factory=dict)
    warm_starts: list[list[Arrays]] = field(default_factory=list)

    def key(self) -> str:
        """Of exactly what a round sees. A round does not depend on how many follow it, so a search can be extended."""
        shots = [
            [each.signal.numpy(), each.labels.numpy(), each.targets.numpy(), each.step]
            for each in (self.train, self.validation)
        ]
        settings = asdict(replace(self.settings, swaps=0, polish_steps=0, solver=Solver.of(self.settings.solver)))
        settings |= {f"trainer.{key}": value for key, value in self._deciding_options.items()}
        return fingerprint([_SEARCH_VERSION, settings, shots, self.device, self.corners, self.warm_starts])

    @property
    def _deciding_options(self) -> dict[str, Any]:
        """The Trainer's arguments that may change a round. How many processes share it changes only its rounding."""
        return {key: value for key, value in self.trainer.items() if key not in (*ONE_PROCESS, "logger")}

    def _kept(self, key: object, name: str, tune: Callable[[], Arrays]) -> Arrays:
        """The leading process holds a round's lock while it waits for the others, so they must not ask for it."""
        # An object, such as a callback, has no text that lasts, so a round that it shaped cannot be filed.
        can_be_filed = all(isinstance(value, int | float | str | None) for value in self._deciding_options.values())
        return cached(self.resume_dir if can_be_filed else None, key, name, tune, writes=leads(self.trainer))

    def best(self, on_round: Callable[[int, float], None] | None = None) -> Arrays:
        rounds, key = list[Arrays](), self.key()
        for index in tqdm(
            range(self.settings.starts + self.settings.swaps), "Design rounds", disable=not self.progress, leave=False
        ):
            rounds.append(self._kept(key, f"round-{index}", partial(self.next_round, rounds)))
            if on_round:
                on_round(index, _loss_of(rounds[-1]))
        return min(rounds, key=_loss_of)

    def polished(self, best: Arrays) -> Arrays:
        settings = replace(
            self.settings, steps=self.settings.polish_steps, learning_rate=self.settings.learning_rate / 2
        )
        parts = self.stage_of(best), TunableNetwork(reservoir_of(best), settings.limits), self.head_of(best)
        tune = partial(self._tune, DesignModule(*parts, self.train, settings, settings.seed), "Polishing")
        return self._kept([self.key(), best, settings.steps], "polish", tune)

    def next_round(self, earlier: list[Arrays]) -> Arrays:
        random = np.random.default_rng([self.settings.seed, len(earlier)])
        start, stage = self._fresh(random), InputStage(self.train.signal.shape[2], self.corners)
        if self.corners:
            stage.pump.data += torch.from_numpy(random.normal(0, 0.3, stage.pump.shape[1])).float()
        if len(earlier) >= self.settings.starts:
            ranked = sorted(earlier, key=_loss_of)
            chosen = ranked[min(int(random.exponential(2 if len(ranked) > 15 else 0.7)), len(ranked) - 1)]
            parent, stage = reservoir_of(chosen), self.stage_of(chosen)
            kept = torch.arange(parent.nodes) != int(random.integers(parent.nodes))
            start = KerrReservoir(
                torch.where(kept[:, None] & kept, parent.coupling, start.coupling / 2),
                torch.where(kept[:, None], parent.input_weights, start.input_weights),
                torch.where(kept, parent.nonlinearity, start.nonlinearity),
                torch.where(kept, parent.gamma, start.gamma),
            )
        elif len(earlier) < len(self.warm_starts):
            warm = self._ranked_warm_starts[len(earlier)]
            start, stage = reservoir_of(warm), self.stage_of(warm)
        network = TunableNetwork(start, self.settings.limits)
        head = self.head_of({"head": self._first_fit(stage, network(), random).vector})
        # Fused rounds are over in seconds; the bar over rounds is enough for them.
        bar = None if Solver.of(self.settings.solver).name == "fused" else "Tuning"
        module = DesignModule(stage, network, head, self.train, self.settings, int(random.integers(2**31)))
        return self._tune(module, bar)

    def head_of(self, result: Arrays) -> LinearHead:
        head = LinearHead(self.train.targets.shape[1], self.settings.nodes, bias=True)
        head.set_vector(result["head"].copy())
        return head

    def stage_of(self, result: Arrays) -> InputStage:
        stage = InputStage(self.train.signal.shape[2], self.corners)
        stage.load_state_dict({name: torch.tensor(result[name]) for name in ("mix", "pump")})
        return stage

    @cached_property
    def _ranked_warm_starts(self) -> list[Arrays]:
        """Each in its best form, and the best first, by how well a new head alone reads the training shots."""

        def tried(start: Arrays) -> Arrays:
            same_shots = np.random.default_rng(self.settings.seed)
            fit = self._first_fit(self.stage_of(start), reservoir_of(start).network, same_shots)
            return start | {"loss": np.array([fit.loss])}

        return sorted((min(map(tried, forms), key=_loss_of) for forms in self.warm_starts), key=_loss_of)

    def _fresh(self, random: np.random.Generator) -> KerrReservoir:
        limits, nodes = self.settings.limits, self.settings.nodes
        slowest, fastest = np.log(limits.gamma)
        return KerrReservoir.random(
            nodes,
            gamma=tuple(np.exp(random.uniform(0.7 * slowest + 0.3 * fastest, fastest, nodes))),
            alpha=limits.alpha,
            nonlinearity=limits.nonlinearity / 2,
            mu=limits.mu * random.choice([0.2, 0.5, 1.0]),
            inputs=inputs_for(self.train.signal.shape[2]),
            seed=int(random.integers(2**31)),
        )

    @torch.no_grad()
    def _first_fit(self, stage: InputStage, network: Network, random: np.random.Generator) -> NewtonFit:
        some = stratified_order(self.train.labels.numpy(), int(random.integers(2**31)))[:_HEAD_SHOTS]
        quadratures = final_quadratures(network, stage(self.train.signal[some]), self.train.step).numpy()
        quadratures += self.settings.noise * random.standard_normal(quadratures.shape, np.float32)
        return fit_head(design_matrix(quadratures, bias=True), self.train.labels[some].numpy(), 1e-4, 50)

    def _tune(self, module: DesignModule, bar: str | None) -> Arrays:
        settings = module.settings
        kind, _, number = self.device.partition(":")
        own = {"accelerator": kind, "devices": [int(number)] if number else 1, "gradient_clip_val": 0.3}
        options = own | {"max_steps": settings.steps} | self.trainer
        threads = kernels_only() if Solver.of(settings.solver).name == "fused" else nullcontext()
        with threads, plain_trainer(bar=bar if self.progress else None, **options) as trainer:
            trainer.fit(module)
        module.generator.manual_seed(settings.seed)  # every round meets the same circuits and noise
        labels = self.validation.labels
        losses = module.losses(self.validation, torch.arange(len(labels)))
        loss = (torch.bincount(labels, losses) / torch.bincount(labels)).mean()
        parts = module.network()._asdict() | module.stage.state_dict()
        tuned = {name: value.detach().cpu().numpy() for name, value in parts.items()}
        return tuned | {"head": module.head.vector(), "loss": np.array([float(loss)])}
