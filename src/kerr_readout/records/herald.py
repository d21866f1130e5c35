"""Heralding: a measurement before each shot, which says whether the qubit began in its ground state."""

import re
from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError, SettingError
from kerr_readout.records.formats.arrays import Array
from kerr_readout.records.labels import names_tell_order, physical_order
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.layouts.signals import find_signals
from kerr_readout.records.names import LABELS, MOST_PREPARED_STATES
from kerr_readout.records.records import some_rows
from kerr_readout.records.shot_file import ShotFile

_MARKS = r"pre_?sel[a-z]*|herald[a-z]*|pre"
# The attribute by which a herald's array is known once it has its twin's name.
_HERALDS = "is a herald's"
_MOST_FITTED = 4000
# With more values a shot, a discriminant could not estimate their covariance.
_MOST_FOR_DISCRIMINANT = 200
# A herald finds most shots in the ground state, whatever is prepared after it.
_LEAST_KEPT = 0.5


def apart_from_herald(whole: Piece) -> list[Piece]:
    """A file without its herald's arrays, such as I_pre beside I; and if it is asked for, with those in their place."""
    spec, arrays = whole.spec, whole.arrays
    word = re.escape(spec.herald) if isinstance(spec.herald, str) else _MARKS
    mark = re.compile(rf"[_/ -](?:{word})(?![a-z0-9])|^(?:{word})(?:[_/ -]|$)", re.IGNORECASE)
    known = {array.name for array in arrays}
    chosen = {*spec.record_names, spec.labels}
    twins = {a.name: mark.sub("", a.name) for a in arrays if mark.search(a.name) and a.name not in chosen}
    # An array that stands alone has no twin: it is the herald's signal, or what the lab's own threshold made of it.
    alone = {name: "" for name, twin in twins.items() if not twin or (twin in known and twin.lower() in LABELS)}
    twins = {name: twin for name, twin in twins.items() if twin in known and name not in alone} or alone
    if not twins or len(twins) == len(arrays):
        return [whole]
    own = [array for array in arrays if array.name not in twins]
    listed = ", ".join(list(twins)[:4]) + ", …" * (len(twins) > 4)
    if not spec.herald:
        note = f"not used: {listed}. To keep the shots that this finds in the ground state, set data.herald=true"
        return [whole.part(own, note)]
    shots = whole.part(own, f"herald: {listed}")
    signals = [a.name for own in find_signals(shots, spec).values() for a in own] if "" in twins.values() else []
    before = [_as_shots(array, twins[array.name] or "records") for array in arrays if array.name in twins]
    others = [array for array in own if array.name not in {*twins.values(), *signals}]
    spec = replace(spec, records=None) if signals else spec
    return [shots, replace(whole.part([*before, *others]), spec=spec, is_herald=True)]


def with_heralds(pieces: list[Piece]) -> list[Piece]:
    """If no arrays are a herald's, it is the first of a shot's measurements."""
    shots = [piece for piece in pieces if not piece.is_herald]
    # A qubit with no herald has only its shots' own arrays to offer.
    heralds = [piece for piece in pieces if all(_HERALDS in array.attributes for array in piece.signals)]
    if not heralds:
        firsts, shots = [p for p in shots if not p.place.round], [p for p in shots if p.place.round]
        rounds = {piece.place.round for piece in shots}
        heralds = [replace(p, place=p.place._replace(round=later), is_herald=True) for p in firsts for later in rounds]
    places = {piece.place for piece in shots}
    if not (heralds := [piece for piece in heralds if piece.place in places]):
        raise SettingError(
            "data.herald",
            "needs a measurement before each shot: a first round, or arrays such as I_pre and Q_pre beside I and Q. If "
            "another word marks them, give that, as in data.herald=before.",
        )
    return shots + heralds


def _as_shots(array: Array, name: str) -> Array:
    """Outcomes such as g and e, or True and False, go by number."""
    if not array.is_numeric:
        array = Array.in_memory(name, np.unique(array.load(), return_inverse=True)[1], dims=array.dims, blank=None)
    return replace(array, name=name, attributes=array.attributes | {_HERALDS: True})


def heralded(file: ShotFile, shots: np.ndarray, training: np.ndarray | None = None) -> np.ndarray:
    """Those of `shots` that the herald found in the ground state. The `training` ones, or all, show where that lies."""
    if file.herald is None:
        return shots
    before = file.herald()
    both = np.intersect1d(before.usable, file.usable)
    is_paired = len(before.labels) == len(file.labels) and (before.labels[both] == file.labels[both]).all()
    if not is_paired or not names_tell_order(file.states):
        raise InputError(
            f"data.herald needs a measurement before each shot of {file.name}, and states such as g and e."
        )
    training = shots if training is None else training
    is_ground = _is_ground(before, file, training[some_rows(file.labels[training], _MOST_FITTED)])
    for index, state in enumerate(file.states):
        if len(own := is_ground[file.usable][file.labels[file.usable] == index]) and own.mean() < _LEAST_KEPT:
            raise InputError(
                f"The herald of {file.name} finds only {own.mean():.0%} of the shots of {state} in the ground state. "
                "It must come before the preparation, with the same pulse as the shot. If not, leave data.herald out."
            )
    return shots[is_ground[shots]]


def _is_ground(before: ShotFile, file: ShotFile, training: np.ndarray) -> np.ndarray:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis  # slow to import
    from sklearn.neighbors import NearestCentroid

    is_ground = np.zeros(len(file.labels), bool)
    if before.samples * before.channels == 1:
        outcomes, counts = np.unique(read := before.load().traces.ravel(), return_counts=True)
        if len(outcomes) <= MOST_PREPARED_STATES:
            is_ground[before.usable] = read == outcomes[counts.argmax()]  # however the lab numbers them
            return is_ground
    if (before.samples, before.channels) != (file.samples, file.channels):
        raise InputError(f"In {file.name}, the herald has other samples than the shots, whose states cannot read it.")
    train = file.load(training)
    values = train.traces.reshape(len(train), -1).astype(float)
    even = np.full(len(present := np.unique(train.labels)), 1 / len(present))
    is_short = values.shape[1] <= _MOST_FOR_DISCRIMINANT
    method = LinearDiscriminantAnalysis("lsqr", "auto", even) if is_short else NearestCentroid()
    method.fit(values, train.labels)
    for numbers, traces in before.traces(before.usable):
        is_ground[numbers] = method.predict(traces.reshape(len(traces), -1)) == physical_order(file.states)[0]
    return is_ground
