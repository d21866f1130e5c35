"""Storing and opening any fitted method."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.chip import ChipReadout
from kerr_readout.classifier.contract import Method, State
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.classifier.methods import METHODS, Role, class_path
from kerr_readout.classifier.model import AnyModel
from kerr_readout.classifier.storage.files import read_model, write_model
from kerr_readout.classifier.storage.migrations import migrated
from kerr_readout.classifier.storage.saving import CHIP, FEEDLINE, USERS, contents_of, has_own_state
from kerr_readout.classifier.storage.soundness import require_sound, sound_calibration, sound_odds
from kerr_readout.classifier.storage.values import decoded
from kerr_readout.classifier.wrapped import require_method
from kerr_readout.errors import InputError, SettingError

_DAMAGE = SafetensorError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError


def save_readout(readout: AnyModel | Method, path: str | Path) -> None:
    """Write a fitted method, atomically: the same as its `save`.

    Args:
        readout: A reservoir's readout, a twin, any baseline, a `Feedline`, a `ChipReadout` or a `Method` of your own.
        path: The file, usually named *.safetensors.
    """
    if isinstance(readout, AnyModel):
        readout.save(path)
    else:
        require_method(readout)
        write_model(path, contents_of(readout))


def load_readout(path: str | Path, methods: Sequence[type] = ()) -> Any:
    """Open any method stored by this or an earlier release. Nothing that the file names is imported or unpickled.

    Args:
        path: The file.
        methods: Classes of your own that the file may hold. Subclasses of `Classifier` need only be defined.
    """
    try:
        version, contents = read_model(path)
        return _restored(migrated(contents, version), methods)
    except _DAMAGE as error:
        if isinstance(error, InputError) and not isinstance(error, SettingError):
            raise
        raise InputError(f"{path} is truncated, damaged or not a model: {error}") from None


def _restored(contents: State, methods: Sequence[type]) -> Any:
    if contents["kind"] == FEEDLINE:
        parts = contents["qubits"]
        qubits = [_restored(parts[str(index)], methods) for index in range(len(parts))]
        for qubit in qubits[1:]:
            qubit.calibration = replace(qubit.calibration, seen=qubits[0].calibration.seen)
        return Feedline(qubits, contents["crosstalk"], contents["tones"])
    if contents["kind"] == CHIP:
        by_name = {name: _restored(contents["qubits"][str(n)], methods) for n, name in enumerate(contents["names"])}
        return ChipReadout(by_name, tuple(contents["dead"]))
    if contents["kind"] == USERS:
        return _users_method(contents, methods)
    kind = METHODS[contents["kind"]]
    calibration = sound_calibration(contents)
    if kind.role == Role.OWN:
        contents = contents | {"method": _restored(contents["method"], methods)}
    method = kind.load().from_state(contents)
    method.calibration = calibration
    method.odds = sound_odds(contents)
    if kind.role == Role.NETWORK:
        require_sound(network=method.fits_its_calibration())
    return method


def _users_method(contents: State, methods: Sequence[type]) -> Any:
    kind: Any = _users_class(contents["class"], methods)
    state = decoded(contents["state"], partial(_restored, methods=methods))
    if has_own_state(kind):
        method = kind.from_state(state)
    else:
        # Its constructor's arguments are unknown, so it is rebuilt as copy.copy would.
        method = object.__new__(kind)
        if base := contents["base"]:
            vars(method).update(vars(METHODS[base["kind"]].load().from_state(base)))
        vars(method).update(state)
    if contents["calibration"]:
        method.calibration = sound_calibration(contents["calibration"])
        if odds := sound_odds(contents["calibration"]):
            method.odds = odds
    return method


def _subclasses(kind: type) -> Iterator[type]:
    """The newest first, since a notebook defines a class again each time that its cell runs."""
    direct: list[type] = kind.__subclasses__()
    for subclass in reversed(direct):
        yield subclass
        yield from _subclasses(subclass)


def _users_class(path: str, methods: Sequence[type]) -> type:
    name = path.rpartition(".")[2]
    # A class that the caller hands over may have moved to another module since it was stored.
    given = [kind for kind in methods if kind.__name__ == name]
    found = [kind for kind in (*given, *_subclasses(Classifier)) if class_path(kind) == path] or given
    if not found:
        raise InputError(
            f"This model holds a method of your own, {path}, and a file never chooses what is imported. Give its "
            f"class, as in load_readout(path, methods=[{name}]), or 'methods=[module.{name}]' in a command."
        )
    return found[0]
