"""What a user asks of an export of code, and the folder and the templates that it is written with."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from kerr_readout.defaults import preset
from kerr_readout.errors import SettingError
from kerr_readout.files import Files, user_path, warn_of_earlier, write_files

EXPORT = preset("export")

_EXPORT = "export"
_LONGEST_NAME = 60

TEMPLATES = Path(__file__).with_name("templates")
_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.FileSystemLoader(TEMPLATES), undefined=jinja2.StrictUndefined, trim_blocks=True
)


def require_prefix(prefix: str) -> None:
    """Macros take it in capitals, so two that differed only in case would clash."""
    if not re.fullmatch(r"[a-z][a-z0-9_]*", prefix):
        raise SettingError("prefix", f"must be a C name in lower case, such as left or q5; got {prefix!r}.")


@dataclass(frozen=True)
class Request:
    """The arguments of `export_model` for C and for controllers. `qubits` is empty for all of them."""

    target: str
    volts_per_count: float
    acquisition: Mapping[str, Any]
    prefix: str
    qubits: Sequence[str]

    def __post_init__(self) -> None:
        require_prefix(self.prefix)

    def count(self, stated: float | None) -> float:
        """One count in the shots' unit: what they state, or else `volts_per_count`, whose default is 1."""
        if stated is not None and self.volts_per_count not in (1, stated):
            raise SettingError("volts_per_count", f"is {self.volts_per_count:g}, but the shots state {stated:g}.")
        return stated or self.volts_per_count


def folder_names(names: list[str]) -> dict[str, str]:
    """For each qubit, a name that any file system takes as a folder of its own, and C as part of a name."""
    plain = [re.sub(r"[^A-Za-z0-9_]", "_", name)[:_LONGEST_NAME] or "_" for name in names]
    is_clear = len({each.lower() for each in plain}) == len(plain)
    return {
        name: own if is_clear else f"{index}_{own}" for index, (name, own) in enumerate(zip(names, plain, strict=True))
    }


def write_export(folder: str | Path, files: Files) -> None:
    folder = user_path(folder)
    write_files(folder, files, _EXPORT)
    warn_of_earlier(folder, _EXPORT, files)


def filled(name: str, **values: object) -> str:
    """Nothing is escaped, so a user's own text must be quoted before it comes here."""
    return _ENVIRONMENT.get_template(name).render(values).rstrip() + "\n"
