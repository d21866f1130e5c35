"""What a run fits, and how."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kerr_readout.classifier.chip import ChipReadout
from kerr_readout.classifier.methods import METHODS
from kerr_readout.classifier.model import AnyModel, Model, in_model_order
from kerr_readout.design.recipes import (
    FixedReservoir,
    NetworkOptions,
    RandomReservoir,
    Recipe,
    TailoredReservoir,
    TaughtHead,
)
from kerr_readout.errors import SettingError, require_at_least, require_choice
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.readout.model import plain_loop
from kerr_readout.records.records import Records, Relabel
from kerr_readout.records.shots import Shots, by_qubit
from kerr_readout.records.units import parse_frequency
from kerr_readout.reservoir.solver import usable
from kerr_readout.tasks.classify.baselines import NETWORK, TAUGHT_TITLES, TWIN, Baseline
from kerr_readout.twin.driven.played import Played, played_heights

# On a feedline these stay as labs use them today, so that the crosstalk's correction has a reference.
UNCORRECTED = ("boxcar", "matched")
# In hertz. A smaller number was meant in another unit.
_LOWEST_QUBIT = 1e6

Frequencies = float | str | Mapping[str, float | str] | None


@dataclass(frozen=True, eq=False)
class Plan:
    """
    Attributes:
        network: How each qubit gets its network; or a stored model, which is refitted.
        uncorrected: A feedline's methods that leave crosstalk as it is.
        simulator: What made the shots, for the baselines that need the system.
        relabel: Merges the prepared states into the classes that are learnt.
        qubit_frequency: For the effective temperature: one for all qubits, or some by name.
        played: The readout pulse, for the twin's κ and shifts.
    """

    network: Recipe | AnyModel = field(default_factory=RandomReservoir)
    baselines: Sequence[Baseline] = ()
    options: NetworkOptions = field(default_factory=NetworkOptions)
    calibrate: bool | None = None
    intermediate_frequency: float | str | None = None
    uncorrected: Sequence[str] = UNCORRECTED
    seed: int = 0
    simulator: Simulator | None = None
    relabel: Relabel | None = None
    qubit_frequency: Frequencies = None
    played: Played | None = None

    def __post_init__(self) -> None:
        require_at_least("seed", self.seed, 0)
        for name in self.qubit_frequency if isinstance(self.qubit_frequency, Mapping) else [""]:
            self.frequency_of(name)

    def frequency_of(self, qubit: str) -> float | None:
        """In hertz."""
        stated = self.qubit_frequency.get(qubit) if isinstance(self.qubit_frequency, Mapping) else self.qubit_frequency
        if stated is None:
            return None
        frequency = parse_frequency("data.qubit_frequency", stated)[0]
        if not _LOWEST_QUBIT <= frequency < math.inf:
            raise SettingError("data.qubit_frequency", f"needs its unit, such as 5.1GHz; got {stated!r}.")
        return frequency

    def played_heights(self, shots: Shots) -> np.ndarray | None:
        return None if self.played is None else played_heights(self.played, by_qubit(shots)[0], "data.played")

    def unused_frequencies(self, qubits: list[str]) -> list[str]:
        """The warning, if one was given for a name that is none of these."""
        named = self.qubit_frequency if isinstance(self.qubit_frequency, Mapping) else ()
        unknown = [name for name in named if name not in qubits]
        return [f"data.qubit_frequency names {', '.join(unknown)}, which this run does not have."] if unknown else []

    def for_qubit(self, name: str) -> "Plan":
        """With that qubit's own part of a stored chip."""
        return replace(self, network=self.network.qubits[name]) if isinstance(self.network, ChipReadout) else self

    def for_shots(self, shots: Shots) -> "Plan":
        return replace(self, baselines=[each for each in self.baselines if each.takes_part(shots)])

    def require_known_uncorrected(self) -> None:
        known = dict.fromkeys([*METHODS, *self.baseline_files])
        for name in self.uncorrected:
            require_choice("data.uncorrected", name, known)

    @property
    def stored(self) -> Model | None:
        return self.network if isinstance(self.network, Model) else None

    @property
    def is_tailored(self) -> bool:
        return isinstance(self.network, TailoredReservoir)

    @property
    def has_random_network(self) -> bool:
        """Or one that was given as it is. Any other comes with its head."""
        return isinstance(self.network, RandomReservoir | FixedReservoir)

    @property
    def teaches(self) -> bool:
        """Whether the run has the taught rows."""
        return any(baseline.name == TWIN for baseline in self.baselines)

    @property
    def saves_taught(self) -> bool:
        return isinstance(self.options.head, TaughtHead) and self.has_random_network

    @property
    def baseline_files(self) -> list[str]:
        """The methods that the run may store beside its model."""
        taught = TAUGHT_TITLES if self.teaches else ()
        return [*(baseline.name for baseline in self.baselines), *taught, *([NETWORK] if self.saves_taught else [])]

    def labelled(self, shots: Shots) -> Shots:
        """The shots with the classes that are learnt, in a stored model's order."""
        if self.relabel and isinstance(shots, Records):
            shots = self.relabel(shots)
        return shots if self.stored is None else in_model_order(self.stored, shots)

    def for_folds(self, fitted: Collection[str]) -> "Plan":
        """The same plan for the methods that could be `fitted` at all, as quick as it can be made."""
        solver = usable(self.options.solver, self.options.device or "cpu")
        options = replace(self.options, solver=solver, driver=plain_loop, progress=False)
        return replace(self, baselines=[each for each in self.baselines if each.name in fitted], options=options)
