"""The ceiling on any readout of a simulated system: exact, and approximated quickly."""

from dataclasses import replace
from typing import Self

import numpy as np
import torch

from kerr_readout.data.records import Relabel, bin_samples
from kerr_readout.errors import NotApplicableError
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import Calibration, State
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.preparation import Prepared
from kerr_readout.methods.reading import TINY
from kerr_readout.simulate.conditional import state_posterior
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.simulate.system import System

# Templates enough to come within the test shots' uncertainty of the limit, in so many bins, scored at so many times.
_TEMPLATES = 3072
_BINS = 100
_TIMES = 10
_SHOTS_AT_ONCE = 128
# exp is many times slower where it underflows, and a template this far behind the best adds nothing.
_LEAST_EXPONENT = -40


class _FromModel(Classifier):
    """It knows the system, so it is ready as it is, and shots teach it nothing."""

    def _ends(self, samples: int) -> np.ndarray:
        raise NotImplementedError

    def _ready_for(self, simulator: Simulator, states: tuple[str, ...]) -> Self:
        frontend = Frontend.identity(simulator.channels, simulator.dt)
        ends = self._ends(simulator.samples)
        self.calibration = Calibration(
            states, *simulator.clock, simulator.samples, frontend, ends, readout_index=len(ends) - 1
        )
        return self

    def _fit(self, prepared: Prepared) -> None:
        self.frontend = Frontend.identity(self.channels, self.dt)
        self.ends = self._ends(self.samples)
        self.readout_index = len(self.ends) - 1


class ExactLikelihood(_FromModel):
    """The Bayes-optimal classifier of the whole record. It costs as much as a conditional state a shot."""

    def __init__(self, system: System, cutoff: int | None = None, device: str = "cpu") -> None:
        self.system = system
        self.cutoff = cutoff
        self.device = device

    @classmethod
    def of_simulator(
        cls, simulator: Simulator, prepared: Prepared | None = None, relabel: Relabel | None = None
    ) -> Self:
        if relabel:
            raise NotApplicableError("It tells basis states apart, and nothing else.")
        system = simulator.qubit_system
        return cls(system, simulator.cutoff, simulator.device)._ready_for(simulator, system.states)

    def _ends(self, samples: int) -> np.ndarray:
        return np.array([samples])

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        posterior = state_posterior(self.system, conditioned, self.dt, cutoff=self.cutoff, device=self.device)
        return np.log(posterior + TINY)[:, None]

    def get_state(self) -> State:
        return {"own": {"system": self.system.description(), "cutoff": self.cutoff}}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(System.from_description(state["own"]["system"]), state["own"]["cutoff"])


class TemplateLikelihood(_FromModel):
    """The likelihood of each initial state, averaged over simulated noiseless currents.

        P(J | z) ∝ mean over templates s of exp ∫ (J s − s²/2) dt

    It is a real classifier, so its fidelity is at most the Bayes limit, which `ExactLikelihood` reaches.
    It uses the model and no calibration shots, and reads the whole record: more signal never hurts it.

    Args:
        templates: (templates, bins, channels), as many of each state, in the states' order.
        width: The samples in a bin.
        bin_time: Its length.
        stops: The bins at which the stretches between its times begin and end.
    """

    def __init__(self, templates: np.ndarray, width: int, bin_time: float, stops: np.ndarray) -> None:
        self.templates = templates
        self.width = width
        self.bin_time = bin_time
        self.stops = stops

    @classmethod
    def of_simulator(
        cls,
        simulator: Simulator,
        prepared: Prepared | None = None,
        relabel: Relabel | None = None,
        templates: int = _TEMPLATES,
    ) -> Self:
        basis = len(simulator.system.states)
        if simulator.device == "cpu" and isinstance(simulator.system, System):
            simulator = replace(simulator, backend="fused")
        shots = simulator.trajectories(max(1, templates // basis) * basis, split="templates")
        labelled = relabel(shots.records) if relabel else shots.records
        width = -(-simulator.samples // _BINS)
        signals = bin_samples(shots.signal, width)[np.argsort(labelled.labels, kind="stable")]
        stops = np.unique(np.linspace(0, signals.shape[1], _TIMES + 1).round().astype(int))
        return cls(signals, width, simulator.dt * width, stops)._ready_for(simulator, labelled.states)

    def _ends(self, samples: int) -> np.ndarray:
        return self.width * self.stops[1:]

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        binned = torch.tensor(bin_samples(conditioned, self.width), dtype=torch.float32)
        scores = binned.new_empty(len(binned), len(self.ends), len(self.states))
        for batch, out in zip(binned.split(_SHOTS_AT_ONCE), scores.split(_SHOTS_AT_ONCE), strict=True):
            evidence = batch.new_zeros(len(batch), len(self.templates))
            by_state = evidence.view(len(batch), len(self.states), -1)
            for index, piece in enumerate(map(slice, self.stops, self.stops[1:])):
                templates = torch.from_numpy(self.templates)[:, piece].flatten(1)
                evidence.addmm_(batch[:, piece].flatten(1), templates.T, alpha=self.bin_time)
                evidence -= self.bin_time / 2 * templates.square().sum(dim=1)
                best = by_state.amax(dim=2, keepdim=True)
                out[:, index] = (by_state - best).clamp_(min=_LEAST_EXPONENT).exp_().sum(dim=2).log() + best[..., 0]
        return scores.numpy()

    def get_state(self) -> State:
        return {
            "own": {"templates": self.templates, "width": self.width, "bin_time": self.bin_time, "stops": self.stops}
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state["own"])
