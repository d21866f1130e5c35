"""What a file holds of a fitted method."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from kerr_readout.classifier.calibration import Calibration
from kerr_readout.classifier.contract import State
from kerr_readout.classifier.methods import METHODS, class_path, name_of
from kerr_readout.classifier.odds import OddsCurve
from kerr_readout.classifier.storage.values import encoded
from kerr_readout.errors import NotStorableError
from kerr_readout.records.copies import SeenShots

# The kinds of file that are not in the table of methods.
CHIP = "chip"
FEEDLINE = "feedline"
USERS = "user's"


def contents_of(method: Any) -> State:
    """Of any one qubit's method, the package's or a user's."""
    name = name_of(type(method))
    return _users_contents(method) if name is None else package_contents(method, name)


def feedline_contents(qubits: Sequence[object], crosstalk: np.ndarray, tones: np.ndarray | None) -> State:
    first, *others = map(contents_of, qubits)
    # The qubits share their shots, and the first one's record of them serves for all.
    parts = [first, *(other | {"seen": SeenShots.none().table} for other in others)]
    by_number = {str(index): part for index, part in enumerate(parts)}
    return {"kind": FEEDLINE, "crosstalk": crosstalk, "tones": tones, "qubits": by_number}


def chip_contents(qubits: Mapping[str, object], dead: Sequence[str]) -> State:
    # A name may hold any character, so the arrays go by number.
    by_number = {str(index): contents_of(qubit) for index, qubit in enumerate(qubits.values())}
    return {"kind": CHIP, "names": list(qubits), "dead": list(dead), "qubits": by_number}


def package_contents(method: Any, name: str) -> State:
    return {"kind": name, **calibration_contents(method), **method.get_state()}


def calibration_contents(method: Any) -> State:
    calibration = method.calibration
    odds = getattr(method, "odds", None)
    return vars(calibration) | {
        "odds": odds.arrays if isinstance(odds, OddsCurve) else None,
        "origin": asdict(calibration.origin),
        "acquisition": asdict(calibration.acquisition),
        "frontend": vars(calibration.frontend),
        "guard": calibration.guard and vars(calibration.guard),
        "seen": calibration.seen.table,
        "provenance": asdict(calibration.provenance),
    }


def has_own_state(kind: type) -> bool:
    """Whether a user's class says itself what is stored, and does not just inherit that from one of the package's."""
    definer = next((base for base in kind.__mro__ if "get_state" in vars(base)), None)
    return definer is not None and not definer.__module__.startswith("kerr_readout.")


def _users_contents(method: Any) -> State:
    """Its state, and what the package's own classes and fit have put into it."""
    kind = type(method)
    contents: State = {"kind": USERS, "class": class_path(kind), "calibration": None, "base": None}
    attributes = dict(vars(method))
    if isinstance(attributes.get("calibration"), Calibration):
        contents["calibration"] = calibration_contents(method)
        attributes = {name: value for name, value in attributes.items() if not _is_ours(name, value)}
    if has_own_state(kind):
        if not hasattr(kind, "from_state"):
            raise NotStorableError(
                f"{kind.__name__} has get_state, so it needs the class method from_state(state) too."
            )
        return contents | {"state": encoded(method.get_state(), f"{kind.__name__}.get_state()", contents_of)}
    base = next(filter(None, map(name_of, kind.__mro__)), None)
    if base and contents["calibration"]:
        base_class = METHODS[base].load()
        base_state = base_class.get_state(method)
        contents["base"] = {"kind": base, **base_state}
        attributes = _added_attributes(attributes, vars(base_class.from_state(base_state)))
    return contents | {"state": encoded(attributes, kind.__name__, contents_of)}


def _is_ours(name: str, value: object) -> bool:
    return name == "calibration" or (name == "odds" and isinstance(value, OddsCurve))


def _added_attributes(attributes: dict[str, Any], inherited: dict[str, Any]) -> dict[str, Any]:
    """A torch module keeps its layers and parameters in dictionaries, so one that has grown counts as added."""
    grown = {name for name, value in inherited.items() if isinstance(value, dict) and attributes[name].keys() - value}
    return {name: value for name, value in attributes.items() if name in grown or name not in inherited}
