"""Labels of any kind, as indices into a list of state names."""

import numpy as np

from kerr_readout.errors import InputError

_TRANSMON_LEVELS = "gefh"


def is_one_hot(values: np.ndarray) -> bool:
    if values.ndim != 2 or values.shape[1] < 2 or values.dtype.kind not in "biuf":
        return False
    return bool(np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all())


def state_order(name: str) -> tuple[int, float, str]:
    """Sort numbers by value, then transmon levels as g, e, f, h, then the rest by name."""
    if name.lstrip("-").isdecimal():
        return 0, int(name), name
    if name and set(name.lower()) <= set(_TRANSMON_LEVELS):
        return 1, 0, "".join(str(_TRANSMON_LEVELS.index(letter)) for letter in name.lower())
    return 2, 0, name


def _name(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def encode_labels(values: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Integers, strings or one-hot rows become (index of each shot, state names)."""
    if is_one_hot(values):
        values = values.argmax(axis=1)
    elif values.ndim == 2 and is_one_hot(values.T):
        values = values.argmax(axis=0)
    if sum(size > 1 for size in values.shape) > 1:
        raise InputError(f"Expected one label a shot or one-hot rows, got an array of shape {values.shape}.")
    values = values.ravel()
    if values.dtype.kind == "O":
        values = np.array([_name(value) for value in values])
    distinct, inverse = np.unique(values, return_inverse=True)
    names = [_name(value) for value in distinct.tolist()]
    for index, name in enumerate(names):
        if name.lower() in ("", "nan", "inf", "-inf", "none", "n/a", "#n/a"):
            raise InputError(f"Shot {np.argmax(inverse == index)} (counting from 0) has no label.")
    states = tuple(sorted(set(names), key=state_order))
    position = {name: index for index, name in enumerate(states)}
    return np.array([position[name] for name in names], dtype=np.int64)[inverse], states
