"""Arrays cached on disk under everything that determines them, within a size limit."""

import hashlib
import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy
from filelock import FileLock
from safetensors import SafetensorError

from kerr_readout.defaults import preset
from kerr_readout.errors import warn
from kerr_readout.files import user_path, write_private

CACHE_VERSION = 1
Arrays = dict[str, np.ndarray]
# Pruning touches nothing but files of this form, whatever else shares the folder.
_ENTRY = re.compile(r"[0-9a-f]{24}/[\w-]+\.safetensors")

_limit = [np.inf]
# For each folder, the bytes that this process may still write before it looks at the total again.
_room: dict[Path, float] = {}


def set_cache_limit(gigabytes: float | None) -> None:
    """What the `cache_limit` key does: bound each cache folder, for this process. The least recently used goes first.

    Examples:
        >>> kr.set_cache_limit(5.0)

    Args:
        gigabytes: The limit; None for none.
    """
    _limit[0] = np.inf if gigabytes is None else gigabytes * 1e9
    _room.clear()


set_cache_limit(preset("common").cache_limit)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.str, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    return repr(value)


def fingerprint(description: object) -> str:
    """Of plain values and arrays. An array counts whole, with its shape."""
    text = json.dumps([CACHE_VERSION, description], sort_keys=True, default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def cached(
    folder: str | Path | None, description: object, name: str, compute: Callable[[], Arrays], writes: bool = True
) -> Arrays:
    """Load the entry, or compute and store it. Of several jobs that want it, one computes and the rest wait.

    A job that never `writes` does not wait either.
    """
    if folder is None:
        return compute()
    root = user_path(folder)
    path = root / fingerprint(description) / f"{name}.safetensors"
    if (arrays := _read(path)) is not None:
        return arrays
    if not writes:
        return compute()
    lock = FileLock(path.with_suffix(".lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except OSError as error:
        _warn_unwritable(root, error)
        return compute()
    try:
        if (arrays := _read(path)) is None:
            arrays = {key: np.ascontiguousarray(value) for key, value in compute().items()}
            _keep(root, path, arrays)
    finally:
        with suppress(OSError):  # another node may have pruned the lock's file
            lock.release()
    if _room.get(root, 0) < 0:
        _prune(root)
    return arrays


def _warn_unwritable(root: Path, error: OSError) -> None:
    warn(f"The cache in {root} cannot be written ({error.strerror}), so nothing is kept.")


def _keep(root: Path, path: Path, arrays: Arrays) -> None:
    content = safetensors.numpy.save(arrays, {"version": str(CACHE_VERSION)})
    try:
        write_private(path, content)
    except OSError as error:
        _warn_unwritable(root, error)
    else:
        _room[root] = _room.get(root, 0) - len(content)


def _read(path: Path) -> Arrays | None:
    """Any trouble is a miss. On a shared disk, an entry that another node has pruned leaves a stale handle."""
    try:
        arrays = safetensors.numpy.load(path.read_bytes())
    except (OSError, SafetensorError):
        return None
    with suppress(OSError):
        os.utime(path)  # its time is that of its last use
    return arrays


def _prune(root: Path) -> None:
    """Drop the least recently used entries.

    Each is read in one call, so a job that loses one only computes it again.
    """
    limit, entries = _limit[0], []
    _room[root] = 0.02 * limit
    with suppress(OSError), FileLock(root / "prune.lock", timeout=0):  # a lock that is held raises one too
        for path in root.glob("*/*.safetensors"):
            with suppress(OSError):
                if _ENTRY.fullmatch(path.relative_to(root).as_posix()):
                    entries.append(((status := path.stat()).st_mtime_ns, status.st_size, path))
        total = sum(size for _, size, _ in entries)
        for _, size, path in sorted(entries):
            if total <= 0.98 * limit:
                break
            with suppress(OSError):
                path.unlink(missing_ok=True)
                path.with_suffix(".lock").unlink(missing_ok=True)
            total -= size
