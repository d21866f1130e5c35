"""The state of a user's method as arrays and plain values, and back, with every type as it was and no pickle."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from kerr_readout.classifier.calibration import Calibration
from kerr_readout.classifier.contract import State
from kerr_readout.errors import NotStorableError

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple}


def encoded(value: Any, name: str, contents_of: Callable[[Any], State]) -> State:
    """`name` says where the value is, for a refusal. `contents_of` stores a fitted method that it holds."""
    kind = type(value)
    if kind in _PLAIN:
        return {"type": "plain", "value": value}
    if kind in _SEQUENCES.values():
        items = {str(index): encoded(item, f"{name}[{index}]", contents_of) for index, item in enumerate(value)}
        return {"type": kind.__name__, "items": items}
    if isinstance(value, dict):
        items = {
            str(index): encoded(item, f"{name}.{key}", contents_of) for index, (key, item) in enumerate(value.items())
        }
        return {"type": "dict", "keys": encoded(list(value), f"a key of {name}", contents_of), "items": items}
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
    converters: dict[str, Any] = {
        "array": np.asarray,
        "tensor": torch.from_numpy,
        "scalar": lambda each: each[()],
        "complex": complex,
    }
    return converters[kind](array)
