"""Named arrays that stay on disk until a part of them is asked for, and what their attributes say of their values."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from kerr_readout.data.labels import label_name
from kerr_readout.data.names import iq_order, split_quadrature, split_unit
from kerr_readout.data.spec import listed
from kerr_readout.errors import InputError

# The most that is ever read in one piece: a MATLAB v5 file, labels, or a table that needs sorting.
WHOLE_READ_LIMIT = 1_000_000_000
_STRETCH_VALUES = 1_000_000
# The `kind` of whatever has columns and a header: text, a spreadsheet, Parquet or a DataFrame.
TABLE = "table"
QISKIT = "Qiskit"
# The attribute that says which of a table's columns an array holds, from 1.
COLUMN_NUMBERS = "column numbers"
Index = tuple[slice, ...]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a broken file into one message."""
    try:
        yield
    except (InputError, PermissionError, MemoryError, Warning):
        raise
    except BlockingIOError:
        raise InputError(f"{path} is locked by a program that is writing it. Close it there, or read a copy.") from None
    except Exception as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None


def require_small(what: str, size: float, limit: float = WHOLE_READ_LIMIT) -> None:
    if size > limit:
        raise InputError(
            f"{what} must be read whole, and at {size / 1e9:.2f} GB it is past the limit of {limit / 1e9:g} GB. "
            "Save the shots as HDF5 or .npy, shaped (shots, samples): those are read in chunks."
        )


def as_text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) == 1 else value
    return label_name(value) if isinstance(value, bytes) else str(value)


@dataclass(frozen=True)
class Array:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    unit: str = ""
    alias: str = ""  # Quantify keeps the real name in an attribute
    dims: tuple[str, ...] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    blank: complex | None = 0  # what storage that was never written reads as
    problem: str = ""  # why it cannot be read
    identity: object = None  # equal for two links to one array
    lines: np.ndarray | None = None  # in a text file, the line of each entry

    @classmethod
    def in_memory(cls, name: str, values: np.ndarray, **details: Any) -> "Array":
        return cls(name, values.shape, values.dtype, lambda index: values[index], **details)

    @classmethod
    def refused(cls, name: str, problem: str, shape: tuple[int, ...] = (0,)) -> "Array":
        """An array that says why it cannot be read, if anything asks for it."""

        def read(index: Index) -> np.ndarray:
            raise InputError(problem)

        return cls(name, shape, np.dtype(object), read, problem=problem)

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
    def group(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def leaf(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def keys(self) -> tuple[str, ...]:
        """The lower-case names by which it may be recognised."""
        return tuple(split_unit(name)[0].removesuffix("_data") for name in (self.leaf, self.alias) if name)

    @property
    def title(self) -> str:
        """All that the file calls it, with its unit."""
        return f"{self.leaf} {self.alias} {as_text(self.attributes.get('long_name', ''))} {self.unit}"

    @property
    def lengths(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def load(self) -> np.ndarray:
        require_small(f"The array {self.name}", self.size * self.dtype.itemsize)
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    def entries(self, part: slice | None = None) -> np.ndarray:
        """Of a list, whether it is stored as a row or as a column."""
        if part is None:
            return self.load().ravel()
        return self.read(tuple(part if length > 1 else slice(None) for length in self.shape)).ravel()

    def block(self, parts: dict[str, slice]) -> np.ndarray:
        """A part of it, with these axes first and in this order."""
        values = self.read(tuple(parts.get(dim, slice(None)) for dim in self.dims))
        return np.moveaxis(values, list(map(self.dims.index, parts)), range(len(parts)))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], dtype: DTypeLike, **details: Any) -> "Array":
        return replace(self, dtype=np.dtype(dtype), read=lambda index: change(np.asarray(self.read(index))), **details)

    def spelt_out(self, meanings: dict[int, str]) -> "Array":
        """With the names that an enum gives its values."""
        return self.mapped(np.vectorize(meanings.get, [object]), object) if meanings else self

    def layer(self, axis: int, position: int) -> "Array":
        """One position along an axis, without that axis."""

        def read(index: Index) -> np.ndarray:
            return self.read((*index[:axis], slice(position, position + 1), *index[axis:])).squeeze(axis)

        shape, dims = self.shape[:axis] + self.shape[axis + 1 :], self.dims[:axis] + self.dims[axis + 1 :]
        return replace(self, shape=shape, dims=dims, read=read)

    def merged(self, outer: str, inner: str) -> "Array":
        """Two axes as one, which comes first and is named after the outer."""
        rest = {dim: length for dim, length in self.lengths.items() if dim not in (outer, inner)}
        stride = self.lengths[inner]
        length = self.lengths[outer] * stride

        def read(index: Index) -> np.ndarray:
            start, stop, _ = index[0].indices(length)
            own = {outer: slice(start // stride, -(-stop // stride)), inner: slice(None)}
            block = self.block(own | dict(zip(rest, index[1:], strict=True)))
            return block.reshape(-1, *block.shape[2:])[start % stride :][: stop - start]

        return replace(self, shape=(length, *rest.values()), dims=(outer, *rest), read=read, lines=None)

    def rows(self, axis: int, rows: np.ndarray) -> "Array":
        """Some positions along an axis. They are read a stretch of the file at a time."""
        stretch = max(1, _STRETCH_VALUES * self.shape[axis] // self.size)

        def read(index: Index) -> np.ndarray:
            wanted, places = np.unique(rows[index[axis]], return_inverse=True)
            parts = [
                self.read((*index[:axis], slice(near[0], near[-1] + 1), *index[axis + 1 :])).take(near - near[0], axis)
                for near in np.split(wanted, np.flatnonzero(np.diff(wanted // stretch)) + 1)
            ]
            return np.concatenate(parts, axis).take(places, axis)

        shape = (*self.shape[:axis], len(rows), *self.shape[axis + 1 :])
        return replace(self, shape=shape, read=read, lines=None if self.lines is None else self.lines[rows])

    def loaded(self) -> "Array":
        """The same array, read once and for all."""
        return replace(self, read=self.load().__getitem__)

    def unpacked(self) -> list["Array"]:
        """A compound type as one complex array if it is an I, Q pair, and else as an array a field."""
        fields = self.dtype.names or ()
        if not fields:
            return [self]
        if len(fields) == 2 and all(self.dtype[name].kind in "iuf" for name in fields):
            order = iq_order(fields) or ((0, 1) if fields == ("f0", "f1") else None)
            if order and split_quadrature(fields[order[1]].lower())[1] != "phase":
                return [self.mapped(lambda pairs: pairs[fields[order[0]]] + 1j * pairs[fields[order[1]]], complex)]
        return [array for name in fields for array in self._field(name).unpacked()]

    def _field(self, name: str) -> "Array":
        kind, own = self.dtype[name], len(self.shape)

        def read(index: Index) -> np.ndarray:
            within: Any = (..., *index[own:])
            return np.asarray(self.read(index[:own]))[name][within]

        enum = dict(kind.base.metadata or {}).get("enum", {})
        dims = ("shot", *[""] * len(kind.shape)) if own == 1 and kind.shape else ()
        array = Array(f"{self.name}/{name}", self.shape + kind.shape, kind.base, read, dims=dims)
        return array.spelt_out({value: word for word, value in enum.items()})


@dataclass(eq=False)
class Contents:
    """A file's arrays, the attributes of each of its groups, and what its reader decided on the way."""

    path: Path
    kind: str
    arrays: list[Array]
    groups: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # notes that a caller in Python is warned of
    linked: list[Path] = field(default_factory=list)  # other files that it leads to
    stored: list[Array] | None = None  # the whole file's arrays, if these are a part of it

    def part(self, arrays: list[Array], *notes: str) -> Self:
        """These arrays in the place of the file's own, with what was decided to get them."""
        return replace(self, arrays=arrays, notes=[*self.notes, *notes], stored=self.stored or self.arrays)

    @property
    def attributes(self) -> dict[str, Any]:
        return self.groups.get("", {})

    def matching(self, key: str) -> list[Array]:
        return distinct([array for array in self.arrays if key in array.keys])

    def find(self, *keys: str) -> Array | None:
        """The one array known by the first of `keys` that any has."""
        matches = next(filter(None, map(self.matching, keys)), [])
        return matches[0] if len(matches) == 1 else None

    def named(self, name: str) -> Array | None:
        exact = [array for array in self.arrays if array.name == name.lstrip("/")]
        return exact[0] if exact else self.find(split_unit(name)[0])

    def coordinate(self, array: Array, axis: int) -> Array | None:
        """The array named after an axis, in the nearest group above."""
        name = array.dims[axis] if array.dims else ""
        lists = (a for a in self.arrays if name and a.leaf == name and a.shape == (array.shape[axis],))
        found = [each for each in lists if is_above(each.group, array.group)]
        return max(found, key=lambda each: len(each.group), default=None)

    def refuse(self, problem: str) -> InputError:
        shown = [f"{array.name} {array.shape} {array.dtype.name}" for array in self.stored or self.arrays]
        return InputError(f"{problem}\n{self.path} holds: {listed(shown, most=20) or 'no arrays'}.")


def is_above(group: str, other: str) -> bool:
    """Whether `group` is `other` or holds it."""
    return not group or f"{other}/".startswith(f"{group}/")


def distinct(arrays: list[Array]) -> list[Array]:
    """Each array once, however many links lead to it."""
    firsts = {id(array) if array.identity is None else array.identity: array for array in reversed(arrays)}
    return list(firsts.values())[::-1]


def stacked_cells(
    name: str, shapes: list[tuple[int, ...]], dtype: np.dtype, item: Callable[[int], np.ndarray]
) -> Array:
    """A list of numeric arrays as one, with the list along its first axis."""
    if len(sizes := {tuple(length for length in shape if length != 1) for shape in shapes}) > 1:
        return Array.refused(name, f"The cells of {name} differ in size. Cut or pad them to one length.")
    (shape,) = sizes

    def read(index: Index) -> np.ndarray:
        return np.stack([np.reshape(item(cell), shape)[index[1:]] for cell in range(len(shapes))[index[0]]])

    dims = ("shot", *[""] * len(shape)) if len(shape) == 1 or 2 in shape else ()
    return Array(name, (len(shapes), *shape), dtype, read, dims=dims)


def with_attributes(array: Array, attributes: dict[str, Any], fill: object = None) -> Array:
    """Unpacked by the conventions of NetCDF and xarray, with what is marked as missing as NaN.

    `fill` is the format's own mark, used if no attribute gives one.
    """

    def text(*keys: str) -> str:
        return next((as_text(attributes[key]).strip('"') for key in keys if key in attributes), "")

    array = replace(array, unit=text("units", "unit", "Unit", "Units"), alias=text("name"), attributes=attributes)
    if array.dtype == "S1" and len(array.shape) == 2 and array.shape[1] <= 256:
        return _joined(array)
    if not array.is_numeric:
        return array
    if meanings := dict(zip(np.ravel(attributes.get("flag_values", [])), text("flag_meanings").split(), strict=False)):
        return array.spelt_out(meanings)
    numbers = {key: np.ravel(value) for key, value in attributes.items() if np.size(value)}
    numbers = {key: values for key, values in numbers.items() if values.dtype.kind in "iufc"}
    marks = [*numbers.get("_FillValue", [] if fill is None else [fill]), *numbers.get("missing_value", [])]
    limits = np.iinfo(array.dtype) if array.dtype.kind in "iu" else None
    marks = [mark for mark in marks if (limits.min <= mark <= limits.max if limits else not np.isnan(mark))]
    valid = numbers.get("valid_range", [None, None])
    low, high = numbers.get("valid_min", valid)[0], numbers.get("valid_max", valid)[-1]
    scale, offset = (numbers[key][0] if key in numbers else None for key in ("scale_factor", "add_offset"))
    sign = {"true": "u", "false": "i"}.get(text("_Unsigned").lower(), array.dtype.kind) if limits else ""
    if not marks and all(each is None for each in (low, high, scale, offset)) and sign in ("", array.dtype.kind):
        return array
    is_packed = scale is not None or offset is not None
    dtype = np.result_type(array.dtype.newbyteorder("="), float if is_packed else np.float32)

    def as_meant(stored: np.ndarray) -> np.ndarray:
        return np.asarray(stored).astype(array.dtype).astype(f"{sign}{array.dtype.itemsize}") if sign else stored

    def decode(stored: np.ndarray) -> np.ndarray:
        is_missing, values = np.isin(stored, np.array(marks, array.dtype)), as_meant(stored)
        is_missing |= (low is not None and values < as_meant(low)) | (high is not None and values > as_meant(high))
        values = values.astype(dtype)
        values = values * float(1 if scale is None else scale) + float(offset or 0) if is_packed else values
        return np.where(is_missing, np.nan, values)

    return array.mapped(decode, dtype, blank=None if is_packed else array.blank)


def _joined(characters: Array) -> Array:
    """Rows of characters as strings."""

    def read(index: tuple[slice, ...]) -> np.ndarray:
        return np.array([row.tobytes().rstrip(b"\0") for row in characters.read((*index, slice(None)))])

    return replace(characters.layer(1, 0), read=read)
