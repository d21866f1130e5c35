"""How often the check on new shots misses a harmful drift, and how often it refuses shots that it could have read."""

from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

import numpy as np

from benchmarks.devices import DEVICES
from kerr_readout.ambient import ignoring_warnings
from kerr_readout.data.records import Records, as_traces
from kerr_readout.errors import InputError
from kerr_readout.methods.baselines.filters import ShrinkageDiscriminant
from kerr_readout.methods.baselines.mixture import Mixture
from kerr_readout.methods.checks.clusters import Clusters
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.frontend import as_complex
from kerr_readout.methods.qubits import Qubits
from kerr_readout.report.page import Table
from kerr_readout.workflows.paper.experiment import Experiment, Findings

_DEGREES = (5, 15, 30, 60, 90, 135, 180)
_GAINS = (0.5, 0.7, 0.9, 1.1, 1.4, 2)
# In units of the way from the first state's mean to the second's. The imaginary ones go across it.
_OFFSETS = (0.05, 0.2, -0.2, 0.5, -0.5, 0.8, 0.3j, 1j)
# A weight so large that a batch draws no other state.
_ALONE = 1e9
# For each column: its batches' sizes, each with the weight of the first state against every other's.
_MIXES = {
    "Evenly mixed": [(500, 1.0)],
    "Mixed 5 to 1, or 60 shots": [(500, 5.0), (60, 1.0)],
    "One state": [(500, _ALONE)],
}
_SOUND_BATCHES = 6
_SOUND = "Sound, but refused"
_MILD = "Harmless, but refused"

# For each column, whether each of its batches went wrong.
Tally = dict[str, list[bool]]


def _is_harmful(error: float, sound_error: float) -> bool:
    return error > 1.5 * sound_error + 0.01


def _is_harmless(error: float, sound_error: float) -> bool:
    return error < 1.1 * sound_error + 0.002


def _drifted(pool: Records) -> Iterator[np.ndarray]:
    signal = as_complex(pool.traces)
    first, second = as_complex(pool.state_means())[:2]
    # An offset is the same at every sample, and the states differ most where the resonator has filled.
    way = max(second - first, key=abs)
    for factor in (*np.exp(1j * np.radians(_DEGREES)), *_GAINS):
        yield as_traces(factor * signal)
    for share in _OFFSETS:
        yield as_traces(signal + share * way)


def _is_refused(model: Classifier, traces: np.ndarray) -> bool:
    try:
        model.predict(traces)
    except InputError:
        return True
    return False


def _try_batches(model: Classifier, pool: Records, tally: Tally, random: np.random.Generator) -> None:
    """The whole pool judges a drift: harmful in a batch's own mix of the states, harmless in an even one."""

    def is_wrong(traces: np.ndarray) -> np.ndarray:
        return Qubits([model]).read(traces).answers[:, 0] != pool.labels

    def batch(traces: np.ndarray, size: int, chances: np.ndarray) -> np.ndarray:
        return traces[random.choice(len(pool), size, replace=False, p=chances)]

    mixes = []
    for column, kinds in _MIXES.items():
        for size, weight in kinds:
            weights = np.where(pool.labels == 0, weight, 1)
            mixes.append((column, size, weights / weights.sum()))
    was_wrong = is_wrong(pool.traces)
    for _, size, chances in mixes * _SOUND_BATCHES:
        tally[_SOUND].append(_is_refused(model, batch(pool.traces, size, chances)))
    for traces in _drifted(pool):
        now_wrong = is_wrong(traces)
        for column, size, chances in mixes:
            if _is_harmful(chances @ now_wrong, chances @ was_wrong):
                tally[column].append(not _is_refused(model, batch(traces, size, chances)))
            elif _is_harmless(now_wrong.mean(), was_wrong.mean()):
                tally[_MILD].append(_is_refused(model, batch(traces, size, chances)))


def _as_points(shots: Records) -> Records:
    return replace(shots, traces=shots.traces.mean(axis=1, keepdims=True))


def _knowing_only_means(model: Classifier) -> Classifier:
    """As a model of an earlier format is."""
    clusters = Clusters.stored_in(model.reference)
    assert clusters is not None
    earlier = deepcopy(model)
    earlier.reference = {key: value for key, value in model.reference.items() if key not in clusters.reference}
    return earlier


def _cases(train: Records, pool: Records, with_traces: bool) -> Iterator[tuple[Classifier, Records]]:
    """Each model, with the pool in the form that it reads."""
    yield Mixture().fit(_as_points(train)), _as_points(pool)
    if with_traces:
        yield ShrinkageDiscriminant().fit(train), pool


@ignoring_warnings()
def drift(experiment: Experiment) -> Findings:
    sizes = experiment.size((24, 40, 100, 500), (100,))
    random = np.random.default_rng(experiment.seed)
    tallies: dict[str, Tally] = defaultdict(lambda: defaultdict(list))
    for device in list(DEVICES.values())[: experiment.size(len(DEVICES), 1)]:
        pool = device.records(experiment.size(4000, 1100), 1000 + experiment.seed)
        for size in sizes:
            train = device.records(size, 10 * experiment.seed + size)
            for model, shots in _cases(train, pool, with_traces=not experiment.quick):
                _try_batches(model, shots, tallies[str(size)], random)
                if size == sizes[-1]:
                    _try_batches(_knowing_only_means(model), shots, tallies[f"{size}, means only"], random)
    columns = *_MIXES, _SOUND, _MILD
    counts = {row: {name: (sum(own[name]), len(own[name])) for name in columns} for row, own in tallies.items()}
    rows = [[row, *(f"{wrong:,} of {total:,}" for wrong, total in own.values())] for row, own in counts.items()]
    caption = "Harmful batches that were not refused, by their mix of the states; then other batches that were."
    return Findings(tables=[Table(["Training shots", *columns], rows, caption)], data=counts)
