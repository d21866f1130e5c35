"""HDF5, and with it NetCDF-4, MATLAB v7.3, Quantify, Labber and plottr files."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from kerr_readout.records.formats.arrays import Array, Contents, Index, as_text, require_small


def read(path: Path, matlab: bool) -> Contents:
    file = h5py.File(path, "r")
    datasets: list[h5py.Dataset] = []
    file.visititems(lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None)
    # NetCDF-4 stores a dimension that has no values as an empty data set.
    datasets = [
        data
        for data in datasets
        if data.shape is not None
        and not data.name.startswith("/#")
        and "not a netCDF variable" not in as_text(data.attrs.get("NAME", ""))
    ]
    arrays = [(_matlab_array(data) if matlab else _array(data)).with_complex_pairs() for data in datasets]
    attributes = {
        key: holder.attrs[key]
        for holder in [data for data in datasets if data.name == "/records"] + [file]
        for key in ("dt", "time_unit", "format", "version", "states")
        if key in holder.attrs
    }
    return Contents(path, "MATLAB v7.3" if matlab else "HDF5", arrays, attributes)


def _array(data: h5py.Dataset) -> Array:
    def attribute(*keys: str) -> str:
        return next((as_text(data.attrs[key]).strip('"') for key in keys if key in data.attrs), "")

    return Array(
        data.name.lstrip("/"),
        data.shape,
        data.dtype,
        lambda index: data[index],
        unit=attribute("units", "unit"),
        alias=attribute("name"),
        dims=tuple(axis.label or (axis[0].name.rsplit("/", 1)[-1] if len(axis) else "") for axis in data.dims),
    )


def _matlab_array(data: h5py.Dataset) -> Array:
    """MATLAB writes column-major; the axes are turned back to the order its user knows."""
    array, kind = _array(data), as_text(data.attrs.get("MATLAB_class", ""))

    def strings(codes: np.ndarray) -> list[str]:
        return ["".join(map(chr, row)) for row in np.atleast_2d(codes).T]

    def transposed(index: Index) -> np.ndarray:
        return data[index[::-1]].T

    def cells(index: Index) -> np.ndarray:
        items = [data.file[reference] for reference in data[()].ravel()]
        is_text = [as_text(item.attrs.get("MATLAB_class", "")) == "char" for item in items]
        names = [
            strings(item[()])[0] if text else f"{item[()].item():g}" for item, text in zip(items, is_text, strict=True)
        ]
        return np.array(names)[index]

    if kind == "char":
        require_small(f"The array {array.name}", data.nbytes)
        rows = strings(data[()])
        return Array.in_memory(array.name, np.array(list(rows[0]) if len(rows) == 1 else rows))
    if kind == "cell":
        return Array(array.name, (array.size,), np.dtype(str), cells)
    return replace(array, shape=data.shape[::-1], read=transposed, dims=())
