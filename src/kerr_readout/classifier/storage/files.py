"""Nested dictionaries of arrays and plain values as safetensors files. Nothing in them is executed."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import safe_open

from kerr_readout.errors import InputError, require_known_version
from kerr_readout.files import require_readable, user_path
from kerr_readout.outputs import write_bytes

FORMAT = "kerr-readout-model"
VERSION = 8
# The name of the array that holds the plain values, where there is no place for text.
_DESCRIPTION = "description"


def _split(contents: dict[str, Any], prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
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


def _taken_apart(contents: dict[str, Any]) -> tuple[str, dict[str, np.ndarray]]:
    arrays: dict[str, np.ndarray] = {}
    return json.dumps(_split(contents, "", arrays), default=lambda value: value.tolist()), arrays


def _put_together(text: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    contents = json.loads(text)
    for name, array in arrays.items():
        *groups, key = name.split(".")
        holder = contents
        for group in groups:
            holder = holder.setdefault(group, {})
        holder[key] = array
    return contents


def as_arrays(contents: dict[str, Any]) -> dict[str, np.ndarray]:
    """What a file would hold, as arrays alone."""
    text, arrays = _taken_apart(contents | {"version": VERSION})
    return arrays | {_DESCRIPTION: np.frombuffer(text.encode(), np.uint8)}


def from_arrays(arrays: dict[str, np.ndarray]) -> tuple[int, dict[str, Any]]:
    """The format's version and the contents, from what `as_arrays` gave."""
    others = {name: array for name, array in arrays.items() if name != _DESCRIPTION}
    contents = _put_together(arrays[_DESCRIPTION].tobytes().decode(), others)
    return contents.pop("version"), contents


def model_bytes(contents: dict[str, Any]) -> bytes:
    text, arrays = _taken_apart(contents)
    metadata = {"format": FORMAT, "version": str(VERSION), "description": text, "checksum": _checksum(text, arrays)}
    return safetensors.numpy.save(arrays, metadata)


def write_model(path: str | Path, contents: dict[str, Any]) -> None:
    write_bytes(path, model_bytes(contents))


def read_model(path: str | Path) -> tuple[int, dict[str, Any]]:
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
    return version, _put_together(metadata["description"], arrays)
