"""Writing commands that work when they are pasted into the shell that started this one."""

import re
import shlex
import shutil
import sys
import sysconfig
from dataclasses import dataclass, fields
from pathlib import Path

from kerr_readout.records.spec import ORDERS, FileSpec

# A model knows its own qubits, so these describe only labels that are to be learnt from.
_FOR_TRAINING = ("tones", "bit_order", "averaged", "interleaved")
_PLAIN_WORD = re.compile(r"[\w./\-]+", re.ASCII)


@dataclass(frozen=True)
class Invocation:
    """How the run was started.

    Attributes:
        checkout: The checkout whose script was run; None for an installed command, or a call from Python.
        keys_for_tailoring: Those that repeat the run with another reservoir; None if no command line does.
    """

    checkout: Path | None = None
    keys_for_tailoring: tuple[str, ...] | None = None

    def command(self, name: str, *keys: str) -> str:
        return shlex.join([*self._program(name), *keys])

    def _program(self, name: str) -> list[str]:
        if self.checkout is None:
            installed = Path(sysconfig.get_path("scripts"), f"kerr-{name}")
            return [installed.name if shutil.which(installed.name) or not installed.exists() else str(installed)]
        script = shown_path(self.checkout / ("train.py" if name == "train" else f"scripts/{name}.py"))
        has_own_environment = Path(sys.prefix).resolve() == (self.checkout / ".venv").resolve()
        return [shown_path(self.checkout / "scripts/run") if has_own_environment else sys.executable, script]


def shown_path(path: Path) -> str:
    """From the current folder, if it is inside that."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def layout_keys(spec: FileSpec) -> list[str]:
    """The `data.` keys with which a model reads this file, or another of the same layout."""
    values = {field.name: getattr(spec, field.name) for field in fields(FileSpec)}
    defaults = {field.name: field.default for field in fields(FileSpec)}
    # A label column must be named, so that it is not read as samples. Labels from elsewhere are not the new shots'.
    if spec.labels in ORDERS or spec.labels_path:
        del values["labels"]
    return [
        f"data.{key}={key_value(value)}"
        for key, value in values.items()
        if value != defaults[key] and key not in _FOR_TRAINING
    ]


def key_value(value: object, is_inside: bool = False) -> str:
    """As it is typed after a key. The commands quote a name that stands alone themselves."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{key_value(item, True)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(key_value(item, True) for item in value) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    if is_inside and not _PLAIN_WORD.fullmatch(str(value)):
        return "'" + str(value).replace("'", "\\'") + "'"
    return str(value)
