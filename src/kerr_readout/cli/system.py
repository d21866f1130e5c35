"""The `system` keys: a preset's numbers, or whatever a user's `_target_` builds."""

import dataclasses
from typing import Any

from hydra.utils import get_object

from kerr_readout.cli.config import build, in_group, instantiated
from kerr_readout.cli.job import Values
from kerr_readout.errors import SettingError
from kerr_readout.files import require_not_input
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.simulate.system import System

# A system's config may hold the duration and the spacing that suit it. The `data` keys read them from there.
_RECORD = "record"


def with_system(values: Values) -> Values:
    """The values, with the system built."""
    keys = values.get("system")
    if not isinstance(keys, dict):
        raise SettingError("system", "is needed: choose a preset, such as system=dispersive, or give a _target_.")
    if isinstance(drive := keys.get("drive"), str) and values.get("out"):
        require_not_input(str(values["out"]), [drive])
    return values | {"system": _built({key: value for key, value in keys.items() if key != _RECORD})}


def _built(keys: dict[str, Any]) -> AnySystem:
    target = keys.get("_target_")
    if target is None or dataclasses.is_dataclass(_named(target)):
        with in_group("system"):
            system = build(System, keys)
    elif all(field.name in keys for field in dataclasses.fields(System)):
        raise SettingError(
            "system",
            "has a preset's keys beside its _target_. Put it in a file of its own, such as system/mine.yaml in your "
            "--config-dir, and choose it with system=mine.",
        )
    else:
        system = instantiated("system", keys)
    if not isinstance(system, AnySystem):
        kind = type(system).__name__
        raise SettingError("system._target_", f"must give an OpenSystem, a Transmon or a System, and gave a {kind}.")
    return system


def _named(target: object) -> object:
    try:
        return get_object(str(target))
    except (ImportError, ValueError):
        raise SettingError(
            "system._target_", f"names {target}, which cannot be imported. Is it on PYTHONPATH?"
        ) from None
