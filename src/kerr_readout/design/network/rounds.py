"""The search: rounds of tuning from fresh or altered networks, chosen among on validation shots."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from kerr_readout.cache import Arrays, cached, fingerprint
from kerr_readout.data.records import stratified_order
from kerr_readout.design.network.module import DesignModule, Examples, InputStage, final_quadratures
from kerr_readout.design.network.settings import DesignSettings, TunableNetwork
from kerr_readout.reservoir.equation import Network, inputs_for
from kerr_readout.reservoir.head import LinearHead
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.newton import NewtonFit, design_matrix, fit_head
from kerr_readout.reservoir.solver import Solver
from kerr_readout.reservoir.trainer import ONE_PROCESS, leads, plain_trainer
from kerr_readout.threads import kernels_only

# Raise this when a change alters what a round produces: it retires saved rounds.
_SEARCH_VERSION = 3
# Shots for the Newton fit that gives each round its first head.
_HEAD_SHOTS = 6000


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
        # How many processes share a round changes only its rounding. Objects have no text that lasts.
        plain = {key: value for key, value in self.trainer.items() if isinstance(value, int | float | str)}
        settings |= {f"trainer.{key}": value for key, value in plain.items() if key not in ONE_PROCESS}
        return fingerprint([_SEARCH_VERSION, settings, shots, self.device, self.corners, self.warm_starts])

    def _kept(self, key: Any, name: str, tune: Callable[[], Arrays]) -> Arrays:
        """The leading process holds a round's lock while it waits for the others, so they must not ask for it."""
        return cached(self.resume_dir, key, name, tune, writes=leads(self.trainer))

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
        tune = partial(self._tune, *parts, settings, settings.seed, "Polishing")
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
        return self._tune(stage, network, head, self.settings, int(random.integers(2**31)), bar)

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

    def _tune(
        self,
        stage: InputStage,
        network: TunableNetwork,
        head: LinearHead,
        settings: DesignSettings,
        seed: int,
        bar: str | None,
    ) -> Arrays:
        module = DesignModule(stage, network, head, self.train, settings, seed)
        kind, _, number = self.device.partition(":")
        own = {"accelerator": kind, "devices": [int(number)] if number else 1, "gradient_clip_val": 0.3}
        options = own | {"max_steps": settings.steps} | self.trainer
        threads = kernels_only() if Solver.of(settings.solver).name == "fused" else nullcontext()
        with threads, plain_trainer(bar=bar if self.progress else None, **options) as trainer:
            trainer.fit(module)
        module.generator.manual_seed(settings.seed)  # every round meets the same chips and noise
        losses, labels = (
            module.losses(self.validation, torch.arange(len(self.validation.labels))),
            self.validation.labels,
        )
        loss = (torch.bincount(labels, losses) / torch.bincount(labels)).mean()
        tuned = {
            name: value.detach().cpu().numpy() for name, value in (network()._asdict() | stage.state_dict()).items()
        }
        return tuned | {"head": head.vector(), "loss": np.array([float(loss)])}
