"""The keys that name a stored model, or a user's own method."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.utils import get_class

from kerr_readout.cli.config import instantiated
from kerr_readout.design.network.shipped import nearest_design
from kerr_readout.errors import SettingError
from kerr_readout.methods.qubits import AnyModel, as_model
from kerr_readout.methods.storage.loading import load_readout
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.tasks.plan import Choice


def own_class(key: str, path: str) -> type:
    """The class that the user typed as module.Class."""
    try:
        return get_class(path)
    except (ImportError, ValueError):
        raise SettingError(key, f"names {path}, which is no class that Python can import. Check PYTHONPATH.") from None


def baseline_choice(entry: str | dict[str, Any]) -> Choice:
    """One of `baselines`: the name of one of ours, module.Class, or {_target_: module.Class, argument: value}."""
    if isinstance(entry, dict):
        return instantiated("baselines", entry)
    return own_class("baselines", entry) if "." in entry else entry


def open_model(path: Path, methods: Sequence[str]) -> AnyModel:
    return as_model(load_readout(path, [own_class("methods", name) for name in methods]))


def stored_or_shipped(
    path: Path | None, methods: Sequence[str], system: AnySystem | None
) -> tuple[AnyModel, list[str]]:
    """The model in `path`, or else the design that ships for this kind of system, with any warnings on it."""
    return (open_model(path, methods), []) if path else nearest_design(system)
