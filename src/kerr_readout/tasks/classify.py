"""A readout beside its baselines, on the same shots."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from tqdm import tqdm

from kerr_readout.baselines import filters
from kerr_readout.baselines.bayes import ExactLikelihood, Relabel, TemplateLikelihood
from kerr_readout.baselines.recurrent import RecurrentNetwork
from kerr_readout.errors import InputError, require_choice
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.readout.classifier import Classifier
from kerr_readout.readout.frontend import Frontend
from kerr_readout.readout.model import Readout
from kerr_readout.records.records import Records
from kerr_readout.records.splits import stratified_folds
from kerr_readout.report.metrics import Score, evaluate

_FROM_SHOTS: dict[str, Callable[[], filters.Filter | RecurrentNetwork]] = {
    "boxcar": filters.Boxcar,
    "matched": filters.MatchedFilter,
    "per_state": filters.PerStateFilter,
    "iq": filters.IQDiscriminant,
    "lda": filters.ShrinkageDiscriminant,
    "gru": RecurrentNetwork,
}
# These know the system's model, which a lab does not; they are left out where there is none.
FROM_MODEL = ("analytic", "limit", "exact_limit")
# Up to this many shots each is left out in turn; more are cut into five folds.
_LEAVE_ONE_OUT = 40


def check_baselines(names: Sequence[str]) -> None:
    for name in names:
        require_choice("baselines", name, (*_FROM_SHOTS, *FROM_MODEL))


class _AfterFrontend(Classifier):
    """A baseline that sees the same demodulated and centred shots as the reservoir."""

    def __init__(self, frontend: Frontend, method: Classifier) -> None:
        self.frontend, self.method = frontend, method
        self.states, self.ends, self.readout_index = (
            method.states,
            frontend.width * method.ends,
            method.readout_index,
        )

    def scores(self, traces: np.ndarray) -> np.ndarray:
        return self.method.scores(self.frontend(traces))


@dataclass(eq=False)
class Comparison:
    """Scores by method, "reservoir" first, with the fitted readout and a shot to show it on."""

    readout: Readout
    scores: dict[str, Score]
    example: Records
    protocol: str
    parameters: dict[str, int] = field(default_factory=dict)

    @property
    def best_rival(self) -> str | None:
        """The baseline that did best of those that, like the reservoir, have only the shots to go on."""
        rivals = [name for name in self.scores if name in _FROM_SHOTS]
        return max(rivals, key=lambda name: self.scores[name].fidelity, default=None)


def fit_baselines(
    names: Sequence[str],
    train: Records,
    frontend: Frontend,
    simulator: Simulator | None,
    relabel: Relabel | None = None,
) -> dict[str, Classifier]:
    check_baselines(names)
    conditioned = replace(train, traces=frontend(train.traces))
    methods: dict[str, Classifier] = {}
    for name in names:
        if name in _FROM_SHOTS:
            methods[name] = _AfterFrontend(frontend, _FROM_SHOTS[name]().fit(conditioned))
        elif simulator and name == "limit":
            methods[name] = TemplateLikelihood(simulator, relabel=relabel)
        elif simulator and not relabel:  # these two tell basis states apart, and nothing else
            methods[name] = (
                filters.AnalyticFilter(simulator.system).fit(train)
                if name == "analytic"
                else ExactLikelihood(simulator)
            )
    return methods


def compare(
    readout: Readout,
    train: Records,
    test: Iterable[Records],
    baselines: Sequence[str],
    simulator: Simulator | None = None,
    stored: Readout | None = None,
    relabel: Relabel | None = None,
) -> Comparison:
    """Fit the baselines on the readout's training shots, and score them all on the test chunks.

    `stored` is the model that `readout` was refitted from, and `relabel` what the shots went through, if any.
    """
    methods: dict[str, Classifier] = {"reservoir": readout} | ({"stored_head": stored} if stored else {})
    methods |= fit_baselines(baselines, train, readout.frontend, simulator, relabel)
    scores: dict[str, Score] = {}
    example = None
    for chunk in test:
        evaluate(methods, [chunk], scores)
        if example is None:
            example = chunk[np.array([chunk.labels.argmax()])]
    if example is None or not scores["reservoir"].counts.all():
        raise InputError("The test shots must hold every state. Raise data.test_shots, or lower data.train_shots.")
    protocol = f"{len(train):,} training shots, {scores['reservoir'].counts.sum():,} test shots"
    return Comparison(readout, scores, example, protocol, _parameter_counts(methods))


def cross_validate(
    readout: Readout,
    shots: Records,
    refit: Callable[[Records], Readout],
    baselines: Sequence[str],
    seed: int,
    progress: bool,
) -> Comparison:
    """Score the recipe behind `readout`, calibration included, on shots that each fit has not seen."""
    if shots.counts.min() < 2:
        raise InputError(f"State {shots.states[shots.counts.argmin()]} has one shot; testing needs a second.")
    folds = len(shots) if len(shots) <= _LEAVE_ONE_OUT else 5
    scores: dict[str, Score] = {}
    for kept, held in tqdm(stratified_folds(shots.labels, folds, seed), "Cross-validating", disable=not progress):
        model = refit(shots[kept])
        methods = {"reservoir": model, **fit_baselines(baselines, shots[kept], model.frontend, None)}
        evaluate(methods, [shots[held]], scores)
    protocol = f"{len(shots):,} shots, " + ("leaving one out" if folds == len(shots) else "5-fold cross-validation")
    return Comparison(readout, scores, shots[np.array([shots.labels.argmax()])], protocol, _parameter_counts(methods))


def _parameter_counts(methods: dict[str, Classifier]) -> dict[str, int]:
    counts = {}
    for name, method in methods.items():
        if isinstance(method, Readout):
            counts[name] = len(method.head.vector())
        elif isinstance(method, _AfterFrontend) and isinstance(method.method, RecurrentNetwork):
            counts[name] = method.method.parameter_count
    return counts
