"""The methods that a run sets beside its network: the package's by name, and a user's own."""

import copy
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from kerr_readout.classifier.base import Classifier, fit_prepared
from kerr_readout.classifier.contract import Method
from kerr_readout.classifier.methods import METHODS, Role, name_of, with_role
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.wrapped import for_fitting, require_method
from kerr_readout.errors import NotApplicableError, SettingError, require_choice
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.records.records import Relabel
from kerr_readout.records.shots import FeedlineRecords, Shots

BASELINES = ("boxcar", "matched", "analytic", "per_state", "iq", "lda", "twin", "limit")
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
