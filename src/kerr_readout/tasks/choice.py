"""What the training shots choose: the main method for points, the method to recommend, and the setting of a sweep."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerr_readout.data.records import Records
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.fidelity import Estimate
from kerr_readout.methods.odds import Folds
from kerr_readout.methods.qubits import Qubits, unwrapped
from kerr_readout.tasks.plan import MIXTURE, NETWORK, TWIN
from kerr_readout.twin.model import Twin

# The filters, from the one that reads most devices best.
_FILTERS = ("lda", "per_state", "iq", "matched", "boxcar")
# So many shots in the folds would show a lead of the twin's that is worth a filter's simplicity.
_TELLING_SHOTS = 1000

# For some methods, each qubit's.
FoldsByMethod = dict[str, list[Folds]]


class Recommendation(NamedTuple):
    """The method that is saved, the one to recommend, and whether a tailored network is the better next step."""

    main: str
    recommended: str
    advises_tailoring: bool = False


def folds_of(methods: Mapping[str, Qubits]) -> FoldsByMethod:
    """Of those that kept the folds of their own fit."""
    kept = {name: list(filter(None, map(_own_folds, model.methods))) for name, model in methods.items()}
    return {name: own for name, own in kept.items() if len(own) == len(methods[name].methods)}


def usual_main(names: Mapping[str, object], has_traces: bool) -> str:
    preferred = (NETWORK, "iq") if has_traces else (NETWORK, MIXTURE, "iq")
    return next(name for name in (*preferred, *names) if name in names)


def unless_beaten(usual: str, trials: FoldsByMethod) -> str:
    """This method, unless another reads the training shots clearly better in their folds."""
    leads = {name: _lead(own, trials[usual]) for name, own in trials.items()} if usual in trials else {}
    clear = [name for name, lead in leads.items() if lead.value > lead.margin]
    return max(clear, key=lambda name: leads[name].value, default=usual)


def recommended(methods: Mapping[str, Qubits], trials: FoldsByMethod) -> str:
    """Among methods for traces. A few shots prove no lead, and the twin is then the likeliest to have one."""
    filters = [name for name in _FILTERS if name in methods]
    usual = next(iter(filters or methods))
    tried = [name for name in filters if name in trials]
    usual = max(tried, key=lambda name: np.mean([_fidelity(own).value for own in trials[name]]), default=usual)
    is_telling = usual in tried and len(trials[usual][0].rows) >= _TELLING_SHOTS
    if TWIN in methods and not is_telling and not training_doubts(methods[TWIN]):
        usual = TWIN
    return unless_beaten(usual, trials)


def twin_leads(trials: FoldsByMethod) -> bool:
    """A network that is tailored on the twin's shots can gain at most what the twin does."""
    others = [own for name, own in trials.items() if name in (NETWORK, *_FILTERS)]
    return TWIN in trials and all(_lead(trials[TWIN], other).value >= 0 for other in others)


def training_doubts(twins: Qubits) -> dict[int, str]:
    """The first doubt of each qubit's twin that has any. Ask before the check-up, which adds the test shots' own."""
    doubts = [twin.fit_record.doubts if isinstance(twin, Twin) else None for twin in twins.methods]
    return {index: own[0] for index, own in enumerate(doubts) if own}


def training_fidelity(method: Classifier, train: Records) -> Estimate:
    """In the folds of its own fit; or on the shots as they are, if it kept none."""
    if trial := _own_folds(method):
        return _fidelity(trial)
    return Estimate.of(Qubits([method]).read(train.traces).answers[:, 0] == train.labels, train.labels)


def forget_folds(methods: Iterable[Classifier]) -> None:
    """Once all is chosen. On a chip they would be half of the memory that each qubit keeps."""
    for method in map(unwrapped, methods):
        if method.odds:
            method.odds = replace(method.odds, trial=None)


def _own_folds(method: Classifier) -> Folds | None:
    odds = unwrapped(method).odds
    return odds.trial if odds else None


def _is_right(trial: Folds) -> np.ndarray:
    return (trial.logits.argmax(axis=1) == trial.labels).astype(float)


def _fidelity(trial: Folds) -> Estimate:
    return Estimate.of(_is_right(trial), trial.labels)


def _lead(own: list[Folds], other: list[Folds]) -> Estimate:
    """On the shots that both held out, in the mean over the qubits."""
    leads = []
    for ours, theirs in zip(own, other, strict=True):
        _, rows, others = np.intersect1d(ours.rows, theirs.rows, return_indices=True)
        if not len(rows):
            return Estimate(0, 1)
        leads.append(Estimate.of(_is_right(ours)[rows] - _is_right(theirs)[others], ours.labels[rows]))
    values, margins = np.transpose(leads)
    return Estimate(float(values.mean()), float(np.linalg.norm(margins)) / len(leads))
