"""What pandas and xarray hold: a DataFrame or a Dataset in memory, a Parquet file, and a workbook."""

import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.data.formats.arrays import TABLE, Array, Contents, decoded, require_small, stacked_cells
from kerr_readout.data.formats.table import read_table
from kerr_readout.data.formats.text import TEXT_LIMIT, Grid, Sheet, grid_of, is_number
from kerr_readout.data.spec import FileSpec
from kerr_readout.errors import InputError
from kerr_readout.limits import require_within

# A sheet of settings or of results is at least so many times shorter than one of shots.
_SHORTER = 10


def read_dataset(dataset: Any, path: Path) -> Contents:
    """Of xarray's, which has unpacked the values already. They stay on disk if that is where they are."""
    if not hasattr(dataset, "data_vars"):
        dataset = dataset.to_dataset(name="array" if dataset.name in (None, *dataset.coords) else dataset.name)

    def described(name: str, own: Any) -> Array:
        array = Array(name, own.shape, own.dtype, lambda index: own[index].values, dims=tuple(map(str, own.dims)))
        coordinates = [str(each) for each, other in dataset.coords.items() if set(other.dims) <= set(own.dims)]
        listed = " ".join(coordinates) if name in dataset.data_vars else ""
        return decoded(array, {"coordinates": listed} | own.attrs)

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
