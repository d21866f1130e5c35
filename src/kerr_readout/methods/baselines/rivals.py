"""The digital rivals: the next-generation reservoir computer of arXiv 2506.15771, and a small recurrent network."""

import copy
import itertools
import math
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.data.records import Records, balanced_weights, bin_samples, stratified_order
from kerr_readout.errors import InputError
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import State
from kerr_readout.methods.fidelity import choose_readout, confidence_scale, soft_accuracy
from kerr_readout.methods.odds import Folds, OddsCurve
from kerr_readout.methods.preparation import Prepared
from kerr_readout.settings import size, validated

# What held-out shots choose among. A span ends at a share of the record, and starts at a share of that.
_WINDOWS = (2, 3, 5, 8, 12, 20)
_DEGREES = (1, 2, 3)
_STARTS = (0.0, 0.125, 0.25)
_ENDS = (1.0, 0.7, 0.45)
_RIDGES = np.geomspace(1e-5, 3, 12)
_THRESHOLDS = np.linspace(-0.4, 0.4, 17)
_MOST_FEATURES = 480
# On few shots the best of many trials is mostly luck. So each doubling of the features, and leaving out a share of the
# record, must read this many more shots right.
_SHOTS_A_DOUBLING = 0.5
_SHOTS_A_RECORD = 4

_BINS = 40
_BATCH = 128
_CHECK_EVERY = 25
_PATIENCE = 12


@dataclass(frozen=True, eq=False)
class _Features:
    """Every monomial up to `degree` in the standardised sums of the first `components` between `edges`."""

    edges: np.ndarray
    components: int
    degree: int
    centre: np.ndarray
    scale: np.ndarray

    def __call__(self, conditioned: np.ndarray) -> np.ndarray:
        return self.of_sums(_window_sums(conditioned, self.edges, self.components))

    def of_sums(self, sums: np.ndarray) -> np.ndarray:
        factors = np.column_stack([np.ones(len(sums)), (sums - self.centre) / self.scale]).T.copy()
        terms = np.array(list(itertools.combinations_with_replacement(range(len(factors)), self.degree)))
        return np.transpose(math.prod(factors[factor] for factor in terms.T))


def _window_sums(conditioned: np.ndarray, edges: np.ndarray, components: int) -> np.ndarray:
    sums = np.add.reduceat(conditioned[:, : edges[-1], :components].astype(float), edges[:-1], axis=1)
    return sums.reshape(len(sums), -1)


class _Regression(NamedTuple):
    """At the best ridge: its soft accuracy, and each shot's outputs when that shot is left out."""

    weights: np.ndarray
    quality: float
    held_out: np.ndarray


def _regress(features: np.ndarray, labels: np.ndarray, states: int) -> _Regression:
    roots = np.sqrt(balanced_weights(labels))[:, None]
    targets = np.eye(states)[labels] - 1 / states
    weighted = features * roots
    powers, axes = np.linalg.eigh(weighted.T @ weighted)
    turned = weighted @ axes
    moments = turned.T @ (targets * roots)
    inverses = 1 / (powers + _RIDGES[:, None])
    leverages = np.minimum(turned**2 @ inverses.T, 1 - 1e-9)
    fitted = np.stack([turned @ (inverse[:, None] * moments) / roots for inverse in inverses], axis=1)
    held_out = targets[:, None] + (fitted - targets[:, None]) / (1 - leverages[..., None])
    qualities = soft_accuracy(held_out, labels)
    best = int(qualities.argmax())
    return _Regression(axes @ (inverses[best, :, None] * moments), float(qualities[best]), held_out[:, best])


class _Trial(NamedTuple):
    span: tuple[float, float]
    features: _Features
    regression: _Regression
    merit: float


def _trial(train: Records, span: tuple[float, float], windows: int, components: int, degree: int) -> _Trial:
    start, end = span
    last = max(1, round(end * train.samples))
    edges = np.unique(np.linspace(int(start * last), last, windows + 1).round().astype(int))
    sums = _window_sums(train.traces, edges, components)
    features = _Features(edges, components, degree, sums.mean(axis=0), sums.std(axis=0) + 1e-30)
    regression = _regress(features.of_sums(sums), train.labels, len(train.states))
    burden = _SHOTS_A_DOUBLING * math.log2(len(regression.weights)) + _SHOTS_A_RECORD * (1 - end + start)
    return _Trial(span, features, regression, regression.quality - burden / len(train))


def _best_trial(train: Records) -> _Trial:
    # The span is chosen with few features, whose estimate is the steadiest.
    spans = itertools.product(_STARTS, _ENDS)
    first = (_trial(train, span, windows=3, components=min(2, train.channels), degree=1) for span in spans)
    span = max(first, key=lambda trial: trial.merit).span
    trials = (
        _trial(train, span, windows, components, degree)
        for windows, components, degree in itertools.product(_WINDOWS, sorted({1, train.channels}), _DEGREES)
        if math.comb(windows * components + degree, degree) <= _MOST_FEATURES
    )
    return max(trials, key=lambda trial: trial.merit)


class NextGenerationReservoir(Classifier):
    """Averages over a few windows, their products to degree 2 or 3, and ridge regression on the labels.

    The windows, the quadratures used, the degree, the ridge, the readout time and the threshold are all chosen by
    leaving out one training shot at a time.

    Examples:
        >>> round(kr.score(kr.NextGenerationReservoir().fit(train), test).fidelity, 2)
        0.94
    """

    most_shots = 20_000
    features: _Features
    weights: np.ndarray

    def _fit(self, prepared: Prepared) -> None:
        train = prepared.conditioned()
        best = _best_trial(train)
        weights, _, held_out = best.regression
        if len(train.states) == 2:
            shifts = [np.array([0, shift]) for shift in sorted(_THRESHOLDS, key=abs)]
            shift = max(shifts, key=lambda each: soft_accuracy((held_out + each)[:, None], train.labels)[0])
            weights[0] += shift  # the first feature is the constant
            held_out = held_out + shift
        self.features = best.features
        scale = confidence_scale(held_out, train.labels)
        self.weights = weights * scale
        self.odds = OddsCurve.fit(Folds(np.arange(len(train)), train.labels, held_out * scale))
        self.ends = self.frontend.ends(self.samples)[best.features.edges[-1:] - 1]
        self.readout_index = 0

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return (self.features(conditioned) @ self.weights)[:, None]

    @property
    def parameter_count(self) -> int:
        return len(self.weights) * (len(self.states) - 1)

    @property
    def multiplications(self) -> int:
        return self.frontend.multiplications(self.calibration.readout_end) + len(self.weights) + self.parameter_count

    def get_state(self) -> State:
        return {"own": vars(self.features) | {"weights": self.weights}}

    @classmethod
    def from_state(cls, state: State) -> Self:
        own = dict(state["own"])
        method = cls()
        method.weights = own.pop("weights")
        method.features = _Features(**own)
        return method


class _GRU(nn.Module):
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


    Examples:
        >>> kr.RecurrentNetwork(steps=50).fit(train).predict_proba(test.traces).shape
        (1000, 4)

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
        method.network = _GRU(len(method.centre), method.hidden, len(weights["output.bias"]), method.seed)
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
        self.network: _GRU = _GRU(train.channels, self.hidden, len(train.states), self.seed)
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
