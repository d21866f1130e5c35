"""An export's folder: written whole or not at all, and never over a user's own files."""

import hashlib
import json
import re
from contextlib import ExitStack, suppress
from pathlib import Path

from kerr_readout.errors import SettingError, warn
from kerr_readout.files import atomic_path, user_path

MANIFEST, _VERSION = ".kerr-export.json", 1
_LONGEST_NAME = 60
# Each file's content, by its path within the folder.
Files = dict[str, str | bytes]
# Release 0.1 wrote these with no manifest.
_OLD_MARKS = {"chip.json": b'"kerr_over_decay"', "chip.html": b"<title>From model to chip"}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _manifest(folder: Path) -> dict[str, list[str]]:
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        listed = json.loads((folder / MANIFEST).read_bytes())["files"]
        return {name: list(digests) for name, digests in listed.items()}
    return {}


def folder_names(names: list[str]) -> dict[str, str]:
    """For each qubit, a name that any file system takes as a folder of its own, and C as part of a name."""
    plain = [re.sub(r"[^A-Za-z0-9_]", "_", name)[:_LONGEST_NAME] or "_" for name in names]
    is_clear = len({each.lower() for each in plain}) == len(plain)
    return {
        name: own if is_clear else f"{index}_{own}" for index, (name, own) in enumerate(zip(names, plain, strict=True))
    }


def require_free(folder: str | Path, names: list[str]) -> None:
    """Each name must be unused, or hold exactly what an earlier export put there."""
    folder = user_path(folder)
    if folder.exists() and not folder.is_dir():
        raise SettingError("out", f"must be a folder, and {folder} is a file.")
    ours = _manifest(folder)
    for name in names:
        if (path := folder / name).is_file() and not path.is_symlink():
            content = path.read_bytes()
            is_old = name not in ours and name in _OLD_MARKS and _OLD_MARKS[name] in content
            if is_old or _digest(content) in ours.get(name, ()):
                continue
        if path.exists() or path.is_symlink():
            raise SettingError("out", f"holds {path}, which is yours or has your changes. Choose another folder.")


def write_export(folder: str | Path, files: Files) -> None:
    """Every file is written out before the first one takes its place."""
    folder, contents = user_path(folder), {n: c.encode() if isinstance(c, str) else c for n, c in files.items()}
    require_free(folder, list(contents))
    # The files being replaced stay listed, so that an export cut short between two renames can be repeated.
    listed = _manifest(folder) | {
        name: [_digest(content), *([_digest((folder / name).read_bytes())] if (folder / name).exists() else [])]
        for name, content in contents.items()
    }
    contents[MANIFEST] = json.dumps({"version": _VERSION, "files": listed}, indent=1).encode()
    with ExitStack() as pending:
        for name, content in contents.items():
            pending.enter_context(atomic_path(folder / name)).write_bytes(content)
    if earlier := [name for name in listed if name not in contents and (folder / name).exists()]:
        warn(f"{folder} also has {', '.join(earlier)}, from an earlier export and not this one.", stacklevel=2)
