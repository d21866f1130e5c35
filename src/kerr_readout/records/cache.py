"""Arrays cached on disk under everything that determines them."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from filelock import FileLock
from safetensors import SafetensorError

from kerr_readout.files import write_bytes

CACHE_VERSION = 1
Arrays = dict[str, np.ndarray]


def fingerprint(description: Any) -> str:
    text = json.dumps([CACHE_VERSION, description], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def cached(folder: str | Path | None, description: Any, name: str, compute: Callable[[], Arrays]) -> Arrays:
    """Load the entry, or compute and store it. Of several jobs that want it, one computes and the rest wait."""
    if folder is None:
        return compute()
    path = Path(folder) / fingerprint(description) / f"{name}.safetensors"
    if (arrays := _read(path)) is not None:
        return arrays
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if (arrays := _read(path)) is None:
            arrays = {key: np.ascontiguousarray(value) for key, value in compute().items()}
            write_bytes(path, safetensors.numpy.save(arrays, {"version": str(CACHE_VERSION)}))
    return arrays


def _read(path: Path) -> Arrays | None:
    try:
        return safetensors.numpy.load(path.read_bytes())
    except (FileNotFoundError, SafetensorError):
        return None
