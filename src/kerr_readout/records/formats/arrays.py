"""Named arrays that stay on disk until a part of them is asked for."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records.names import split_unit

# The most that is ever read in one piece: a text or MATLAB v5 file, labels, or a table that needs sorting.
WHOLE_READ_LIMIT = 1_000_000_000
Index = tuple[slice, ...]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one message."""
    try:
        yield
    except (InputError, PermissionError, BlockingIOError):
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        IndexError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None


def require_small(what: str, size: float, limit: float = WHOLE_READ_LIMIT) -> None:
    if size > limit:
        raise InputError(
            f"{what} must be read whole, and at {size / 1e9:.2f} GB it is past the limit of {limit / 1e9:g} GB. "
            "Save the shots as HDF5 or .npy, shaped (shots, samples): those are read in chunks."
        )


def as_text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Array:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    unit: str = ""
    alias: str = ""  # Quantify keeps the real name in an attribute
    dims: tuple[str, ...] = ()

    @classmethod
    def in_memory(cls, name: str, values: np.ndarray, **details: Any) -> "Array":
        return cls(name, values.shape, values.dtype, lambda index: values[index], **details)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        """Axes longer than one."""
        return sum(length > 1 for length in self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "iufc"

    @property
    def keys(self) -> tuple[str, ...]:
        """The lower-case names by which it may be recognised."""
        return tuple(split_unit(name)[0] for name in (self.name.rsplit("/", 1)[-1], self.alias) if name)

    def load(self) -> np.ndarray:
        require_small(f"The array {self.name}", self.size * self.dtype.itemsize)
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    def along(self, axis: int, part: slice) -> np.ndarray:
        return self.read(tuple(part if other == axis else slice(None) for other in range(len(self.shape))))

    def with_complex_pairs(self) -> "Array":
        """A compound type of two numbers is a complex number."""
        fields = self.dtype.names or ()
        if len(fields) != 2 or any(self.dtype[name].kind not in "iuf" for name in fields):
            return self

        def read(index: Index) -> np.ndarray:
            pairs = self.read(index)
            return pairs[fields[0]] + 1j * pairs[fields[1]]

        return replace(self, dtype=np.dtype(complex), read=read)


@dataclass
class Contents:
    """A file's arrays and attributes, and what its reader decided on the way."""

    path: Path
    kind: str
    arrays: list[Array]
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def find(self, *keys: str) -> Array | None:
        """The one array known by the first of `keys` that any has."""
        for key in keys:
            if matches := [array for array in self.arrays if key in array.keys]:
                return matches[0] if len(matches) == 1 else None
        return None

    def named(self, name: str) -> Array | None:
        exact = [array for array in self.arrays if array.name == name.lstrip("/")]
        return exact[0] if exact else self.find(split_unit(name)[0])

    def refuse(self, problem: str) -> InputError:
        shown = [f"{array.name} {array.shape} {array.dtype.name}" for array in self.arrays[:20]]
        more = f", and {len(self.arrays) - 20} more" if len(self.arrays) > 20 else ""
        return InputError(f"{problem}\n{self.path} holds: {', '.join(shown) or 'no arrays'}{more}.")
