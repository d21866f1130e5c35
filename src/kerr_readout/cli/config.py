"""From Hydra's nested values to typed settings, refusing bad ones by their full key."""

import dataclasses
import difflib
import types
import typing
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from hydra.errors import InstantiationException
from hydra.utils import get_class, instantiate

from kerr_readout.cli.arguments import KEY_MARK
from kerr_readout.errors import SettingError
from kerr_readout.files import user_path

Settings = TypeVar("Settings")
# Users' copies of released configs name these modules in `_target_`.
_MOVED = {"kerr_readout.tasks.networks": "kerr_readout.design.network.recipes"}
_FROM_HYDRA = (dict, list, str, bytes, int, float, types.NoneType)
_WANTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    complex: "a number such as 2 or 1+2j",
}


@contextmanager
def in_group(group: str, **renamed: str) -> Iterator[None]:
    """Name a refused argument as the key that a command takes."""
    try:
        yield
    except SettingError as error:
        key = renamed.get(error.key) or (f"{group}.{error.key}" if group else error.key)
        raise SettingError(key, error.problem) from None


def instantiated(key: str, values: dict[str, Any]) -> Any:
    """The values, with each `_target_` among them built by Hydra."""
    try:
        return instantiate(values, _convert_="all") if values else {}
    except InstantiationException as error:
        raise SettingError(key, f"cannot be built: {' '.join(str(error).split())}") from None


def _named_class(target: str) -> Any:
    module, dot, name = target.rpartition(".")
    try:
        kind = get_class(_MOVED.get(module, module) + dot + name)
    except (ImportError, ValueError):
        kind = None
    if not dataclasses.is_dataclass(kind):
        raise SettingError("_target_", f"must name a dataclass of settings, got {target!r}.")
    return kind


def build(kind: type[Settings], values: dict[str, Any]) -> Settings:
    """Hydra's `instantiate` would take any value; this checks each against its field's type first."""
    if "_target_" in values:
        values = dict(values)
        kind = _named_class(values.pop("_target_"))
    hints = typing.get_type_hints(kind)
    known = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in values:
        if key not in known:
            guess = difflib.get_close_matches(str(key), known, 1)
            raise SettingError(key, "is not a known key." + (f" Did you mean {guess[0]}?" if guess else ""))
    return kind(**{key: _convert(key, value, hints[key]) for key, value in values.items()})


def _convert(key: str, value: Any, hint: Any) -> Any:
    if hint is Any:
        return value
    options = typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)
    if value is None and types.NoneType in options:
        return None
    if not isinstance(value, _FROM_HYDRA):
        return value  # an object that was built already
    # Of several settings classes, the one that knows most of the keys given.
    if isinstance(value, dict) and (classes := [option for option in options if dataclasses.is_dataclass(option)]):
        kind: Any = max(classes, key=lambda option: len(value.keys() & typing.get_type_hints(option).keys()))
        with in_group(key):
            return build(kind, value)
    for option in options:
        origin, inner = typing.get_origin(option), typing.get_args(option)
        if origin is tuple and isinstance(value, list):
            return tuple(_convert(key, item, inner[0]) for item in value)
        if origin is dict and isinstance(value, dict):
            return {str(name).removeprefix(KEY_MARK): _convert(key, item, inner[1]) for name, item in value.items()}
        if (converted := _scalar(value, option)) is not None:
            return converted
    wanted = _WANTED.get(options[0], "a list" if typing.get_origin(options[0]) is tuple else "text")
    raise SettingError(key, "is needed." if value is None else f"must be {wanted}, got {value!r}.")


def _scalar(value: Any, kind: Any) -> Any:
    if isinstance(value, bool) or kind is bool:
        return value if type(value) is kind else None
    is_number = isinstance(value, int | float)
    if kind in (str, Path):
        return (user_path if kind is Path else str)(str(value)) if is_number or isinstance(value, str) else None
    if kind is int:
        return int(value) if is_number and float(value).is_integer() else None
    if kind is complex and isinstance(value, str):
        try:
            return complex(value.replace(" ", "").replace("i", "j"))
        except ValueError:
            return None
    return kind(value) if is_number and kind in (float, complex) else None
