"""Which shots train and which test."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from kerr_readout.classifier import checks
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.classifier.model import Model, calibration_of
from kerr_readout.errors import InputError, SettingError
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.records.feedline import FeedlineRecords
from kerr_readout.records.reader import open_shots
from kerr_readout.records.records import Records, require_finite
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.shots import Shots, about_qubit, by_qubit, label_table, require_shots
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.splits import stratified_folds, stratified_order

# Fewer shots than this are cross-validated, in so many folds.
_FEW_SHOTS = 400
FOLDS = 5
# More training shots than this no longer improve a head.
MOST_TRAIN_SHOTS = 4000

# Shots, or where they come from: a simulator, a file, or a file a state.
Source = Shots | Simulator | str | Path | list[str] | tuple[str, ...] | dict[str, str]


@dataclass(frozen=True, eq=False)
class Split:
    """Training shots, and test shots in chunks that can be read once. No test shots means: cross-validate.

    Attributes:
        simulator: What made the shots, if they are simulated.
        spec: Where they are, if they are in files.
        inputs: Every file that is read.
    """

    train: Shots
    test: Iterable[Shots] | None
    simulator: Simulator | None = None
    spec: FileSpec | None = None
    inputs: list[Path] = field(default_factory=list)


def open_for(model: Model | None, spec: FileSpec, labelled: bool = True) -> ShotFile:
    """A model that is to read the file settles its shots' shape, and whether its labels are joint ones."""
    if model is None:
        return open_shots(spec, labelled=labelled)
    if isinstance(model, Feedline):
        spec = replace(spec, tones=spec.tones or "auto")
    calibration = calibration_of(model)
    return open_shots(spec, labelled=labelled, model_shape=(calibration.samples, calibration.channels))


def file_spec(source: Source | None, options: dict[str, Any]) -> FileSpec | None:
    """The file that a public function's `source` names, with the `options` that describe it; None if it is no file."""
    if isinstance(source, str | Path | dict):
        return FileSpec(source, **options)
    if isinstance(source, list | tuple) and all(isinstance(path, str | Path) for path in source):
        return FileSpec(tuple(source), **options)
    if options:
        raise SettingError(next(iter(options)), "is no option here, unless it describes a file and the shots are one.")
    return None


def split_source(
    source: Source,
    counts: tuple[int | None, int | None],
    simulated_counts: tuple[int, int],
    seed: int,
    model: Model | None,
    options: dict[str, Any],
) -> Split:
    """For the public functions. `counts` are of training and of test shots, and `options` describe a file."""
    train, test = counts
    if spec := file_spec(source, options):
        file = open_for(model, spec)
        file.warn_of_guesses()
        return replace(split_file(file, train, test, seed, model), spec=spec)
    if isinstance(source, Simulator):
        return split_simulated(source, train or simulated_counts[0], test or simulated_counts[1], seed)
    require_shots(source)
    return split_records(cast(Shots, source), train, test, seed)


def split_simulated(simulator: Simulator, train: int, test: int, seed: int) -> Split:
    _require_each_state(len(simulator.system.states), train_shots=train, test_shots=test)
    return Split(simulator.records(train, seed=seed), simulator.stream(test, seed=seed, split="test"), simulator)


def split_given(train: Shots, test: Shots) -> Split:
    require_shots(train)
    require_shots(test)
    checks.require_shape(train.traces.shape[1:], test.traces.shape[1:])
    checks.require_spacing((train.dt, train.time_unit), (test.dt, test.time_unit))
    require_finite(test.traces)
    if isinstance(train, FeedlineRecords) != isinstance(test, FeedlineRecords):
        raise InputError("The training and the test shots must both be a feedline's, or both one qubit's.")
    if isinstance(test, Records):
        test = test.with_states(train.states)
    return Split(train, replace(test, numbers=test.shot_numbers).chunks())


def split_records(shots: Shots, train: int | None, test: int | None, seed: int) -> Split:
    """As `split_file`, for shots in memory. With no counts, they are cross-validated however many they are."""
    if train is None and test is None:
        return Split(shots, None)
    _require_each_state(len(shots.states), train_shots=train, test_shots=test)
    everything = np.arange(len(shots))
    kept, held = _choose(shots.labels, everything, np.zeros(len(shots), bool), train, test, seed, "these records")
    numbered = replace(shots, numbers=shots.shot_numbers)
    return split_given(numbered[np.sort(kept)], numbered[np.sort(held)])


def split_file(file: ShotFile, train: int | None, test: int | None, seed: int, model: Model | None = None) -> Split:
    """Shots that shaped a stored `model` cannot test it, so they are the first to train."""
    if file.tones is None:
        by_qubit(file.load(shuffled(file.labels, file.usable, seed)[: len(file.states)]))[0].require_trainable()
    _require_each_state(len(file.states), train_shots=train, test_shots=test)
    if len(file.usable) < _FEW_SHOTS and train is None and test is None:
        return Split(file.load(), None, inputs=file.paths)
    is_seen = np.zeros(len(file.labels), bool)
    if model is not None and len(calibration_of(model).seen.table):
        for numbers, traces in file.traces(file.usable):
            is_seen[numbers] = _shaped(model, traces)
    kept, held = _choose(file.labels, file.usable, is_seen, train, test, seed, file.name)
    return Split(file.load(kept), file.chunks(held), inputs=file.paths)


def _require_each_state(states: int, **counts: int | None) -> None:
    for key, shots in counts.items():
        if shots is not None and shots < states:
            raise SettingError(f"data.{key}", f"must give each of the {states} states a shot, got {shots}.")


def shuffled(labels: np.ndarray, shots: np.ndarray, seed: int) -> np.ndarray:
    """These shot numbers in a random order, whose every prefix has one qubit's states in proportion."""
    if labels.ndim > 1:  # a feedline has too many joint states to hold them all in proportion
        return np.random.default_rng(seed).permutation(shots)
    return shots[stratified_order(labels[shots], seed)]


def _choose(
    labels: np.ndarray,
    usable: np.ndarray,
    is_seen: np.ndarray,
    train: int | None,
    test: int | None,
    seed: int,
    name: str,
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the training shots, and of the test shots."""
    total = len(usable)
    states = int(labels.max()) + 1
    train = train or min(total - test if test else total // 2, MOST_TRAIN_SHOTS)
    if train < 1 or train + (test or states) > total:
        raise InputError(f"data.train_shots and data.test_shots ask for more than the {total:,} shots in {name}.")
    order = _seen_first(labels, usable, is_seen, seed) if 0 < is_seen.sum() < total else shuffled(labels, usable, seed)
    rest = shuffled(labels, order[train:], seed)
    # The seen ones stay in, for the comparison to count and leave out.
    return order[:train], np.concatenate([rest[~is_seen[rest]][:test], rest[is_seen[rest]]])


def _seen_first(labels: np.ndarray, usable: np.ndarray, is_seen: np.ndarray, seed: int) -> np.ndarray:
    seen = shuffled(labels, usable[is_seen[usable]], seed)
    fresh = shuffled(labels, usable[~is_seen[usable]], seed)
    if labels.ndim > 1:
        return np.concatenate([seen, fresh])
    # The seen ones may lack a state, and then a fresh shot of it comes before them.
    one_of_each = fresh[: labels.max() + 1]
    lacking = one_of_each[~np.isin(labels[one_of_each], labels[seen])]
    return np.concatenate([lacking, seen, fresh[~np.isin(fresh, lacking)]])


def folds(shots: Shots, count: int, seed: int) -> Iterator[tuple[Shots, Shots]]:
    """(training shots, held-out shots) of each fold. Every shot is held out once."""
    qubits = by_qubit(shots)
    for index, qubit in enumerate(qubits):
        if qubit.counts.min() < 2:
            problem = f"State {qubit.states[qubit.counts.argmin()]} has one shot; testing needs a second."
            raise InputError(about_qubit(problem, index, len(qubits)))
    numbered = replace(shots, numbers=shots.shot_numbers)
    for kept, held in stratified_folds(label_table(shots)[:, 0], count, seed):
        yield numbered[kept], numbered[held]


def _shaped(model: Model, traces: np.ndarray) -> np.ndarray:
    """Leaving out points that only recur would take the commonest, and so the easiest, out of a test."""
    calibration = calibration_of(model)
    return calibration.seen.holds(traces) & checks.can_recognise_shots(calibration)


def unseen(model: Model, chunk: Shots) -> Shots:
    """The shots that did not shape a model."""
    is_seen = _shaped(model, chunk.traces)
    return chunk[~is_seen] if is_seen.any() else chunk
