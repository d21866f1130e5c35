"""An export's folder."""

import re
from pathlib import Path

from kerr_readout.files import user_path
from kerr_readout.outputs import Files, warn_of_earlier, write_files

_EXPORT = "export"
_LONGEST_NAME = 60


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
