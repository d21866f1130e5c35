"""A digital rival: a small gated recurrent network, trained on the same shots."""

import copy
from typing import Annotated, Self

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.data.records import balanced_weights, bin_samples, stratified_order
from kerr_readout.errors import InputError
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import State
from kerr_readout.methods.fidelity import choose_readout
from kerr_readout.methods.odds import Folds, OddsCurve
from kerr_readout.methods.preparation import Prepared
from kerr_readout.settings import size, validated

_BINS = 40
_BATCH = 128
_CHECK_EVERY = 25
_PATIENCE = 12


class _Network(nn.Module):
    def __init__(self, channels: int, hidden: int, states: int, seed: int) -> None:
        super().__init__()
        self.memory = nn.GRU(channels + 1, hidden, batch_first=True, dtype=torch.float32, device="meta")
        self.output = nn.Linear(hidden, states, dtype=torch.float32, device="meta")
        # Torch's own first weights, but not from the generator that the whole process shares.
        self.to_empty(device="cpu")
        generator = torch.Generator().manual_seed(seed)
        for parameter in self.parameters():
            nn.init.uniform_(parameter, -(hidden**-0.5), hidden**-0.5, generator)

    def forward(self, inputs: Tensor) -> Tensor:
        clock = torch.linspace(-1, 1, inputs.shape[1], dtype=inputs.dtype)[None, :, None].expand(len(inputs), -1, -1)
        return self.output(self.memory(torch.cat([inputs, clock], dim=2))[0])


class RecurrentNetwork(Classifier):
    """A small recurrent neural network (a GRU), which reads the record in 40 bins.

    A fifth of its shots are set aside to stop the training, to choose the readout time and to calibrate it.


    Args:
        hidden: Its units.
        steps: The most steps of AdamW.
        seed: Seeds its start and its batches.
    """

    @validated
    def __init__(
        self,
        hidden: Annotated[int, size(1, "nodes")] = 16,
        steps: Annotated[int, size(1, "steps")] = 1500,
        seed: int = 0,
    ) -> None:
        self.hidden = hidden
        self.steps = steps
        self.seed = seed

    @property
    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.network.parameters())

    @property
    def multiplications(self) -> int:
        step = 3 * self.hidden * (self.frontend.components + self.hidden + 2)
        front = self.frontend.multiplications(self.calibration.readout_end)
        return front + (self.readout_index + 1) * step + self.hidden * len(self.states)

    def get_state(self) -> State:
        settings = {"hidden": self.hidden, "steps": self.steps, "seed": self.seed}
        inputs = {"width": self.width, "centre": self.centre, "scale": self.scale}
        weights = {name.replace(".", "/"): value.numpy() for name, value in self.network.state_dict().items()}
        return {"own": settings | inputs, "network": weights}

    @classmethod
    def from_state(cls, state: State) -> Self:
        own = state["own"]
        method = cls(own["hidden"], own["steps"], own["seed"])
        method.width = own["width"]
        method.centre = own["centre"]
        method.scale = own["scale"]
        weights = {name.replace("/", "."): torch.from_numpy(value) for name, value in state["network"].items()}
        method.network = _Network(len(method.centre), method.hidden, len(weights["output.bias"]), method.seed)
        method.network.load_state_dict(weights)
        return method

    def _fit(self, prepared: Prepared) -> None:
        train = prepared.conditioned()
        if train.counts.min() < 2:
            raise InputError("The recurrent network needs two shots of each state, to hold one out.")
        self.width: int = -(-train.samples // _BINS)
        self.ends = self.frontend.ends(self.samples)[self.width - 1 :: self.width]
        binned = bin_samples(train.traces, self.width)
        self.centre: np.ndarray = binned.mean(axis=(0, 1))
        self.scale: np.ndarray = binned.std(axis=(0, 1)) + 1e-30
        held, kept = np.split(stratified_order(train.labels, self.seed), [max(len(train.states), len(train) // 5)])
        self.network: _Network = _Network(train.channels, self.hidden, len(train.states), self.seed)
        with torch.enable_grad():
            self._train(self._inputs(train.traces), train.labels, kept, held)
        scores = self.conditioned_scores(train.traces[held])
        self.readout_index = choose_readout(scores, train.labels[held])[0]
        self.odds = OddsCurve.fit(Folds(held, train.labels[held], scores), self.readout_index)

    @torch.no_grad()
    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return self.network(self._inputs(conditioned)).numpy()

    def _inputs(self, traces: np.ndarray) -> Tensor:
        return torch.tensor((bin_samples(traces, self.width) - self.centre) / self.scale, dtype=torch.float32)

    def _train(self, inputs: Tensor, labels: np.ndarray, kept: np.ndarray, held: np.ndarray) -> None:
        def loss(shots: np.ndarray) -> Tensor:
            # The second half of the record, where the decision will be made.
            logits = self.network(inputs[shots])[:, inputs.shape[1] // 2 :]
            targets = torch.tensor(labels[shots])[:, None].expand(logits.shape[:2])
            losses = nn.functional.cross_entropy(logits.mT, targets, reduction="none").mean(dim=1)
            return losses @ torch.tensor(balanced_weights(labels[shots]), dtype=torch.float32)

        optimiser = torch.optim.AdamW(self.network.parameters(), lr=0.015, weight_decay=0.02)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.steps)
        random, best, stale = np.random.default_rng(self.seed), np.inf, 0
        best_weights = self.network.state_dict()
        for step in range(self.steps):
            optimiser.zero_grad()
            loss(kept if len(kept) <= _BATCH else random.choice(kept, _BATCH)).backward()
            nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
            optimiser.step()
            schedule.step()
            # Few shots are learnt by heart within tens of steps, so they are checked more often.
            if (step + 1) % (5 if len(kept) <= _BATCH else _CHECK_EVERY) == 0:
                with torch.no_grad():
                    held_loss = float(loss(held))
                stale += 1
                if held_loss < best:
                    best, stale, best_weights = held_loss, 0, copy.deepcopy(self.network.state_dict())
                if stale >= _PATIENCE + len(kept) // 200:
                    break
        self.network.load_state_dict(best_weights)
