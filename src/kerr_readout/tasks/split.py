"""Which shots train and which test."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kerr_readout.data.copies import without_copies
from kerr_readout.data.labels import is_lone
from kerr_readout.data.records import (
    Records,
    Shots,
    list_shots,
    require_finite,
    strata,
    stratified_folds,
    stratified_order,
)
from kerr_readout.data.shot_file import ShotFile, heralded
from kerr_readout.data.shots import FeedlineRecords, about_qubit
from kerr_readout.data.spec import Place
from kerr_readout.errors import InputError, SettingError, require_size
from kerr_readout.methods.checks.new_shots import require_layout, shaped
from kerr_readout.methods.qubits import Qubits
from kerr_readout.simulate.simulator import Simulator

# Fewer shots than this are cross-validated, in so many folds.
_FEW_SHOTS = 400
FOLDS = 5
# More training shots than this no longer improve a head.
MOST_TRAIN_SHOTS = 4000


@dataclass(frozen=True, eq=False)
class Split:
    """Training shots, and test shots in chunks that can be read once. No test shots means: cross-validate.

    Attributes:
        place: Where they stand in their file.
        series: Equal for two qubits whose shots of the same number were taken together; None if that is unknown.
        later_rounds: Each opens a further measurement of the same shots.
        file_shots: The shots at this place in the file, whether they are used or not.
        remarks: What reading these shots showed, beyond what has been said of their file.
        unheralded: If a herald chose the shots: their file, and the held-out shots from before it did.
        kept_share: Of all that file's shots, those that the herald kept.
    """

    train: Shots
    test: Iterable[Shots] | None
    place: Place = field(default_factory=Place)
    series: Hashable = None
    later_rounds: Sequence[Callable[[], ShotFile]] = ()
    file_shots: int = 0
    remarks: Sequence[str] = ()
    unheralded: tuple[ShotFile, np.ndarray] | None = None
    kept_share: float = 1.0


def split_simulated(simulator: Simulator, train: int, test: int, seed: int) -> Split:
    _require_each_state(len(simulator.system.states), train_shots=train, test_shots=test)
    require_size("data.train_shots", train, 1, "simulated shots")
    require_size("data.test_shots", test, 1, "simulated shots")
    return Split(simulator.records(train, seed=seed), simulator.stream(test, seed=seed, split="test"))


def split_given(train: Shots, test: Shots) -> Split:
    require_layout(train, test)
    require_finite(test.traces)
    if isinstance(train, FeedlineRecords) != isinstance(test, FeedlineRecords):
        raise InputError("The training and the test shots must both be a feedline's, or both one qubit's.")
    if isinstance(test, Records):
        test = test.with_states(train.states)
    test, remarks = without_copies(test, train)
    return Split(train, replace(test, numbers=test.shot_numbers).chunks(), remarks=remarks)


def split_records(shots: Shots, train: int | None, test: int | None, seed: int) -> Split:
    """As `split_file`, for shots in memory. With no counts, they are cross-validated however many they are."""
    require_finite(shots.traces)
    shots, remarks = without_copies(shots)
    if train is None and test is None:
        return Split(shots, None, remarks=remarks)
    _require_each_state(len(shots.states), train_shots=train, test_shots=test)
    everything = np.arange(len(shots))
    _require_no_lone_label(shots.labels, shots.shot_numbers, shots.states)
    kept, held = _choose(shots.labels, everything, np.zeros(len(shots), bool), train, test, seed, "these records")
    numbered = replace(shots, numbers=shots.shot_numbers)
    return Split(numbered[np.sort(kept)], numbered[np.sort(held)].chunks(), remarks=remarks)


def split_file(
    file: ShotFile,
    train: int | None,
    test: int | None,
    seed: int,
    model: Qubits | None = None,
    must_hold_out: bool = False,
) -> Split:
    """Shots that shaped a stored `model` cannot test it, so they are the first to train."""
    file, remarks = file.without_copies()
    if file.tones is None:
        file.load(shuffled(file.labels, file.usable, seed)[: len(file.states)]).by_qubit()[0].require_trainable()
    _require_no_lone_label(file.labels[file.usable], file.usable, file.states)
    _require_each_state(len(file.states), train_shots=train, test_shots=test)
    if len(file.usable) < _FEW_SHOTS and train is None and test is None and not must_hold_out and not file.herald:
        return Split(file.load(), None, place=file.place, remarks=remarks)
    is_seen = np.zeros(len(file.labels), bool)
    if model is not None and len(model.calibration.seen.table):
        for numbers, traces in file.traces(file.usable):
            is_seen[numbers] = shaped(model.calibration, traces)
    kept, held = _choose(file.labels, file.usable, is_seen, train, test, seed, file.name)
    found = heralded(file, file.usable, training=kept)
    return Split(
        file.load(np.intersect1d(kept, found, assume_unique=True) if file.herald else kept),
        file.chunks(np.intersect1d(held, found, assume_unique=True) if file.herald else held),
        place=file.place,
        remarks=remarks,
        unheralded=(file, held[~is_seen[held]]) if file.herald else None,
        kept_share=len(found) / len(file.usable),
    )


def _require_no_lone_label(labels: np.ndarray, numbers: np.ndarray, states: tuple[str, ...]) -> None:
    """One shot cannot both train and test. `labels` are one qubit's, or a feedline's."""
    for own in labels.reshape(len(labels), -1).T:
        if (lone := np.flatnonzero(is_lone(np.bincount(own, minlength=len(states))))).size:
            raise InputError(
                f"Only {list_shots(numbers[own == lone[0]])} has the label {states[lone[0]]!r}, so it looks like a "
                "slip. Mend or delete it; if it is a state, add shots of it."
            )


def _require_each_state(states: int, **counts: int | None) -> None:
    for key, shots in counts.items():
        if shots is not None and shots < states:
            raise SettingError(f"data.{key}", f"must give each of the {states} states a shot, got {shots}.")


def shuffled(labels: np.ndarray, shots: np.ndarray, seed: int) -> np.ndarray:
    """These shot numbers in a random order, whose every prefix has the states in proportion."""
    return shots[stratified_order(strata(labels[shots]), seed)]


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
    for index, qubit in enumerate(shots.by_qubit()):
        _require_no_lone_label(qubit.labels, qubit.shot_numbers, qubit.states)
        if qubit.counts.min() < 2:
            problem = f"State {qubit.states[qubit.counts.argmin()]} has one shot; testing needs a second."
            raise InputError(about_qubit(problem, index, shots.names))
    numbered = replace(shots, numbers=shots.shot_numbers)
    for kept, held in stratified_folds(strata(shots.labels), count, seed):
        yield numbered[kept], numbered[held]


def unseen(model: Qubits, chunk: Shots) -> Shots:
    """The shots that did not shape a model."""
    is_seen = shaped(model.calibration, chunk.traces)
    return chunk[~is_seen] if is_seen.any() else chunk


def all_seen(count: int) -> InputError:
    return InputError(
        f"The stored model was shaped by {count:,} of these shots, and too few others are left to test it on. "
        "Give a file of fresh shots, or keep some out of the design with data.train_shots and data.test_shots."
    )
