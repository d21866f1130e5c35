"""What a safetensors file holds of a fitted method: nested dictionaries of arrays and plain values, and no pickle."""

import json
import zlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import safe_open

from kerr_readout.errors import InputError, NotStorableError, require_known_version
from kerr_readout.files import require_readable, user_path, write_bytes
from kerr_readout.methods.contract import METHODS, Calibration, Method, State, class_path, name_of
from kerr_readout.methods.odds import OddsCurve

FORMAT = "kerr-readout-model"
VERSION = 8

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple}

# The kinds of file that are not in the table of methods.
CHIP = "chip"
FEEDLINE = "feedline"
USERS = "user's"


def _split(contents: State, prefix: str, arrays: dict[str, np.ndarray]) -> State:
    """The plain values. Arrays go into `arrays`, under dotted names."""
    plain = {}
    for key, value in contents.items():
        if isinstance(value, np.ndarray):
            arrays[prefix + key] = np.array(value, order="C")
        elif isinstance(value, dict) and key != "notes":
            plain[key] = _split(value, f"{prefix}{key}.", arrays)
        else:
            plain[key] = value
    return plain


def _checksum(text: str, arrays: dict[str, np.ndarray]) -> str:
    total = zlib.crc32(text.encode())
    for name in sorted(arrays):
        total = zlib.crc32(f"{name}{arrays[name].shape}".encode() + arrays[name].tobytes(), total)
    return str(total)


def taken_apart(contents: State) -> tuple[str, dict[str, np.ndarray]]:
    """The plain values as text, and the arrays by name."""
    arrays: dict[str, np.ndarray] = {}
    return json.dumps(_split(contents, "", arrays), default=lambda value: value.tolist()), arrays


def put_together(text: str, arrays: dict[str, np.ndarray]) -> State:
    contents = json.loads(text)
    for name, array in arrays.items():
        *groups, key = name.split(".")
        holder = contents
        for group in groups:
            holder = holder.setdefault(group, {})
        holder[key] = array
    return contents


def model_bytes(contents: State) -> bytes:
    text, arrays = taken_apart(contents)
    metadata = {"format": FORMAT, "version": str(VERSION), "description": text, "checksum": _checksum(text, arrays)}
    return safetensors.numpy.save(arrays, metadata)


def write_model(path: str | Path, contents: State) -> None:
    write_bytes(path, model_bytes(contents))


def read_model(path: str | Path) -> tuple[int, State]:
    """The format's version, and the contents."""
    require_readable(path := user_path(path))
    with safe_open(path, framework="numpy") as file:
        metadata = file.metadata() or {}
        if metadata.get("format") != FORMAT:
            raise InputError(f"{path} is a safetensors file, but not a kerr-readout model.")
        version = int(metadata["version"])
        require_known_version(path, version, VERSION)
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    if version > 1 and metadata["checksum"] != _checksum(metadata["description"], arrays):
        raise ValueError("its checksum does not match")
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds NaN or infinite values")
    return version, put_together(metadata["description"], arrays)


def encoded(value: Any, name: str) -> State:
    """`name` says where the value is, for a refusal."""
    kind = type(value)
    if kind in _PLAIN:
        return {"type": "plain", "value": value}
    if kind in _SEQUENCES.values():
        items = {str(index): encoded(item, f"{name}[{index}]") for index, item in enumerate(value)}
        return {"type": kind.__name__, "items": items}
    if isinstance(value, dict):
        items = {str(index): encoded(item, f"{name}.{key}") for index, (key, item) in enumerate(value.items())}
        return {"type": "dict", "keys": encoded(list(value), f"a key of {name}"), "items": items}
    if kind is torch.Tensor:
        return _as_bytes("tensor", value.detach().cpu().resolve_conj().numpy())
    if kind is complex or isinstance(value, np.generic):
        return _as_bytes("complex" if kind is complex else "scalar", np.asarray(value))
    if kind is np.ndarray and value.dtype.kind not in "OV":
        return _as_bytes("array", value)
    if isinstance(getattr(value, "calibration", None), Calibration):
        return {"type": "method", "contents": contents_of(value)}
    raise NotStorableError(
        f"{name} is a {kind.__name__}, which cannot be stored without pickling it. Give the method get_state() and "
        "from_state(state), which turn it into arrays, numbers and text, and back."
    )


def _as_bytes(kind: str, array: np.ndarray) -> State:
    """Safetensors has no type for text or double complex numbers, and a model's own arrays may hold no NaN."""
    content = np.frombuffer(array.tobytes(), np.uint8)
    return {"type": kind, "dtype": array.dtype.str, "shape": array.shape, "bytes": content}


def decoded(stored: State, restored: Callable[[State], Any]) -> Any:
    kind = stored["type"]
    if kind == "plain":
        return stored["value"]
    if kind == "method":
        return restored(stored["contents"])
    if "items" in stored:
        items = [decoded(stored["items"][str(index)], restored) for index in range(len(stored["items"]))]
        if kind == "dict":
            return dict(zip(decoded(stored["keys"], restored), items, strict=True))
        return _SEQUENCES[kind](items)
    array = np.frombuffer(stored["bytes"].tobytes(), np.dtype(stored["dtype"])).reshape(stored["shape"]).copy()
    converters: dict[str, Callable[[np.ndarray], object]] = {
        "array": np.asarray,
        "tensor": torch.from_numpy,
        "scalar": lambda each: each[()],
        "complex": complex,
    }
    return converters[kind](array)


def contents_of(method: Method) -> State:
    """Of any one qubit's method, the package's or a user's."""
    name = name_of(type(method))
    return _users_contents(method) if name is None else package_contents(method, name)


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
        return contents | {"state": encoded(method.get_state(), f"{kind.__name__}.get_state()")}
    base = next(filter(None, map(name_of, kind.__mro__)), None)
    if base and contents["calibration"]:
        base_class = METHODS[base].load()
        base_state = base_class.get_state(method)
        contents["base"] = {"kind": base, **base_state}
        attributes = _added_attributes(attributes, vars(base_class.from_state(base_state)))
    return contents | {"state": encoded(attributes, kind.__name__)}


def _is_ours(name: str, value: object) -> bool:
    return name == "calibration" or (name == "odds" and isinstance(value, OddsCurve))


def _added_attributes(attributes: State, inherited: State) -> State:
    """A torch module keeps its layers and parameters in dictionaries, so one that has grown counts as added."""
    grown = {name for name, value in inherited.items() if isinstance(value, dict) and attributes[name].keys() - value}
    return {name: value for name, value in attributes.items() if name in grown or name not in inherited}
