"""The paths that users give, and the spelling of JSON and CSV. Writing is in `outputs`."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from kerr_readout.errors import InputError, SettingError

PARTIAL_SUFFIX = ".partial"
NEVER_UNPICKLE = "which can run code and is never opened. Save plain arrays, for example with numpy.savez."
# Strict JSON. NumPy values become plain ones.
JSON = json.JSONEncoder(indent=2, ensure_ascii=False, allow_nan=False, default=lambda value: value.tolist())


def user_path(path: str | Path) -> Path:
    """Every path that a user gives goes through here, so that ~ always means the same."""
    return Path(os.path.expanduser(path))


def require_not_input(out: str | Path, inputs: Iterable[str | Path | None], key: str = "out") -> None:
    """Refuse to write over an input, by whatever spelling or link."""
    target = user_path(out)
    for path in map(user_path, filter(None, inputs)):
        if path.resolve() == target.resolve() or (path.exists() and target.exists() and path.samefile(target)):
            raise SettingError(key, f"would write {out}, which is also an input. Choose another name.")


def json_text(content: Any) -> str:
    return JSON.encode(content) + "\n"


def csv_cell(cell: object) -> str:
    """One cell, quoted where needed, with text kept from running as a spreadsheet formula."""
    text = f"'{cell}" if _looks_like_formula(cell) else str(cell)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def _looks_like_formula(cell: object) -> bool:
    if not isinstance(cell, str) or not cell.startswith(("=", "+", "-", "@", "\t", "\r")):
        return False
    # States named +, - or -1 are common and harmless.
    return cell.startswith(("=", "@")) or not (cell.strip("+-") == "" or cell[1:].replace(".", "", 1).isdigit())


def require_readable(path: Path) -> bytes:
    """Refuse a missing, empty, unfinished or pickled file, and return its first bytes."""
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file." if path.is_dir() else f"{path} does not exist.")
    if path.name.startswith(".") and path.suffix == PARTIAL_SUFFIX:
        raise InputError(f"{path} is the unfinished output of an interrupted run. Delete it and run again.")
    with path.open("rb") as stream:
        head = stream.read(4096)
        stream.seek(max(0, path.stat().st_size - 1))
        last = stream.read(1)
    if not head:
        raise InputError(f"{path} is empty.")
    # A safetensors or zip file may begin and end like a pickle by chance; a real one has no header after it.
    binary_pickle = head[0] == 0x80 and head[1:2] in b"\2\3\4\5" and head[8:9] != b"{"
    text_pickle = head.startswith((b"(dp", b"(lp", b"cnumpy", b"}q", b"]q"))
    if (last == b"." and (binary_pickle or text_pickle)) or (head.startswith(b"PK") and b"/data.pkl" in head):
        raise InputError(f"{path} is a pickle, {NEVER_UNPICKLE}")
    return head
