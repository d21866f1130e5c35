"""Arrays in containers: NumPy's, MATLAB's and JSON files, and DataFrames and Datasets in memory."""

import json
import math
import re
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from kerr_readout.data.formats.arrays import (
    QISKIT,
    TABLE,
    Array,
    Contents,
    Index,
    require_small,
    stacked_cells,
    with_attributes,
)
from kerr_readout.data.formats.table import read_table
from kerr_readout.data.formats.text import TEXT_LIMIT, Grid, Sheet, grid_of, is_number
from kerr_readout.data.names import joint_states
from kerr_readout.data.spec import FileSpec
from kerr_readout.errors import InputError, require_within
from kerr_readout.files import NEVER_UNPICKLE

# Members of an .npz file up to this size are read whole, which also checks their checksum.
_SMALL_MEMBER = 20_000_000
# A mapping is dropped after this many rows, or if they are short this many values, since every page that it touched
# counts as the process's memory.
_ROWS_A_MAPPING = 16
_VALUES_A_MAPPING = 500_000
# What NetCDF writes where nothing was.
_NETCDF_FILLS = {"i2": -32767, "i4": -2147483647, "f4": np.float32(9.969209968386869e36), "f8": 9.969209968386869e36}
# A table's title may begin with a bracket too.
JSON_START = re.compile(r"""\s*(?:\{\s*"|\[\s*(?:\{\s*"|\[\s*[-\d[]))""")
_QISKIT_AXES = {3: ("shot", "qubit", "iq"), 4: ("shot", "qubit", "time", "iq")}

# A sheet of settings or of results is at least so many times shorter than one of shots.
_SHORTER = 10


def _read_mapped(
    open_part: Callable[[Index], np.ndarray], shape: tuple[int, ...], slow: int, index: Index
) -> np.ndarray:
    """Copy a part of a mapped array. A part that cuts across the slowest axis is read a few rows at a time."""
    if len(shape) < 2 or index[slow] != slice(None) or all(part == slice(None) for part in index):
        return open_part(index)
    count = max(_ROWS_A_MAPPING, _VALUES_A_MAPPING * shape[slow] // max(1, math.prod(shape)))
    rows = [slice(start, start + count) for start in range(0, shape[slow], count)]
    return np.concatenate([open_part((*index[:slow], part, *index[slow + 1 :])) for part in rows], axis=slow)


def _npy_array(
    name: str, stream: IO[bytes], size: int, locate: Callable[[], tuple[Path | IO[bytes], int]], path: Path
) -> Array:
    """`locate` gives the file that holds this array uncompressed, and where in it the array starts."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    header = stream.tell()

    def open_part(index: Index) -> np.ndarray:
        source, start = locate()
        return np.array(np.memmap(source, dtype, "r", start + header, shape, "F" if fortran else "C")[index])

    array = Array(name, shape, dtype, partial(_read_mapped, open_part, shape, len(shape) - 1 if fortran else 0))
    if dtype.hasobject:
        problem = f"{name} in {path} holds Python objects, such as ragged rows or pandas text. It is a pickle"
        return Array.refused(name, f"{problem}, {NEVER_UNPICKLE} Text becomes plain with .astype(str).", shape)
    if size < (needed := header + array.size * dtype.itemsize):
        raise InputError(f"{path} is truncated: {name} of shape {shape} needs {needed:,} bytes and has {size:,}.")
    if size <= _SMALL_MEMBER:
        stream.seek(0)
        array = Array.in_memory(name, np.lib.format.read_array(stream, allow_pickle=False))
    return array


def _read_npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        array = _npy_array("array", stream, path.stat().st_size, lambda: (path, 0), path)
    if array.dtype.hasobject:
        array.load()
    return Contents(path, "NumPy", array.unpacked())


def _locate_member(path: Path, member: zipfile.ZipInfo) -> tuple[Path | IO[bytes], int]:
    if member.compress_type == zipfile.ZIP_STORED:
        with path.open("rb") as stream:
            stream.seek(member.header_offset + 26)  # the lengths of the local header's name and extra field
            return path, member.header_offset + 30 + sum(struct.unpack("<HH", stream.read(4)))
    # A compressed stream cannot be read in parts, so it is unpacked once to a file that deletes itself.
    unpacked = tempfile.TemporaryFile()  # noqa: SIM115
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        shutil.copyfileobj(stream, unpacked)
    unpacked.flush()
    return unpacked, 0


def _with_masks(arrays: list[Array]) -> list[Array]:
    """NumPy cannot save a masked array, so its mask is saved beside it."""
    masks = [a for a in arrays if a.dtype.kind == "b" and "mask" in a.name.lower() and a.rank > 1]

    def masked(array: Array) -> Array:
        own = [m for m in masks if m.shape == array.shape and m.name.lower() in ("mask", f"{array.name.lower()}_mask")]
        if not own or not array.is_numeric:
            return array
        dtype = np.result_type(array.dtype, np.float32)
        return replace(array, dtype=dtype, read=lambda index: np.where(own[0].read(index), np.nan, array.read(index)))

    return [masked(array) for array in arrays]


def _read_npz(path: Path) -> Contents:
    arrays = []
    with zipfile.ZipFile(path) as archive:
        require_within("arrays in a file", len(archive.infolist()), path)
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                locate = cache(partial(_locate_member, path, member))
                with archive.open(member) as stream:
                    arrays.append(_npy_array(member.filename[:-4], stream, member.file_size, locate, path))
    if not arrays:
        raise InputError(f"{path} is a zip archive with no NumPy arrays.")
    return Contents(path, "NumPy", _with_masks([part for array in arrays for part in array.unpacked()]))


def _read_netcdf(path: Path) -> Contents:
    from scipy.io import netcdf_file  # slow to import

    class Reader(netcdf_file):
        """SciPy sets each attribute on its own objects, where a `mode` or a `data` would overwrite a field."""

        def _read_att_array(self) -> dict[str, Any]:
            return {f"@{key}": value for key, value in super()._read_att_array().items()}

    def attributes(holder: Any) -> dict[str, Any]:
        return {key[1:]: value for key, value in holder._attributes.items() if key.startswith("@")}

    def open_part(name: str, index: Index) -> np.ndarray:
        with Reader(path, mmap=True) as file:
            return np.array(file.variables[name].data[index])

    def describe(name: str, variable: Any) -> Array:
        shape, dtype = variable.data.shape, variable.data.dtype
        read = partial(_read_mapped, partial(open_part, name), shape, 0)
        array = Array(name, shape, dtype, read, dims=variable.dimensions)
        return with_attributes(array, attributes(variable), _NETCDF_FILLS.get(dtype.str[1:]))

    with Reader(path, mmap=True) as file:
        arrays, own = [describe(name, file.variables[name]) for name in file.variables], attributes(file)
    return Contents(path, "NetCDF-3", arrays, {"": own})


def _plain(cell: object) -> np.ndarray:
    with suppress(ValueError):  # ragged
        return np.asarray(np.nan if cell is None else cell)
    return np.array(None)


def _nested_arrays(variables: dict[str, Any], path: Path, prefix: str = "") -> Iterator[Array]:
    """Of MATLAB's structs and cells, or of JSON's objects and lists."""
    require_within("levels of nesting", prefix.count("/") + 1, path)
    for name, value in variables.items():
        if name.startswith("__"):
            continue
        is_cell = isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O")
        cells = list(value if isinstance(value, list) else value.ravel()) if is_cell else []
        if cells and all(isinstance(cell, dict) for cell in cells):  # a struct array, such as one struct a shot
            value = {key: [cell.get(key) for cell in cells] for key in cells[0]}
        if isinstance(value, dict):
            yield from _nested_arrays(value, path, f"{prefix}{name}/")
        elif cells and any(isinstance(cell, str) for cell in cells):
            yield Array.in_memory(prefix + name, np.array([cell if isinstance(cell, str) else "" for cell in cells]))
        elif (blocks := list(map(_plain, cells))) and all(block.dtype.kind in "biufc" for block in blocks):
            dtype = np.result_type(*{block.dtype for block in blocks})
            yield stacked_cells(prefix + name, [block.shape for block in blocks], dtype, blocks.__getitem__)
        elif is_cell or type(value).__name__ == "MatlabOpaque":
            way_out = "Save it as one; in MATLAB, with cellstr() or double()."
            yield Array.refused(prefix + name, f"{name} is no plain array. {way_out}")
        else:
            yield Array.in_memory(prefix + name, np.asarray(value))


def _read_matlab(path: Path) -> Contents:
    import scipy.io  # slow to import

    require_small(f"The MATLAB v5 file {path} (-v7.3 has no limit)", path.stat().st_size)
    listed = scipy.io.whosmat(path)
    require_within("arrays in a file", len(listed), path)
    require_small(f"What {path} unpacks to", sum(math.prod(shape) for _, shape, _ in listed))

    def simplified(value: Any) -> Any:
        """SciPy's own way drops every axis of one entry, and the others would not keep their numbers in MATLAB."""
        if isinstance(value, scipy.io.matlab.mat_struct):
            return {name: simplified(getattr(value, name)) for name in value._fieldnames}
        if type(value) is not np.ndarray:
            return value
        if value.size == 1:
            return simplified(value.item())
        if value.dtype == object:
            return list(map(simplified, value.flat))
        return value.squeeze() if value.ndim < 3 else value

    variables = {name: simplified(value) for name, value in scipy.io.loadmat(path, struct_as_record=False).items()}
    return Contents(path, "MATLAB v5", list(_nested_arrays(variables, path)))


READERS: dict[bytes, Callable[[Path], Contents]] = {
    b"\x93NUMPY": _read_npy,
    b"PK\x03\x04": _read_npz,
    b"PK\x05\x06": _read_npz,
    b"CDF\x01": _read_netcdf,
    b"CDF\x02": _read_netcdf,
    b"MATLAB 5": _read_matlab,
    b"MATLAB 7": _read_matlab,
}


def read_json(text: str, path: Path) -> Contents:
    try:
        document = json.loads(text, object_hook=_with_arrays)
    except json.JSONDecodeError as error:
        raise InputError(f"{path} begins as JSON, but is not one whole JSON document: {error}.") from None
    if isinstance(document, dict) and isinstance(document.get("results"), list):
        return _qiskit(document["results"], path)
    variables = document if isinstance(document, dict) else _with_arrays({"array": document})
    return Contents(path, "JSON", list(_nested_arrays(variables, path)))


def _with_arrays(members: dict[str, Any]) -> dict[str, Any]:
    """Nested lists of numbers are one array, whose first axis need not count the shots as a list of objects does."""
    for key, value in members.items():
        with suppress(TypeError, ValueError):  # ragged, or no numbers
            if isinstance(value, list) and value and (array := np.array(value)).dtype.kind in "biufO":
                members[key] = array.astype(float) if array.dtype.kind == "O" else array
    return members


def _qiskit(results: list[dict[str, Any]], path: Path) -> Contents:
    """The experiments are the prepared states if their names say so. Otherwise the user is asked."""
    memories = [np.array(each.get("data", {}).get("memory", "")) for each in results]
    is_averaged = any(each.get("meas_return") == "avg" for each in results)
    has_shots = memories and all(each.ndim in _QISKIT_AXES and each.dtype.kind in "if" for each in memories)
    if is_averaged or not has_shots:
        raise InputError(
            f"This Qiskit result has no single shots' I and Q: {path}. Use meas_level=1, meas_return='single'."
        )
    if len({memory.shape for memory in memories}) > 1:
        raise InputError(f"The experiments in {path} differ in their shots or qubits. Save those of one calibration.")
    memory = np.stack(memories) @ np.array([1, 1j])
    titles = [str(each.get("header", {}).get("name", "")) for each in results]
    states = joint_states(titles, qubits=memory.shape[2])
    dims = ("state" if states else "experiment", *_QISKIT_AXES[memory.ndim][:-1])
    arrays = [Array.in_memory("memory", memory, dims=dims)]
    if states:
        arrays.append(Array.in_memory("state", np.array(states), dims=dims[:1]))
    return Contents(path, QISKIT, arrays)


def read_dataset(dataset: Any, path: Path) -> Contents:
    """Of xarray's, which has unpacked the values already. They stay on disk if that is where they are."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name="array" if dataset.name in (None, *dataset.coords) else dataset.name)

    def described(name: str, own: Any) -> Array:
        array = Array(name, own.shape, own.dtype, lambda index: own[index].values, dims=tuple(map(str, own.dims)))
        coordinates = [str(each) for each, other in dataset.coords.items() if set(other.dims) <= set(own.dims)]
        listed = " ".join(coordinates) if name in dataset.data_vars else ""
        return with_attributes(array, {"coordinates": listed} | own.attrs)

    arrays = [described(str(name), variable) for name, variable in dataset.variables.items()]
    return Contents(path, "xarray", arrays, {"": dict(dataset.attrs)})


def read_frame(frame: Any, path: Path, spec: FileSpec, only_labels: bool) -> Contents:
    """As the same table would be read from a CSV. A column may also hold a whole trace in each row."""
    require_within("cells", frame.size, path)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.empty:
        raise InputError(f"{path} is empty.")
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    header = ["_".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name) for name in frame]
    table = frame.to_numpy(object, copy=True, na_value="")
    if not any(isinstance(cell, np.ndarray | list | bytes) for cell in table[0]):
        return read_table(Grid(path, table, header, np.arange(len(table)) + 1, facts=frame.attrs), spec, only_labels)
    arrays = [
        stacked_cells(name, list(map(np.shape, cells)), np.asarray(cells[0]).dtype, cells.__getitem__)
        if np.ndim(cells[0])
        else Array.in_memory(name, np.array(cells.tolist()))
        for name, cells in zip(header, table.T, strict=True)
    ]
    return Contents(path, TABLE, arrays, {"": frame.attrs})


def read_parquet(path: Path, spec: FileSpec, only_labels: bool) -> Contents:
    import pyarrow.parquet  # slow to import

    with pyarrow.parquet.ParquetFile(path) as file:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        require_within("cells", sum(g.column(c).num_values for g in groups for c in range(g.num_columns)), path)
        return read_frame(file.read().to_pandas(), path, spec, only_labels)


def read_workbook(path: Path, spec: FileSpec, only_labels: bool) -> Contents:
    """Each sheet that holds a table is a group, if there are several."""
    import pandas as pd  # slow to import

    with zipfile.ZipFile(path) as archive:
        require_small(f"The workbook {path}", sum(each.file_size for each in archive.infolist()), TEXT_LIMIT)
    tables = {}
    for name, frame in pd.read_excel(path, None, header=None, dtype=str, na_filter=False, engine="openpyxl").items():
        cells = np.frompyfunc(str.strip, 1, 1)(frame.to_numpy(object, na_value=""))
        rows = np.flatnonzero((cells != "").any(axis=1))
        if len(rows) > 1 and (only_labels or any(map(is_number, cells[rows[-2:]].flat))):
            sheet = Sheet(cells[rows], np.full(len(rows), frame.shape[1]), rows + 1, np.zeros(len(rows), bool), [])
            # A number's own cell always comes with a point.
            has_commas = any("," in cell and is_number(cell) for cell in cells[rows[-20:]].flat)
            tables[name] = grid_of(sheet, path, spec if has_commas else replace(spec, decimal="point"))
    longest = max((grid.table.size for grid in tables.values()), default=0)
    long = [name for name, grid in tables.items() if _SHORTER * grid.table.size > longest]
    cautions = [f"the short sheet {name} was not read" for name in tables if name not in long]
    contents = Contents(path, TABLE, [], cautions=cautions)
    for name in long:
        own, group = read_table(tables[name], spec, only_labels), name if len(long) > 1 else ""
        contents.arrays += [replace(array, name=f"{group}/{array.name}".lstrip("/")) for array in own.arrays]
        contents.groups[group] = own.attributes
        contents.notes += own.notes
        contents.cautions += own.cautions
    return contents
