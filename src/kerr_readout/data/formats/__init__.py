"""File formats. Each reader turns a file into named arrays and leaves their meaning to `data.layouts`."""

import atexit
import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from kerr_readout.data.formats import hdf5
from kerr_readout.data.formats.arrays import Array, Contents, reading, require_small
from kerr_readout.data.formats.containers import (
    JSON_START,
    READERS,
    read_dataset,
    read_frame,
    read_json,
    read_parquet,
    read_workbook,
)
from kerr_readout.data.formats.table import read_table
from kerr_readout.data.formats.text import TEXT_LIMIT, grid_of, read_text, split_text
from kerr_readout.data.labels import label_name
from kerr_readout.data.names import decode
from kerr_readout.data.spec import FileSpec, is_in_memory
from kerr_readout.errors import InputError, require_within
from kerr_readout.files import require_readable, user_path

_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_OTHERS = {
    b"CDF\x05": "CDF-5, which is not supported. Convert it with `nccopy -k nc4`",
    b"ARROW1": "a Feather file, which is not supported. Save it as Parquet or HDF5",
    b"\xd0\xcf\x11\xe0": "an old or a protected spreadsheet. Save it as .xlsx or CSV",
}


def open_file(source: Any, spec: FileSpec, *, only_labels: bool = False) -> Contents:
    """Open a DataFrame, a Dataset, or a file of any supported format, which is told by its first bytes."""
    if is_in_memory(source):
        path = Path(f"the {type(source).__name__}")
        with reading(path):
            if hasattr(source, "dims"):
                contents = read_dataset(source, path)
            else:
                contents = read_frame(source, path, spec, only_labels)
    else:
        contents = _open_path(user_path(source), spec, only_labels)
    require_within("arrays in a file", len(contents.arrays), contents.path)
    contents.arrays = [_with_text(array, spec.encoding, contents.cautions) for array in contents.arrays]
    return contents


def _with_text(array: Array, encoding: str | None, cautions: list[str]) -> Array:
    """With its bytes, and any other objects, as strings."""

    @cache
    def decoded(raw: bytes) -> str:
        return decode(raw, encoding, cautions)

    def words(values: np.ndarray) -> np.ndarray:
        texts = [decoded(each) if isinstance(each, bytes) else label_name(each) for each in values.flat]
        return np.array(texts, str).reshape(values.shape)

    return array.mapped(words, object) if array.dtype.kind in "SO" else array


def _open_path(path: Path, spec: FileSpec, only_labels: bool) -> Contents:
    head = require_readable(path)
    opener = next((opener for magic, opener in _COMPRESSED.items() if head.startswith(magic)), None)
    plain = _unpacked(path, opener) if opener else path
    try:
        head = require_readable(plain) if opener else head
        with reading(plain):
            return replace(_open_plain(plain, head, spec, only_labels), path=path)
    except InputError as error:
        raise (InputError(str(error).replace(str(plain), str(path))) if opener else error) from None


def _open_plain(path: Path, head: bytes, spec: FileSpec, only_labels: bool) -> Contents:
    is_zip = head.startswith(b"PK\x03\x04")
    # HDF5 may follow a user block of any doubling of 512 bytes, as it does in MATLAB's v7.3 files.
    if not is_zip and not head.startswith(b"\x93NUMPY") and h5py.is_hdf5(path):
        return hdf5.read(path, matlab=head.startswith(b"MATLAB"))
    if is_zip and zipfile.Path(path, "xl/workbook.xml").exists():
        return read_workbook(path, spec, only_labels)
    if head.startswith(b"PAR1"):
        return read_parquet(path, spec, only_labels)
    for magic, problem in _OTHERS.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {problem}.")
    for magic, reader in READERS.items():
        if head.startswith(magic):
            return reader(path)
    cautions: list[str] = []
    content = read_text(path, spec, cautions)
    if JSON_START.match(content):
        return replace(read_json(content, path), cautions=cautions)
    contents = read_table(grid_of(split_text(content, path), path, spec), spec, only_labels)
    return replace(contents, cautions=cautions + contents.cautions)


def _unpacked(path: Path, opener: Callable[..., IO[bytes]]) -> Path:
    """A compressed stream cannot be read in parts, so it is unpacked once, to a file that goes with the process."""
    folder = Path(tempfile.mkdtemp(prefix="kerr-readout-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    plain, room = folder / "unpacked", shutil.disk_usage(folder).free / 2
    with reading(path), opener(path, "rb") as packed, plain.open("wb") as stream:
        block = packed.read(1 << 22)
        is_text = not block.startswith(tuple(READERS)) and b"\x89HDF" not in block
        while block:
            stream.write(block)
            if is_text:
                require_small(f"The text in {path}", stream.tell(), TEXT_LIMIT)
            if stream.tell() > room:
                raise InputError(f"{path} unpacks to over half of the room in {folder.parent}. Unpack it elsewhere.")
            block = packed.read(1 << 22)
    return plain
