"""The ceiling on any readout of a simulated system: exact, and approximated quickly."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from kerr_readout.quantum.conditional import state_posterior
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.readout.classifier import Classifier
from kerr_readout.records.records import Records, bin_samples

# Merges basis states into classes of equal size, such as parities.
Relabel = Callable[[Records], Records]

_BINS = 100
_TIMES = 10


class ExactLikelihood(Classifier):
    """The Bayes-optimal classifier of the whole record. It costs as much as a conditional state a shot."""

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.states = simulator, simulator.system.states
        self.ends, self.readout_index = np.array([simulator.samples]), 0

    def scores(self, traces: np.ndarray) -> np.ndarray:
        model = self.simulator
        return state_posterior(model.system, traces, model.dt, cutoff=model.cutoff, device=model.device)[:, None]


class TemplateLikelihood(Classifier):
    """The likelihood of each initial state, averaged over simulated noiseless currents.

        P(J | z) ∝ mean over templates s of exp ∫ (J s − s²/2) dt

    It is a real classifier, so its fidelity is at most the Bayes limit, which `ExactLikelihood` reaches.
    It uses the model and no calibration shots, and reads the whole record: more signal never hurts it.
    """

    def __init__(self, simulator: Simulator, templates: int = 3072, relabel: Relabel | None = None) -> None:
        basis = len(simulator.system.states)
        if simulator.device == "cpu":
            simulator = replace(simulator, backend="fused")
        self.width = -(-simulator.samples // _BINS)
        shots = simulator.trajectories(max(1, templates // basis) * basis, split="templates")
        labelled, signals = relabel(shots.records) if relabel else shots.records, bin_samples(shots.signal, self.width)
        self.states = labelled.states
        self.stops = np.unique(np.linspace(0, signals.shape[1], _TIMES + 1).round().astype(int))
        self.ends, self.readout_index = self.width * self.stops[1:], len(self.stops) - 2
        self.templates = torch.tensor(signals[np.argsort(labelled.labels, kind="stable")])
        self.bin_time = simulator.dt * self.width

    def scores(self, traces: np.ndarray) -> np.ndarray:
        binned = torch.tensor(bin_samples(traces, self.width), dtype=torch.float32)
        scores = torch.empty(len(binned), len(self.ends), len(self.states))
        for batch, out in zip(binned.split(128), scores.split(128), strict=True):
            evidence = torch.zeros(len(batch), len(self.templates))
            by_state = evidence.view(len(batch), len(self.states), -1)
            for index, piece in enumerate(map(slice, self.stops, self.stops[1:])):
                templates = self.templates[:, piece].flatten(1)
                evidence.addmm_(batch[:, piece].flatten(1), templates.T, alpha=self.bin_time)
                evidence -= self.bin_time / 2 * templates.square().sum(dim=1)
                # logsumexp, clamped: exp is many times slower where it underflows.
                best = by_state.amax(dim=2, keepdim=True)
                out[:, index] = (by_state - best).clamp_(min=-40).exp_().sum(dim=2).log() + best[..., 0]
        return scores.numpy()
