"""HDF5, and with it NetCDF-4, MATLAB v7.3, Quantify, Labber and plottr files."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from kerr_readout.data import names
from kerr_readout.data.formats.arrays import (
    Array,
    Contents,
    Index,
    as_text,
    is_above,
    require_small,
    stacked_cells,
    with_attributes,
)
from kerr_readout.errors import InputError, require_within

_BOOKKEEPING = {"DIMENSION_LIST", "REFERENCE_LIST", "MATLAB_fields"}
_NEAR_LEVELS = 3


def read(path: Path, matlab: bool) -> Contents:
    import hdf5plugin  # noqa: F401  (registers Blosc, Zstandard, LZ4, Bitshuffle and others)

    contents = Contents(path, "MATLAB v7.3" if matlab else "HDF5", [])
    # The whole tree is listed first, so that a file past a limit is refused before any work.
    file = h5py.File(path, "r")
    members = [("", file), *_walk(file, "", [file.id], contents, Counter())]
    holders = {name.rpartition("/")[0] for name, item in members if not isinstance(item, h5py.Group)}
    for name, item in members:
        if isinstance(item, h5py.Group):
            # A snapshot of the instruments is thousands of deep groups, whose attributes say nothing of the shots.
            is_near = name.count("/") < _NEAR_LEVELS or any(is_above(name, holder) for holder in holders)
            contents.groups[name] = attributes = _attributes(item) if is_near else {}
            contents.arrays += _labels_among(attributes, name)
        elif isinstance(item, Array):
            contents.arrays.append(item)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            attributes = _attributes(item)
            # NetCDF-4 stores a dimension that has no values as an empty data set.
            if "not a netCDF variable" not in as_text(attributes.get("NAME", "")):
                array = _matlab_array(name, item, attributes) if matlab else _array(name, item, attributes)
                contents.arrays += array.unpacked() + _labels_among(attributes, name.rpartition("/")[0])
            if item.is_virtual:
                contents.linked += [path.parent / source.file_name for source in item.virtual_sources()]
    return contents


def _walk(
    group: h5py.Group, prefix: str, above: list[h5py.h5g.GroupID], contents: Contents, counts: Counter[str]
) -> Iterator[tuple[str, h5py.HLObject | Array]]:
    """Every member under every name that it has. `visititems` would skip links."""
    require_within("levels of nesting", len(above), contents.path)
    for key in group:
        name = prefix + as_text(key if isinstance(key, bytes) else key.encode(errors="surrogateescape"))
        if name.startswith("#"):
            continue
        item = _member(group, key, name, contents)
        kind = "groups in a file" if isinstance(item, h5py.Group) else "arrays in a file"
        counts[kind] += 1
        require_within(kind, counts[kind], contents.path, "Copy the shots to a file of their own.")
        if not isinstance(item, h5py.Group):
            yield name, item
        elif item.id not in above:
            yield name, item
            yield from _walk(item, f"{name}/", [*above, item.id], contents, counts)


def _member(group: h5py.Group, key: str, name: str, contents: Contents) -> h5py.HLObject | Array:
    try:
        item = group[key]
    except (KeyError, OSError, RuntimeError):
        if not isinstance(link := group.get(key, getlink=True), h5py.SoftLink | h5py.ExternalLink):
            raise
        target = f"{getattr(link, 'filename', '')} {link.path}".strip()
        return Array.refused(name, f"{name} in {contents.path} is a link to {target}, which is not there.")
    if item.id.fileno != group.id.fileno:
        contents.linked.append(Path(item.file.filename))
    return item


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    found = {}
    for key in set(item.attrs) - _BOOKKEEPING:
        with suppress(OSError, TypeError, ValueError):  # a type that h5py cannot read says nothing of the shots
            if not isinstance(value := item.attrs[key], h5py.Empty):
                found[as_text(key)] = value
    return found


def _labels_among(attributes: dict[str, Any], group: str) -> list[Array]:
    named = {key: np.asarray(value) for key, value in attributes.items() if key.lower() in names.LABELS}
    lists = {key: values for key, values in named.items() if key != "states" and values.size > 4}
    return [Array.in_memory(f"{group}/{key}".lstrip("/"), values) for key, values in lists.items()]


def _read(name: str, data: h5py.Dataset, index: Index) -> np.ndarray:
    layout = data.id.get_create_plist()
    for code in (layout.get_filter(position)[0] for position in range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{name} needs HDF5 filter {code}, which is not installed. Repack it with h5repack.")
    if data.size > 1 and not (data.id.get_storage_size() or data.is_virtual or data.external):
        raise InputError(f"{name} in {data.file.filename} was created but never written, so it has no values.")
    return data[index]


def _array(name: str, data: h5py.Dataset, attributes: dict[str, Any]) -> Array:
    read, row_type = partial(_read, name, data), h5py.check_vlen_dtype(data.dtype)
    if isinstance(row_type, np.dtype) and data.ndim == 1 and data.size:
        return _rows_of_one_length(name, data, row_type)
    dims: tuple[str, ...] = ()
    with suppress(RuntimeError, OSError, ValueError, KeyError):
        dims = tuple(axis.label or (as_text(axis[0].name).split("/")[-1] if len(axis) else "") for axis in data.dims)
    meanings = {value: word for word, value in (h5py.check_enum_dtype(data.dtype) or {}).items()}
    array = Array(name, data.shape, data.dtype, read, dims=dims, identity=data.id).spelt_out(meanings)
    if not array.is_numeric:
        return with_attributes(array, attributes)
    # A fill value that a sample could well have marks only shots that hold nothing else.
    fill = data.fillvalue
    is_mark = abs(complex(fill)) > 1 and data.dtype.itemsize > 1
    return with_attributes(replace(array, blank=None if is_mark else fill), attributes, fill if is_mark else None)


def _rows_of_one_length(name: str, data: h5py.Dataset, dtype: np.dtype) -> Array:
    length = len(data[0])

    def read(index: Index) -> np.ndarray:
        rows = [row if len(row) else np.full(length, np.nan) for row in data[index[0]]]
        if any(len(row) != length for row in rows):
            raise InputError(f"The rows of {name} differ in length. Cut or pad them to one number of samples.")
        return np.stack(rows)[:, index[1]]

    return Array(name, (data.size, length), dtype, read, dims=("shot", "time"))


def _matlab_array(name: str, data: h5py.Dataset, attributes: dict[str, Any]) -> Array:
    """MATLAB writes column-major; the axes are turned back to the order its user knows."""
    kind = as_text(attributes.get("MATLAB_class", ""))
    if "MATLAB_empty" in attributes:
        return Array.in_memory(name, np.zeros(0))
    if "MATLAB_object_decode" in attributes:
        return Array.refused(name, f"{name} is a {kind}, which only MATLAB opens. Save it with cellstr() or double().")
    if kind == "char":
        require_small(f"The array {name}", data.nbytes)
        return Array.in_memory(name, np.squeeze(_strings(data)))
    if kind == "cell":
        return _matlab_cell(name, data)
    return Array(name, data.shape[::-1], data.dtype, lambda index: _read(name, data, index[::-1]).T)


def _strings(data: h5py.Dataset) -> list[str]:
    return [""] if "MATLAB_empty" in data.attrs else ["".join(map(chr, row)) for row in np.atleast_2d(data[()]).T]


def _matlab_cell(name: str, data: h5py.Dataset) -> Array:
    require_within("shots", data.size, name)
    file, references = data.file, data[()].ravel()

    def is_text(item: h5py.HLObject) -> bool:
        return as_text(item.attrs.get("MATLAB_class", "")) == "char"

    first = file[references[0]]
    if not isinstance(first, h5py.Dataset) or first.dtype.kind == "O":
        return Array.refused(name, f"{name} is a cell array of cells or structs. Save the shots as one matrix.")
    if is_text(first):
        text_of = np.vectorize(lambda each: _strings(file[each])[0] if is_text(file[each]) else "", [object])
        return Array.in_memory(name, references).mapped(text_of, object)
    shapes = [getattr(file[each], "shape", (0,))[::-1] for each in references]
    return stacked_cells(name, shapes, first.dtype, lambda cell: file[references[cell]][()].T)
