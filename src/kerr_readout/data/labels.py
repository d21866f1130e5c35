"""Labels of any kind, as indices into a list of state names."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.data.names import decode
from kerr_readout.errors import InputError, require_within

_TRANSMON_LEVELS = "gefh"
_LEVEL_WORDS = (
    ("ground", "gnd", "gs", "zero", "false"),
    ("excited", "exc", "es", "one", "true", "first"),
    ("second", "two", "leaked", "leakage"),
    ("third", "three"),
)
_MISSING = {"", "nan", "inf", "-inf", "none", "null", "na", "n/a", "#n/a", "<na>", "nat"}
_SUMMARY = re.compile(r"(grand|sub)?(totals?|sum|mean|average|avg|median|std|count|all)")
# A label that one shot has, beside states with at least this many each, is a slip.
_SHOTS_BESIDE_A_STRAY = 10
_UNKNOWN_HEIGHT = (2, 0, "")


def is_one_hot(values: np.ndarray) -> bool:
    if values.ndim != 2 or values.shape[1] < 2 or values.dtype.kind not in "biuf":
        return False
    return bool(np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all())


def state_order(name: str) -> tuple[int, float, str]:
    """The order of the indices: numbers by value, then transmon levels as g, e, f, h, then the rest by name."""
    if name.lstrip("-").isdecimal():
        return 0, int(name), name
    if name and set(name.lower()) <= set(_TRANSMON_LEVELS):
        return 1, 0, "".join(str(_TRANSMON_LEVELS.index(letter)) for letter in name.lower())
    return 2, 0, name


def _bare(name: str) -> str:
    return re.sub(r"^[|(]|[>⟩)]$|_?state_?", "", spelling(name))


def level_of(name: str) -> int | None:
    """The level that a word names: 0 for g or ground, 1 for e or excited, and so on."""
    bare = _bare(name)
    found = (level for level, words in enumerate(_LEVEL_WORDS) if bare in words or bare.startswith(words[0][:5]))
    return _TRANSMON_LEVELS.index(bare) if len(bare) == 1 and bare in _TRANSMON_LEVELS else next(found, None)


def rung_of(name: str) -> int | None:
    """As `level_of`, and a number names its own level."""
    return int(bare) if (bare := _bare(name)).removeprefix("-").isdecimal() else level_of(name)


def _height(name: str) -> tuple[int, float, str]:
    """As `state_order`, with a level's name as its number."""
    level = level_of(name)
    return state_order(_bare(name) if level is None else str(level))


def physical_order(states: Sequence[str]) -> list[int]:
    """The states' indices from the lowest level up. Names that tell no level come last, as they stand."""
    heights = [min(_height(name), _UNKNOWN_HEIGHT) for name in states]
    return sorted(range(len(states)), key=heights.__getitem__)


def names_tell_order(states: Sequence[str]) -> bool:
    """Not so for up and down, nor for −1 and 1. One such name beside the ground state's does no harm."""
    unknown = [name for name in states if _height(name) >= _UNKNOWN_HEIGHT or _height(name)[1] < 0]
    return len(unknown) <= (0 in map(rung_of, states))


def spelling(name: str) -> str:
    """What is left of a name without its case, spacing, final full stop and Unicode form."""
    bare = "".join(
        c for c in unicodedata.normalize("NFKC", name).casefold() if not c.isspace() and unicodedata.category(c) != "Cf"
    )
    return bare.removesuffix(".") or bare


def match_states(names: Sequence[str], states: Sequence[str]) -> np.ndarray:
    """Where each name stands in `states`, however it is spelt; −1 if nowhere."""
    places = {spelling(name): index for index, name in enumerate(states)} | {n: i for i, n in enumerate(states)}
    return np.array([places.get(name, places.get(spelling(name), -1)) for name in names], dtype=np.int64)


def label_name(value: object) -> str:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = decode(value.rstrip(b"\0"))
    if isinstance(value, complex) and not value.imag:
        value = value.real
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).strip().strip("\0")


def _one_a_shot(labels: Any) -> np.ndarray:
    values = np.asarray(labels)
    if np.ma.is_masked(labels):
        values = np.where(np.ma.getmaskarray(labels), None, values)  # type: ignore[call-overload]
    if is_one_hot(values):
        names = getattr(labels, "columns", None)
        return values.argmax(axis=1) if names is None else np.asarray(names)[values.argmax(axis=1)]
    if values.ndim == 2 and is_one_hot(values.T):
        return values.argmax(axis=0)
    if sum(size > 1 for size in values.shape) > 1:
        raise InputError(f"Expected one label a shot or one-hot rows, got an array of shape {values.shape}.")
    return values.ravel()


def is_missing(values: np.ndarray) -> np.ndarray:
    """For each label, whether it marks a gap."""
    if values.dtype.kind in "biufc":
        return ~np.isfinite(values)
    distinct, places = np.unique(
        [label_name(v) for v in values] if values.dtype.kind == "O" else values, return_inverse=True
    )
    return np.array([label_name(value).lower() in _MISSING for value in distinct])[places]


def is_lone(counts: np.ndarray) -> np.ndarray:
    """For each state, whether it has one shot, while nearly all shots are in two or more states that have many."""
    is_usual = counts >= _SHOTS_BESIDE_A_STRAY
    is_rest_rare = counts[is_usual].sum() >= _SHOTS_BESIDE_A_STRAY * counts[~is_usual].sum()
    return (counts == 1) & (is_usual.sum() > 1) & is_rest_rare


def _shot(index: int) -> str:
    return f"shot {index} (row {index + 1} of the labels)"


def encode_labels(
    labels: ArrayLike,
    note: Callable[[str], None] = warnings.warn,
    place: Callable[[int], str] | None = None,
    tolerated: Sequence[str] = (),
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Numbers, names or one-hot rows become (index of each shot, state names).

    `place` says where a shot stands in its file. With it, a stray label is refused and not only noted, unless it
    is one of the `tolerated`.
    """
    values = _one_a_shot(labels)
    if values.dtype.kind == "O":
        values = np.array([label_name(value) for value in values], dtype=str)
    distinct, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) > 10_000:
        require_within("states", len(distinct), "The list of labels", "Check data.labels.")
    names = [label_name(value) for value in distinct]

    def where(index: int) -> str:
        return (place or _shot)(int(np.argmax(inverse == index)))

    spellings: dict[str, list[int]] = {}
    for index in np.argsort(-counts, kind="stable"):
        if names[index].lower() in _MISSING:
            raise InputError(f"{where(index).capitalize()} has no label. Label it, or drop it (data.drop_nan=true).")
        spellings.setdefault(spelling(names[index]), []).append(index)
    require_within("states", len(spellings), "The list of labels", "Check data.labels.")
    totals = {key: counts[members].sum() for key, members in spellings.items()}
    lone = dict(zip(totals, is_lone(np.array(list(totals.values()))), strict=True))
    for key, (first, *others) in spellings.items():
        if variants := sorted({names[other] for other in others} - {names[first]}):
            note(f"the label {', '.join(map(repr, variants))} is read as {names[first]!r}")
        if lone[key] or (_SUMMARY.fullmatch(key.rstrip(":")) and totals[key] < max(totals.values()) / 2):
            problem = f"Only {where(first)} has the label {names[first]!r}, so it looks like a slip or a row of totals."
            is_next = names[first].isdecimal() and int(names[first]) < len(totals)
            if place and not is_next and match_states([names[first]], tolerated)[0] < 0:
                raise InputError(f"{problem} Mend or delete it; if it is a state, list all of them in data.states.")
            note(problem)
    states = tuple(sorted((names[members[0]] for members in spellings.values()), key=state_order))
    return match_states(names, states)[inverse], states
