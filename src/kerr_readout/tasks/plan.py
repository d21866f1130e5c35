"""What a run fits, and how: its network, and the methods that it sets beside that, the package's or a user's own."""

import copy
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from kerr_readout.data.records import Records, Relabel, Shots
from kerr_readout.data.shots import FeedlineRecords
from kerr_readout.data.units import parse_frequency
from kerr_readout.defaults import preset
from kerr_readout.design.network.settings import DesignSettings
from kerr_readout.errors import NotApplicableError, SettingError, require_at_least, require_choice
from kerr_readout.methods.classifier import Classifier, fit_prepared, for_fitting, require_method
from kerr_readout.methods.contract import METHODS, Method, Role, name_of, with_role
from kerr_readout.methods.preparation import Prepared
from kerr_readout.methods.qubits import Qubits
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Driver, plain_loop
from kerr_readout.reservoir.solver import Solver, usable
from kerr_readout.settings import validated
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.simulate.system import Played, played_heights
from kerr_readout.tasks.split import Split, all_seen, unseen

BASELINES = preset("train").baselines
MIXTURE = "mixture"
# These join the default where they suit the shots: the literature's rival on a feedline, and the mixture on points.
_JOINING: dict[str, Callable[[Shots], bool]] = {
    "ngrc": lambda shots: isinstance(shots, FeedlineRecords),
    MIXTURE: lambda shots: shots.traces.shape[1] == 1,
}
# The names of a run's network, and of a stored model before its refit.
NETWORK = "reservoir"
STORED = "stored_head"
# The same network with a head that the twin taught, and a linear filter with the same help. They come with the twin.
TWIN = "twin"
TAUGHT = "taught"
TAUGHT_FILTER = "taught_filter"
TAUGHT_TITLES = {TAUGHT: "Taught reservoir", TAUGHT_FILTER: METHODS[TAUGHT_FILTER].title}
# Each qubit's main method, on a chip whose qubits do not all have the same.
CHOSEN = "chosen"
# A name becomes a file's.
_OWN_NAME = re.compile(r"\w[\w .+-]{0,60}")

Choice = str | Method | type
Choices = Sequence[Choice] | Mapping[str, Choice]

# On a feedline these stay as labs use them today, so that the crosstalk's correction has a reference.
UNCORRECTED = preset("data/file").uncorrected
# In hertz. A smaller number was meant in another unit.
_LOWEST_QUBIT = 1e6

Frequencies = float | str | Mapping[str, float | str] | None


@dataclass(frozen=True, eq=False)
class Baseline:
    """
    Attributes:
        kind: Its name in the table of methods; None for a user's own.
        template: What is copied for each fit; None makes the table's method with its defaults.
        is_default: Whether it came with the default list, so that nobody misses it where it cannot apply.
    """

    name: str
    kind: str | None
    template: Method | None = None
    is_default: bool = False

    @property
    def title(self) -> str:
        return METHODS[self.name].title if self.name == self.kind else self.name

    @property
    def role(self) -> Role:
        return METHODS[self.kind].role if self.name == self.kind else Role.OWN

    def takes_part(self, shots: Shots) -> bool:
        return not (self.is_default and self.name in _JOINING) or _JOINING[self.name](shots)

    def fit(self, prepared: Prepared, simulator: Simulator | None, relabel: Relabel | None) -> Classifier:
        if self.template is not None:
            return fit_prepared(for_fitting(copy.deepcopy(self.template)), prepared)
        assert self.kind is not None
        kind = METHODS[self.kind]
        if kind.role != Role.MODEL:
            return fit_prepared(kind.load()(), prepared)
        if simulator is None:
            raise NotApplicableError("The system that made these shots is not known.")
        return kind.load().of_simulator(simulator, prepared, relabel)


def chosen_baselines(choices: Choices, needs_twin: bool = False) -> list[Baseline]:
    if isinstance(choices, Mapping):
        baselines = [_baseline(choice, str(name)) for name, choice in choices.items()]
    elif tuple(choices) == BASELINES:
        baselines = [Baseline(name, name, is_default=True) for name in (*BASELINES, *_JOINING)]
    else:
        baselines = [_baseline(choice) for choice in choices]
    # The taught rows come with the twin, so to ask for one is to ask for the twin.
    needs_twin |= any(baseline.name in TAUGHT_TITLES for baseline in baselines)
    baselines = [baseline for baseline in baselines if baseline.name not in TAUGHT_TITLES]
    if needs_twin and not any(baseline.name == TWIN for baseline in baselines):
        baselines.append(Baseline(TWIN, TWIN))
    by_name: dict[str, Baseline] = {}
    for baseline in baselines:
        # Some file systems ignore case.
        earlier = by_name.setdefault(baseline.name.lower(), baseline)
        if earlier is not baseline and (earlier.name, earlier.template) != (baseline.name, baseline.template):
            raise SettingError("baselines", f"has two called {baseline.name}. Name them, as in {{name: method}}.")
    return list(by_name.values())


def _baseline(choice: Choice, name: str | None = None) -> Baseline:
    if isinstance(choice, str):
        require_choice("baselines", choice, (*with_role(Role.FILTER, Role.RIVAL, Role.MODEL), *TAUGHT_TITLES))
        if choice in TAUGHT_TITLES and name not in (None, choice):
            raise SettingError("baselines", f"cannot give {choice} another name.")
        baseline = Baseline(name or choice, choice)
    else:
        method = choice() if isinstance(choice, type) else choice
        require_method(method)
        kind = name_of(type(method))
        usual_name = type(method).__name__ if kind in (None, NETWORK) else kind
        baseline = Baseline(name or usual_name, kind, method)
    is_taken = baseline.name.lower() in (*METHODS, STORED, CHOSEN, TAUGHT) and baseline.name != baseline.kind
    if is_taken or baseline.name == NETWORK or not _OWN_NAME.fullmatch(baseline.name):
        raise SettingError(
            "baselines",
            f"cannot have a method called {baseline.name!r}. Give it a plain name that none of the package's has, as "
            "in {name: method}.",
        )
    return baseline


@validated
@dataclass(frozen=True)
class TaughtHead(HeadSettings):
    """`head=taught`: the run's model is the one whose head the twin taught. The settings are the `reservoir` row's."""


# A network; a function that draws one with so many `inputs`; the settings to tailor one with; or a model to refit.
NetworkSource = KerrReservoir | Callable[..., KerrReservoir] | DesignSettings | Qubits


@dataclass(frozen=True, eq=False)
class Plan:
    """
    Attributes:
        network: Where each qubit's comes from.
        driver: What runs a head's fit.
        uncorrected: A feedline's methods that leave crosstalk as it is.
        simulator: What made the shots, for the baselines that need the system.
        relabel: Merges the prepared states into the classes that are learnt.
        qubit_frequency: For the effective temperature: one for all qubits, or some by name.
        played: The readout pulse, for the twin's κ and shifts.
    """

    network: NetworkSource = KerrReservoir.random
    baselines: Sequence[Baseline] = ()
    head: HeadSettings = field(default_factory=HeadSettings)
    solver: str | Solver | None = None
    driver: Driver | None = None
    device: str | None = None
    cache_dir: str | Path | None = None
    progress: bool = False
    calibrate: bool | None = None
    intermediate_frequency: float | str | None = None
    uncorrected: Sequence[str] = UNCORRECTED
    seed: int = 0
    simulator: Simulator | None = None
    relabel: Relabel | None = None
    qubit_frequency: Frequencies = None
    played: Played | None = None

    def check(self) -> None:
        """Refuse bad settings, before any shot is made."""
        for name in self.uncorrected:
            require_choice("data.uncorrected", name, dict.fromkeys([*METHODS, *self.baseline_files]))
        require_at_least("seed", self.seed, 0)
        for name in self.qubit_frequency if isinstance(self.qubit_frequency, Mapping) else [""]:
            self.frequency_of(name)
        if not self.has_random_network and self.head != HeadSettings():
            raise SettingError("head", "settings apply to a random network only: a designed one comes with its head.")

    def frequency_of(self, qubit: str) -> float | None:
        """In hertz."""
        stated = self.qubit_frequency.get(qubit) if isinstance(self.qubit_frequency, Mapping) else self.qubit_frequency
        if stated is None:
            return None
        frequency = parse_frequency("data.qubit_frequency", stated)[0]
        if not _LOWEST_QUBIT <= frequency < math.inf:
            raise SettingError("data.qubit_frequency", f"needs its unit, such as 5.1GHz; got {stated!r}.")
        return frequency

    def unused_frequencies(self, qubits: list[str]) -> list[str]:
        """The warning, if one was given for a name that is none of these."""
        named = self.qubit_frequency if isinstance(self.qubit_frequency, Mapping) else ()
        unknown = [name for name in named if name not in qubits]
        return [f"data.qubit_frequency names {', '.join(unknown)}, which this run does not have."] if unknown else []

    def for_split(self, name: str, split: Split) -> "Plan":
        """For these shots of the qubit or the feedline of this name. What cannot work on them is refused."""
        network = self.network.reader_of(name) if isinstance(self.network, Qubits) else self.network
        if isinstance(network, Qubits) and split.test is None and not len(unseen(network, split.train)):
            raise all_seen(len(split.train))
        return replace(
            self,
            network=network,
            baselines=[each for each in self.baselines if each.takes_part(split.train)],
            played=None if self.played is None else played_heights(self.played, split.train, "data.played"),
        )

    @property
    def stored(self) -> Qubits | None:
        return self.network if isinstance(self.network, Qubits) else None

    @property
    def is_tailored(self) -> bool:
        return isinstance(self.network, DesignSettings)

    @property
    def has_random_network(self) -> bool:
        """Or one that was given as it is. Any other comes with its head."""
        return not isinstance(self.network, DesignSettings | Qubits)

    @property
    def teaches(self) -> bool:
        """Whether the run has the taught rows."""
        return any(baseline.name == TWIN for baseline in self.baselines)

    @property
    def saves_taught(self) -> bool:
        return isinstance(self.head, TaughtHead) and self.has_random_network

    @property
    def baseline_files(self) -> list[str]:
        """The methods that the run may store beside its model."""
        taught = TAUGHT_TITLES if self.teaches else ()
        return [*(baseline.name for baseline in self.baselines), *taught, *([NETWORK] if self.saves_taught else [])]

    def labelled(self, shots: Shots) -> Shots:
        """The shots with the classes that are learnt, in a stored model's order."""
        if self.relabel and isinstance(shots, Records):
            shots = self.relabel(shots)
        return shots if self.stored is None else self.stored.ordered(shots)

    def for_folds(self, fitted: Collection[str]) -> "Plan":
        """The same plan for the methods that could be `fitted` at all, as quick as it can be made."""
        baselines = [each for each in self.baselines if each.name in fitted]
        solver = usable(self.solver, self.device or "cpu")
        return replace(self, baselines=baselines, solver=solver, driver=plain_loop, progress=False)
