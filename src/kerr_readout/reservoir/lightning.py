"""The reservoir and its head as a LightningModule. Predicting never imports this module."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from kerr_readout.data.records import Records
from kerr_readout.errors import InputError, require_choice, require_known_version, warn
from kerr_readout.reservoir.head import (
    TOLERANCE,
    CrossEntropy,
    HeadSettings,
    LinearHead,
    NewtonFit,
    descend,
    design_matrix,
    newton_direction,
    ridge,
)
from kerr_readout.reservoir.trainer import (
    CHECKPOINT_VERSION,
    RecordsDataModule,
    as_module,
    describe_arguments,
    plain_trainer,
)

Batch = tuple[Tensor, Tensor]

# L-BFGS has converged when a step changes the loss by less than this share.
_FLAT = 1e-6
# A checkpoint keeps the state of the fit under this key.
_FIT = "kerr_readout"
_CONVERGED = "head/converged"


class BalancedMean(Metric):
    """The mean over states of each state's mean, however the shots were cut into batches and shared by processes."""

    full_state_update = False
    totals: Tensor
    counts: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # The first batch gives them their length.
        self.add_state("totals", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("counts", torch.zeros(()), dist_reduce_fx="sum")

    def update(self, values: Tensor, states: Tensor) -> None:
        """From one value a shot, and each shot's state as a one-hot row."""
        self.totals = self.totals + (values.detach()[:, None] * states).sum(dim=0)
        self.counts = self.counts + states.sum(dim=0)

    def compute(self) -> Tensor:
        is_seen = self.counts > 0
        return (self.totals[is_seen] / self.counts[is_seen]).mean()


class Newton(torch.optim.Optimizer):
    """The gradient and the line search go through the closure; `curvature` gives the Hessian where the parameters are.

    Attributes:
        converged: Whether the last step found nothing left to gain.
    """

    def __init__(self, head: LinearHead, curvature: Callable[[], np.ndarray]) -> None:
        super().__init__(head.parameters(), {})
        self.head = head
        self.curvature = curvature
        self.converged = False

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        def loss_at(point: np.ndarray) -> float:
            self.head.set_vector(point)
            with torch.enable_grad():
                return float(closure().detach())

        point = self.head.vector()
        before = loss_at(point)
        parameters = self.param_groups[0]["params"]
        gradient = nn.utils.parameters_to_vector([parameter.grad for parameter in parameters]).cpu().double().numpy()
        direction, gain = newton_direction(gradient, self.curvature())
        is_done = gain <= 2 * max(TOLERANCE, 10 * torch.finfo(self.head.weights.dtype).eps * before)
        found = None if is_done else descend(loss_at, point, before, direction, gain)
        self.converged = found is None
        if found:
            return found[1]
        # A search that found nothing has moved the parameters, and this puts them back.
        return before if is_done else loss_at(point)


class _BatchScores(NamedTuple):
    """For each shot of a batch: its cross-entropy, whether it is read right, and its state as a one-hot row."""

    losses: Tensor
    hits: Tensor
    states: Tensor


class _GivenFit(NamedTuple):
    """A `Readout`'s fit, the bins that its loss covers, and its shots with the reservoir's response there."""

    fit: NewtonFit
    times: np.ndarray
    response: tuple[Tensor, Tensor]


class ReadoutModule(lightning.LightningModule):
    """Fits a head on a frozen reservoir: cross-entropy over shots and time, each state weighted alike, plus L2.

    It logs `head/loss`, and `val_loss`, `val_fidelity`, `test_loss` and `test_fidelity`, the fidelities at the end of
    the window. Each is over its whole epoch and all processes, whatever the batch size. `trainer.predict` gives the
    logits of `forward`. While the batch stays the same, the reservoir is integrated once.

    `load_from_checkpoint` needs only the path, and any reservoir, head or optimiser that is your own code.

    Examples:
        >>> shots = kr.Simulator(kr.System()).records(40)
        >>> module = kr.ReadoutModule(kr.KerrReservoir.random(dt=shots.dt), kr.LinearHead(states=4, nodes=5))
        >>> lightning.Trainer(max_epochs=100, barebones=True).fit(module, datamodule=kr.RecordsDataModule(shots))
        >>> module.converged
        True

    Args:
        reservoir: A `KerrReservoir` that knows its `dt`, or any module from traces to features.
        head: A `LinearHead`, or your own module from (shots, times, features) to (shots, times, states).
        settings: Its `l2` and `window` define the loss.
        optimizer: "newton" (for a `LinearHead`), "lbfgs", or a function from parameters to a torch optimiser.
            The first two stop the Trainer once they have converged, and warn if it stops before.

    Attributes:
        converged: Whether Newton or L-BFGS has. It is also logged, as `head/converged`.
    """

    def __init__(
        self,
        reservoir: nn.Module,
        head: nn.Module,
        settings: HeadSettings | None = None,
        optimizer: str | Callable[[Iterable[Tensor]], torch.optim.Optimizer] = "newton",
    ) -> None:
        super().__init__()
        self.reservoir = as_module("reservoir", reservoir)
        self.head = as_module("head", head)
        self.settings = HeadSettings(**settings) if isinstance(settings, Mapping) else settings or HeadSettings()
        self.optimizer = optimizer
        if isinstance(optimizer, str):
            require_choice("optimizer", optimizer, ("newton", "lbfgs"))
        if optimizer == "newton" and not isinstance(self.head, LinearHead):
            raise InputError('Newton\'s steps are for a LinearHead. For your own head, pass optimizer="lbfgs".')
        self.means = nn.ModuleDict()
        # Without one, each fit's first batch sets up its own prior and start.
        self._given: _GivenFit | None = None
        self._forget_fit()

    def _forget_fit(self) -> None:
        self.converged = False
        self.loss = math.inf
        self.newton = self._given.fit if self._given else None
        self._known: tuple[Tensor, Tensor] | None = self._given.response if self._given else None
        self._latest: tuple[_BatchScores, Tensor] | None = None
        self._is_noted = False

    def setup(self, stage: str) -> None:
        self.means.clear()
        if stage == "fit":
            self._forget_fit()

    def forward(self, traces: Tensor) -> Tensor:
        """Logits, (shots, samples, states).

        Args:
            traces: (shots, samples, channels).
        """
        return self.head(self.reservoir(traces))

    def run(
        self, fit: NewtonFit, shots: Records, times: np.ndarray, trainer: lightning.Trainer | Mapping[str, Any] | None
    ) -> None:
        """Take a `Readout`'s fit to its end, in the caller's Trainer or in one with these arguments."""
        assert isinstance(self.head, LinearHead)
        quadratures = fit.objective.features[: 2 * fit.nodes].reshape(2 * fit.nodes, -1, len(shots)).T
        self._given = _GivenFit(fit, times, (torch.tensor(shots.traces), torch.tensor(quadratures)))
        with ExitStack() as stack:
            if not isinstance(trainer, lightning.Trainer):
                usual = {"max_epochs": self.settings.max_steps, "log_every_n_steps": 1, "limit_val_batches": 0}
                trainer = stack.enter_context(plain_trainer(**{**usual, **(trainer or {})}))
            first_step = trainer.global_step
            trainer.fit(self, datamodule=RecordsDataModule(shots))
        if math.isfinite(self.loss):
            fit.converged = self.converged
        elif not first_step and _CONVERGED in trainer.callback_metrics:
            # Spawned processes hand back the weights and the logged values, and nothing else.
            fit.converged = bool(trainer.callback_metrics[_CONVERGED])
        else:
            raise InputError("The Trainer took no step. Give it at least one epoch, and use a new one for each fit.")
        fit.move_to(self.head.vector())

    def _features(self, traces: Tensor) -> Tensor:
        if self._known and self._known[0].shape == traces.shape and torch.equal(self._known[0].to(traces), traces):
            return self._known[1].to(traces.device)
        features = self.reservoir(traces)
        features = features[:, self._given.times if self._given else self.settings.span(features.shape[1])]
        if self.training and not features.requires_grad:
            self._known = traces, features
        return features

    def _read(self, batch: Batch) -> _BatchScores:
        logits = self.head(self._features(batch[0])).permute(1, 2, 0)
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))  # half precision cannot count shots
        labels = batch[1].long()
        losses = -logits.log_softmax(dim=1).gather(1, labels.expand(len(logits), 1, -1)).mean(dim=(0, 1))
        hits = logits[-1].argmax(dim=0) == labels
        return _BatchScores(losses, hits.to(losses), nn.functional.one_hot(labels, logits.shape[1]).to(losses))

    def _summed(self, own: Tensor) -> Tensor:
        """Over the processes, with no gradient."""
        return self.trainer.strategy.reduce(own.detach().clone(), reduce_op="sum")

    def _gathered(self, own: Tensor) -> np.ndarray:
        """The rows of every process, in order of rank."""
        parts = [own.detach().cpu().numpy()] * self.trainer.world_size
        if len(parts) > 1:
            torch.distributed.all_gather_object(parts, parts[0])
        return np.concatenate(parts)

    def _mean(self, name: str) -> BalancedMean:
        if name not in self.means:
            # A fit of one process may run inside another Trainer's group, and must not wait for it.
            self.means[name] = BalancedMean(sync_on_compute=self.trainer.world_size > 1).to(self.device)
        mean = self.means[name]
        assert isinstance(mean, BalancedMean)
        return mean

    def _penalty(self, shots: int) -> Tensor:
        if self.newton and isinstance(self.head, LinearHead):
            matrix = self.head.matrix()
            centre, metric = (torch.from_numpy(part).to(matrix) for part in self.newton.objective.prior)
            return ((matrix - centre) @ metric * (matrix - centre)).sum()
        squares = [parameter.square().sum() for parameter in self.head.parameters() if parameter.ndim > 1]
        return self.settings.penalty(shots) * torch.stack(squares).sum() if squares else torch.zeros(())

    def on_train_epoch_start(self) -> None:
        self._mean("train_loss").reset()

    def on_train_batch_start(self, batch: Batch, index: int) -> None:
        if self.optimizer != "newton" or not isinstance(self.head, LinearHead):
            return
        if self.trainer.num_training_batches != 1:
            raise InputError("Newton's steps need all shots in one batch. Use batch_size=None, or another optimizer.")
        if not all(parameter.requires_grad for parameter in self.head.parameters()):
            raise InputError('Newton\'s steps move the whole head. To keep a part frozen, pass optimizer="lbfgs".')
        is_first_step = self.global_step == 0
        if self.newton is None:
            features = design_matrix(self._gathered(self._features(batch[0])), self.head.bias is not None)
            labels = self._gathered(batch[1])
            prior = ridge(len(self.head.weights), len(features), self.settings.penalty(len(labels)))
            self.newton = NewtonFit(
                CrossEntropy(features, labels, prior), None if is_first_step else self.head.vector()
            )
        if is_first_step or self.newton.convex:
            self.newton.seed_angles()
            self.head.set_vector(self.newton.vector)

    def training_step(self, batch: Batch) -> Tensor:
        reading = self._read(batch)
        counts = self._summed(reading.states.sum(dim=0))
        own = (reading.losses / (reading.states * counts).sum(dim=1)).sum() / counts.count_nonzero()
        # DDP averages the processes' gradients, and a line search needs the whole loss in each of them.
        loss = self._summed(own) + self.trainer.world_size * (own - own.detach())
        penalty = self._penalty(len(getattr(self.trainer.train_dataloader, "dataset", batch[1])))
        self._latest = reading._replace(losses=reading.losses.detach()), penalty.detach()
        return loss + penalty

    def _is_flat(self, loss: float) -> bool:
        return self.optimizer == "lbfgs" and abs(self.loss - loss) < _FLAT * loss

    def _epoch_loss(self, reading: _BatchScores, penalty: Tensor) -> float:
        """Counts one more batch in."""
        self._mean("train_loss").update(reading.losses, reading.states)
        return float(self._mean("train_loss").compute() + penalty)

    def _note_progress(self, loss: float) -> None:
        optimiser = self.trainer.optimizers[0]
        self.converged = optimiser.converged if isinstance(optimiser, Newton) else self._is_flat(loss)
        self.loss = loss
        self.log("head/loss", loss, batch_size=1)
        self.log(_CONVERGED, float(self.converged), batch_size=1, logger=False)
        self.trainer.should_stop |= self.converged
        self._is_noted = True

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        # A converged fit that goes on with the same shots stays where it ended.
        may_stay = self.converged and self.optimizer == "lbfgs"
        if not (may_stay and self._is_flat(float(optimizer_closure().detach()))):
            super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        # Here, because callbacks save and monitor a step before the module's own `on_train_batch_end`.
        if self._latest:
            self._note_progress(self._epoch_loss(*self._latest))

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        # Left are a batch whose gradient was only accumulated, and a subclass's own training_step.
        if not self._is_noted:
            self._note_progress(self._epoch_loss(*self._latest) if self._latest else float(outputs["loss"]))
        self._is_noted = False

    def on_train_end(self) -> None:
        self._known = self._latest = None
        if not self._given and isinstance(self.optimizer, str) and not self.converged:
            warn("The head's fit did not converge. Give the Trainer more epochs, or raise l2.")

    def _evaluate(self, stage: str, batch: Batch, loader: int) -> None:
        reading = self._read(batch)
        for name, values in ((f"{stage}_loss", reading.losses), (f"{stage}_fidelity", reading.hits)):
            mean = self._mean(key := f"{name}_{loader}")
            mean.update(values, reading.states)
            self.log(name, mean, batch_size=len(values), metric_attribute=f"means.{key}")

    def validation_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("val", batch, dataloader_idx)

    def test_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate("test", batch, dataloader_idx)

    def predict_step(self, batch: Tensor | Sequence[Tensor], batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self(batch[0] if isinstance(batch, Sequence) else batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments = describe_arguments(self.reservoir, self.head, self.settings, self.optimizer)
        checkpoint.setdefault(self.CHECKPOINT_HYPER_PARAMS_KEY, arguments)
        checkpoint[_FIT] = {"version": CHECKPOINT_VERSION, "loss": self.loss, "converged": self.converged}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if fit := checkpoint.get(_FIT):
            require_known_version("This checkpoint", fit["version"], CHECKPOINT_VERSION)
            self.loss = fit["loss"]
            self.converged = fit["converged"]

    def _curvature(self) -> np.ndarray:
        assert self.newton and isinstance(self.head, LinearHead)
        return self.newton.curvature_at(self.head.vector())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.optimizer == "newton":
            assert isinstance(self.head, LinearHead)
            return Newton(self.head, self._curvature)
        if isinstance(self.optimizer, str):
            return torch.optim.LBFGS(self.parameters(), line_search_fn="strong_wolfe")
        if not callable(self.optimizer):
            raise InputError("This module's optimiser was your own. To fit, give load_from_checkpoint an optimizer=.")
        return self.optimizer(self.parameters())
