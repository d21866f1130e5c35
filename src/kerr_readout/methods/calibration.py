"""What every fitted method keeps besides its own numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import SeenShots
from kerr_readout.data.records import stated_or_numbered
from kerr_readout.data.spec import Setting
from kerr_readout.methods.checks.guard import Guard, Screened
from kerr_readout.methods.frontend import Frontend

# Statistics of the training shots behind the front end, by name. `checks.reference_of` makes them.
Reference = dict[str, np.ndarray]

# One typical input in so many changes state midway, and noise has at least this share of its power.
_ONE_JUMP_IN = 4
_LEAST_NOISE_SHARE = 0.1


@dataclass(frozen=True)
class Provenance:
    """The shots that went into a method.

    Attributes:
        train_shots: Labelled shots that it was fitted on.
        design_shots: Labelled shots that tuned its network, or chose among tuned ones.
        twin_shots: A twin's shots that did so.
        mean_traces: Averaged traces that it was made from, in the place of shots.
    """

    train_shots: int = 0
    design_shots: int = 0
    twin_shots: int = 0
    mean_traces: int = 0

    @property
    def is_tuned(self) -> bool:
        return bool(self.design_shots or self.twin_shots)


@dataclass(frozen=True)
class Origin:
    """Where in a lab's file a method's shots were.

    Attributes:
        qubit: The file's own name for it; None if it gives none.
        setting: In a sweep, the value of each thing that was swept.
    """

    qubit: str | None = None
    setting: Setting = ()


@dataclass(frozen=True, eq=False)
class Calibration:
    """Which shots a method reads, how they reach it, and when it decides. See `Classifier` for the public fields.

    Attributes:
        frontend: Takes raw samples to the method's input.
        guard: Tells bad samples from good; None takes them all as they are.
        seen: Recognises the shots that shaped the method.
        reference: What new shots are compared with.
        notes: For the user to read. Nothing branches on them.
        acquisition: How a controller took the shots that it was fitted to last.
    """

    states: tuple[str, ...]
    dt: float
    time_unit: str
    samples: int
    frontend: Frontend
    ends: np.ndarray
    readout_index: int
    guard: Guard | None = None
    seen: SeenShots = field(default_factory=SeenShots.none)
    reference: Reference = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    notes: dict[str, Any] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    acquisition: Acquisition = field(default_factory=Acquisition)

    @property
    def channels(self) -> int:
        return len(self.frontend.offset)

    @property
    def readout_end(self) -> int:
        """The samples read by the time of the decision."""
        return int(self.ends[self.readout_index])

    @property
    def readout_bins(self) -> int:
        """The front end's bins that are read by then."""
        return len(self.frontend.ends(self.readout_end))

    @property
    def guard_or_open(self) -> Guard:
        """Its guard, or one around zero that passes every sample."""
        return self.guard or Guard.passing_all(np.zeros((self.samples, self.channels)))

    def screen(self, traces: np.ndarray) -> Screened:
        if self.guard:
            return self.guard.screen(traces)
        return Screened(traces, flagged=np.zeros(len(traces), bool), lost=np.zeros(len(traces), bool))


def fitted_names(qubits: Sequence[Calibration]) -> list[str]:
    """What the qubits were called in the shots that they were fitted to."""
    return stated_or_numbered([qubit.origin.qubit or qubit.acquisition.channel for qubit in qubits])


def typical_inputs(calibration: Calibration, shots: int) -> np.ndarray:
    """Stand-ins for training shots behind the front end, from what the calibration remembers."""
    random = np.random.default_rng(0)
    means = calibration.reference["state_means"]
    early = means[random.integers(len(means), size=shots)]
    late = means[random.integers(len(means), size=shots)]
    jumps = random.uniform(0, _ONE_JUMP_IN * means.shape[1], (shots, 1, 1))
    signal = np.where(np.arange(means.shape[1])[:, None] < jumps, early, late)
    power = calibration.reference["spread"][0] ** 2
    noise = max(power - np.mean(means**2), _LEAST_NOISE_SHARE * power) ** 0.5
    return (signal + noise * random.standard_normal(signal.shape)).astype(np.float32)
