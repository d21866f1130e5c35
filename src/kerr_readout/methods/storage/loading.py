"""Storing and opening any fitted method, as a file or inside a module's `state_dict`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors import SafetensorError

from kerr_readout.errors import InputError, SettingError
from kerr_readout.methods.classifier import Classifier, require_method
from kerr_readout.methods.contract import METHODS, Method, Role, State, class_path
from kerr_readout.methods.qubits import ChipReadout, Feedline, Model
from kerr_readout.methods.storage.migrations import migrated, require_sound, sound_calibration, sound_odds
from kerr_readout.methods.storage.saving import (
    CHIP,
    FEEDLINE,
    USERS,
    VERSION,
    contents_of,
    decoded,
    has_own_state,
    put_together,
    read_model,
    taken_apart,
    write_model,
)

FIT = "fit."
# The name of the array that holds the plain values, since a `state_dict` has no place for text.
_DESCRIPTION = "description"

_DAMAGE = SafetensorError, LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError


def put_fit(state_dict: dict[str, Any], prefix: str, contents: State) -> None:
    text, arrays = taken_apart(contents | {"version": VERSION})
    arrays[_DESCRIPTION] = np.frombuffer(text.encode(), np.uint8)
    state_dict.update({prefix + FIT + name: torch.tensor(array) for name, array in arrays.items()})


def take_fit(state_dict: dict[str, Any], prefix: str) -> State | None:
    """Its keys leave `state_dict`, so that torch does not find them unexpected."""
    keys = [key for key in state_dict if key.startswith(prefix + FIT)]
    if not keys:
        return None
    arrays = {key.removeprefix(prefix + FIT): state_dict.pop(key).cpu().numpy().copy() for key in keys}
    text = arrays.pop(_DESCRIPTION).tobytes().decode()
    contents = put_together(text, arrays)
    version = contents.pop("version")
    return migrated(contents, version)


def save_readout(readout: Model | Method, path: str | Path) -> None:
    """Write a fitted method, atomically: the same as its `save`.

    Examples:
        >>> kr.save_readout(readout, "model.safetensors")

    Args:
        readout: A reservoir's readout, a twin, any baseline, a `Feedline`, a `ChipReadout` or a `Method` of your own.
        path: The file, usually named *.safetensors.
    """
    if isinstance(readout, Model):
        readout.save(path)
    else:
        require_method(readout)
        write_model(path, contents_of(readout))


def load_readout(path: str | Path, methods: Sequence[type] = ()) -> Any:
    """Open any method stored by this or an earlier release. Nothing that the file names is imported or unpickled.

    Examples:
        >>> readout.save("model.safetensors")
        >>> kr.load_readout("model.safetensors").states
        ('00', '01', '10', '11')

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
