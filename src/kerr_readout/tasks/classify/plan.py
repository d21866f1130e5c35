"""What a run fits, and how."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from kerr_readout.classifier.methods import METHODS
from kerr_readout.classifier.model import Model, in_model_order
from kerr_readout.design.recipes import NetworkOptions, RandomReservoir, Recipe, TailoredReservoir
from kerr_readout.errors import require_at_least, require_choice
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.readout.model import plain_loop
from kerr_readout.records.records import Records, Relabel
from kerr_readout.records.shots import Shots
from kerr_readout.reservoir.solver import usable
from kerr_readout.tasks.classify.baselines import Baseline

# On a feedline these stay as labs use them today, so that the crosstalk's correction has a reference.
UNCORRECTED = ("boxcar", "matched")
# A whole design for each fold would take too long, so folds run this share of its rounds.
FOLD_EFFORT = 0.15


@dataclass(frozen=True, eq=False)
class Plan:
    """
    Attributes:
        network: How each qubit gets its network; or a stored model, which is refitted.
        uncorrected: A feedline's methods that leave crosstalk as it is.
        simulator: What made the shots, for the baselines that need the system.
        relabel: Merges the prepared states into the classes that are learnt.
    """

    network: Recipe | Model = field(default_factory=RandomReservoir)
    baselines: Sequence[Baseline] = ()
    options: NetworkOptions = field(default_factory=NetworkOptions)
    calibrate: bool | None = None
    intermediate_frequency: float | str | None = None
    uncorrected: Sequence[str] = UNCORRECTED
    seed: int = 0
    simulator: Simulator | None = None
    relabel: Relabel | None = None

    def __post_init__(self) -> None:
        require_at_least("seed", self.seed, 0)

    def require_known_uncorrected(self) -> None:
        known = dict.fromkeys([*METHODS, *(baseline.name for baseline in self.baselines)])
        for name in self.uncorrected:
            require_choice("data.uncorrected", name, known)

    @property
    def stored(self) -> Model | None:
        return self.network if isinstance(self.network, Model) else None

    @property
    def is_tailored(self) -> bool:
        return isinstance(self.network, TailoredReservoir)

    def labelled(self, shots: Shots) -> Shots:
        """The shots with the classes that are learnt, in a stored model's order."""
        if self.relabel and isinstance(shots, Records):
            shots = self.relabel(shots)
        return shots if self.stored is None else in_model_order(self.stored, shots)

    def for_folds(self, fitted: Collection[str]) -> "Plan":
        """The same plan for the methods that could be `fitted` at all, as quick as it can be made."""
        solver = usable(self.options.solver, self.options.device or "cpu")
        options = replace(self.options, solver=solver, driver=plain_loop, progress=False, effort=FOLD_EFFORT)
        return replace(self, baselines=[each for each in self.baselines if each.name in fitted], options=options)
