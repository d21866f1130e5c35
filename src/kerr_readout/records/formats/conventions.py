"""What attributes say of an array's values, by the conventions of NetCDF and xarray."""

from dataclasses import replace
from typing import Any

import numpy as np

from kerr_readout.records.formats.arrays import Array, as_text


def decoded(array: Array, attributes: dict[str, Any], fill: Any = None) -> Array:
    """Unpacked, with what is marked as missing as NaN.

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

    def as_meant(stored: Any) -> np.ndarray:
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
