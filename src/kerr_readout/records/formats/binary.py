"""NumPy, NetCDF-3 and MATLAB v5 files."""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.files import NEVER_UNPICKLE
from kerr_readout.records.formats.arrays import Array, Contents, Index, as_text, require_small

# Members of an .npz file up to this size are read whole, which also checks their checksum.
_SMALL_MEMBER = 20_000_000
# A mapping is dropped after this many rows, since every page it touched counts as the process's memory.
_ROWS_A_MAPPING = 16


def _read_mapped(
    open_part: Callable[[Index], np.ndarray], shape: tuple[int, ...], slow: int, index: Index
) -> np.ndarray:
    """Copy a part of a mapped array. A part that cuts across the slowest axis is read a few rows at a time."""
    if len(shape) < 2 or index[slow] != slice(None) or all(part == slice(None) for part in index):
        return open_part(index)
    rows = [slice(start, start + _ROWS_A_MAPPING) for start in range(0, shape[slow], _ROWS_A_MAPPING)]
    return np.concatenate([open_part((*index[:slow], part, *index[slow + 1 :])) for part in rows], axis=slow)


def _npy_array(name: str, stream: IO[bytes], size: int, locate: Callable[[], tuple[Any, int]], path: Path) -> Array:
    """`locate` gives the file that holds this array uncompressed, and where in it the array starts."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    header = stream.tell()

    def refuse_objects(index: Index) -> np.ndarray:
        raise InputError(
            f"{name} in {path} holds Python objects, such as ragged rows. It is a pickle, {NEVER_UNPICKLE}"
        )

    def open_part(index: Index) -> np.ndarray:
        source, start = locate()
        return np.array(np.memmap(source, dtype, "r", start + header, shape, "F" if fortran else "C")[index])

    array = Array(name, shape, dtype, partial(_read_mapped, open_part, shape, len(shape) - 1 if fortran else 0))
    if dtype.hasobject:
        return Array(name, shape, np.dtype(object), refuse_objects)
    if size < (needed := header + array.size * dtype.itemsize):
        raise InputError(f"{path} is truncated: {name} of shape {shape} needs {needed:,} bytes and has {size:,}.")
    if size <= _SMALL_MEMBER:
        stream.seek(0)
        array = Array.in_memory(name, np.lib.format.read_array(stream, allow_pickle=False))
    return array.with_complex_pairs()


def _read_npy(path: Path) -> Contents:
    with path.open("rb") as stream:
        array = _npy_array("array", stream, path.stat().st_size, lambda: (path, 0), path)
    if array.dtype.hasobject:
        array.load()
    return Contents(path, "NumPy", [array])


def _locate_member(path: Path, member: zipfile.ZipInfo) -> tuple[Any, int]:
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


def _read_npz(path: Path) -> Contents:
    arrays = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                locate = cache(partial(_locate_member, path, member))
                with archive.open(member) as stream:
                    arrays.append(_npy_array(member.filename[:-4], stream, member.file_size, locate, path))
    if not arrays:
        raise InputError(f"{path} is a zip archive with no NumPy arrays. Export a spreadsheet as CSV.")
    return Contents(path, "NumPy", arrays)


def _read_netcdf(path: Path) -> Contents:
    from scipy.io import netcdf_file  # slow to import

    def open_part(name: str, index: Index) -> np.ndarray:
        with netcdf_file(path, mmap=True) as file:
            return np.array(file.variables[name].data[index])

    def describe(name: str, variable: Any) -> Array:
        shape, dtype = variable.data.shape, variable.data.dtype
        if dtype.kind == "S" and len(shape) == 2:
            return Array.in_memory(name, np.array([row.tobytes().rstrip(b"\0") for row in variable.data]))
        read = partial(_read_mapped, partial(open_part, name), shape, 0)
        return Array(name, shape, dtype, read, as_text(getattr(variable, "units", "")), dims=variable.dimensions)

    with netcdf_file(path, mmap=True) as file:
        arrays = [describe(name, file.variables[name]) for name in file.variables]
        attributes = {key: getattr(file, key) for key in ("dt", "time_unit") if hasattr(file, key)}
    return Contents(path, "NetCDF-3", arrays, attributes)


def _matlab_arrays(variables: dict[str, Any], prefix: str = "") -> Iterator[Array]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _matlab_arrays(value, f"{prefix}{name}/")
        elif not name.startswith("__"):
            yield Array.in_memory(prefix + name, np.asarray(list(value) if isinstance(value, str) else value))


def _read_matlab(path: Path) -> Contents:
    import scipy.io  # slow to import

    require_small(f"The MATLAB v5 file {path} (-v7.3 has no limit)", path.stat().st_size)
    try:
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return Contents(path, "MATLAB v5", list(_matlab_arrays(variables)))


READERS: dict[bytes, Callable[[Path], Contents]] = {
    b"\x93NUMPY": _read_npy,
    b"PK\x03\x04": _read_npz,
    b"PK\x05\x06": _read_npz,
    b"CDF\x01": _read_netcdf,
    b"CDF\x02": _read_netcdf,
    b"MATLAB 5": _read_matlab,
    b"MATLAB 7": _read_matlab,
}
